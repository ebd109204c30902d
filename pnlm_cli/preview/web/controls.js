// The state of the page, and the controls that change it. The script that follows this one,
// saved.js or live.js, adds the panes and keeps their patches up to date.

const DEFAULTS = { preset: "balanced", strength: 1, chroma: 1, keep_grain: 0 };
const ZOOMS = ["fit", 1, 2, 4];
const SIDES = ["result", "removed"];
const DIVIDER_STEP = 5; // An arrow key moves the divider by this percentage.
const STRETCH_TAIL = 0.005; // A stretch clips this fraction of the values in view at either end.

const byId = (id) => document.getElementById(id);
const facts = JSON.parse(byId("facts").textContent);
const panes = [];
// `range` holds the values that appear as black and white while brightness and contrast are 0.
const state = { ...facts.start, zoom: 1, shows: "result", divider: 50, showsOriginal: false, brightness: 0, contrast: 0, range: null };
let plane = null; // This has the facts about the plane that is shown, and its overview.
let onChange = () => {}; // The next script sets this.

function setState(changes) {
  Object.assign(state, changes);
  updateControls();
  onChange(changes);
  draw();
}

// Return the mapping to the screen. Brightness is a gain in stops, and contrast one about mid-grey.
function tones() {
  const { low, high, gamma } = state.range;
  const span = (high - low) / 2 ** (state.brightness / gamma);
  const middle = 0.5 ** (1 / gamma) * span;
  const shrink = 2 ** -state.contrast;
  const black = low + middle * (1 - shrink);
  return { ...plane.display, gamma, low: black, high: black + span * shrink };
}

function setRange(range) {
  if (range.low < range.high) setState({ range, brightness: 0, contrast: 0 });
  else updateControls();
}

function stretchToView() {
  const values = Float64Array.from(panes.flatMap((pane) => pane.valuesInView(20000))).sort();
  const at = (fraction) => values[Math.round(fraction * (values.length - 1))];
  setRange({ low: at(STRETCH_TAIL), high: at(1 - STRETCH_TAIL), gamma: 1 });
}

async function draw() {
  if (!plane) return;
  const mapping = tones();
  const drawn = panes.map((pane) => pane.draw(mapping));
  const overview = await plane.overview.image(mapping);
  Object.assign(byId("thumbnail"), { width: overview.width, height: overview.height });
  byId("thumbnail").getContext("2d").drawImage(overview, 0, 0);
  byId("map").replaceChildren(byId("thumbnail"), ...panes.map(markOnMap));
  await Promise.all(drawn);
}

// Return an outline of what a pane shows, for the thumbnail.
function markOnMap(pane, index) {
  const mark = Object.assign(document.createElement("div"), { className: "mark" });
  mark.textContent = panes.length > 1 ? index + 1 : "";
  for (const [side, length] of Object.entries(pane.visible())) {
    mark.style[side] = `${(100 * length) / plane.size[side === "left" || side === "width" ? 0 : 1]}%`;
  }
  return mark;
}

// Return the command line that gives the result which is on display.
function command() {
  const changed = Object.keys(DEFAULTS).filter((name) => state[name] !== DEFAULTS[name]);
  return [facts.command, ...changed.map((name) => `--${name.replace("_", "-")} ${state[name]}`)].join(" ");
}

// Copy the command, or leave it selected if the browser denies access to the clipboard.
async function copyCommand() {
  let done = true;
  try {
    await navigator.clipboard.writeText(command());
  } catch {
    getSelection().selectAllChildren(byId("command"));
    done = document.execCommand("copy");
  }
  byId("copy").textContent = done ? "Copied" : "Selected";
  setTimeout(() => (byId("copy").textContent = "Copy"), 1500);
}

function fillList(id, lines) {
  byId(id).replaceChildren(...lines.map((line) => Object.assign(document.createElement("li"), { textContent: line })));
}

function showFindings({ noise, warnings }) {
  fillList("noise", noise);
  fillList("warnings", [...facts.fileWarnings, ...warnings]);
}

// Show a plane's facts. Unless `keepsRange` is set, the display starts afresh.
function showPlane(planeFacts, overview, keepsRange) {
  plane = { ...planeFacts, overview };
  if (!keepsRange) Object.assign(state, { range: plane.display, brightness: 0, contrast: 0 });
  byId("size").textContent = `${plane.size.join(" × ")} pixels`;
  const stretch = plane.display.isStretched ? ["The display is stretched, alike for before and after."] : [];
  byId("notes").textContent = [...(facts.notes ?? []), ...stretch].join(" ");
}

// Each control adds a function here that makes it show the state.
const updaters = [];

function updateControls() {
  for (const update of updaters) update();
  document.body.classList.toggle("original", state.showsOriginal);
  document.body.style.setProperty("--divider", `${state.divider}%`);
  byId("command").textContent = command();
}

function addButtons(id, setting, values, label = (value) => value) {
  for (const value of values) {
    const button = Object.assign(document.createElement("button"), { type: "button", textContent: label(value) });
    button.addEventListener("click", () => setState({ [setting]: value }));
    updaters.push(() => button.setAttribute("aria-pressed", state[setting] === value));
    byId(id).append(button);
  }
}

// Connect the slider of a setting. If `stops` are given, it offers only those values.
function addSlider(setting, stops = null) {
  const slider = byId(setting);
  if (stops) Object.assign(slider, { min: 0, max: stops.length - 1, step: 1 });
  else slider.max = Math.max(slider.max, state[setting]);
  slider.addEventListener("input", () => setState({ [setting]: stops ? stops[slider.value] : slider.valueAsNumber }));
  updaters.push(() => {
    slider.value = stops ? stops.indexOf(state[setting]) : state[setting];
    slider.nextElementSibling.value = state[setting];
  });
}

function addLevelField(level) {
  const field = byId(level);
  field.addEventListener("change", () => setRange({ ...tones(), gamma: 1, [level]: field.valueAsNumber }));
  updaters.push(() => {
    if (!plane) return;
    const mapping = tones();
    const decimals = 2 - Math.floor(Math.log10(mapping.high - mapping.low));
    field.value = Number(mapping[level].toFixed(clamp(decimals, 0, 100)));
  });
}

function cycle(setting, values) {
  setState({ [setting]: values[(values.indexOf(state[setting]) + 1) % values.length] });
}

function stepStrength(steps) {
  byId("strength").stepUp(steps);
  byId("strength").dispatchEvent(new Event("input"));
}

const moveDivider = (by) => setState({ divider: clamp(state.divider + by, 0, 100) });
const showOriginal = (showsOriginal) => state.showsOriginal !== showsOriginal && setState({ showsOriginal });
const KEYS = {
  " ": () => showOriginal(true),
  p: () => cycle("preset", facts.presets),
  z: () => cycle("zoom", ZOOMS),
  r: () => cycle("shows", SIDES),
  c: copyCommand,
  arrowup: () => stepStrength(1),
  arrowdown: () => stepStrength(-1),
  arrowleft: () => moveDivider(-DIVIDER_STEP),
  arrowright: () => moveDivider(DIVIDER_STEP),
};

function handleKey(event) {
  const key = event.key.toLowerCase();
  // A slider or a list that has the focus keeps its arrow keys, and a field for numbers all keys.
  const isTaken = event.target.matches(key.startsWith("arrow") ? "input, select" : "input[type=number]");
  if (!KEYS[key] || isTaken || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  KEYS[key]();
}

document.title = `${facts.name} – pnlm preview`;
byId("name").textContent = facts.name;
addButtons("preset", "preset", facts.presets);
addButtons("zoom", "zoom", ZOOMS, (zoom) => (zoom === "fit" ? zoom : `${zoom}:1`));
addButtons("view", "shows", SIDES);
addSlider("strength", facts.strengths);
for (const setting of ["chroma", "keep_grain", "brightness", "contrast"]) addSlider(setting);
for (const level of ["low", "high"]) addLevelField(level);
byId("stretch").addEventListener("click", stretchToView);
byId("reset").addEventListener("click", () => setRange(plane.display));
byId("copy").addEventListener("click", copyCommand);
byId("original").addEventListener("pointerdown", () => showOriginal(true));
for (const type of ["pointerup", "pointercancel", "blur"]) window.addEventListener(type, () => showOriginal(false));
window.addEventListener("resize", () => setState({}));
document.addEventListener("keydown", handleKey);
document.addEventListener("keyup", (event) => {
  if (event.key !== " ") return;
  event.preventDefault(); // Otherwise this would press the button that has the focus.
  showOriginal(false);
});
