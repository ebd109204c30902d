"""The weight table for the 16-bit form of the non-local means kernel.

`pnlm_kernels.filters.short_means` explains that form. It takes weights from `clamp_below_mode`,
which never rise with the distance, so that one polynomial of low degree fits their 8th root.
"""

import math
from typing import NamedTuple

import numpy as np

from pnlm_kernels.filters.weight_rows import SHORT_ROW

from .form import Weights

# The kernel's box sums cost more with every row, and its sums of weights lose bits.
PATCH_SIZES = range(3, 10)
# The largest accepted distance has at most this many quanta. An integer factor of at least 4 then
# stretches each offset's range over most of 16 bits, which keeps the coefficients below 1.
QUANTA = 2**14 - 2
# The peak weight leaves room for the polynomial's error, in a signed short and in an unsigned sum.
HEADROOM = 1.1
# A weight below exp(−NEGLIGIBLE) times the peak rounds to 0.
NEGLIGIBLE = 16 * math.log(2)

# The polynomial is fitted at these Chebyshev nodes, with −1 at the mode. An error in the root
# matters most where the weight is large, so the least squares are weighted towards the mode.
_NODES = np.cos(np.linspace(0, np.pi, 16))
_EMPHASIS = np.exp(-1.5 * _NODES)
_POWERS = np.arange(6)
_BASIS = _NODES[:, None] ** _POWERS * _EMPHASIS[:, None]
_FIT = np.linalg.solve(_BASIS.T @ _BASIS, _BASIS.T * _EMPHASIS)  # It maps values to coefficients.


class ShortTable(NamedTuple):
    """The weights in the form that the 16-bit kernel evaluates.

    `rows` (offsets,) has the dtype `SHORT_ROW`. The kernel rounds squared differences to multiples
    of `rounding_bias` / 2**23, and clips them at `term_cap`. A weight of 1 becomes `peak`.
    """

    rows: np.ndarray
    rounding_bias: float
    term_cap: float
    peak: float


def tabulate_shorts(weights: Weights, aggregation_size: int) -> ShortTable:
    """Convert `weights`, which must be clamped below their mode, into the kernel's table.

    They are scaled so that the sum of `aggregation_size`² of them fits 16 bits.
    """
    high = np.minimum(weights.high, _negligible_distance(weights))
    # Kernels do not halve the squared differences, so their distance is 2D.
    quantum = 2.0 ** math.ceil(math.log2(2 * high.max(initial=1e-20) / QUANTA))
    clamp = np.floor(2 * weights.clamp / quantum)
    stop = np.maximum(np.ceil(2 * high / quantum), clamp + 1)
    middle, radius = (stop + clamp) / 2, (stop - clamp) / 2
    scale = np.floor((2**15 - 1) / radius)

    distances = np.maximum((middle + radius * _NODES[:, None]) * quantum / 2, weights.clamp)
    log_weight = weights.a * np.log(distances + 1e-300) - weights.b * distances + weights.c
    peak = min(2**15, 2**16 / aggregation_size**2) / HEADROOM
    root = np.exp(log_weight / 8) * (peak / 2**15) ** (1 / 8)
    coefficients = _FIT @ root
    # The nodes reach ±1, but the kernel's x reaches only ±radius × scale / 2**15.
    coefficients *= (2**15 / (radius * scale)) ** _POWERS[:, None]

    rows = np.zeros(len(high), SHORT_ROW)
    rows["polynomial"] = np.round(coefficients.T * 2**15)
    rows["clamp"], rows["stop"] = clamp, stop
    rows["scale"], rows["shift"] = scale, np.round(-middle * scale)
    return ShortTable(rows, quantum * 2**23, quantum * (2**16 - 1), peak)


def _negligible_distance(weights: Weights) -> np.ndarray:
    """Return the distance (offsets,) above the mode at which the weight rounds to 0."""
    # With t = b D, it solves t − a − a log(t / a) = NEGLIGIBLE. Newton's method starts above it.
    a = np.maximum(weights.a, 1e-9)
    t = a + NEGLIGIBLE + np.sqrt(NEGLIGIBLE * (2 * a + NEGLIGIBLE))
    for _ in range(3):
        t -= (t - a - a * np.log(t / a) - NEGLIGIBLE) / (1 - a / t)
    return t / weights.b
