"""Detects outliers in a patch sample, and removes them before the noise is estimated.

One extreme pixel proves nothing, because speckle, sparse photon counts, stars and text have such
pixels too. But they have many more that are nearly as extreme, whereas outliers stand apart from
the rest of the distribution. The sample as a whole is judged by that.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...vst.impulses import (
    SHARPEST_BLOCK,
    Indices,
    Outliers,
    is_near_strokes,
    local_medians,
    remove_impulses,
    windows,
)
from ...vst.repair import fill_holes
from .quantiles import median, quantile
from .sample import PatchSample

SMALLEST_SIDE = 6  # Smaller patches are not examined.
MOST_SCREENED = 1024  # Up to this many patches are screened, counting each channel.
MOST_EXAMINED = 128  # Up to this many pixels are examined closely, which bounds the time.
# A peak exceeds its four neighbours by this many times its patch's mean absolute difference.
PEAK_DIFFERENCES = 3
# These are distances from the local median, in local standard deviations.
TAIL_SIGMAS = 6
OUTLIER_SIGMAS = 12
LEAST_OUTLIERS = 4
LEAST_OUTLIER_FRACTION = 0.4  # This fraction of the peaks in the tail must be outliers.
# Cold pixels are frequent above this fraction of the samples, and this fraction of the peaks.
LEAST_COLD_FRACTION = 0.0007
LEAST_COLD_PEAKS = 0.25
GIANT_RANGES = 30  # One impulse suffices if it is this many times the range of most patches.
NO_DATA_RANGES = 1e7  # A value that lies this many such ranges away marks a missing sample.
DENSE_FRACTION = 0.002  # Impulses are dense above this fraction of the samples.
LARGEST_PHOTON_SIGMAS = 150  # One photon's signal is at most this many times the read noise.
LEAST_PHOTON_DISPERSION = 1.3  # This is the variance of the number in a patch, over its mean.
# A patch's first guess of σ is raised by these factors, to spare the tail of the noise itself.
GUESS_MARGIN = 1.5
HEAVY_TAIL_FACTOR = 3
# Salt or pepper is at least this fraction of the samples, and lies this far from the local median.
LEAST_STUCK_FRACTION = 0.0005
STUCK_SIGMAS = 3
LARGEST_STUCK_LIFT = 0.25  # Its neighbours typically follow it by less than this many σ.
STUCK_RATIO = 4  # It is this many times as frequent as the values in the last third of its way.


class Peaks(NamedTuple):
    """Some samples that stand out from their neighbours. The arrays have one value for each."""

    at: Indices
    values: np.ndarray
    medians: np.ndarray  # This and `sigmas` describe the 7 × 7 window around the peak.
    sigmas: np.ndarray
    lifts: np.ndarray  # The four neighbours typically follow the peak this far.
    density: float  # Each peak stands for this fraction of all samples.


def find_outliers(sample: PatchSample, is_mosaic: bool = False) -> Outliers | None:
    """Look for hot or dead pixels, salt and pepper, and fireflies. None means there are none.

    The sample has outliers if a good part of the peaks in the distribution's tail stand apart.
    """
    if min(sample.patches.shape[2:]) < SMALLEST_SIDE * (1 + is_mosaic):
        return None
    with np.errstate(all="ignore"):
        ranges = _ranges(sample)
        step = -(-sample.channels * len(ranges) // MOST_SCREENED)
        patches = sample.patches.take(range(ranges.argmax() % step, len(ranges), step), axis=1)
        patches = _split_phases(patches) if is_mosaic else patches
        if not len(found := _find_peaks(patches)):
            return None
        peaks = _examine(patches, found)
        extremes = float(np.fmin.reduce(patches, None)), float(np.fmax.reduce(patches, None))
        spikes = {value: _spike_ratio(patches, peaks, value) for value in extremes}
        # Salt makes pepper likely, and the reverse, so the second of them needs less proof.
        stuck = [
            v for v, ratio in spikes.items() if ratio > 1 and max(spikes.values()) > STUCK_RATIO
        ]
        giant_height = GIANT_RANGES * float(quantile(ranges, 0.95)) or np.inf
        outliers = _standing_apart(patches, peaks, stuck, giant_height, is_mosaic)
    repeated = [
        value for value in extremes if np.count_nonzero(outliers == value) >= LEAST_OUTLIERS
    ]
    return Outliers(tuple(sorted({*stuck, *repeated}))) if len(outliers) else None


def without_giants(sample: PatchSample) -> tuple[PatchSample, bool]:
    """Mask the samples that dwarf the whole scene, and say whether there were any.

    They are no-data values, or a few isolated impulses. Those alone must neither move the estimate
    nor make pnlm look for more impulses, which would change pixels far away.
    """
    with np.errstate(all="ignore"):
        ranges = _ranges(sample)
        usual = float(quantile(ranges[ranges > 0], 0.9)) if ranges.any() else 0.0
        if not len(suspects := np.flatnonzero(ranges > GIANT_RANGES * usual)):
            return sample, False
        patches = sample.patches[:, suspects].astype(float)
        values = patches.reshape(*patches.shape[:2], -1)
        distances = np.nan_to_num(
            abs(values - np.sort(values)[..., values.shape[2] // 4, None]), posinf=np.inf
        )
        second = np.sort(distances)[..., -2:-1]
        is_giant = distances > np.maximum(GIANT_RANGES * usual, SHARPEST_BLOCK * second)
        is_giant &= np.count_nonzero(is_giant.any(0)) < LEAST_OUTLIERS
        is_giant |= abs(values - sample.brightness()[0]) > NO_DATA_RANGES * usual
    if not is_giant.any():
        return sample, False
    masked = sample.patches.copy()
    masked[:, suspects] = np.where(is_giant, np.nan, values).reshape(patches.shape)
    return replace(sample, patches=masked), True


def remove_extremes(sample: PatchSample) -> PatchSample:
    """Remove only the impulses that no noise could explain, on the user's word that there are some.

    This serves where the sample as a whole is not conclusive.
    """
    if min(sample.patches.shape[2:]) < SMALLEST_SIDE:
        return sample
    with np.errstate(all="ignore"):
        sigma = HEAVY_TAIL_FACTOR * _patch_sigmas(sample.patches)
        return replace(sample, patches=remove_impulses(sample.patches, lambda _: sigma, None))


def remove_outliers(sample: PatchSample, outliers: Outliers, is_mosaic: bool) -> PatchSample:
    """Return the sample with a plausible noisy value in the place of each outlier."""
    patches = _split_phases(sample.patches) if is_mosaic else sample.patches
    with np.errstate(all="ignore"):
        sigma = _patch_sigmas(patches)
        is_known = np.isfinite(patches)
        filled = fill_holes(patches, ~is_known, 0)
        cleaned = remove_impulses(filled, lambda _: GUESS_MARGIN * sigma, outliers, is_mosaic)
        if outliers.stuck_values or np.mean(cleaned != filled) > DENSE_FRACTION:
            cleaned = _remove_clusters(cleaned, sigma, outliers.stuck_values)
        # The median has less noise than a sample, so it would lower the estimate. A sample from a
        # few pixels away has the right distribution, unless the scene differs there.
        nearby = np.roll(cleaned, (2, 3), (2, 3))
        is_replaced = (cleaned != filled) & (abs(nearby - cleaned) < 2.5 * sigma)
        cleaned = np.where(is_known, np.where(is_replaced, nearby, cleaned), patches)
    return replace(sample, patches=_join_phases(cleaned, sample.patches) if is_mosaic else cleaned)


def _remove_clusters(
    patches: np.ndarray, sigma: np.ndarray, stuck: tuple[float, ...]
) -> np.ndarray:
    """Replace what dense impulses leave behind: their clusters, and those on edges and texture.

    This costs a little of the finest detail, which an estimate of the noise does not need.
    """
    flat = np.sort(patches.reshape(*patches.shape[:2], -1), axis=-1)
    background = flat[..., flat.shape[-1] // 2, None, None]
    for _ in range(2):
        medians = local_medians(patches)
        distances = abs(patches - medians)
        is_outlier = distances > GUESS_MARGIN * TAIL_SIGMAS * sigma + abs(medians - background)
        for value in stuck:
            is_outlier |= (patches == value) & (distances > 2 * sigma)
        patches = np.where(is_outlier, medians, patches)
    return patches


def _split_phases(patches: np.ndarray) -> np.ndarray:
    """Rearrange a mosaic's patches (1, count, y, x) as (4, count, y / 2, x / 2)."""
    height, width = (size // 2 * 2 for size in patches.shape[2:])
    return np.stack([patches[0, :, y:height:2, x:width:2] for y, x in np.ndindex(2, 2)])


def _join_phases(phases: np.ndarray, original: np.ndarray) -> np.ndarray:
    """Undo `_split_phases`. An odd last row or column is taken from `original`."""
    patches, (height, width) = original.copy(), phases.shape[2:]
    for phase, (y, x) in zip(phases, np.ndindex(2, 2), strict=True):
        patches[0, :, y : 2 * height : 2, x : 2 * width : 2] = phase
    return patches


def _patch_sigmas(patches: np.ndarray) -> np.ndarray:
    """Return a robust first guess of the noise in each patch, as (channels, count, 1, 1).

    Where most samples are equal, as sparse counts are, it is the smallest step between two.
    """
    differences = abs(np.diff(patches)).reshape(*patches.shape[:2], -1)
    differences = np.sort(differences, axis=-1)
    known = np.isfinite(differences).sum(-1, keepdims=True)
    # The median absolute difference of unit Gaussian noise is 0.954.
    sigmas = np.take_along_axis(differences, known // 2, -1) / 0.954
    step = np.where(differences > 0, differences, np.inf).min((1, 2), keepdims=True)
    return np.maximum(sigmas, step)[..., None]


def _ranges(sample: PatchSample) -> np.ndarray:
    """Return the range of each patch's known samples, in the channel where it is largest."""
    lows, highs = sample.extremes
    if not sample.is_complete.all():
        lows, highs = np.fmin.reduce(sample.patches, (2, 3)), np.fmax.reduce(sample.patches, (2, 3))
    is_known = np.isfinite(lows) & np.isfinite(highs)
    return np.where(is_known, highs.astype(float) - lows, 0).max(0)


def _examine(patches: np.ndarray, found: np.ndarray) -> Peaks:
    """Describe a share of the peaks with these flat indices, the two most extreme included."""
    values, step = patches.take(found), -(-len(found) // MOST_EXAMINED)
    is_chosen = np.arange(len(found)) % step == 0
    is_chosen[[values.argmin(), values.argmax()]] = True
    at = np.unravel_index(found[is_chosen], patches.shape)
    around = windows(patches, at, 3).reshape(49, -1)
    ordered, neighbours = np.sort(around.T.copy()).T, np.sort(around[[17, 23, 25, 31]], axis=0)
    # For Gaussian noise, these two ranks lie about 1σ to either side of the median.
    medians, sigmas = ordered[24], (ordered[41] - ordered[7]) / 2
    lifts = np.sign(around[24] - medians) * (neighbours[1:3].mean(0) - medians)
    return Peaks(at, around[24], medians, sigmas, lifts, step / patches.size)


def _standing_apart(
    patches: np.ndarray, peaks: Peaks, stuck: list[float], giant_height: float, is_mosaic: bool
) -> np.ndarray:
    """Return the values of the peaks that stand apart from the tail, or none if too few do.

    A peak needs no further proof if it has a `stuck` value, or if it dwarfs the whole scene.
    """
    at, values, medians, sigmas, lifts, density = peaks
    excess = values - medians
    is_giant = (abs(excess) > giant_height) & (lifts < abs(excess) / SHARPEST_BLOCK)
    if (is_proven := is_giant | np.isin(values, stuck)).any():
        return values[is_proven]
    in_tail = (abs(excess) > TAIL_SIGMAS * sigmas) & (lifts <= sigmas)  # This leaves out the stars.
    # Noise has no long tail towards black, so cold pixels need no gap if they are frequent.
    is_cold = in_tail & (excess < 0)
    is_cold &= is_cold.sum() * density > LEAST_COLD_FRACTION and is_cold.mean() > LEAST_COLD_PEAKS
    # A dot on a background without noise belongs to a drawing, or is a single photon.
    is_far = (is_cold | in_tail & (abs(excess) > OUTLIER_SIGMAS * sigmas)) & (sigmas > 0)
    if is_far.sum() < LEAST_OUTLIERS or _are_photons(
        patches, excess[is_far], medians[is_far], sigmas[is_far]
    ):
        return values[:0]

    # Text has isolated dots, but it has more peaks of the same contrast among its strokes.
    is_detail = is_near_strokes(patches, at, medians)
    in_tail |= is_detail & (abs(excess) > median(abs(excess[is_far])) / 2)
    needed = max(LEAST_OUTLIERS, LEAST_OUTLIER_FRACTION * in_tail.sum())
    if (is_far := is_far & ~is_detail).sum() >= needed:
        channel, number, y, x = (axis[is_far] for axis in at)
        suspects = patches.take(number, axis=1)
        cleaned = remove_impulses(
            suspects, lambda _: sigmas[is_far, None, None], Outliers(), is_mosaic
        )
        is_far[is_far] = (cleaned != suspects)[channel, np.arange(len(number)), y, x]
    return values[is_far & (is_far.sum() >= needed)]


def _are_photons(
    patches: np.ndarray, excess: np.ndarray, medians: np.ndarray, sigmas: np.ndarray
) -> bool:
    """Return whether peaks are single photons, as a detector with gain records them.

    Those are bright, have similar heights, and all rise from the detector's black level. Their
    density follows the scene, whereas outliers fall evenly.
    """
    height, sigma = median(excess), median(sigmas)
    is_on_black = quantile(medians, 0.9) - quantile(medians, 0.1) <= 2.5 * sigma
    are_similar = quantile(excess, 0.1) > 0 and quantile(excess, 0.9) < 4 * height
    if not (is_on_black and are_similar and height < LARGEST_PHOTON_SIGMAS * sigma):
        return False
    counts = (patches > median(medians) + height / 2).sum((2, 3))
    return bool(counts.var() > LEAST_PHOTON_DISPERSION * counts.mean())


def _find_peaks(patches: np.ndarray) -> np.ndarray:
    """Return the flat indices of the samples that lie far above or below their four neighbours.

    This runs on every image, so it works on flat arrays, in pieces that fit the processor's cache.
    """
    height, width = patches.shape[2:]
    area, samples, found = height * width, patches.ravel(), []
    is_interior = np.zeros((height, width), bool)
    is_interior[1:-1, 1:-1] = True
    buffers = np.zeros((2, min(len(samples), 128 * area)), samples.dtype)
    for start in range(0, len(samples), 128 * area):
        piece = samples[start : start + 128 * area]
        centre, above, below = piece[width:-width], piece[: -2 * width], piece[2 * width :]
        left, right = piece[width - 1 : -width - 1], piece[width + 1 : 1 - width]
        heights, spare = buffers[:, : len(piece)]
        np.subtract(piece[width:], piece[:-width], out=spare[:-width])
        differences = np.abs(spare, out=spare).reshape(-1, area)[:, :-width]
        limits = np.einsum("np->n", differences) * (PEAK_DIFFERENCES / (area - width))
        highest = np.maximum(above, below, out=heights[width:-width])
        lowest = np.minimum(above, below, out=spare[width:-width])
        for beside in left, right:
            np.maximum(highest, beside, out=highest)
            np.minimum(lowest, beside, out=lowest)
        lowest -= centre
        np.maximum(np.subtract(centre, highest, out=highest), lowest, out=highest)
        found.append(start + np.flatnonzero(heights.reshape(-1, area) > limits[:, None]))
    peaks = np.concatenate(found)
    return peaks[is_interior.take(peaks % area)]


def _spike_ratio(patches: np.ndarray, peaks: Peaks, value: float) -> float:
    """Return how many times as frequent one of the sample's extremes is as values just short of it.

    Strong noise leaves no gap between salt and the other samples, but salt still is a spike in the
    histogram. Clipping gives a spike too, but not without many values just short of it. They are
    counted around the peaks with this value. The result is 0 if those are too few.
    """
    at, values, medians, sigmas, lifts, density = peaks
    distances = np.where(sigmas > 0, abs(value - medians) / sigmas, 0)
    is_far = (values == value) & (distances > STUCK_SIGMAS)
    if is_far.sum() < 4 * LEAST_OUTLIERS or is_far.sum() * density < LEAST_STUCK_FRACTION:
        return 0
    if median((lifts / sigmas)[is_far]) > LARGEST_STUCK_LIFT:
        return 0  # This is correlated noise, which moves its neighbours too.
    # Pepper also falls on the brighter half of an image. A tone curve can leave a gap above black
    # too, but noise is clipped there only in the shadows.
    flat = patches.reshape(-1, patches.shape[2] * patches.shape[3])
    remote = np.argsort(-abs(flat.mean(1) - value))[: max(len(flat) // 2, 1)]
    if np.mean(flat[remote] == value) < is_far.sum() * density / 2:
        return 0
    is_far &= distances >= median(distances[is_far])
    around = windows(patches, at, 3)[..., is_far]
    fractions = (around - medians[is_far]) / (value - medians[is_far])
    nearly = np.count_nonzero((fractions > 2 / 3) & (around != value))
    return float(np.count_nonzero(around == value) / (nearly + 1))
