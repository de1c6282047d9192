// The network on a canvas, which stays quick with a million nodes and needs no WebGL.

const LEVELS = 64;
const MOST_NAMED = 300; // Of more nodes in view, only those that were sought or chosen have their names.
const PRINTED_NETWORK = [700, 520];
const camera = { zoom: 1, x: 0.5, y: 0.5 };

// From nearly white, through the group's own colour, to a darker shade of it.
function shades(colour) {
  const stops = [[250, 250, 250], channels(colour), channels(colour).map((part) => 0.55 * part)];
  return Array.from({ length: LEVELS }, (_, level) => {
    const share = level / (LEVELS - 1);
    const [k, along] = share < 0.75 ? [0, share / 0.75] : [1, (share - 0.75) / 0.25];
    return `rgb(${stops[k].map((part, c) => Math.round(part + along * (stops[k + 1][c] - part)))})`;
  });
}

// One scale for all times. The first cases would wash out the rest, so time 0 does not set it.
function colourScale() {
  const group = people.groups[view.group];
  let high = 0;
  people.times.forEach((time, step) => {
    if (time > 0 || people.times.length === 1) for (const value of chances(group, step)) if (value > high) high = value;
  });
  high = [0.001, 0.01, 0.05, 0.1, 0.25, 0.5].find((end) => high <= end) ?? 1;
  const logarithmic = byId("logarithmic").checked;
  const low = logarithmic ? Math.min(10 ** Math.ceil(Math.log10(Math.max(people.error ?? 0, 1e-6))), high / 10) : 0;
  const colours = shades(group.colour);
  byId("meaning").textContent = `Chance of being ${group.adjective}`;
  byId("low").textContent = `${logarithmic ? "≤ " : ""}${Number((100 * low).toPrecision(2))}%`;
  byId("high").textContent = `${high < 1 ? "≥ " : ""}${100 * high}%`;
  byId("ramp").style.background = `linear-gradient(to right, ${colours})`;
  const share = logarithmic ? (value) => Math.log(Math.max(value, low) / low) / Math.log(high / low) : (value) => value / high;
  return { colours, level: (value) => Math.round((LEVELS - 1) * Math.min(Math.max(share(value), 0), 1)) };
}

function frame(canvas) {
  const [width, height] = paper.printing ? PRINTED_NETWORK : [canvas.clientWidth, canvas.clientHeight];
  const fits = [(width - 70) / people.extent[0], (height - 56) / people.extent[1]];
  const side = Math.min(...fits);
  const [across, up] = fits.map((fit) => Math.min(fit, (people.tiles ? 1 : 1.8) * side) * camera.zoom);
  const x = (node) => width / 2 + across * (arrays.places[2 * node] - camera.x);
  const y = (node) => height / 2 - up * (arrays.places[2 * node + 1] - camera.y);
  const room = Math.sqrt((across * up) / size);
  return { width, height, across, up, x, y, radius: people.tiles ? 0.5 * room : Math.min(11, 0.13 * room + 1) };
}

// The closest first.
function contactsOf(node) {
  const found = [];
  for (let k = 0; node >= 0 && k < arrays.edges.length; k++) {
    if (arrays.edges[k] === node) found.push({ node: arrays.edges[k ^ 1], weight: arrays.weights[k >> 1] });
  }
  return found.sort((a, b) => b.weight - a.weight);
}

function paint(canvas, { colours, level }) {
  const shape = frame(canvas);
  const { width, height, x, y, radius } = shape;
  const [values, contacts] = [chances(), contactsOf(view.node)];
  const sharpness = paper.printing ? 2 : window.devicePixelRatio || 1;
  Object.assign(canvas, { width: width * sharpness, height: height * sharpness });
  const pen = canvas.getContext("2d");
  pen.scale(sharpness, sharpness);
  const line = (a, b, strokeStyle, lineWidth) => {
    Object.assign(pen, { strokeStyle, lineWidth }).beginPath();
    pen.moveTo(x(a), y(a));
    pen.lineTo(x(b), y(b));
    pen.stroke();
  };
  const joinContacts = () => contacts.forEach(({ node, weight }) => line(view.node, node, "#1b212977", 0.4 + (2.4 * weight) / contacts[0].weight));
  for (let k = 0; k < arrays.drawn.length; k += 2) line(arrays.drawn[k], arrays.drawn[k + 1], view.node < 0 ? "#c3c9d1" : "#e6e9ed", 1);
  if (!people.tiles) joinContacts();
  // The riskiest are drawn last, so that nothing hides them.
  const inView = (node) => x(node) > -radius && x(node) < width + radius && y(node) > -radius && y(node) < height + radius;
  const byLevel = colours.map(() => []);
  for (let node = 0; node < size; node++) if (inView(node)) byLevel[level(values[node])]?.push(node);
  const tile = Math.max(1.5, 2 * radius + (radius > 4 ? -1 : 0.6));
  Object.assign(pen, { strokeStyle: "#56606b", lineWidth: 0.8 });
  byLevel.forEach((nodes, k) => {
    pen.fillStyle = colours[k];
    for (const node of nodes) {
      if (people.tiles) pen.fillRect(x(node) - tile / 2, y(node) - tile / 2, tile, tile);
      else circle(pen, x(node), y(node), radius, true);
    }
  });
  if (people.tiles) joinContacts();
  const marked = (view.node < 0 ? (view.found ?? []) : [view.node]).filter(inView).slice(0, MOST_NAMED);
  Object.assign(pen, { strokeStyle: "#1b2129", lineWidth: 2.5 });
  for (const node of marked) circle(pen, x(node), y(node), Math.min(Math.max(radius, 4), 11) + 4, false);
  const visible = byLevel.flat().reverse();
  writeNames(pen, shape, marked, [...contacts.map(({ node }) => node).filter(inView), ...(visible.length <= MOST_NAMED ? visible : [])]);
}

// Each name goes above or below its node, unless it would hide an earlier one.
function writeNames(pen, { x, y, radius, width }, marked, others) {
  const taken = [];
  Object.assign(pen, { textAlign: "center", textBaseline: "middle", lineJoin: "round", fillStyle: "#1b2129", strokeStyle: "#ffffffdd", lineWidth: 3 });
  for (const node of new Set([...marked, ...others.slice(0, MOST_NAMED)])) {
    const [label, bold] = [people.labels[node], marked.includes(node)];
    const name = label.length > 24 ? `${label.slice(0, 23)}…` : label;
    pen.font = `${bold ? "bold 13px" : "10.5px"} system-ui, sans-serif`;
    const half = pen.measureText(name).width / 2 + 1;
    const middle = Math.min(Math.max(x(node), half), width - half);
    const gap = Math.min(radius, 11) + (bold ? 14 : 7);
    const isFree = (at) => taken.every((box) => Math.abs(box.middle - middle) > box.half + half || Math.abs(box.at - at) > 12);
    const at = [y(node) - gap, y(node) + gap].find(isFree);
    if (at === undefined) continue;
    taken.push({ middle, half, at });
    pen.strokeText(name, middle, at);
    pen.fillText(name, middle, at);
  }
}

function circle(pen, x, y, radius, filled) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  if (filled) pen.fill();
  pen.stroke();
}

function nodeAt(canvas, event) {
  const { x, y, radius } = frame(canvas);
  let [nearest, least] = [-1, Math.max(1.5 * radius, 14) ** 2];
  for (let node = 0; node < size; node++) {
    const distance = (x(node) - event.offsetX) ** 2 + (y(node) - event.offsetY) ** 2;
    if (distance < least) [nearest, least] = [node, distance];
  }
  return nearest;
}

function describe(node) {
  if (node < 0) return byId("pointed").replaceChildren(view.found ? `Names that match: ${whole(view.found.length)}.` : "");
  const names = contactsOf(node).map((contact) => people.labels[contact.node]);
  const closest = names.length > 5 ? `, the closest being ${names.slice(0, 5).join(", ")}` : names.length ? `: ${names.join(", ")}` : "";
  const count = `${whole(arrays.degrees[node])} contact${arrays.degrees[node] === 1 ? "" : "s"}`;
  const chance = `a chance of ${percent(chances()[node])} of being ${people.groups[view.group].adjective} at ${people.moments[view.step]}`;
  byId("pointed").replaceChildren(element("strong", people.labels[node]), ` has ${chance}, and ${count}${closest}.`);
}

function startNetwork() {
  const canvas = byId("network");
  let [scale, grip] = [null, null];
  const move = (to) => {
    Object.assign(camera, to);
    paint(canvas, scale);
  };
  const chosen = () => (view.node < 0 ? {} : { x: arrays.places[2 * view.node], y: arrays.places[2 * view.node + 1] });
  const reset = () => move({ zoom: 1, x: 0.5, y: 0.5 });
  const zoom = (factor) => (factor * camera.zoom <= 1 ? reset() : move({ zoom: Math.min(factor * camera.zoom, 1024), ...chosen() }));
  const step = (by) => change({ node: listing.nodes.at((Math.max(listing.nodes.indexOf(view.node), by > 0 ? -1 : 0) + by) % listing.nodes.length) ?? -1, follow: true });
  const keys = {
    ArrowRight: () => step(1),
    ArrowDown: () => step(1),
    ArrowLeft: () => step(-1),
    ArrowUp: () => step(-1),
    "+": () => zoom(2),
    "-": () => zoom(0.5),
    Escape: () => change({ node: -1 }),
  };
  canvas.onkeydown = (event) => {
    if (!keys[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    keys[event.key]();
  };
  byId("logarithmic").onchange = () => change({ group: view.group });
  [byId("closer").onclick, byId("further").onclick, byId("whole").onclick] = [keys["+"], keys["-"], reset];
  canvas.onpointerdown = (event) => {
    grip = { left: event.clientX, top: event.clientY, ...camera, moved: false };
    canvas.setPointerCapture(event.pointerId);
  };
  canvas.onpointermove = (event) => {
    if (!grip) return (canvas.title = people.labels[nodeAt(canvas, event)] ?? "");
    const [right, down, { across, up }] = [event.clientX - grip.left, event.clientY - grip.top, frame(canvas)];
    grip.moved ||= Math.hypot(right, down) > 4;
    if (grip.moved && camera.zoom > 1) move({ x: grip.x - right / across, y: grip.y + down / up });
  };
  canvas.onpointerup = (event) => {
    if (grip && !grip.moved) change({ node: nodeAt(canvas, event) });
    grip = null;
  };
  canvas.onpointercancel = () => (grip = null);
  listeners.push((choice) => {
    if ("group" in choice) scale = colourScale();
    // Among tiles, somebody who is sought is shown from so near that the names can be read.
    const near = people.tiles ? { zoom: Math.max(camera.zoom, Math.sqrt(size) / 9) } : {};
    if (choice.found === null) reset();
    else move(choice.follow && view.node >= 0 && (people.tiles || camera.zoom > 1) ? { ...chosen(), ...near } : {});
    describe(view.node);
  });
  window.addEventListener("resize", () => move({}));
  paper.listeners.push(() => move({}));
}
