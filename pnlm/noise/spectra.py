"""Band powers of sampled squares, and the noise floor under them.

Picking the quietest squares and measuring the same numbers would understate the noise. So each
square's DCT coefficients are split like a chessboard: one half picks, and the other measures.
"""

import numpy as np

from .grain import FREQUENCIES, dct_matrix
from .order import median
from .sample import SIDE

_DCT = dct_matrix(SIDE).astype(np.float32)
_DCT_T = np.ascontiguousarray(_DCT.T)
_V, _U = np.indices((SIDE, SIDE)).reshape(2, -1)
_BAND = np.digitize(np.hypot(_U, _V), [0.5, 1.9, 2.9, 4.4, 6.4, 8.9, 11.9, 15.9]) - 1
# Low bands have too few coefficients for a chessboard; there, transposes go to opposite halves.
_HALF = np.where(_BAND < 2, _U > _V, (_U + _V + (_U > _V)) % 2)
_MEMBERS = (_HALF[:, None, None] == np.arange(2)[:, None]) & (
    _BAND[:, None, None] == np.arange(len(FREQUENCIES))
)
COUNTS = _MEMBERS.sum(0).mean(0)  # coefficients per band and half
_AVERAGE = (_MEMBERS / _MEMBERS.sum(0)).reshape(SIDE**2, -1).astype(np.float32)

MIDDLE, HIGH = slice(3, 5), slice(6, 8)


def coefficients(squares: np.ndarray) -> np.ndarray:
    """The DCT of each square, as many small products: a large one would wake BLAS's threads, which
    then spin on the cores that the kernels need.
    """
    return _DCT @ squares @ _DCT_T


def band_powers(dct: np.ndarray) -> np.ndarray:
    """(channels, squares, halves, bands): the mean squared coefficient."""
    powers = np.square(dct).reshape(-1, 1, SIDE**2) @ _AVERAGE
    return powers.reshape(*dct.shape[:2], 2, len(FREQUENCIES)).astype(float)


def level(powers: np.ndarray, bands: slice) -> np.ndarray:
    """The mean power over `bands`, along the last axis."""
    return powers[..., bands] @ COUNTS[bands] / COUNTS[bands].sum()


def quietest(powers: np.ndarray, shape: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    """The quietest `share` of (squares, halves, bands), against a spectrum of the given `shape`.

    Returns the indices (picked, halves) of the squares, and their powers (picked, halves, bands) in
    the half that had no say.
    """
    scores = powers @ (_VOTES / np.maximum(shape, 1e-6 * shape.max() + 1e-300))
    count = min(max(round(share * len(powers)), 6), len(powers))
    picked = np.argsort(scores, axis=0, kind="stable")[:count]
    return picked, powers[picked, [1, 0]]


_VOTES = np.array([0.25, 0.5, 1, 1.5, 1.5, 1.5, 1, 1])


def floor(powers: np.ndarray, share: float) -> np.ndarray:
    """The spectrum of the quietest squares."""
    _, measured = quietest(powers, median(powers.reshape(-1, len(COUNTS))), share)
    # A rare square is quiet in one half only, as when it holds a single straight edge.
    measured = measured.reshape(-1, len(COUNTS))
    return np.minimum(measured, median(measured) * _OUTLIER).mean(0)


_OUTLIER = 1.5 + 12 / np.sqrt(COUNTS)


def by_brightness(
    powers: np.ndarray, brightness: np.ndarray, shape: np.ndarray, bands: slice, share: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For up to 10 ranges of brightness: that of its quietest squares, their power in `bands` as a
    multiple of `shape`, and how many they are.
    """
    order = np.argsort(brightness, kind="stable")
    # Ranges are half even in count and half even in width, so a small bright part is heard too.
    ordered = brightness[order]
    position = np.linspace(0, 1, len(order)) + (ordered - ordered[0]) / (np.ptp(ordered) or 1)
    ranges = min(max(len(order) // 24, 1), 10)
    points = []
    for members in np.split(order, np.searchsorted(position, np.arange(1, ranges) * 2 / ranges)):
        if len(members) >= min(8, len(order)):
            picked, measured = quietest(powers[members], shape, share)
            ratios = level(measured / np.maximum(shape, 1e-300), bands)
            ratios = np.minimum(ratios, 2.5 * median(ratios.ravel()))
            points.append((brightness[members][picked].mean(), ratios.mean(), len(picked)))
    levels, ratios, counts = np.array(points).T
    return levels, ratios, counts
