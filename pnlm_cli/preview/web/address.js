// Keeps the state in the part of the address after "#", so that a reload or a bookmark has it.

const SAVE_DELAY = 200; // Browsers limit how often a page may change its address.
const NUMBERS = ["strength", "chroma", "keep_grain", "divider", "brightness", "contrast", "channel", "plane"];

let saveTimer = 0;

function saveToAddress() {
  if (!plane) return;
  const { low, high, gamma } = state.range;
  const names = [...NUMBERS, "preset", "noise_region", "zoom", "shows", "isDeep"].filter((name) => name in state);
  const entries = Object.fromEntries(names.map((name) => [name, state[name]]));
  const query = new URLSearchParams({ ...entries, range: [low, high, gamma], centre: panes[0].centre.map(Math.round) });
  history.replaceState(null, "", `#${query.toString().replaceAll("%2C", ",")}`);
}

// Return the state that the address holds. Anyone can edit it, so what is not valid is left out.
function stateInAddress() {
  const query = new URLSearchParams(location.hash.slice(1));
  const numbers = (name) => (query.get(name) || "x").split(",").map(Number);
  const found = Object.fromEntries(NUMBERS.map((name) => [name, numbers(name)[0]]).filter(([, value]) => Number.isFinite(value)));
  const choices = { preset: facts.presets, shows: SIDES, zoom: ["fit", "fill"] };
  for (const [name, values] of Object.entries(choices)) if (values.includes(query.get(name))) found[name] = query.get(name);
  if (numbers("zoom")[0] > 0) found.zoom = clamp(numbers("zoom")[0], ZOOM_STEPS[0], ZOOM_STEPS.at(-1));
  if (facts.strengths && !facts.strengths.includes(found.strength)) delete found.strength;
  if (facts.canPointAtNoise && /^(\d+,\d+,\d+,\d+)?$/.test(query.get("noise_region") ?? "x")) found.noise_region = query.get("noise_region");
  if (facts.strengths) delete found.chroma; // A saved page holds results for one value only.
  found.isDeep = Boolean(facts.deepCommand) && query.get("isDeep") === "true";
  const [low, high, gamma] = numbers("range");
  if (low < high && gamma > 0) found.range = { low, high, gamma };
  if (numbers("centre").length === 2 && numbers("centre").every(Number.isFinite)) found.centre = numbers("centre");
  return found;
}

updaters.push(() => {
  if (saveTimer) return;
  saveToAddress();
  saveTimer = setTimeout(() => {
    saveTimer = 0;
    saveToAddress();
  }, SAVE_DELAY);
});
