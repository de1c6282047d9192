// The network on a canvas, which stays quick with a million nodes and needs no WebGL.

const STOPS = [[252, 250, 220], [254, 176, 120], [241, 96, 93], [183, 55, 121], [114, 31, 129], [44, 17, 95]];
const LEVELS = 128;
const COLOURS = Array.from({ length: LEVELS }, (_, level) => {
  const place = (level / (LEVELS - 1)) * (STOPS.length - 1);
  const k = Math.min(Math.floor(place), STOPS.length - 2);
  return `rgb(${STOPS[k].map((part, c) => Math.round(part + (place - k) * (STOPS[k + 1][c] - part)))})`;
});
const camera = { zoom: 1, x: 0.5, y: 0.5 };

// One scale for all times and both pictures. Sources at time 0 would wash out the rest, so they do not set it.
function colourScale() {
  let high = 0;
  for (const table of [arrays.marginals, arrays.prior].filter(Boolean)) {
    data.shown.forEach((index, step) => {
      if (data.times[index] === 0 && data.shown.length > 1) return;
      for (const value of column(table, view.compartment, step)) if (value > high) high = value;
    });
  }
  high = Math.min(high, 1) || 1;
  const logarithmic = byId("logarithmic").checked;
  const low = logarithmic ? Math.min(Math.max(data.error ?? 0, 1e-6), high / 10) : 0;
  byId("low").textContent = `Probability of ${data.compartments[view.compartment]}: ${logarithmic ? "≤ " : ""}${short(low, 1)}`;
  byId("high").textContent = `${high < 0.995 ? "≥ " : ""}${short(high, 2)}`;
  const share = logarithmic ? (value) => Math.log(Math.max(value, low) / low) / Math.log(high / low) : (value) => value / high;
  return (value) => Math.round((LEVELS - 1) * Math.min(Math.max(share(value), 0), 1));
}

function frame(canvas) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  const side = Math.min((width - 44) / data.extent[0], (height - 44) / data.extent[1]) * camera.zoom;
  const x = (node) => width / 2 + side * (arrays.places[2 * node] - camera.x);
  const y = (node) => height / 2 - side * (arrays.places[2 * node + 1] - camera.y);
  const radius = data.drawEdges ? Math.min(11, (0.2 * side) / Math.sqrt(size) + 1) : (0.5 * side) / Math.sqrt(size);
  return { width, height, side, x, y, radius };
}

function paint(canvas, values, level) {
  const { width, height, x, y, radius } = frame(canvas);
  const sharpness = window.devicePixelRatio || 1;
  Object.assign(canvas, { width: width * sharpness, height: height * sharpness });
  const pen = canvas.getContext("2d");
  pen.scale(sharpness, sharpness);
  const strokeEdges = (wanted, strokeStyle, lineWidth) => {
    pen.beginPath();
    for (let k = 0; k < arrays.edges.length; k += 2) {
      const [a, b] = [arrays.edges[k], arrays.edges[k + 1]];
      if (!wanted(a, b)) continue;
      pen.moveTo(x(a), y(a));
      pen.lineTo(x(b), y(b));
    }
    Object.assign(pen, { strokeStyle, lineWidth }).stroke();
  };
  if (data.drawEdges) strokeEdges(() => true, "#c3c9d1", 0.8);
  // The riskiest are drawn last, so that nothing hides them.
  const byLevel = COLOURS.map(() => []);
  for (let node = 0; node < size; node++) {
    if (x(node) > -radius && x(node) < width + radius && y(node) > -radius && y(node) < height + radius) byLevel[level(values[node])]?.push(node);
  }
  const tile = Math.max(1.5, 2 * radius + (radius > 4 ? -1 : 0.6));
  Object.assign(pen, { strokeStyle: "#56606b", lineWidth: 0.8 });
  byLevel.forEach((nodes, k) => {
    pen.fillStyle = COLOURS[k];
    for (const node of nodes) {
      if (!data.drawEdges) pen.fillRect(x(node) - tile / 2, y(node) - tile / 2, tile, tile);
      else circle(pen, x(node), y(node), radius, true);
    }
  });
  const visible = byLevel.flat();
  Object.assign(pen, { fillStyle: "#1b2129", font: "11px system-ui, sans-serif", textAlign: "center" });
  if (visible.length <= 50) for (const node of visible) pen.fillText(data.labels[node].slice(0, 24), x(node), y(node) - Math.min(radius, 11) - 3);
  if (view.node < 0) return;
  strokeEdges((a, b) => a === view.node || b === view.node, "#0072b2", 2);
  circle(pen, x(view.node), y(view.node), Math.max(radius, 4) + 3, false);
}

function circle(pen, x, y, radius, filled) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  if (filled) pen.fill();
  pen.stroke();
}

function nodeAt(canvas, event) {
  const { x, y, radius } = frame(canvas);
  let [nearest, least] = [-1, Math.max(1.5 * radius, 8) ** 2];
  for (let node = 0; node < size; node++) {
    const distance = (x(node) - event.offsetX) ** 2 + (y(node) - event.offsetY) ** 2;
    if (distance < least) [nearest, least] = [node, distance];
  }
  return nearest;
}

function describe(node) {
  const parts = node < 0 ? [] : data.compartments.map((name, k) => `${name} ${chance(column(arrays.marginals, k)[node])}`);
  if (node >= 0 && arrays.prior) parts.push(`prior ${data.compartments[view.compartment]} ${chance(column(arrays.prior)[node], data.priorError)}`);
  byId("pointed").textContent = node < 0 ? "" : `Node ${data.labels[node]} at time ${short(now())}: ${parts.join(", ")}`;
}

function startNetwork() {
  const pictures = [[byId("network"), arrays.marginals], [byId("prior-network"), arrays.prior]].filter(([canvas]) => canvas);
  let level;
  const repaint = () => pictures.forEach(([canvas, table]) => paint(canvas, column(table), level));
  const move = (to) => {
    Object.assign(camera, to);
    repaint();
  };
  byId("ramp").style.background = `linear-gradient(to right, ${STOPS.map((stop) => `rgb(${stop})`)})`;
  byId("logarithmic").onchange = () => change({ compartment: view.compartment });
  const chosen = () => (view.node < 0 ? {} : { x: arrays.places[2 * view.node], y: arrays.places[2 * view.node + 1] });
  byId("closer").onclick = () => move({ zoom: Math.min(2 * camera.zoom, 1024), ...chosen() });
  byId("further").onclick = () => move({ zoom: Math.max(camera.zoom / 2, 1) });
  byId("whole").onclick = () => move({ zoom: 1, x: 0.5, y: 0.5 });
  for (const [canvas] of pictures) {
    let grip = null;
    canvas.onpointerdown = (event) => {
      grip = { left: event.clientX, top: event.clientY, ...camera, moved: false };
      canvas.setPointerCapture(event.pointerId);
    };
    canvas.onpointermove = (event) => {
      if (!grip) return describe(nodeAt(canvas, event));
      const [right, down, side] = [event.clientX - grip.left, event.clientY - grip.top, frame(canvas).side];
      grip.moved ||= Math.hypot(right, down) > 4;
      if (grip.moved) move({ x: grip.x - right / side, y: grip.y + down / side });
    };
    canvas.onpointerup = (event) => {
      if (grip && !grip.moved) change({ node: nodeAt(canvas, event) });
      grip = null;
    };
    canvas.onpointercancel = () => (grip = null);
    canvas.onpointerleave = () => describe(view.node);
  }
  listeners.push((choice) => {
    if ("compartment" in choice) level = colourScale();
    repaint();
    describe(view.node);
  });
  window.addEventListener("resize", repaint);
}
