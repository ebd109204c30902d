// The saved page has a pane for each crop, and takes the results from its own facts.

let shownResult = "";

// Put the results for the current settings into the panes.
async function showResults() {
  const wanted = [state.preset, state.strength, state.keep_grain].join();
  if (wanted === shownResult) return;
  shownResult = wanted;
  byId("status").textContent = "Working…";
  const results = await Promise.all(facts.after[state.preset][facts.strengths.indexOf(state.strength)].map(unpack));
  if (wanted !== shownResult) return;
  panes.forEach(({ patches: [patch] }, index) => {
    patch.after = results[index].withGrain(patch.before, state.keep_grain);
  });
  showFindings(facts.findings[state.preset][facts.strengths.indexOf(state.strength)]);
  await draw();
  if (wanted === shownResult) byId("status").textContent = "";
}

async function start() {
  const befores = await Promise.all(facts.crops.map((crop) => unpack(crop.before)));
  const overview = await unpack(facts.overview);
  byId("panes").style.setProperty("--columns", Math.ceil(Math.sqrt(befores.length)));
  facts.crops.forEach((crop, index) => {
    const caption = befores.length > 1 ? `${index + 1} · ${crop.name}` : "";
    const pane = new Pane(crop, caption, state, setState);
    pane.patches = [{ box: crop, before: befores[index] }];
    panes.push(pane);
  });
  const { centre, ...restored } = stateInAddress();
  showPlane(facts, overview, restored);
  if (centre && panes.length === 1) panes[0].centre = centre;
  onChange = showResults;
  setState({ zoom: panes.length > 1 ? "fill" : "fit", ...restored });
}

start();
