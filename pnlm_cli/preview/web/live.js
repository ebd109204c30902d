// The live page has one pane, and asks the running command to denoise what is in view.

const BLOCK_SIDE = 2048; // When zoomed out, the image arrives in blocks, from the centre outwards.
const KEPT_PIXELS = 20e6; // Patches beyond this many pixels are forgotten, the oldest first.
const PAN_DELAY = 80; // After a pan or a zoom, a request waits for this many milliseconds.
const ALIVE_INTERVAL = 2000; // The page checks this often whether the command still runs.
const SMALLEST_AREA = 8; // A smaller rectangle is a slip of the hand.
const ENDED = "The preview has ended. Start pnlm preview again.";

const restored = stateInAddress();
Object.assign(state, { channel: 0, plane: facts.plane, isPointing: false }, restored);
if (!facts.channels[state.channel]) state.channel = 0;
const axesOf = (channel) => facts.channels[channel].axes;
const lastPlane = (channel) => axesOf(channel).reduce((count, [, size]) => count * size, 1) - 1;
state.plane = clamp(Math.round(state.plane), 0, lastPlane(state.channel));
const levelsByChannel = new Map([[state.channel, restored]]);
let hasEnded = false;
const pane = new Pane({ left: 0, top: 0, width: 1, height: 1 }, "", state, setState);
panes.push(pane);
let shown = { channel: -1, plane: -1 }; // The patches belong to this plane.
let latest = { wanted: "", controller: new AbortController() };

const settings = () => Object.fromEntries(Object.keys(DEFAULTS).map((name) => [name, state[name]]));
const settingsKey = () => JSON.stringify(settings());

async function request(resource, query, signal) {
  const all = new URLSearchParams({ channel: state.channel, plane: state.plane, ...query });
  const response = await fetch(`${resource}?${all}`, { signal }).catch((error) => {
    if (!signal.aborted) showEnd();
    throw signal.aborted ? error : new Error(ENDED);
  });
  if (!response.ok) throw new Error(await response.text());
  return response;
}

// Turn off the controls that need the command. What is on the screen can still be inspected.
function showEnd() {
  hasEnded = true;
  byId("status").textContent = ENDED;
  for (const control of document.querySelectorAll(":is(#denoising, #position) :is(button, input, select)")) control.disabled = true;
  pane.onArea = null;
}

async function watchCommand() {
  while (!hasEnded) {
    await new Promise((resume) => setTimeout(resume, ALIVE_INTERVAL));
    await fetch("alive").catch(showEnd);
  }
}

// Fetch the facts and the overview of the plane that the state names.
async function fetchPlane(signal) {
  const planeFacts = await (await request("plane", {}, signal)).json();
  const overview = await unpack(planeFacts.overview);
  signal.throwIfAborted();
  const [width, height] = planeFacts.size;
  const isFirst = !plane;
  const { range, brightness, contrast } = state;
  if (!isFirst) levelsByChannel.set(shown.channel, { range, brightness, contrast });
  const levels = levelsByChannel.get(state.channel) ?? {};
  if (shown.channel !== state.channel) typedLevels.clear();
  showPlane(planeFacts, overview, { range: levels.range, brightness: levels.brightness ?? 0, contrast: levels.contrast ?? 0 });
  shown = { channel: state.channel, plane: state.plane };
  // The view stays on the same part of the scene, even if this channel has another size.
  const centre = [(pane.centre[0] * width) / pane.bounds.width, (pane.centre[1] * height) / pane.bounds.height];
  pane.setBounds({ left: 0, top: 0, width, height });
  pane.centre = isFirst ? (restored.centre ?? facts.centre ?? pane.centre) : centre;
  if (isFirst) state.zoom = restored.zoom ?? (pane.scale("fit") >= unitScale() ? "fit" : 1);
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
  if (wanted === latest.wanted || hasEnded) return;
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

// Return the index of the current plane along each axis, counted from 0.
function indices() {
  let rest = state.plane;
  return axesOf(state.channel).toReversed().map(([, size]) => {
    const index = rest % size;
    rest = (rest - index) / size;
    return index;
  }).reverse();
}

// Give each axis of the channel a field and a slider, which count from 1.
function addAxisControls(channel) {
  const controls = axesOf(channel).map(([name, size], axis) => {
    const control = byId("axis").content.firstElementChild.cloneNode(true);
    const [field, slider] = control.querySelectorAll("input");
    control.querySelector("label span").textContent = name;
    slider.setAttribute("aria-label", `Scroll through ${size}`);
    const index = () => (state.channel === channel ? indices()[axis] : 0);
    showIn(field, () => index() + 1);
    for (const [input, type] of [[field, "change"], [slider, "input"]]) {
      input.max = size;
      input.addEventListener(type, () => {
        const wanted = indices().with(axis, clamp(Math.round(input.valueAsNumber || 1), 1, size) - 1);
        setState({ plane: axesOf(channel).reduce((number, [, length], each) => number * length + wanted[each], 0) });
      });
    }
    updaters.push(() => {
      slider.value = index() + 1;
      const time = facts.frameRate ? `, at ${(index() / facts.frameRate).toFixed(2)} s` : "";
      control.querySelector(".total").textContent = `of ${size}${time}`;
    });
    return control;
  });
  byId("axes").replaceChildren(...controls);
}

function addPlaneControls() {
  const list = byId("channel");
  list.append(...facts.channels.map(({ name }) => new Option(name)));
  list.selectedIndex = state.channel;
  list.parentElement.hidden = facts.channels.length < 2;
  byId("position").hidden = facts.channels.length < 2 && !axesOf(0).length;
  list.addEventListener("change", () => {
    const channel = list.selectedIndex;
    addAxisControls(channel);
    setState({ channel, plane: Math.min(state.plane, lastPlane(channel)) });
  });
  addAxisControls(state.channel);
}

// The area counts in the pixels of the first channel, so it is drawn only on planes of that size.
function addPointingControls() {
  const takeArea = (area) => {
    const isMeant = area && Math.min(area.width, area.height) >= SMALLEST_AREA;
    setState(isMeant ? { noise_region: [area.left, area.top, area.width, area.height].join(), isPointing: false } : {});
  };
  byId("point").addEventListener("click", () => setState({ isPointing: !state.isPointing }));
  byId("clear").addEventListener("click", () => setState({ noise_region: "", isPointing: false }));
  updaters.push(() => {
    const isPossible = facts.canPointAtNoise && plane?.size.join() === facts.size.join();
    const [left, top, width, height] = state.noise_region.split(",").map(Number);
    pane.area = isPossible && state.noise_region ? { left, top, width, height } : null;
    pane.onArea = isPossible && !hasEnded ? takeArea : null;
    byId("pointing").hidden = !isPossible;
    byId("clear").hidden = !state.noise_region;
    byId("point").setAttribute("aria-pressed", state.isPointing);
    byId("point").textContent = state.isPointing ? "Drag over a flat area" : "Point at the noise";
    document.body.classList.toggle("pointing", state.isPointing);
  });
}

// Pressing or dragging on the thumbnail moves the view there.
function followOnMap(event) {
  if (!event.buttons || !plane) return;
  const { left, top, width, height } = byId("map").getBoundingClientRect();
  pane.centre = [((event.clientX - left) / width) * plane.size[0], ((event.clientY - top) / height) * plane.size[1]];
  setState({});
}

addPlaneControls();
addPointingControls();
watchCommand();
byId("map").style.cursor = "crosshair";
for (const type of ["pointerdown", "pointermove"]) byId("map").addEventListener(type, followOnMap);
setState({ channel: state.channel });
