// Samples at their full depth: decoding what samples.py sends, and mapping it to the screen.

const REMOVED_GAIN = 4;
const CURVE_STEPS = 16384;
const ARRAYS = { uint8: Uint8Array, uint16: Uint16Array, int16: Int16Array, float32: Float32Array };

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

function fromBase64(text) {
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = characters.charCodeAt(i);
  return bytes;
}

// An array of values in the order (y, x, channels). It remembers how it was last drawn.
class Samples {
  constructor([height, width, channels], values, isInteger) {
    Object.assign(this, { height, width, channels, values, isInteger });
  }

  withValues(values) {
    return new Samples([this.height, this.width, this.channels], values, this.isInteger);
  }

  // Add back a fraction of the luminance that was removed from `before`, as --keep-grain does.
  withGrain(before, fraction) {
    if (!fraction) return this;
    const { channels, values } = this;
    const result = new Float32Array(values.length);
    for (let i = 0; i < values.length; i += channels) {
      let removed = 0;
      for (let c = i; c < i + channels; c++) removed += before.values[c] - values[c];
      const grain = (fraction * removed) / channels;
      for (let c = i; c < i + channels; c++) result[c] = values[c] + (this.isInteger ? Math.round(grain) : grain);
    }
    return this.withValues(result);
  }

  // Return a promise of an image to draw. With `before`, it shows what was removed from that.
  image(tones, before = null) {
    const key = [tones.low, tones.high, tones.gamma, Boolean(before)].join();
    if (this.key !== key) {
      const pixels = before ? this.removedPixels(tones, before) : this.pixels(tones);
      const isManaged = tones.profile && !before;
      this.key = key;
      this.drawn = createImageBitmap(isManaged ? withProfile(pixels, tones.profile) : pixels);
    }
    return this.drawn;
  }

  pixels({ low, high, gamma, isInverted }) {
    const { values } = this;
    const levels = new Uint8ClampedArray(values.length);
    if (gamma === 1) {
      const gain = 255 / (high - low);
      for (let i = 0; i < values.length; i++) levels[i] = (values[i] - low) * gain;
    } else {
      const curve = Uint8ClampedArray.from({ length: CURVE_STEPS + 1 }, (_, i) => 255 * (i / CURVE_STEPS) ** gamma);
      const gain = CURVE_STEPS / (high - low);
      for (let i = 0; i < values.length; i++) levels[i] = curve[clamp((values[i] - low) * gain + 0.5, 0, CURVE_STEPS) | 0];
    }
    if (isInverted) for (let i = 0; i < levels.length; i++) levels[i] = 255 - levels[i];
    return this.asImageData(levels);
  }

  removedPixels({ low, high }, before) {
    const { values } = this;
    const gain = (REMOVED_GAIN * 255) / (high - low);
    const levels = new Uint8ClampedArray(values.length);
    for (let i = 0; i < values.length; i++) levels[i] = 128 + gain * (before.values[i] - values[i]);
    return this.asImageData(levels);
  }

  asImageData(levels) {
    const image = new ImageData(this.width, this.height);
    const { data } = image;
    const { channels } = this;
    const next = channels === 3 ? 1 : 0;
    for (let from = 0, to = 0; to < data.length; from += channels, to += 4) {
      data[to] = levels[from];
      data[to + 1] = levels[from + next];
      data[to + 2] = levels[from + 2 * next];
      data[to + 3] = 255;
    }
    return image;
  }
}

// Decode the result of `pack`.
async function unpack({ shape, isInteger, offset, step, data }) {
  const stream = new Blob([fromBase64(data)]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const channels = shape[2];
  const count = shape[0] * shape[1] * channels;
  const levels = new { 1: Uint8Array, 2: Uint16Array, 4: Uint32Array }[bytes.length / count](count);
  const values = new Float32Array(count);
  for (let i = 0; i < count; i++) {
    let difference = 0;
    for (let j = i, weight = 1; j < bytes.length; j += count, weight *= 256) difference += weight * bytes[j];
    levels[i] = difference + (i < channels ? 0 : levels[i - channels]); // This wraps around.
    values[i] = offset + step * levels[i];
  }
  return new Samples(shape, values, isInteger);
}

// Decode the result of `as_message`. Return its facts, and then its arrays.
function readMessage(buffer) {
  let start = 4 + new DataView(buffer).getUint32(0, true);
  const facts = JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, 4, start - 4)));
  const [height, width, channels] = facts.shape;
  const arrays = facts.types.map((type) => {
    const values = new ARRAYS[type](buffer, start, height * width * channels);
    start += 4 * Math.ceil(values.byteLength / 4);
    return new Samples(facts.shape, values, type !== "float32");
  });
  return [facts, ...arrays];
}

// Browsers apply an ICC profile only to a file, so wrap the pixels in the simplest one that can
// carry it: a BMP with a version 5 header.
function withProfile({ width, height, data }, profile) {
  const FILE_HEADER = 14, IMAGE_HEADER = 124, BIT_FIELDS = 3, EMBEDDED_PROFILE = 0x4d424544;
  const icc = fromBase64(profile);
  const header = new DataView(new ArrayBuffer(FILE_HEADER + IMAGE_HEADER));
  header.setUint16(0, 0x4d42, true); // "BM"
  const fields = {
    2: header.byteLength + data.length + icc.length,
    10: header.byteLength,
    14: IMAGE_HEADER,
    18: width,
    22: -height, // A negative height puts the top row first.
    26: 1 + (32 << 16), // There is one plane, with 32 bits for each pixel.
    30: BIT_FIELDS,
    34: data.length,
    54: 0xff, // These are the masks of red, green and blue.
    58: 0xff00,
    62: 0xff0000,
    70: EMBEDDED_PROFILE,
    126: IMAGE_HEADER + data.length,
    130: icc.length,
  };
  for (const [position, value] of Object.entries(fields)) header.setInt32(position, value, true);
  return new Blob([header, data, icc], { type: "image/bmp" });
}
