"""A notch filter, which finds the sinusoids of a periodic pattern in (channels, z, y, x) floats.

Each sinusoid's amplitude and phase are measured around every pixel, by complex demodulation. So the
filter follows a pattern that fades or bends, and a pixel's result does not depend on its tile.
"""

import numpy as np

from ..noise.model import Numbers
from ..tiles.arithmetic import local_mean
from ..tiles.regions import Box, FloatPlanes, Halo

HIGH_PASS_WINDOW = 9  # The scene's local mean over this window is subtracted first.
WINDOW = 31  # The amplitudes are averaged twice over a window with this side.
# The detail is clipped to this many times the pattern's largest value, so that an edge cannot ring.
HEADROOM = 1.5
NOTCH_HALO = Halo(0, HIGH_PASS_WINDOW // 2 + 2 * (WINDOW // 2))


def periodic_part(values: np.ndarray, box: Box, sinusoids: tuple[Numbers, ...]) -> np.ndarray:
    """Return the pattern in `values`, which cover `box`. Each pixel needs `NOTCH_HALO`."""

    def mean(planes: np.ndarray, side: int) -> np.ndarray:
        return local_mean(FloatPlanes(planes, box), box, side).pixels

    peak = sum(amplitude for *_, amplitude in sinusoids)
    scaled = (values / peak).astype(np.float32)
    detail = np.clip(scaled - mean(scaled, HIGH_PASS_WINDOW), -HEADROOM, HEADROOM)
    y, x = (np.arange(box.start[axis], box.stop[axis]) for axis in (1, 2))
    pattern = np.zeros_like(detail)
    for down, across, _ in sinusoids:
        frequencies = np.array([down, across])
        gain = 1 - np.prod(np.sinc(HIGH_PASS_WINDOW * frequencies) / np.sinc(frequencies))
        phase = 2 * np.pi * (down * y[:, None] + across * x)
        for wave in np.cos(phase).astype(np.float32), np.sin(phase).astype(np.float32):
            pattern += np.float32(2 / gain) * wave * mean(mean(detail * wave, WINDOW), WINDOW)
    return pattern.astype(values.dtype) * values.dtype.type(peak)
