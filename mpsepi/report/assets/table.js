// The table of nodes. Only one page of it is in the document.

const PAGE = 20;
const listing = { key: "focus", descending: true, page: 0, nodes: [] };
let labelRanks = null;

function columns() {
  const name = data.compartments[view.compartment];
  const all = [
    { key: "node", title: "Node", text: (node) => data.labels[node] },
    { key: "degree", title: "Neighbours", values: arrays.degrees, text: (node) => String(arrays.degrees[node]) },
    ...data.compartments.map((each, k) => ({ key: k === view.compartment ? "focus" : k, title: each, values: column(arrays.marginals, k) })),
    { key: "peak", title: `Peak of ${name}`, values: column(arrays.peaks, view.compartment, 0) },
  ];
  if (arrays.prior) all.push({ key: "prior", title: `Prior ${name}`, values: column(arrays.prior), error: data.priorError });
  if (arrays.sources) all.push({ key: "source", title: "Source", values: arrays.sources });
  return all;
}

function ranksOfLabels() {
  if (labelRanks) return labelRanks;
  labelRanks = Float64Array.from(data.labels, Number);
  if (labelRanks.some(Number.isNaN)) {
    const { compare } = new Intl.Collator(undefined, { numeric: true });
    const nodes = Array.from(data.labels.keys()).sort((a, b) => compare(data.labels[a], data.labels[b]));
    nodes.forEach((node, rank) => (labelRanks[node] = rank));
  }
  return labelRanks;
}

function arrange() {
  if (!columns().some(({ key }) => key === listing.key)) listing.key = "focus";
  const sought = byId("find").value.trim().toLowerCase();
  const values = columns().find(({ key }) => key === listing.key).values ?? ranksOfLabels();
  const sign = listing.descending ? -1 : 1;
  listing.nodes = Array.from(data.labels.keys()).filter((node) => !sought || data.labels[node].toLowerCase().includes(sought));
  listing.nodes.sort((a, b) => sign * (values[a] - values[b]) || a - b);
  // Among thousands that hold a 7, the node 7 comes first.
  const exact = sought ? listing.nodes.findIndex((node) => data.labels[node].toLowerCase() === sought) : -1;
  if (exact > 0) listing.nodes.unshift(...listing.nodes.splice(exact, 1));
  turn(0);
}

function turn(page) {
  const [first, count] = [page * PAGE, listing.nodes.length];
  listing.page = page;
  const all = columns();
  const headings = all.map(({ key, title }) => {
    const [cell, button] = [document.createElement("th"), element("button", title)];
    if (key === listing.key) cell.setAttribute("aria-sort", listing.descending ? "descending" : "ascending");
    button.onclick = () => {
      Object.assign(listing, { key, descending: key === listing.key ? !listing.descending : key !== "node" });
      arrange();
      byId("nodes").querySelector("[aria-sort] button").focus({ preventScroll: true });
    };
    cell.append(button);
    return cell;
  });
  const rows = listing.nodes.slice(first, first + PAGE).map((node) => {
    const row = document.createElement("tr");
    row.append(...all.map(({ text, values, error }) => element("td", text ? text(node) : chance(values[node], error))));
    row.classList.toggle("chosen", node === view.node);
    row.onclick = () => change({ node });
    return row;
  });
  byId("nodes").tHead.rows[0].replaceChildren(...headings);
  byId("nodes").tBodies[0].replaceChildren(...rows);
  const [from, to, of] = [first + 1, first + rows.length, count].map((number) => number.toLocaleString("en"));
  byId("rows").textContent = count ? `${from} to ${to} of ${of}, at time ${short(now())}` : "No node matches";
  byId("previous").disabled = !page;
  byId("next").disabled = first + PAGE >= count;
}

// A spreadsheet would run a label such as =1+1. A leading apostrophe keeps it text.
function cell(text) {
  const runs = /^['\s]*[=+\-@]|^'*[\t\r]/.test(text) && !/^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(text);
  return `"${runs ? "'" : ""}${text.replaceAll('"', '""')}"`;
}

function download() {
  const all = columns();
  const line = (node) => all.map(({ key, values }) => (key === "node" ? cell(data.labels[node]) : short(values[node], 7)));
  const errors = { Error: data.error, ...(arrays.prior && { "Error of the prior": data.priorError }) };
  const known = Object.values(errors).map((error) => (error === null ? "unknown" : short(error, 2)));
  const titles = ["Time", ...all.map(({ title }) => cell(title)), ...Object.keys(errors)];
  const lines = [titles, ...listing.nodes.map((node) => [now(), ...line(node), ...known])];
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob(["\ufeff", lines.join("\n"), "\n"], { type: "text/csv" }));
  link.download = "nodes.csv";
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

function startTable() {
  byId("find").oninput = arrange;
  byId("previous").onclick = () => turn(listing.page - 1);
  byId("next").onclick = () => turn(listing.page + 1);
  byId("download").onclick = download;
  listeners.push((choice) => ("step" in choice || "compartment" in choice ? arrange() : turn(listing.page)));
}
