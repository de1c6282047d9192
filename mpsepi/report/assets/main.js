// The controls that all parts follow.

function startControls() {
  const [slider, choice, play] = [byId("time"), byId("compartment"), byId("play")];
  Object.assign(slider, { max: data.shown.length - 1, value: view.step, disabled: data.shown.length < 2 });
  choice.append(...data.compartments.map((name) => element("option", name)));
  choice.selectedIndex = view.compartment;
  slider.oninput = () => change({ step: slider.valueAsNumber });
  choice.onchange = () => change({ compartment: choice.selectedIndex });
  listeners.push(() => {
    slider.value = view.step;
    slider.setAttribute("aria-valuetext", short(now()));
    byId("now").textContent = short(now());
  });
  let timer = null;
  const stop = () => {
    clearTimeout(timer);
    [timer, play.textContent] = [null, "Play"];
  };
  const playFrom = (step) => {
    change({ step });
    if (step === data.shown.length - 1) return stop();
    [timer, play.textContent] = [setTimeout(() => playFrom(step + 1), Math.min(600, 8000 / data.shown.length)), "Pause"];
  };
  play.disabled = slider.disabled;
  play.onclick = () => (timer === null ? playFrom((view.step + 1) % data.shown.length) : stop());
}

async function main() {
  byId("status").textContent = "Drawing…";
  for (const [name, text] of Object.entries(data.packed)) arrays[name] = await unpack(text);
  startControls();
  startCharts();
  startNetwork();
  startTable();
  change({ ...view });
  byId("status").hidden = true;
}

main().catch((problem) => {
  byId("status").textContent = `This browser could not draw the charts (${problem}). Try one from 2023 or later.`;
  throw problem;
});
