// The charts, which Plotly draws. None zooms or pans, so that a swipe scrolls the page.

const PRINTED = { width: 338, height: 230 }; // The print style's room for one.

// Plotly reads some tags in its text.
const literal = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

function plotted({ kind, name, x, y, colour, low, high, widths }) {
  const trace = { name: literal(name), x, y, hovertemplate: "%{y:,.3~r}" };
  if (kind === "grid") {
    const colorscale = [[0, "#2166ac"], [0.5, "#ffffff"], [1, "#b2182b"]];
    return [{ type: "heatmap", z: y, zmin: -1, zmax: 1, colorscale, hoverongaps: false, hovertemplate: "%{z:.2f}<extra></extra>", colorbar: { thickness: 10 } }];
  }
  if (kind === "band") {
    const edge = { ...trace, mode: "lines", line: { width: 0 }, hoverinfo: "skip", hovertemplate: null };
    return [{ ...edge, y: low, showlegend: false }, { ...edge, y: high, fill: "tonexty", fillcolor: `rgba(${channels(colour)},0.16)` }];
  }
  if (high?.some((end) => end !== null)) {
    const [array, arrayminus] = [high, low].map((ends) => ends.map((end, k) => (high[k] === null ? 0 : Math.abs(end - y[k]))));
    const isRange = kind === "points";
    trace.error_y = { array, arrayminus, thickness: isRange ? 7 : 1, width: 0, color: isRange ? `rgba(${channels(colour)},0.25)` : "#1b2129" };
  }
  if (kind === "bars") return [{ ...trace, type: "bar", width: widths, marker: { color: colour, opacity: 0.8, line: { color: "white", width: 0.5 } } }];
  if (kind === "points") return [{ ...trace, mode: "markers", marker: { color: colour, size: 1 }, hoverinfo: "skip", hovertemplate: null }];
  const mode = kind === "line" && x.length < 40 ? "lines+markers" : "lines";
  return [{ ...trace, mode, marker: { size: 5 }, line: { color: colour, width: 2, dash: { dashes: "dash", dots: "dot" }[kind] ?? "solid" } }];
}

function layoutOf(chart) {
  const axis = { automargin: true, fixedrange: true, gridcolor: "#eceef1", zerolinecolor: "#aab2bc" };
  const marks = Object.entries(chart.marks).sort((a, b) => a[1] - b[1]);
  const last = Math.max(...chart.traces.map(({ x }) => x.at(-1)));
  const layout = {
    xaxis: { ...axis, title: { text: literal(chart.x), standoff: 6 }, type: chart.logarithmic ? "log" : "linear", showgrid: false, zeroline: false, ticks: "outside", tickcolor: "#aab2bc", hoverformat: ",.4~r", exponentformat: "none" },
    yaxis: { ...axis, rangemode: "tozero", exponentformat: "none" },
    margin: { l: 36, r: 10, t: 20, b: 36 },
    font: { family: "system-ui, sans-serif", size: paper.printing ? 9 : 11, color: "#525c68" },
    showlegend: chart.traces.length > 1,
    legend: { orientation: "h", x: 0, y: 1.07, yanchor: "bottom", traceorder: "normal", itemclick: false, itemdoubleclick: false },
    dragmode: false,
    hovermode: "x unified",
    shapes: marks.map(([, at]) => ({ type: "line", x0: at, x1: at, y0: 0, y1: 1, yref: "paper", line: { color: "#525c68", width: 1, dash: "dot" } })),
    annotations: marks.map(([text, at], k) => {
      const xanchor = marks.length === 3 ? ["right", "center", "left"][k] : at > 0.85 * last && marks.length === 1 ? "right" : "center";
      return { text: literal(text), x: chart.logarithmic ? Math.log10(at) : at, y: 1, yref: "paper", yanchor: "bottom", xanchor, showarrow: false };
    }),
  };
  if (data.mark) layout.annotations.push({ text: data.mark, xref: "paper", yref: "paper", x: 0.5, y: 0.5, textangle: -15, showarrow: false, font: { size: 28, color: "rgba(179,38,30,0.22)" } });
  if (chart.traces[0].kind !== "grid") return layout;
  const names = chart.traces[0].x;
  const nodes = { ...axis, tickvals: names.map((_, k) => k), ticktext: names.map(literal), showgrid: false, zeroline: false };
  return { ...layout, xaxis: nodes, yaxis: { ...nodes, autorange: "reversed" }, plot_bgcolor: "#d7dbe0", hovermode: "closest" };
}

// One that is folded away has no size, and waits.
function drawCharts() {
  for (const [id, chart] of Object.entries(data.charts)) {
    const place = byId(id);
    if (place.closest("details:not([open])")) continue;
    const size = paper.printing ? PRINTED : { width: place.clientWidth, height: place.clientHeight };
    if (place.layout?.width === size.width) continue;
    Plotly.react(place, chart.traces.flatMap(plotted), { ...layoutOf(chart), ...size }, { displayModeBar: false, typesetMath: false, doubleClick: false });
  }
}

function startCharts() {
  drawCharts();
  byId("diagnostics").ontoggle = drawCharts;
  window.addEventListener("resize", drawCharts);
  paper.listeners.push(drawCharts);
}
