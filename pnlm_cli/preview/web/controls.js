// The state of the page, and the controls that change it. The last script,
// saved.js or live.js, adds the panes and keeps their patches up to date.

const DEFAULTS = { preset: "balanced", strength: 1, chroma: 1, keep_grain: 0, noise_region: "" };
const ZOOMS = ["fit", 1, 2, 4];
const SIDES = ["result", "removed"];
const DIVIDER_STEP = 5; // An arrow key moves the divider by this percentage.

const byId = (id) => document.getElementById(id);
const facts = JSON.parse(byId("facts").textContent);
const panes = [];
const state = { ...facts.start, zoom: 1, shows: "result", divider: 50, showsOriginal: false, isDeep: false, brightness: 0, contrast: 0, range: null };
let plane = null; // This has the facts about the plane that is shown, and its overview.
let onChange = () => {}; // The next script sets this.

function setState(changes) {
  Object.assign(state, changes);
  updateControls();
  onChange(changes);
  draw();
}

async function draw() {
  if (!plane) return;
  const mapping = tones();
  const drawn = panes.map((pane) => pane.draw(mapping));
  const overview = await plane.overview.image(mapping);
  const [width, height] = [overview.width, overview.height].map((size, axis) => Math.round(size * plane.stretch[axis]));
  Object.assign(byId("thumbnail"), { width, height });
  byId("thumbnail").getContext("2d").drawImage(overview, 0, 0, width, height);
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
  const quoted = (name) => (name === "noise_region" ? facts.quote + state[name] + facts.quote : state[name]);
  const flags = changed.map((name) => `--${name.replace("_", "-")} ${quoted(name)}`);
  return [state.isDeep ? facts.deepCommand : facts.command, ...flags].join(" ");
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

// Show a plane's facts. `levels` has the range, brightness and contrast that differ from its own.
function showPlane(planeFacts, overview, levels) {
  plane = { ...planeFacts, overview };
  Object.assign(state, { brightness: 0, contrast: 0, ...levels, range: levels.range ?? plane.display });
  for (const pane of panes) pane.stretch = plane.stretch;
  byId("chroma").parentElement.hidden = !plane.hasColour || Boolean(facts.strengths);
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

// Keep a field up to date with `value()`, except while the user is typing in it.
function showIn(field, value) {
  field.addEventListener("input", () => (field.dataset.isEdited = "yes"));
  for (const type of ["change", "blur"]) field.addEventListener(type, () => delete field.dataset.isEdited, { capture: true });
  updaters.push(() => field.dataset.isEdited || (field.value = value()));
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

const SETTING_KEYS = ["p", "arrowup", "arrowdown"];
const SPACE_TAKERS = "button:not(#original), select, input:not([type=range])";

function handleKey(event) {
  const key = event.key.toLowerCase();
  // A slider or a list that has the focus keeps its arrow keys, and a field for numbers all keys.
  const takers = key === " " ? SPACE_TAKERS : key.startsWith("arrow") ? "input, select" : "input[type=number]";
  const isTaken = event.target.matches(takers) || (byId("strength").disabled && SETTING_KEYS.includes(key));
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
addLevelControls();
byId("deep").parentElement.hidden = !facts.deepCommand;
byId("deep").addEventListener("change", () => setState({ isDeep: byId("deep").checked }));
updaters.push(() => (byId("deep").checked = state.isDeep));
// What the mouse has pressed gives the focus back, so that the space bar still shows the original.
document.addEventListener("click", (event) => event.detail && event.target.matches("button, [type=checkbox]") && event.target.blur());
byId("copy").addEventListener("click", copyCommand);
byId("original").addEventListener("pointerdown", () => showOriginal(true));
for (const type of ["pointerup", "pointercancel", "blur"]) window.addEventListener(type, () => showOriginal(false));
window.addEventListener("resize", () => setState({}));
document.addEventListener("keydown", handleKey);
document.addEventListener("keyup", (event) => event.key === " " && showOriginal(false));
