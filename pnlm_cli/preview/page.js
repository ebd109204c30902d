// This script builds the preview page from the JSON that page.py embeds, and handles its controls.
"use strict";

const ZOOMS = [1, 2, 4];
const VIEWS = ["result", "removed"];
const DIVIDER_STEP = 5; // An arrow key moves the divider by this percentage.
const REMOVED_GAIN = 4;

const byId = (id) => document.getElementById(id);
const preview = JSON.parse(byId("facts").textContent);
const choices = { preset: preview.presets, strength: preview.strengths, zoom: ZOOMS, view: VIEWS };
const state = { ...preview.start, zoom: 1, view: "result", divider: 50 };
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

function appendElement(tag, text, parent) {
  const element = document.createElement(tag);
  element.textContent = text;
  return parent.appendChild(element);
}

function setState(changes) {
  Object.assign(state, changes);
  render();
}

// Fill the sidebar with the image's name, size, thumbnail and noise.
function fillSidebar() {
  document.title = `${preview.name} – pnlm preview`;
  byId("name").textContent = preview.name;
  byId("size").textContent = `${preview.size.join(" × ")} pixels`;
  byId("thumbnail").src = preview.thumbnail;
  byId("notes").textContent = preview.notes.join(" ");
  for (const line of preview.noise) appendElement("li", line, byId("noise"));
}

function addButtons() {
  for (const [setting, values] of Object.entries(choices)) {
    for (const value of values) {
      const button = appendElement("button", setting === "zoom" ? `${value}:1` : value, byId(setting));
      button.type = "button";
      button.addEventListener("click", () => setState({ [setting]: value }));
    }
  }
}

// Outline a crop on the thumbnail.
function addMark(crop, number) {
  const mark = appendElement("div", "", byId("map"));
  const [width, height] = preview.size;
  const percentage = (part, whole) => `${(100 * part) / whole}%`;
  mark.className = "mark";
  mark.style.left = percentage(crop.left, width);
  mark.style.top = percentage(crop.top, height);
  mark.style.width = percentage(crop.width, width);
  mark.style.height = percentage(crop.height, height);
  appendElement("b", number, mark);
}

// Add the before-and-after view of a crop to the page, and return its state.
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
    if (!pans) return setState({ divider: clamp((100 * (event.clientX - left)) / width, 0, 100) });
    const moved = (axis) => (event[axis] - down[axis]) / magnification();
    panel.centre = [startX - moved("clientX"), startY - moved("clientY")];
    render();
  };
  frame.setPointerCapture(down.pointerId);
  frame.onpointermove = follow;
  frame.onlostpointercapture = () => (frame.onpointermove = null);
  follow(down);
}

// Return the CSS pixels per image pixel. Each image pixel covers a whole number of device pixels,
// so that all are drawn equally wide.
function magnification() {
  const ratio = window.devicePixelRatio;
  return (state.zoom * Math.max(Math.round(ratio), 1)) / ratio;
}

// Scale and shift a panel's images for the zoom, and keep its centre within the crop.
function layOutPanel(panel) {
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

// Draw the amplified difference between before and after, with zero as mid-grey.
async function drawRemoved({ crop, part }) {
  const images = [part(".before"), part(".after")];
  await Promise.allSettled(images.map((image) => image.decode()));
  const canvas = Object.assign(part(".removed"), { width: crop.width, height: crop.height });
  const context = canvas.getContext("2d", { willReadFrequently: true });
  const [before, after] = images.map((image) => {
    context.drawImage(image, 0, 0);
    return context.getImageData(0, 0, crop.width, crop.height);
  });
  const isAlpha = (i) => i % 4 === 3;
  const difference = (value, i) => (isAlpha(i) ? 255 : 128 + REMOVED_GAIN * (value - after.data[i]));
  context.putImageData(new ImageData(before.data.map(difference), crop.width), 0, 0);
}

// Return the command line that gives the result which is on display.
function command() {
  const preset = state.preset === "balanced" ? "" : ` --preset ${state.preset}`;
  const strength = state.strength === 1 ? "" : ` --strength ${state.strength}`;
  return preview.command + preset + strength;
}

// Update the buttons, the command and every panel from the state.
function render() {
  for (const [setting, values] of Object.entries(choices)) {
    byId(setting).querySelectorAll("button").forEach((button, i) => {
      button.setAttribute("aria-pressed", values[i] === state[setting]);
    });
  }
  document.body.classList.toggle("zoomed", state.zoom > 1);
  document.body.style.setProperty("--divider", `${state.divider}%`);
  byId("command").textContent = command();
  const results = preview.after[state.preset][preview.strengths.indexOf(state.strength)];
  const showsRemoved = state.view === "removed";
  for (const panel of panels) {
    const { part, index } = panel;
    const isNew = panel.result !== results[index];
    if (isNew) part(".after").src = panel.result = results[index];
    if (showsRemoved && (isNew || part(".removed").hidden)) drawRemoved(panel);
    part(".removed").hidden = !showsRemoved;
    part(".right-tag").textContent = showsRemoved ? `Removed, × ${REMOVED_GAIN}` : "After";
    part(".divider").setAttribute("aria-valuenow", Math.round(state.divider));
    layOutPanel(panel);
  }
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

// Move a setting through its choices. At the end, it either wraps around or stops.
function stepSetting(setting, by, wraps) {
  const values = choices[setting];
  const next = values.indexOf(state[setting]) + by;
  setState({ [setting]: values[wraps ? next % values.length : clamp(next, 0, values.length - 1)] });
}

const moveDivider = (by) => setState({ divider: clamp(state.divider + by, 0, 100) });
const KEYS = {
  p: () => stepSetting("preset", 1, true),
  z: () => stepSetting("zoom", 1, true),
  r: () => stepSetting("view", 1, true),
  c: copyCommand,
  arrowup: () => stepSetting("strength", 1, false),
  arrowdown: () => stepSetting("strength", -1, false),
  arrowleft: () => moveDivider(-DIVIDER_STEP),
  arrowright: () => moveDivider(DIVIDER_STEP),
};

fillSidebar();
addButtons();
const panels = preview.crops.map(addPanel);
byId("copy").addEventListener("click", copyCommand);
window.addEventListener("resize", render);
document.addEventListener("keydown", (event) => {
  const action = KEYS[event.key.toLowerCase()];
  if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  action();
});
render();
