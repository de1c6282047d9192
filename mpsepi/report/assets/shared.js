"use strict";
// The data, and what the reader has chosen. Labels are the user's text, so they reach the page only as text nodes.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const size = data.labels.length;
const arrays = {};
const view = { step: data.shown.length - 1, compartment: data.focus, node: -1 };
const listeners = [];

function change(choice) {
  Object.assign(view, choice);
  for (const listener of listeners) listener(choice);
}

async function unpack(text) {
  const raw = atob(text);
  const bytes = new Uint8Array(raw.length);
  for (let k = 0; k < raw.length; k++) bytes[k] = raw.charCodeAt(k);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Float32Array(await new Response(stream).arrayBuffer());
}

// Tables of probabilities are [step][compartment][node].
function column(table, compartment = view.compartment, step = view.step) {
  const start = (step * data.compartments.length + compartment) * size;
  return table.subarray(start, start + size);
}

const now = () => data.times[data.shown[view.step]];
const short = (number, digits = 6) => String(Number(number.toPrecision(digits)));
const decimals = (error) => (error === null ? 3 : Math.min(6, Math.max(2, Math.ceil(-Math.log10(error)))));
const chance = (value, error = data.error) => (Number.isNaN(value) ? "" : value.toFixed(decimals(error)).replace(/^-(?=[0.]+$)/, ""));

function element(tag, text) {
  const made = document.createElement(tag);
  made.textContent = text;
  return made;
}

// The nodes with the highest scores, best first, in one pass.
function leading(score, count) {
  const best = [];
  for (let node = 0; node < size; node++) {
    if (best.length === count && !(score(node) > score(best[count - 1]))) continue;
    const place = best.findIndex((other) => score(node) > score(other));
    best.splice(place < 0 ? best.length : place, 0, node);
    best.length = Math.min(best.length, count);
  }
  return best;
}
