// The mapping from sample values to the screen, and the controls that set it.
// `state.range` holds black, white and the gamma that apply while brightness and contrast are 0.

const STRETCH_TAIL = 0.005; // A stretch clips this fraction of the values in view at either end.
const MID_TONE = 0.25; // It raises the median of a dark view to this fraction of white,
const LEAST_GAMMA = 0.35; // with a gamma of at least this. display.py has the same two numbers.

const typedLevels = new Set(); // The user has typed these since the last stretch or reset.

// Return the mapping to the screen. Brightness is a gain in stops, and contrast one about mid-grey.
function tones() {
  const { low, high, gamma } = state.range;
  const span = (high - low) / 2 ** (state.brightness / gamma);
  const middle = 0.5 ** (1 / gamma) * span;
  const shrink = 2 ** -state.contrast;
  const black = low + middle * (1 - shrink);
  return { ...plane.display, gamma, low: black, high: black + span * shrink };
}

function setRange({ low, high, gamma }) {
  const isValid = low < high && Number.isFinite(high - low) && gamma > 0;
  setState(isValid ? { range: { low, high, gamma }, brightness: 0, contrast: 0 } : {});
}

function stretchToView() {
  const values = Float64Array.from(panes.flatMap((pane) => pane.valuesInView(20000))).sort();
  const [low, median, high] = [STRETCH_TAIL, 0.5, 1 - STRETCH_TAIL].map((at) => values[Math.round(at * (values.length - 1))]);
  const fraction = (median - low) / (high - low);
  typedLevels.clear();
  if (!(fraction > 0 && fraction < MID_TONE)) return setRange({ low, high, gamma: 1 });
  // If even the least gamma leaves the median too dark, bright stars are clipped instead.
  const gamma = Math.max(Math.log(MID_TONE) / Math.log(fraction), LEAST_GAMMA);
  setRange({ low, high: low + (median - low) / MID_TONE ** (1 / gamma), gamma });
}

// Take a typed value. Black beyond white, or white below black, moves the other level along.
function typeLevel(level, value) {
  const now = tones();
  const wanted = { ...now, [level]: value };
  if (wanted.low >= wanted.high && level === "low") wanted.high = value + now.high - now.low;
  if (wanted.low >= wanted.high && level === "high") wanted.low = value - now.high + now.low;
  typedLevels.add(level);
  // Both levels together state a window, as for a CT, which is linear unless a gamma is typed too.
  if (typedLevels.has("low") && typedLevels.has("high") && !typedLevels.has("gamma")) wanted.gamma = 1;
  setRange(wanted);
}

function addLevelControls() {
  for (const level of ["low", "high", "gamma"]) {
    const field = byId(level);
    field.addEventListener("change", () => plane && typeLevel(level, field.valueAsNumber));
    showIn(field, () => {
      if (!plane) return "";
      const mapping = tones();
      const decimals = level === "gamma" ? 2 : 3 - Math.floor(Math.log10(mapping.high - mapping.low));
      return Number(mapping[level].toFixed(clamp(decimals, 0, 100)));
    });
  }
  byId("stretch").addEventListener("click", stretchToView);
  byId("reset").addEventListener("click", () => {
    typedLevels.clear();
    setRange(plane.display);
  });
}
