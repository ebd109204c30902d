// The live page has one pane, and asks the running command to denoise what is in view.

const BLOCK_SIDE = 2048; // When zoomed out, the image arrives in blocks, from the centre outwards.
const KEPT_PIXELS = 20e6; // Patches beyond this many pixels are forgotten, the oldest first.
const PAN_DELAY = 80; // After a pan or a zoom, a request waits for this many milliseconds.

Object.assign(state, { channel: 0, plane: facts.plane });
const pane = new Pane({ left: 0, top: 0, width: 1, height: 1 }, "", state, setState);
panes.push(pane);
let shown = { channel: -1, plane: -1 }; // The patches belong to this plane.
let latest = { wanted: "", controller: new AbortController() };

const settings = () => Object.fromEntries(Object.keys(DEFAULTS).map((name) => [name, state[name]]));
const settingsKey = () => JSON.stringify(settings());

async function request(resource, query, signal) {
  const all = new URLSearchParams({ channel: state.channel, plane: state.plane, ...query });
  const response = await fetch(`${resource}?${all}`, { signal }).catch((error) => {
    throw signal.aborted ? error : new Error("The preview has ended. Start pnlm preview again.");
  });
  if (!response.ok) throw new Error(await response.text());
  return response;
}

// Fetch the facts and the overview of the plane that the state names.
async function fetchPlane(signal) {
  const planeFacts = await (await request("plane", {}, signal)).json();
  const overview = await unpack(planeFacts.overview);
  signal.throwIfAborted();
  const [width, height] = planeFacts.size;
  const isFirst = !plane;
  showPlane(planeFacts, overview, shown.channel === state.channel);
  shown = { channel: state.channel, plane: state.plane };
  if (isFirst || width !== pane.bounds.width || height !== pane.bounds.height) {
    pane.setBounds({ left: 0, top: 0, width, height });
    state.zoom = pane.scale("fit") >= unitScale() ? "fit" : 1;
    if (isFirst && facts.centre) pane.centre = facts.centre;
  }
  pane.patches = [{ box: pane.bounds, before: overview }];
  updateControls();
  draw();
}

// Return the boxes that the view needs, each with the factor by which it may be reduced.
function neededBoxes() {
  const visible = pane.visible();
  if (pane.scale() >= 1) return [{ ...visible, factor: 1 }];
  const factor = 2 ** Math.floor(-Math.log2(pane.scale()));
  const [width, height] = plane.size;
  const blocks = [];
  for (let top = 0; top < height; top += BLOCK_SIDE) {
    for (let left = 0; left < width; left += BLOCK_SIDE) {
      const size = { width: Math.min(BLOCK_SIDE, width - left), height: Math.min(BLOCK_SIDE, height - top) };
      blocks.push({ left, top, ...size, factor });
    }
  }
  const distance = (box) => Math.hypot(box.left + box.width / 2 - pane.centre[0], box.top + box.height / 2 - pane.centre[1]);
  return blocks.filter((block) => overlap(block, visible)).sort((a, b) => distance(a) - distance(b));
}

// Put a patch on top, and forget those that it hides or that take too much memory.
function addPatch(patch) {
  const [overview, ...others] = pane.patches;
  let pixels = 0;
  const isAffordable = ({ before }, age) => (pixels += before.width * before.height) <= KEPT_PIXELS || age === 0;
  const newestFirst = [patch, ...others.toReversed().filter(({ box }) => !contains(patch.box, box))];
  pane.patches = [overview, ...newestFirst.filter(isAffordable).reverse()];
}

// Return a patch for the box, from those that the pane holds if possible.
async function findPatch(box, signal) {
  const key = settingsKey();
  const fitting = pane.patches.filter((patch) => patch.after && patch.box.factor <= box.factor && contains(patch.box, box));
  const held = fitting.find((patch) => patch.key === key);
  if (held) return held;
  const response = await request("view", { ...settings(), ...box }, signal);
  const [findings, before, after] = readMessage(await response.arrayBuffer());
  signal.throwIfAborted();
  // The noisy samples that were drawn before need not be mapped to the screen again.
  const same = fitting.find((patch) => JSON.stringify(patch.box) === JSON.stringify(box));
  return { box, key, findings, before: same?.before ?? before, after };
}

async function fetchView(signal) {
  if (shown.channel !== state.channel || shown.plane !== state.plane) await fetchPlane(signal);
  const boxes = neededBoxes();
  for (const [index, box] of boxes.entries()) {
    if (boxes.length > 1) byId("status").textContent = `Working… ${index + 1} of ${boxes.length}`;
    const patch = await findPatch(box, signal);
    signal.throwIfAborted();
    addPatch(patch);
    showFindings(patch.findings);
    await draw();
    signal.throwIfAborted();
  }
  // A later pan must not uncover the result of other settings.
  pane.patches = pane.patches.filter((patch) => !patch.after || patch.key === settingsKey());
}

// Bring the view up to date. This aborts the previous request, which makes the command stop on it.
onChange = async (changes) => {
  const wanted = JSON.stringify([settings(), state.channel, state.plane, plane && neededBoxes()]);
  if (wanted === latest.wanted) return;
  latest.controller.abort();
  latest = { wanted, controller: new AbortController() };
  const { signal } = latest.controller;
  byId("status").textContent = "Working…";
  try {
    const isMoving = Object.keys(changes).every((name) => name === "zoom");
    if (isMoving) await new Promise((resume) => setTimeout(resume, PAN_DELAY));
    signal.throwIfAborted();
    await fetchView(signal);
    byId("status").textContent = "";
  } catch (error) {
    if (!signal.aborted) byId("status").textContent = error.message;
  }
};

function addPlaneControls() {
  const list = byId("channel");
  list.append(...facts.channels.map(({ name }) => new Option(name)));
  list.parentElement.hidden = facts.channels.length < 2;
  list.addEventListener("change", () => {
    const channel = list.selectedIndex;
    setState({ channel, plane: Math.min(state.plane, facts.channels[channel].planes - 1) });
  });
  updaters.push(() => {
    byId("plane").max = facts.channels[state.channel].planes - 1;
    byId("plane").parentElement.hidden = facts.channels[state.channel].planes < 2;
  });
  addSlider("plane");
}

// Pressing or dragging on the thumbnail moves the view there.
function followOnMap(event) {
  if (!event.buttons || !plane) return;
  const { left, top, width, height } = byId("map").getBoundingClientRect();
  pane.centre = [((event.clientX - left) / width) * plane.size[0], ((event.clientY - top) / height) * plane.size[1]];
  setState({});
}

addPlaneControls();
byId("map").style.cursor = "crosshair";
for (const type of ["pointerdown", "pointermove"]) byId("map").addEventListener(type, followOnMap);
setState({ channel: 0 });
