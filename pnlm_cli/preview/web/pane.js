// A pane shows one rectangle of the image, before and after, and lets the user pan and zoom.
//
// A box is { left, top, width, height } in the image's pixels. A patch is { box, before, after },
// whose samples cover the box, at the full size or reduced. It may lack `after`. A scale is the
// number of the screen's device pixels for each pixel of the image. If those are not square, it
// holds for their shorter side, and `stretch` has the further factors along x and y.

const ZOOM_STEPS = [1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 6, 1 / 4, 1 / 3, 1 / 2, 2 / 3, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32];
const WHEEL_NOTCH = 50; // A touchpad must scroll this many pixels for one step of the zoom.
const SMOOTHED_BELOW = 4; // Below this, a fractional scale would draw visibly uneven pixels.

// This is the scale of 1:1. It is whole, so that all of the image's pixels are equally wide.
const unitScale = () => Math.max(Math.round(window.devicePixelRatio), 1);

class Pane {
  // `view` is the state that all panes share, and `onChange` takes changes to that state.
  constructor(bounds, caption, view, onChange) {
    Object.assign(this, { view, onChange, patches: [], drawCount: 0, scrolled: 0, stretch: [1, 1], area: null, pointers: new Map() });
    this.setBounds(bounds);
    this.element = document.getElementById("pane").content.firstElementChild.cloneNode(true);
    this.canvas = this.part("canvas");
    this.part(".caption").textContent = caption;
    [".north", ".east", ".south", ".west"].forEach((side, index) => (this.part(side).textContent = facts.directions[index] ?? ""));
    this.element.addEventListener("pointerdown", (event) => this.press(event));
    this.element.addEventListener("pointermove", (event) => this.move(event));
    this.element.addEventListener("lostpointercapture", (event) => this.release(event));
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
    return [width / this.bounds.width / this.stretch[0], height / this.bounds.height / this.stretch[1]];
  }

  // The zoom is a multiple of 1:1, or "fit" to show everything, or "fill" to leave next to no gap.
  scale(zoom = this.view.zoom) {
    if (zoom === "fit") return Math.min(...this.spans());
    if (zoom === "fill") return Math.ceil(0.9 * Math.max(...this.spans()));
    return zoom * unitScale();
  }

  // Return the scales along x and y.
  scales(zoom = this.view.zoom) {
    return this.stretch.map((factor) => factor * this.scale(zoom));
  }

  // Keep the view within the bounds. Return where the image's corner lies, in device pixels.
  origin() {
    const { left, top, width, height } = this.bounds;
    return this.size().map((visible, axis) => {
      const scale = this.scales()[axis];
      const [start, length] = axis ? [top, height] : [left, width];
      const half = Math.min(visible / scale, length) / 2;
      this.centre[axis] = clamp(this.centre[axis], start + half, start + length - half);
      return Math.round(visible / 2 - this.centre[axis] * scale);
    });
  }

  // Return the box that is in view.
  visible() {
    const [[x, y], [width, height], [across, down], all] = [this.origin(), this.size(), this.scales(), this.bounds];
    const left = Math.max(Math.floor(-x / across), all.left);
    const top = Math.max(Math.floor(-y / down), all.top);
    const right = Math.min(Math.ceil((width - x) / across), all.left + all.width);
    const bottom = Math.min(Math.ceil((height - y) / down), all.top + all.height);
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

    const [[x, y], [width, height], [across, down]] = [this.origin(), this.size(), this.scales()];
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
        const [left, right] = [box.left, box.left + box.width].map((at) => Math.round(x + at * across));
        const [top, bottom] = [box.top, box.top + box.height].map((at) => Math.round(y + at * down));
        const isReduced = images[side].width < box.width;
        context.imageSmoothingEnabled = isReduced || [across, down].some((scale) => !Number.isInteger(scale) && scale < SMOOTHED_BELOW);
        context.drawImage(images[side], left, top, right - left, bottom - top);
      }
      context.restore();
    });
    this.part(".right-tag").textContent = shows === "removed" ? `Removed, × ${REMOVED_GAIN}` : "After";
    this.part(".divider").setAttribute("aria-valuenow", Math.round(divider));
    this.outlineArea();
  }

  outlineArea() {
    const outline = this.part(".area");
    outline.hidden = !this.area;
    if (!this.area) return;
    const [[x, y], [across, down], { left, top, width, height }] = [this.origin(), this.scales(), this.area];
    const lengths = { left: x + left * across, top: y + top * down, width: width * across, height: height * down };
    for (const [name, length] of Object.entries(lengths)) outline.style[name] = `${length / window.devicePixelRatio}px`;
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

  // Return the [x, y] in the image that lies under a point of the window.
  imagePoint(point) {
    const { left, top } = this.element.getBoundingClientRect();
    return [left, top].map((edge, axis) => ((point[axis] - edge) * window.devicePixelRatio - this.origin()[axis]) / this.scales()[axis]);
  }

  press(event) {
    this.element.setPointerCapture(event.pointerId);
    this.pointers.set(event.pointerId, [event.clientX, event.clientY]);
    if (this.pointers.size === 1 && this.onArea && (this.view.isPointing || event.shiftKey)) this.gesture = this.markArea();
    else if (this.pointers.size === 1 && event.target === this.part(".divider")) this.gesture = this.dragDivider();
    else this.gesture = this.panAndPinch();
  }

  move(event) {
    if (!this.pointers.has(event.pointerId)) return;
    this.pointers.set(event.pointerId, [event.clientX, event.clientY]);
    this.gesture.move([...this.pointers.values()]);
  }

  release(event) {
    this.pointers.delete(event.pointerId);
    this.gesture.end?.();
    this.gesture = this.panAndPinch(); // A finger that stays goes on panning.
  }

  dragDivider() {
    const { left, width } = this.element.getBoundingClientRect();
    return { move: ([[x]]) => this.onChange({ divider: clamp((100 * (x - left)) / width, 0, 100) }) };
  }

  // One pointer pans. With two, the point between them stays put while their distance zooms.
  panAndPinch() {
    const middle = (points) => [0, 1].map((axis) => points.reduce((sum, point) => sum + point[axis], 0) / points.length);
    const distance = ([a, b]) => (b ? Math.hypot(a[0] - b[0], a[1] - b[1]) || 1 : 1);
    const first = [...this.pointers.values()];
    const [startZoom, anchor] = [this.scale() / unitScale(), first.length && this.fromCentre(middle(first)).map((offset, axis) => this.centre[axis] + offset)];
    return {
      move: (points) => {
        const least = Math.min(this.scale("fit") / unitScale(), 1);
        const zoom = points.length > 1 ? clamp((startZoom * distance(points)) / distance(first), least, ZOOM_STEPS.at(-1)) : this.view.zoom;
        this.centre = this.fromCentre(middle(points), zoom).map((offset, axis) => anchor[axis] - offset);
        this.onChange({ zoom });
      },
    };
  }

  // Return how many of the image's pixels a point of the window lies from the pane's centre.
  fromCentre(point, zoom = this.view.zoom) {
    const { left, top, width, height } = this.element.getBoundingClientRect();
    return [left + width / 2, top + height / 2].map((middle, axis) => ((point[axis] - middle) * window.devicePixelRatio) / this.scales(zoom)[axis]);
  }

  // Outline a rectangle while it is dragged, and then pass it to `onArea`.
  markArea() {
    const corner = (point) => this.imagePoint(point).map((at, axis) => clamp(Math.round(at), 0, axis ? this.bounds.height : this.bounds.width));
    const [x, y] = corner([...this.pointers.values()][0]);
    let marked = null;
    return {
      move: ([point]) => {
        const [toX, toY] = corner(point);
        this.area = marked = { left: Math.min(x, toX), top: Math.min(y, toY), width: Math.abs(toX - x), height: Math.abs(toY - y) };
        this.outlineArea();
      },
      end: () => this.onArea(marked),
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
    const [before, after] = [this.view.zoom, zoom].map((each) => this.fromCentre([event.clientX, event.clientY], each));
    this.centre = this.centre.map((value, axis) => value + before[axis] - after[axis]);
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
