// A pane shows one rectangle of the image, before and after, and lets the user pan and zoom.
//
// A box is { left, top, width, height } in the image's pixels. A patch is { box, before, after },
// whose samples cover the box, at the full size or reduced. It may lack `after`. A scale is the
// number of the screen's device pixels for each pixel of the image.

const ZOOM_STEPS = [1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 6, 1 / 4, 1 / 3, 1 / 2, 2 / 3, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32];
const WHEEL_NOTCH = 50; // A touchpad must scroll this many pixels for one step of the zoom.
const SMOOTHED_BELOW = 4; // Below this, a fractional scale would draw visibly uneven pixels.

// This is the scale of 1:1. It is whole, so that all of the image's pixels are equally wide.
const unitScale = () => Math.max(Math.round(window.devicePixelRatio), 1);

class Pane {
  // `view` is the state that all panes share, and `onChange` takes changes to that state.
  constructor(bounds, caption, view, onChange) {
    Object.assign(this, { view, onChange, patches: [], drawCount: 0, scrolled: 0 });
    this.setBounds(bounds);
    this.element = document.getElementById("pane").content.firstElementChild.cloneNode(true);
    this.canvas = this.part("canvas");
    this.part(".caption").textContent = caption;
    this.element.addEventListener("pointerdown", (event) => this.startDrag(event));
    this.element.addEventListener("wheel", (event) => this.turnWheel(event), { passive: false });
    document.getElementById("panes").append(this.element);
  }

  part(selector) {
    return this.element.querySelector(selector);
  }

  setBounds(bounds) {
    this.bounds = bounds;
    this.centre = [bounds.left + bounds.width / 2, bounds.top + bounds.height / 2];
  }

  // Return the pane's width and height in device pixels.
  size() {
    const { width, height } = this.element.getBoundingClientRect();
    return [width, height].map((length) => Math.max(Math.floor(length * window.devicePixelRatio), 1));
  }

  // Return the factors by which the bounds must grow to span the pane's width, and its height.
  spans() {
    const [width, height] = this.size();
    return [width / this.bounds.width, height / this.bounds.height];
  }

  // The zoom is a multiple of 1:1, or "fit" to show everything, or "fill" to leave next to no gap.
  scale(zoom = this.view.zoom) {
    if (zoom === "fit") return Math.min(...this.spans());
    if (zoom === "fill") return Math.ceil(0.9 * Math.max(...this.spans()));
    return zoom * unitScale();
  }

  // Keep the view within the bounds. Return where the image's corner lies, in device pixels.
  origin() {
    const { left, top, width, height } = this.bounds;
    const scale = this.scale();
    return this.size().map((visible, axis) => {
      const [start, length] = axis ? [top, height] : [left, width];
      const half = Math.min(visible / scale, length) / 2;
      this.centre[axis] = clamp(this.centre[axis], start + half, start + length - half);
      return Math.round(visible / 2 - this.centre[axis] * scale);
    });
  }

  // Return the box that is in view.
  visible() {
    const [[x, y], [width, height], scale, all] = [this.origin(), this.size(), this.scale(), this.bounds];
    const left = Math.max(Math.floor(-x / scale), all.left);
    const top = Math.max(Math.floor(-y / scale), all.top);
    const right = Math.min(Math.ceil((width - x) / scale), all.left + all.width);
    const bottom = Math.min(Math.ceil((height - y) / scale), all.top + all.height);
    return { left, top, width: right - left, height: bottom - top };
  }

  // Draw the patches in their order. If another call overtakes this one, it draws nothing.
  async draw(tones) {
    const { divider, shows, showsOriginal } = this.view;
    const count = ++this.drawCount;
    const visible = this.visible();
    const layers = await Promise.all(
      this.patches
        .filter(({ box }) => overlap(box, visible))
        .map(async ({ box, before, after }) => ({
          box,
          images: [await before.image(tones), await (after?.image(tones, shows === "removed" ? before : null) ?? before.image(tones))],
        })),
    );
    if (count !== this.drawCount) return;

    const [[x, y], [width, height], scale] = [this.origin(), this.size(), this.scale()];
    Object.assign(this.canvas, { width, height });
    this.canvas.style.width = `${width / window.devicePixelRatio}px`;
    const context = this.canvas.getContext("2d");
    const split = showsOriginal ? width : Math.round((width * divider) / 100);
    [[0, split], [split, width]].forEach(([start, stop], side) => {
      context.save();
      context.beginPath();
      context.rect(start, 0, stop - start, height);
      context.clip();
      for (const { box, images } of layers) {
        // Edges lie on whole pixels, so that no seam shows between two patches.
        const [left, right] = [box.left, box.left + box.width].map((at) => Math.round(x + at * scale));
        const [top, bottom] = [box.top, box.top + box.height].map((at) => Math.round(y + at * scale));
        const isReduced = images[side].width < box.width;
        context.imageSmoothingEnabled = isReduced || (!Number.isInteger(scale) && scale < SMOOTHED_BELOW);
        context.drawImage(images[side], left, top, right - left, bottom - top);
      }
      context.restore();
    });
    this.part(".right-tag").textContent = shows === "removed" ? `Removed, × ${REMOVED_GAIN}` : "After";
    this.part(".divider").setAttribute("aria-valuenow", Math.round(divider));
  }

  // Return up to about `count` of the noisy values that are in view.
  valuesInView(count) {
    const visible = this.visible();
    const stride = Math.ceil(Math.sqrt((visible.width * visible.height) / count)) | 1;
    const newestFirst = this.patches.toReversed();
    const found = [];
    for (let top = visible.top; top < visible.top + visible.height; top += stride) {
      for (let left = visible.left; left < visible.left + visible.width; left += stride) {
        const { box, before } = newestFirst.find((patch) => overlap(patch.box, { left, top, width: 1, height: 1 }));
        const row = Math.floor(((top - box.top) * before.height) / box.height);
        const column = Math.floor(((left - box.left) * before.width) / box.width);
        const start = (row * before.width + column) * before.channels;
        found.push(...before.values.subarray(start, start + before.channels));
      }
    }
    return found;
  }

  // Dragging the divider moves it, and dragging anywhere else pans.
  startDrag(down) {
    const movesDivider = down.target === this.part(".divider");
    const start = [...this.centre];
    this.element.setPointerCapture(down.pointerId);
    this.element.onlostpointercapture = () => (this.element.onpointermove = null);
    this.element.onpointermove = (event) => {
      const { left, width } = this.element.getBoundingClientRect();
      if (movesDivider) return this.onChange({ divider: clamp((100 * (event.clientX - left)) / width, 0, 100) });
      const moved = (axis) => ((event[axis] - down[axis]) * window.devicePixelRatio) / this.scale();
      this.centre = [start[0] - moved("clientX"), start[1] - moved("clientY")];
      this.onChange({});
    };
  }

  // Zoom by one step, and keep the point under the pointer where it is.
  turnWheel(event) {
    event.preventDefault();
    this.scrolled += event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? event.deltaY : WHEEL_NOTCH * event.deltaY;
    if (Math.abs(this.scrolled) < WHEEL_NOTCH) return;
    const old = this.scale();
    const least = Math.min(this.scale("fit"), unitScale());
    const zooms = [...ZOOM_STEPS.filter((zoom) => this.scale(zoom) >= least), "fit"];
    zooms.sort((a, b) => this.scale(a) - this.scale(b));
    const zoom = this.scrolled < 0 ? zooms.find((each) => this.scale(each) > old) : zooms.findLast((each) => this.scale(each) < old);
    this.scrolled = 0;
    if (zoom === undefined) return;
    const { left, top, width, height } = this.element.getBoundingClientRect();
    const fromCentre = [event.clientX - left - width / 2, event.clientY - top - height / 2];
    const change = window.devicePixelRatio * (1 / old - 1 / this.scale(zoom));
    this.centre = this.centre.map((value, axis) => value + change * fromCentre[axis]);
    this.onChange({ zoom });
  }
}

function overlap(a, b) {
  return a.left < b.left + b.width && b.left < a.left + a.width && a.top < b.top + b.height && b.top < a.top + a.height;
}

function contains(outer, inner) {
  const isWithin = (start, length) => outer[start] <= inner[start] && inner[start] + inner[length] <= outer[start] + outer[length];
  return isWithin("left", "width") && isWithin("top", "height");
}
