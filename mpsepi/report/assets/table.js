// The table of everybody. On a screen, only one page of it is in the document.

const PAGE = 20;
const MOST_PRINTED = 2000;
const listing = { key: "chosen", descending: true, page: 0, nodes: [] };
let labelRanks = null;

// The chosen risk comes next to the name, where a phone shows it.
function columns() {
  const chosen = people.groups[view.group];
  const ofGroup = (group, key, table, error) => ({ key, title: group.title, values: chances(group, view.step, table), error: error === null ? null : error * group.terms });
  const all = [{ key: "node", title: people.noun }, ofGroup(chosen, "chosen", arrays.marginals, people.error)];
  if (arrays.prior) all.push({ ...ofGroup(chosen, "prior", arrays.prior, people.priorError), title: "Without the evidence" });
  people.groups.forEach((group, k) => group === chosen || all.push(ofGroup(group, k, arrays.marginals, people.error)));
  if (arrays.sources) all.push({ key: "source", title: "Source", values: arrays.sources, error: people.error });
  return [...all, { key: "contacts", title: "Contacts", values: arrays.degrees }];
}

function ranksOfLabels() {
  if (labelRanks) return labelRanks;
  labelRanks = Float64Array.from(people.labels, Number);
  if (labelRanks.some(Number.isNaN)) {
    const { compare } = new Intl.Collator(undefined, { numeric: true });
    const nodes = Array.from(people.labels.keys()).sort((a, b) => compare(people.labels[a], people.labels[b]));
    nodes.forEach((node, rank) => (labelRanks[node] = rank));
  }
  return labelRanks;
}

function inOrder(nodes = people.labels.keys()) {
  const values = columns().find(({ key }) => key === listing.key).values ?? ranksOfLabels();
  const sign = listing.descending ? -1 : 1;
  return Array.from(nodes).sort((a, b) => sign * (values[a] - values[b]) || a - b);
}

function heading({ key, title }) {
  const [cell, button] = [element("th", "", key === "node" || key === "chosen" ? "words" : ""), element(paper.printing ? "span" : "button", title)]; // No button repeats on a later page.
  if (key === listing.key) cell.setAttribute("aria-sort", listing.descending ? "descending" : "ascending");
  button.onclick = () => {
    Object.assign(listing, { key, descending: key === listing.key ? !listing.descending : key !== "node", page: 0 });
    listing.nodes = inOrder(listing.nodes);
    showRows();
    byId("nodes").querySelector("[aria-sort] button").focus({ preventScroll: true });
  };
  cell.append(button);
  return cell;
}

function tableCell({ key, values, error }, node) {
  if (key === "contacts") return element("td", whole(values[node]));
  if (key !== "node" && key !== "chosen") return element("td", percent(values[node], error));
  const cell = element("td", "", key === "node" ? "words" : "bar");
  if (key === "node") cell.append(element("button", people.labels[node]));
  else {
    const [track, bar] = [element("span", "", "track"), element("i")];
    Object.assign(bar.style, { width: `${100 * Math.max(values[node], 0)}%`, background: people.groups[view.group].colour });
    track.append(bar);
    cell.append(element("span", percent(values[node], error)), track);
  }
  return cell;
}

// Paper has everybody, whatever was sought.
function showRows() {
  const [all, first, nodes] = [columns(), paper.printing ? 0 : listing.page * PAGE, paper.printing ? inOrder() : listing.nodes];
  const rows = nodes.slice(first, first + (paper.printing ? MOST_PRINTED : PAGE)).map((node) => {
    const row = element("tr", "", node === view.node ? "chosen" : "");
    row.append(...all.map((column) => tableCell(column, node)));
    row.onclick = () => {
      change({ node, follow: true });
      byId("nodes").querySelector(".chosen button").focus({ preventScroll: true });
    };
    return row;
  });
  byId("nodes").tHead.rows[0].replaceChildren(...all.map(heading));
  byId("nodes").tBodies[0].replaceChildren(...rows);
  const rest = paper.printing && rows.length < size ? ". The others are too many to print: download the table for them" : "";
  const among = nodes.length < size ? " that match" : "";
  byId("rows").textContent = nodes.length ? `${whole(first + 1)} to ${whole(first + rows.length)} of ${whole(nodes.length)}${among}${rest}` : "No name matches";
  byId("previous").disabled = !listing.page;
  byId("next").disabled = first + PAGE >= nodes.length;
  const errors = all.filter(({ error }) => error !== undefined);
  const within = (some) => (some.some(({ error }) => error === null) ? "no error estimate" : `an error of at most ${Number((105 * Math.max(1e-5, ...some.map(({ error }) => error))).toPrecision(2))} percentage points`);
  const prior = arrays.prior ? ` Those without the evidence have ${within(errors.filter(({ key }) => key === "prior"))}.` : "";
  byId("precision").textContent = `These chances are at ${people.moments[view.step]}, and have ${within(errors.filter(({ key }) => key !== "prior"))}.${prior}`;
}

// A spreadsheet would run a label such as =1+1. A leading apostrophe keeps it text.
function quoted(text) {
  const runs = /^['\s]*[=+\-@]|^'*[\t\r]/.test(text) && !/^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(text);
  return `"${runs ? "'" : ""}${text.replaceAll('"', '""')}"`;
}

// Everybody, whatever was sought. Each probability is followed by its error.
function download() {
  const all = columns().slice(1);
  const titles = all.flatMap(({ title, error }) => (error === undefined ? [title] : [title, `${title}: error`]));
  const errors = all.map(({ error }) => (error === undefined ? "" : `,${error === null ? "unknown" : Number(error.toPrecision(2))}`));
  const mark = data.mark ? [data.mark] : [];
  const line = (node) => [people.times[view.step], quoted(people.labels[node]), ...all.map(({ values }, k) => Number(values[node].toPrecision(7)) + errors[k]), ...mark];
  const lines = [[people.axis, people.noun, ...titles, ...mark.map(() => "Warning")].map(quoted), ...inOrder().map(line)];
  const link = element("a");
  link.href = URL.createObjectURL(new Blob(["\ufeff", lines.join("\n"), "\n"], { type: "text/csv" }));
  link.download = "nodes.csv";
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

function startTable() {
  for (const [id, by] of [["previous", -1], ["next", 1]]) {
    byId(id).onclick = () => {
      listing.page += by;
      showRows();
    };
  }
  byId("download").onclick = download;
  listeners.push((choice) => {
    if (listing.key === view.group) listing.key = "chosen";
    if ("step" in choice || "group" in choice || "found" in choice) listing.nodes = inOrder(view.found ?? undefined);
    if ("found" in choice) listing.page = 0;
    const place = "node" in choice ? listing.nodes.indexOf(view.node) : -1;
    if (place >= 0) listing.page = Math.floor(place / PAGE);
    byId("download").textContent = `Download all ${whole(size)} rows for this time (CSV)`;
    showRows();
  });
  paper.listeners.push(showRows);
}
