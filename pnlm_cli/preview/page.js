"use strict";

const ZOOMS = [1, 2, 4];
const VIEWS = ["result", "removed"];
const DIVIDER_STEP = 5; // per cent
const REMOVED_GAIN = 4;

const byId = (id) => document.getElementById(id);
const facts = JSON.parse(byId("facts").textContent);
const choices = { preset: facts.presets, strength: facts.strengths, zoom: ZOOMS, view: VIEWS };
const state = { ...facts.start, zoom: 1, view: "result", divider: 50 };
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

function element(tag, text, parent) {
  const made = document.createElement(tag);
  made.textContent = text;
  return parent.appendChild(made);
}

function change(changes) {
  Object.assign(state, changes);
  render();
}

function describe() {
  document.title = `${facts.name} – pnlm preview`;
  byId("name").textContent = facts.name;
  byId("size").textContent = `${facts.size.join(" × ")} pixels`;
  byId("thumbnail").src = facts.thumbnail;
  byId("notes").textContent = facts.notes.join(" ");
  for (const line of facts.noise) element("li", line, byId("noise"));
}

function addButtons() {
  for (const [setting, values] of Object.entries(choices)) {
    for (const value of values) {
      const button = element("button", setting === "zoom" ? `${value}:1` : value, byId(setting));
      button.type = "button";
      button.addEventListener("click", () => change({ [setting]: value }));
    }
  }
}

function addMark(crop, number) {
  const mark = element("div", "", byId("map"));
  const [width, height] = facts.size;
  const share = (part, whole) => `${(100 * part) / whole}%`;
  mark.className = "mark";
  mark.style.left = share(crop.left, width);
  mark.style.top = share(crop.top, height);
  mark.style.width = share(crop.width, width);
  mark.style.height = share(crop.height, height);
  element("b", number, mark);
}

function addPanel(crop, index) {
  const figure = byId("crop").content.firstElementChild.cloneNode(true);
  const part = (name) => figure.querySelector(name);
  part("b").textContent = index + 1;
  part(".title").textContent = crop.name;
  part(".where").textContent = `x ${crop.left}, y ${crop.top}`;
  part(".before").src = crop.before;
  part(".window").style.width = `${crop.width}px`;
  part(".window").style.height = `${crop.height}px`;
  byId("crops").appendChild(figure);
  addMark(crop, index + 1);
  // The centre is the point of the crop that lies in the middle of its window.
  const panel = { crop, index, part, centre: [crop.width / 2, crop.height / 2] };
  part(".window").addEventListener("pointerdown", (event) => startDrag(panel, event));
  return panel;
}

// A drag moves the divider. Once zoomed in, a drag anywhere but on the divider pans.
function startDrag(panel, down) {
  const frame = panel.part(".window");
  const pans = state.zoom > 1 && down.target !== panel.part(".divider");
  const [startX, startY] = panel.centre;
  const follow = (event) => {
    const { left, width } = frame.getBoundingClientRect();
    if (!pans) return change({ divider: clamp((100 * (event.clientX - left)) / width, 0, 100) });
    const moved = (axis) => (event[axis] - down[axis]) / magnification();
    panel.centre = [startX - moved("clientX"), startY - moved("clientY")];
    render();
  };
  frame.setPointerCapture(down.pointerId);
  frame.onpointermove = follow;
  frame.onlostpointercapture = () => (frame.onpointermove = null);
  follow(down);
}

// One pixel of the picture covers a whole number of the screen's own, so none is drawn wider.
function magnification() {
  const ratio = window.devicePixelRatio;
  return (state.zoom * Math.max(Math.round(ratio), 1)) / ratio;
}

function place(panel) {
  const { style, clientWidth, clientHeight } = panel.part(".window");
  const scale = magnification();
  const axes = [
    ["--left", "--width", panel.crop.width, clientWidth],
    ["--top", "--height", panel.crop.height, clientHeight],
  ];
  axes.forEach(([offset, extent, size, visible], axis) => {
    const half = Math.min(visible / scale, size) / 2;
    panel.centre[axis] = clamp(panel.centre[axis], half, size - half);
    style.setProperty(extent, `${size * scale}px`);
    style.setProperty(offset, `${Math.round(visible / 2 - panel.centre[axis] * scale)}px`);
  });
}

async function drawRemoved({ crop, part }) {
  const images = [part(".before"), part(".after")];
  await Promise.allSettled(images.map((image) => image.decode()));
  const canvas = Object.assign(part(".removed"), { width: crop.width, height: crop.height });
  const context = canvas.getContext("2d", { willReadFrequently: true });
  const [before, after] = images.map((image) => {
    context.drawImage(image, 0, 0);
    return context.getImageData(0, 0, crop.width, crop.height);
  });
  const isOpacity = (i) => i % 4 === 3;
  const difference = (value, i) => (isOpacity(i) ? 255 : 128 + REMOVED_GAIN * (value - after.data[i]));
  context.putImageData(new ImageData(before.data.map(difference), crop.width), 0, 0);
}

function command() {
  const preset = state.preset === "balanced" ? "" : ` --preset ${state.preset}`;
  const strength = state.strength === 1 ? "" : ` --strength ${state.strength}`;
  return facts.command + preset + strength;
}

function render() {
  for (const [setting, values] of Object.entries(choices)) {
    byId(setting).querySelectorAll("button").forEach((button, i) => {
      button.setAttribute("aria-pressed", values[i] === state[setting]);
    });
  }
  document.body.classList.toggle("zoomed", state.zoom > 1);
  document.body.style.setProperty("--divider", `${state.divider}%`);
  byId("command").textContent = command();
  const results = facts.after[state.preset][facts.strengths.indexOf(state.strength)];
  const showsRemoved = state.view === "removed";
  for (const panel of panels) {
    const { part, index } = panel;
    const isNew = panel.result !== results[index];
    if (isNew) part(".after").src = panel.result = results[index];
    if (showsRemoved && (isNew || part(".removed").hidden)) drawRemoved(panel);
    part(".removed").hidden = !showsRemoved;
    part(".right-tag").textContent = showsRemoved ? `Removed, × ${REMOVED_GAIN}` : "After";
    part(".divider").setAttribute("aria-valuenow", Math.round(state.divider));
    place(panel);
  }
}

async function copy() {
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

function step(setting, by, wraps) {
  const values = choices[setting];
  const next = values.indexOf(state[setting]) + by;
  change({ [setting]: values[wraps ? next % values.length : clamp(next, 0, values.length - 1)] });
}

const slide = (by) => change({ divider: clamp(state.divider + by, 0, 100) });
const KEYS = {
  p: () => step("preset", 1, true),
  z: () => step("zoom", 1, true),
  r: () => step("view", 1, true),
  c: copy,
  arrowup: () => step("strength", 1, false),
  arrowdown: () => step("strength", -1, false),
  arrowleft: () => slide(-DIVIDER_STEP),
  arrowright: () => slide(DIVIDER_STEP),
};

describe();
addButtons();
const panels = facts.crops.map(addPanel);
byId("copy").addEventListener("click", copy);
window.addEventListener("resize", render);
document.addEventListener("keydown", (event) => {
  const action = KEYS[event.key.toLowerCase()];
  if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  action();
});
render();
