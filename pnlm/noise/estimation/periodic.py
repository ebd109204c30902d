"""Finds a periodic pattern that lies over a picture, as from embossed paper or a print screen.

Such a pattern gives the power spectrum narrow peaks. So does a wall or a fabric in the scene, but
that does not cover the frame with one frequency and one amplitude. A crystal lattice does, but it
is then the picture's main contrast, and is kept for that reason.
"""

import numpy as np

from ..model import Numbers
from ..profile import LOWEST_SINUSOID, MAX_SINUSOIDS
from .sample import BLOCK, SIDE, PatchSample, evenly_spaced

FEWEST_BLOCKS, MOST_BLOCKS = 16, 48
# A peak's amplitude must be this many times that of the frequencies around it. It is taken as the
# lower quartile over the blocks, and must be at least the second fraction of the upper quartile.
PROMINENCE, EVENNESS = 2.5, 0.55
RING = 3  # The surrounding frequencies lie this many steps away, beyond the window's main lobe.
LARGEST_CONTRAST = 0.4  # The pattern's RMS is at most this fraction of that of the blocks' means.

_WINDOW = np.sin(np.pi * (np.arange(BLOCK) + 0.5) / BLOCK) ** 2  # This is Hann's window.
_FREQUENCIES = (np.arange(BLOCK) / BLOCK + 0.5) % 1 - 0.5
_WAVES = np.exp(-2j * np.pi * np.outer(_FREQUENCIES, np.arange(BLOCK))) * _WINDOW / _WINDOW.sum()
_WAVES = _WAVES.astype(np.complex64)
_HALF_WAVES = _WAVES[: BLOCK // 2 + 1]
_COMPASS = [(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x]


def find_sinusoids(sample: PatchSample) -> tuple[Numbers, ...]:
    """Return the pattern in a single picture as `NoiseModel.sinusoids`, or nothing."""
    if not sample.has_blocks or sample.planes > 1 or (blocks := _grey_blocks(sample)) is None:
        return ()
    means = blocks.mean((1, 2), keepdims=True)
    low, typical, high = _amplitude_quartiles(blocks - means)
    padded = np.pad(typical, RING, "wrap")
    beside, around = (
        np.array(
            [padded[RING + step * y :, RING + step * x :][:BLOCK, :BLOCK] for y, x in _COMPASS]
        )
        for step in (1, RING)
    )
    # Other peaks may lie among the surrounding frequencies, so the two largest are left out.
    is_peak = (typical >= beside.max(0)) & (low > PROMINENCE * np.sort(around, axis=0)[-3])
    sinusoids = []
    for y, x in np.argwhere(is_peak & (low > EVENNESS * high)).tolist():
        (down, gain_down), (across, gain_across) = _refine(typical[:, x], y), _refine(typical[y], x)
        # Each sinusoid has two peaks. One near the Nyquist frequency is a mosaic or interlacing.
        is_first = (y, x) < (-y % BLOCK, -x % BLOCK) and BLOCK // 2 not in (y, x)
        if is_first and np.hypot(down, across) > 1.1 * LOWEST_SINUSOID:
            amplitude = float(f"{typical[y, x] / (gain_down * gain_across):.3g}")
            sinusoids.append((round(down, 4), round(across, 4), amplitude))
    sinusoids = sorted(sinusoids, key=lambda each: -each[2])[:MAX_SINUSOIDS]
    rms = np.sqrt(sum(amplitude**2 / 2 for *_, amplitude in sinusoids))
    return tuple(sinusoids) if rms < LARGEST_CONTRAST * means.std() else ()


def _amplitude_quartiles(blocks: np.ndarray) -> np.ndarray:
    """Return the three quartiles (3, 32, 32) over the blocks of each frequency's amplitude."""
    scale = abs(blocks).max() or 1  # This keeps the squares within float32's range.
    half = _HALF_WAVES @ (blocks / scale).astype(np.float32) @ _WAVES.T
    powers = np.ascontiguousarray((half.real**2 + half.imag**2).transpose(1, 2, 0))
    powers.sort()
    ranks = [round(q * (len(blocks) - 1)) for q in (0.25, 0.5, 0.75)]
    upper = 2 * scale * np.sqrt(powers[..., ranks].transpose(2, 0, 1), dtype=float)
    # The spectrum of a real image is symmetric about the origin.
    return np.concatenate([upper, upper[:, -2:0:-1, -np.arange(BLOCK)]], axis=1)


def _grey_blocks(sample: PatchSample) -> np.ndarray | None:
    """Return some complete blocks (count, 32, 32) of the channels' mean, or None if too few are."""
    across, down = sample.columns // 2, sample.patches.shape[1] // sample.columns // 2
    if across * down < FEWEST_BLOCKS:
        return None
    rows, columns = np.divmod(evenly_spaced(across * down, MOST_BLOCKS), across)
    corners = 2 * (rows * sample.columns + columns)
    patches = sample.patches[:, corners[:, None] + [0, 1, sample.columns, sample.columns + 1]]
    blocks = patches.mean(0, dtype=float).reshape(-1, 2, 2, SIDE, SIDE).swapaxes(2, 3)
    blocks = blocks.reshape(-1, BLOCK, BLOCK)
    blocks = blocks[np.isfinite(blocks).all((1, 2))]
    return blocks if len(blocks) >= FEWEST_BLOCKS else None


def _refine(amplitudes: np.ndarray, index: int) -> tuple[float, float]:
    """Return the exact frequency of a peak along one axis, and the window's gain at `index`."""
    before, peak, after = amplitudes.take([index - 1, index, index + 1], mode="wrap")
    offset = 2 * (after - before) / (before + 2 * peak + after)  # This is exact for Hann's window.
    return float(_FREQUENCIES[index] + offset / BLOCK), float(np.sinc(offset) / (1 - offset**2))
