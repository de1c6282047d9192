async function main() {
  byId("status").textContent = "Drawing…";
  if (people) await startPeople();
  startCharts();
  for (const [event, printing] of [["beforeprint", true], ["afterprint", false]]) {
    window.addEventListener(event, () => {
      paper.printing = printing;
      for (const listener of paper.listeners) listener();
    });
  }
  byId("status").hidden = true;
}

main().catch((problem) => {
  byId("status").textContent = `This browser could not draw the charts (${problem}). Try one from 2023 or later.`;
  throw problem;
});
