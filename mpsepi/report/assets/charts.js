// The charts that Plotly draws.

const PALETTE = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a4c93", "#555555"];
const PRIOR = "#9aa3ad";

// Plotly reads some tags in its text.
const literal = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const tick = (node) => literal(data.labels[node].length > 20 ? `${data.labels[node].slice(0, 19)}…` : data.labels[node]);
const nodeAxis = (nodes) => ({ tickvals: nodes.map((_, k) => k), ticktext: nodes.map(tick), showgrid: false, zeroline: false });

function draw(id, traces, x, y, more = {}) {
  const axis = (own) => ({ automargin: true, gridcolor: "#eceef1", ...own, title: { text: own.title, standoff: 8 } });
  const layout = {
    xaxis: axis(x),
    yaxis: axis(y),
    margin: { l: 56, r: 12, t: 30, b: 44 },
    font: { family: "system-ui, sans-serif" },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    ...more,
  };
  const options = { responsive: true, displaylogo: false, showSendToCloud: false, typesetMath: false };
  Plotly.react(id, traces, layout, { ...options, modeBarButtons: [["toImage", "zoom2d", "resetScale2d"]] });
}

function curve(name, values, color) {
  const mode = data.times.length < 40 ? "lines+markers" : "lines";
  return { name, x: data.times, y: values, mode, line: { color }, hovertemplate: "%{y:.4~r}" };
}

function drawCurves() {
  const traces = data.compartments.map((name, k) => curve(name, data.curves[k], PALETTE[k % PALETTE.length]));
  draw("curves", traces, { title: "time" }, { title: "expected number of nodes", rangemode: "tozero" }, { hovermode: "x unified" });
}

function drawPairs(id, nodes, before, after, title) {
  const bars = (name, values, color, error) => ({
    type: "bar",
    name,
    y: nodes.map((node) => values[node]),
    marker: { color },
    customdata: nodes.map((node) => literal(data.labels[node])),
    hovertemplate: `%{customdata}: %{y:.${decimals(error)}f}`,
  });
  const traces = [bars("prior", before, PRIOR, data.priorError ?? null), bars("posterior", after, PALETTE[0], data.error)];
  draw(id, traces, { ...nodeAxis(nodes), title }, { title: "probability" });
}

function drawEvidence() {
  const { prior, filtered, times } = data.evidence;
  const [k, name] = [view.compartment, data.compartments[view.compartment]];
  const seen = { name: "observed", x: times, y: times.map(() => 0), mode: "markers", marker: { symbol: "triangle-up", color: "black" }, hoverinfo: "x" };
  const traces = [curve("evidence so far", filtered[k], PALETTE[4]), curve("posterior", data.curves[k], PALETTE[0]), seen];
  if (prior) traces.unshift(curve("prior", prior[k], PRIOR));
  draw("shift", traces, { title: "time" }, { title: `expected number in ${name}`, rangemode: "tozero" }, { hovermode: "x unified" });
  if (!prior) return;
  const [before, after] = [column(arrays.prior), column(arrays.marginals)];
  const nodes = leading((node) => Math.abs(after[node] - before[node]) || 0, 15);
  drawPairs("changed", nodes, before, after, `the nodes most changed, in ${name} at time ${short(now())}`);
}

function drawSources() {
  drawPairs("sources", leading((node) => arrays.sources[node], 25), arrays.priorSources, arrays.sources, "the likeliest sources");
}

function drawJoint() {
  const found = data.joint.reduce((a, b) => (Math.abs(b.time - now()) < Math.abs(a.time - now()) ? b : a));
  const name = data.compartments[data.focus];
  const when = `in ${name} at time ${short(found.time)}${found.time === now() ? "" : ", the nearest for which this was computed"}.`;
  drawCounts(found, name, when);
  const errors = found.correlation_errors;
  const text = found.nodes.map((a, i) =>
    found.nodes.map((b, j) => {
      const error = errors[i][j] === null ? ", with no error estimate" : ` ± ${short(errors[i][j], 1)}`;
      return `${literal(data.labels[a])} and ${literal(data.labels[b])}: ${found.correlations[i][j]?.toFixed(3)}${error}`;
    }),
  );
  const colorscale = [[0, "#2166ac"], [0.5, "#ffffff"], [1, "#b2182b"]];
  const map = { type: "heatmap", z: found.correlations, text, zmin: -1, zmax: 1, colorscale, hoverinfo: "text", hoverongaps: false };
  draw("correlations", [map], nodeAxis(found.nodes), { ...nodeAxis(found.nodes), autorange: "reversed" }, { plot_bgcolor: "#d7dbe0" });
  const who = found.nodes.length < size ? `the ${found.nodes.length} least certain nodes` : "the nodes";
  const grey = data.error === null ? "They have no error estimate. Grey is a node that is certain." : "Grey is not resolved: within twice its error of 0, or a node that is all but certain.";
  byId("correlations-note").textContent = `Pearson's coefficient between ${who}, of being ${when} ${grey}`;
}

function drawCounts(found, name, when) {
  byId("counts").hidden = !found.counts;
  if (!found.counts) {
    byId("counts-note").textContent = "It would take too long for a report. In Python, state.count_distribution gives it.";
    return;
  }
  const known = !found.count_errors.includes(null);
  const bars = { type: "bar", x0: found.least, dx: 1, y: found.counts, marker: { color: PALETTE[0] }, hovertemplate: "%{x}: %{y:.3~g}<extra></extra>" };
  if (known) bars.error_y = { array: found.count_errors, thickness: 1, width: 0, color: "black" };
  const many = found.counts.length > 200;
  if (many) Object.assign(bars, { type: "scatter", mode: "lines", fill: "tozeroy" });
  const x = { title: `number in ${name}`, tickformat: ",d", dtick: found.counts.length < 12 ? 1 : undefined };
  draw("counts", [bars], x, { title: "probability" });
  const trust = known
    ? `The black lines are estimated errors, of up to ${short(Math.max(...found.count_errors), 1)}.`
    : "This chart has no error estimate: the verdict covers single nodes and pairs only.";
  byId("counts-note").textContent = `The chance that so many nodes are ${when} ${trust}`;
}

function drawBonds() {
  const trace = { x: data.bonds.cuts, y: data.bonds.values[view.step], mode: data.bonds.cuts.length > 1 ? "lines" : "markers", line: { shape: "hvh", color: PALETTE[0] }, fill: "tozeroy" };
  const widest = data.bonds.values.reduce((most, row) => Math.max(most, ...row), 1);
  draw("bonds", [trace], { title: "cut", dtick: data.bonds.cuts.length < 12 ? 1 : undefined }, { title: `bond at time ${short(now())}`, range: [0, 1.08 * widest] });
}

function startCharts() {
  drawCurves();
  if (arrays.sources) drawSources();
  listeners.push((choice) => {
    if (!("step" in choice || "compartment" in choice)) return;
    if (data.evidence) drawEvidence();
    if (data.joint.length) drawJoint();
    if (data.bonds) drawBonds();
  });
}
