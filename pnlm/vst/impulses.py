"""Finds and replaces impulses: hot and dead pixels, salt and pepper, and a render's fireflies.

An impulse arises after the optics, so it leaves its neighbours as they were. A real point source is
at least as wide as the optics' blur, so it lifts them, and a thin line continues through them.

Images are floats of shape (channels, z, y, x). A cheap comparison with the local median selects the
candidates, and only their windows are examined. A pixel's result does not depend on its tile.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# This function returns the noise's standard deviation at each brightness of an image.
NoiseStd = Callable[[np.ndarray], np.ndarray]
Indices = tuple[np.ndarray, ...]  # These are positions in an image, as `np.nonzero` returns them.

RADIUS = 3  # A candidate is judged on the window that extends this far around it.
WIDE_RADIUS = 6  # Strokes and repeated values are sought up to this distance.
ITERATIONS = 2  # The second one finds the impulses that larger ones hid in the first.
IMPULSE_HALO = (
    RADIUS + 2 * WIDE_RADIUS
)  # The repeats follow two iterations, the first of them wide.

CANDIDATE_SIGMAS = 2  # Salt and pepper differ from the local median by at least this many σ.
# Other impulses exceed their neighbours by this many σ, and this many times the roughness.
IMPULSE_SIGMAS = 3.5
IMPULSE_ROUGHNESSES = 12
# A point source exceeds its neighbours by at most this many times their own lift. That holds down
# to a full width at half maximum of about 1.1 pixels.
SHARPEST_PEAK = 10
NOISE_LIFT = 0.5  # Noise alone gives a lift, or a roughness, of up to about this many σ.
SHARPEST_BLOCK = 50  # This applies to a source that is centred between four pixels.
SHARPEST_SATURATED_PEAK = 4  # This applies in a mosaic, to a peak that was cut off at white.
LARGEST_CLUSTER = 4  # More pixels than this, if they touch and are alike, are part of the scene.
ALIKE = 0.4  # A pixel is like the candidate if it has this fraction of the candidate's excess.
LEAST_STROKE_PIXELS = 6  # This many pixels in strokes make a dot nearby a part of the scene.
LEAST_REPEATS = 2  # A value is taken for salt or pepper if this many impulses nearby have it.

_ROWS, _COLUMNS = np.mgrid[-RADIUS : RADIUS + 1, -RADIUS : RADIUS + 1]
_RING = np.maximum(abs(_ROWS), abs(_COLUMNS))  # This is each pixel's distance from the centre.


@dataclass(frozen=True)
class Outliers:
    """The finding that an image has outliers. `stuck_values` are those of its salt and pepper."""

    stuck_values: tuple[float, ...] = ()


def remove_impulses(
    values: np.ndarray, noise_std: NoiseStd, outliers: Outliers | None, is_mosaic: bool = False
) -> np.ndarray:
    """Return a copy of `values` in which the local median replaces each impulse.

    If `outliers` is None, the image's sample showed none, and a dot among strokes is then spared.
    With `is_mosaic`, the channels are the four phases of a 2 × 2 colour mosaic, in raster order.
    """
    medians = local_medians(values)
    excess = values - medians
    sigma = np.broadcast_to(noise_std(medians), values.shape)
    at = np.unravel_index(np.flatnonzero(abs(excess) > CANDIDATE_SIGMAS * sigma), values.shape)
    # Noise that grows with brightness has a longer tail upwards, so σ is taken halfway out.
    halfway = medians + np.minimum(excess, (IMPULSE_SIGMAS + 1) * sigma) / 2
    sigma = np.broadcast_to(noise_std(halfway), values.shape)[at]
    sign, height = np.sign(excess[at]), abs(excess[at])

    is_stuck = np.zeros(len(sign), bool)
    for value in outliers.stuck_values if outliers else ():
        is_stuck |= values[at] == value
    is_possible = height > IMPULSE_SIGMAS * sigma
    if is_mosaic:
        lift = _lift_of_other_phases(excess, at, sign) - NOISE_LIFT * sigma
        is_possible &= height > SHARPEST_PEAK * lift
        is_stuck &= height > SHARPEST_SATURATED_PEAK * lift

    is_found = np.zeros(len(sign), bool)
    around = windows(values, _select(at, is_stuck), RADIUS) * sign[is_stuck]
    is_found[is_stuck] = _is_salt(around, sigma[is_stuck])
    # Salt and pepper, which their values give away, are no reason to expect other impulses.
    is_expected = outliers is not None and not outliers.stuck_values
    result = values.copy()
    for _ in range(ITERATIONS):
        tested = np.flatnonzero(is_possible & ~is_found)
        around = windows(result, _select(at, tested), RADIUS) * sign[tested]
        found = tested[_is_impulse(around, sigma[tested], is_expected)]
        if outliers is None:
            found = found[~is_near_strokes(values, _select(at, found), medians[at][found])]
        is_found[found] = True
        if not is_found.any():
            return result
        result[_select(at, is_found)] = medians[_select(at, is_found)]

    repeats = _find_repeats(values, _select(at, is_found), _select(at, ~is_found))
    result[repeats] = medians[repeats]
    return result


def local_medians(values: np.ndarray) -> np.ndarray:
    """Return the median of each 3 × 3 window in (..., y, x), with the edges mirrored.

    Each column of three is sorted once. The median of nine is then the median of the largest
    minimum, the middle median and the smallest maximum of three columns.
    """
    padded = np.pad(values, [(0, 0)] * (values.ndim - 2) + [(1, 1)] * 2, "reflect")
    above, centre, below = padded[..., :-2, :], padded[..., 1:-1, :], padded[..., 2:, :]
    low, high = np.minimum(above, centre), np.maximum(above, centre)
    middle = np.maximum(low, np.minimum(high, below))
    low, high = np.minimum(low, below), np.maximum(high, below)
    return _median_of_three(
        np.maximum(np.maximum(low[..., :-2], low[..., 1:-1]), low[..., 2:]),
        _median_of_three(middle[..., :-2], middle[..., 1:-1], middle[..., 2:]),
        np.minimum(np.minimum(high[..., :-2], high[..., 1:-1]), high[..., 2:]),
    )


def _median_of_three(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    return np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))


def windows(values: np.ndarray, at: Indices, radius: int) -> np.ndarray:
    """Return the window around each position, as (side, side, count), with the edges mirrored."""
    channel, z, y, x = at
    _, depth, height, width = values.shape
    offsets = np.arange(2 * radius + 1)[:, None]
    rows = np.pad(np.arange(height), radius, "reflect")[y + offsets]
    columns = np.pad(np.arange(width), radius, "reflect")[x + offsets]
    return values.take((((channel * depth + z) * height + rows) * width)[:, None] + columns)


def _select(at: Indices, which: np.ndarray) -> Indices:
    return tuple(axis[which] for axis in at)


def _is_impulse(around: np.ndarray, sigma: np.ndarray, is_expected: bool) -> np.ndarray:
    """Return which of the windows (7, 7, count) have a bright impulse at their centre.

    Noise alone gives a little roughness and lift. Where impulses are expected, that is discounted,
    and texture counts half.
    """
    from_noise = is_expected * NOISE_LIFT * sigma
    centre = around[RADIUS, RADIUS]
    neighbours = np.sort(around[_RING == 1], axis=0)
    near = neighbours[-3]  # The two brightest neighbours may be impulses too.
    background = _middle(around[_RING == 2])
    # The mean of two opposite pixels does not depend on the gradient.
    symmetric = around / 2 + around[::-1, ::-1] / 2
    roughness = (_roughness(symmetric) - from_noise) / (2 if is_expected else 1)
    floor = np.maximum(IMPULSE_SIGMAS * sigma, IMPULSE_ROUGHNESSES * roughness)
    # Close stars disturb each other's slopes, so a part of any rise above the background counts.
    rise = np.maximum(near - background, 0)
    lift = np.maximum(np.clip(_lift(around), rise / 5, rise) - from_noise, 0)
    is_sharp = centre - near > floor + SHARPEST_PEAK * lift
    # In a block of 2 × 2 impulses, the fourth brightest neighbour is the first that is sound.
    beside_block = np.maximum(neighbours[-4] - background, floor / IMPULSE_SIGMAS)
    is_sharp |= centre - neighbours[-4] > SHARPEST_BLOCK * beside_block

    median = neighbours[4]
    is_alike = around > median + ALIKE * (centre - median)
    return is_sharp & (_cluster_sizes(is_alike) <= LARGEST_CLUSTER)


def _is_salt(around: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Return which of the windows (7, 7, count) have salt, not a highlight, at their centre.

    The centre is known to have the value of salt. A saturated star lifts all four neighbours.
    """
    centre, (first, second, _) = around[RADIUS, RADIUS], _arms(around)
    least_lift = np.maximum(sigma, (centre - first.max(0)) / SHARPEST_BLOCK)
    is_star = (first - second).min(0) > least_lift
    return ~is_star & (_cluster_sizes(around == centre) <= LARGEST_CLUSTER)


def is_near_strokes(values: np.ndarray, at: Indices, medians: np.ndarray) -> np.ndarray:
    """Return which positions lie near lines or shapes of their own contrast, as a full stop does.

    `medians` holds the local median at each position.
    """
    fractions = (windows(values, at, WIDE_RADIUS) - medians) / (values[at] - medians)
    is_alike = (fractions > 1 - ALIKE).astype(np.uint8)
    rows = is_alike[:-2] + is_alike[1:-1] + is_alike[2:]
    counts = (rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:]) * is_alike[1:-1, 1:-1]
    return (counts >= 3).sum((0, 1)) >= LEAST_STROKE_PIXELS


def _middle(values: np.ndarray) -> np.ndarray:
    """Return the lower median along the first axis."""
    return np.sort(values, axis=0)[(len(values) - 1) // 2]


def _roughness(symmetric: np.ndarray) -> np.ndarray:
    """Return the median absolute deviation within the two inner rings of symmetric windows.

    It measures texture and noise. A gradient or a round star hardly adds to it.
    """
    halves = [symmetric[ring == _RING][: 4 * ring] for ring in (1, 2)]
    deviations = np.concatenate([abs(half - _middle(half)) for half in halves])
    return np.sort(deviations, axis=0)[len(deviations) // 2]


def _arms(around: np.ndarray) -> np.ndarray:
    """Return the pixels 1, 2 and 3 steps right, left, down and up, as (3, 4, count)."""
    row, column = around[RADIUS], around[:, RADIUS]
    return np.stack([line[RADIUS + 1 :] for line in (row, row[::-1], column, column[::-1])], 1)


def _lift(around: np.ndarray) -> np.ndarray:
    """Return how far the centre's neighbours lie above the pixels beyond them.

    That must hold along both axes or on three sides, so a gradient or a second impulse gives no
    lift. It counts less where the slope continues outwards, since a wide source has a blunt peak.
    """
    first, second, third = _arms(around)
    inner, outer = (
        np.maximum((steps[::2] + steps[1::2]).min(0) / 2, np.sort(steps, axis=0)[1])
        for steps in (first - second, second - third)
    )
    return np.maximum(inner - np.maximum(outer, 0), inner / 8)


def _cluster_sizes(is_alike: np.ndarray) -> np.ndarray:
    """Count the true pixels that are connected to the centre of each window (7, 7, count).

    The count is exact up to `LARGEST_CLUSTER`. A cluster that leaves the window counts as larger.
    """
    cluster = np.zeros_like(is_alike)
    cluster[RADIUS, RADIUS] = True
    for _ in range(LARGEST_CLUSTER):
        for lines in cluster, cluster.swapaxes(0, 1):
            lines[1:] |= lines[:-1]
            lines[:-1] |= lines[1:]
        cluster &= is_alike
    return cluster.sum((0, 1)) + cluster[_RING == RADIUS].any(0)


def _lift_of_other_phases(excess: np.ndarray, at: Indices, sign: np.ndarray) -> np.ndarray:
    """Return the third largest excess among the eight pixels that touch each one on the sensor."""
    phase, z, y, x = at
    dy, dx = _ROWS[_RING == 1][:, None], _COLUMNS[_RING == 1][:, None]
    rows, columns = 2 * y + phase // 2 + dy, 2 * x + phase % 2 + dx
    height, width = excess.shape[2:]
    cells = np.clip(rows // 2, 0, height - 1), np.clip(columns // 2, 0, width - 1)
    return np.sort(sign * excess[rows % 2 * 2 + columns % 2, z, *cells], axis=0)[-3]


def _find_repeats(values: np.ndarray, impulses: Indices, candidates: Indices) -> Indices:
    """Return the candidates that have exactly the value of several impulses nearby.

    Dense salt and pepper forms clusters, and falls on edges and texture. Only its value gives it
    away there.
    """
    known = np.full_like(values, np.nan)
    known[impulses] = values[impulses]
    ordered = np.sort(values[impulses])
    positions = np.minimum(np.searchsorted(ordered, values[candidates]), len(ordered) - 1)
    candidates = _select(candidates, ordered[positions] == values[candidates])
    repeats = (windows(known, candidates, WIDE_RADIUS) == values[candidates]).sum((0, 1))
    return _select(candidates, repeats >= LEAST_REPEATS)
