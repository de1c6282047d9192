// Everybody's chances, what the reader has chosen, and the controls that the network and the table both follow.

const people = data.people;
const size = people?.labels.length;
const arrays = {};
const view = { step: people?.step, group: people?.group, node: -1, found: null };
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

// Each node's chance of being in a group. Tables of probabilities are [step][compartment][node].
function chances(group = people.groups[view.group], step = view.step, table = arrays.marginals) {
  const sums = new Float32Array(size);
  for (const member of group.members) {
    const start = (step * people.depth + member) * size;
    for (let node = 0; node < size; node++) sums[node] += table[start + node];
  }
  return group.ever && arrays.immune ? sums.map((sum, node) => sum - arrays.immune[node]) : sums;
}

// The digits stop near the error.
function percent(value, error = people.error) {
  const places = error === null ? 1 : Math.min(2, Math.max(0, Math.ceil(-Math.log10(200 * error))));
  return Number.isNaN(value) ? "" : `${(100 * Math.min(Math.max(value, 0), 1)).toFixed(places)}%`;
}

// Among thousands whose names hold a 7, the node 7 is the one that is meant.
function search() {
  const sought = byId("find").value.trim().toLowerCase();
  if (!sought) return change({ found: null, node: -1 });
  const found = Array.from(people.labels.keys()).filter((node) => people.labels[node].toLowerCase().includes(sought));
  const exact = found.find((node) => people.labels[node].toLowerCase() === sought);
  change({ found, node: exact ?? (found.length === 1 ? found[0] : -1), follow: true });
}

function startControls() {
  const [slider, choice, play, last] = [byId("time"), byId("group"), byId("play"), people.times.length - 1];
  Object.assign(slider, { max: last, value: view.step, disabled: !last });
  choice.append(...people.groups.map(({ title }) => element("option", title)));
  choice.selectedIndex = view.group;
  slider.oninput = () => change({ step: slider.valueAsNumber });
  choice.onchange = () => change({ group: choice.selectedIndex });
  byId("find").oninput = search;
  listeners.push(() => {
    const moment = people.moments[view.step];
    slider.value = view.step;
    slider.setAttribute("aria-valuetext", moment);
    byId("now").textContent = moment[0].toUpperCase() + moment.slice(1);
  });
  let timer = null;
  const stop = () => {
    clearTimeout(timer);
    [timer, play.textContent] = [null, "Play"];
  };
  const playFrom = (step) => {
    change({ step });
    if (step === last) return stop();
    [timer, play.textContent] = [setTimeout(() => playFrom(step + 1), Math.min(600, 8000 / last)), "Pause"];
  };
  play.disabled = slider.disabled;
  play.onclick = () => (timer === null ? playFrom((view.step + 1) % (last + 1)) : stop());
}

async function startPeople() {
  for (const [name, text] of Object.entries(people.packed)) arrays[name] = await unpack(text);
  startControls();
  startTable();
  startNetwork();
  change({ ...view });
}
