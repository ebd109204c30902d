"""Corrects a noise model with the differences between the frames of a still scene.

In one frame, coarse noise looks like texture, small bright objects hide their own noise, and a
codec may have smoothed the noise away. In the difference of two frames the scene cancels, so all of
these can be measured directly. The difference lacks the noise that the frames share, so it is a
lower bound, and a model is only ever raised.

Motion adds to the differences too. So they count only where the scene is demonstrably still, or
where they are too faint for a mistake to matter.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...tiles.dtypes import Limits
from ..model import EXPONENTS, OPPONENT, NoiseModel
from ..psd import dct_matrix
from . import spectra
from .estimate import normalised_model
from .noise_map import field_at_patches
from .quantiles import median, quantile
from .sample import SIDE, PatchSample, evenly_spaced, patch_means

MOST_PAIRS = 3  # This many pairs of frames are compared for each gap.
# A codec repeats still areas for several frames, so frames this far apart are compared too.
CODEC_GAP, DEEPEST_VIDEO = 15, 2**12 - 1
FAINT_CHANGE = 0.0085  # In a video, noise below this fraction of full scale counts as faint.
CELL = 4  # The variance is measured in cells of this side, which fit into small objects.
LEVELS, FEWEST_CELLS = 8, 48  # Cells are sorted into levels of brightness, each with this many.
OUTLIER_CAP = 5  # A cell counts as at most this many times the median cell of its level.
# A variance is raised if the differences show this many times as much. Unless it stays faint, it is
# raised by no more than the second factor. That limits the harm where moving texture, such as
# water, passes for noise.
SMALLEST_RAISE, LARGEST_RAISE = 1.15, 4.0

# Stillness is judged on this fraction of the patches, which have the most contrast.
WITNESS_FRACTION = 0.25
# Three quarters of them must correlate between the frames. In one direction, their gradients must
# correlate at least this fraction as well as in the other.
BALANCE = 0.5
# A small shift must explain at most this fraction of the difference. Chance explains a tenth.
MOST_SHIFT_ENERGY = 0.25
# The typical patch may differ this many times as much as the still ones. A patch that differs the
# second number of times as much holds a moving object.
OTHERS_EXCESS, MOVING_EXCESS = 1.5, 2.0

# These matrices (14, 16) sum three neighbours along one axis, and differentiate those sums.
_BOX_SUM = (abs(np.arange(1, SIDE - 1)[:, None] - np.arange(SIDE)) <= 1).astype(np.float32)
_BOX_SLOPE = np.gradient(_BOX_SUM, axis=0)
_CELL_MEAN = np.eye(SIDE // CELL).repeat(CELL, 1) / CELL  # This (4, 16) averages along one axis.


class FramePair(NamedTuple):
    """The same patches of two frames. `position` runs from 0 to 1 through the stack."""

    earlier: PatchSample
    later: PatchSample
    gap: int
    position: float


def frames_to_subtract(frames: range, limits: Limits) -> list[tuple[int, int]]:
    """Return the numbers of a few pairs of frames, from a series of at least two."""
    gaps = {1, min(CODEC_GAP, len(frames) - 1)} if _faint_variance(limits) else {1}
    return [
        (frames[first], frames[first + gap])
        for gap in sorted(gaps)
        for first in evenly_spaced(len(frames) - gap, MOST_PAIRS)
    ]


def _faint_variance(limits: Limits) -> float:
    """Return the variance up to which a change is faint, or 0 if no codec stores such samples."""
    return (FAINT_CHANGE * limits[1]) ** 2 if limits and limits[1] <= DEEPEST_VIDEO else 0.0


def raise_to_differences(model: NoiseModel, pairs: Sequence[FramePair]) -> NoiseModel:
    """Return `model`, with more noise wherever the differences of still frames show more."""
    if not pairs or model.kind == "rician" or pairs[0].later.patches.shape[2:] != (SIDE, SIDE):
        return model
    for gap in sorted({pair.gap for pair in pairs}):
        with np.errstate(all="ignore"):
            found = (_still_difference(model, pair) for pair in pairs if pair.gap == gap)
            if measured := list(filter(None, found)):
                scenes, noises = (np.concatenate(each, 1) for each in zip(*measured, strict=True))
                model = _raised(model, scenes, noises, _faint_variance(pairs[0].later.limits))
    return model


def _raised(model: NoiseModel, scenes: np.ndarray, noises: np.ndarray, faint: float) -> NoiseModel:
    """Raise a model's variance and spectrum to those of (channels, patches, 16, 16) `noises`."""
    brightness, channels = _cell_means(scenes), range(model.channels)
    darkest, brightest = (float(quantile(brightness.ravel(), q)) for q in (0.002, 0.998))
    levels = np.linspace(darkest, brightest, LEVELS)
    least = _least_variance(model, faint)
    expected = np.maximum([model.variance(brightness[c])[..., c] for c in channels], least)
    excess = _cell_means(np.square(noises)) / expected
    ratios = np.array([_ratio_by_level(brightness[c], excess[c], levels) for c in channels])
    if not np.ptp(levels) or ratios.max() < SMALLEST_RAISE:
        return model

    before = model.variance(levels).T
    limit = np.maximum(LARGEST_RAISE * before, faint)
    variances = np.clip(np.maximum(before, least) * ratios, before, limit)
    mean = float(np.mean([np.interp(brightness[c], levels, variances[c]) for c in channels]))
    band_powers = np.array(model.spectra)
    if excess.mean() > SMALLEST_RAISE:
        deviations = np.sqrt(expected).repeat(CELL, 2).repeat(CELL, 3)
        by_band = _ratio_by_band(model, noises / deviations)
        band_powers *= np.clip(by_band, 1, LARGEST_RAISE if mean > faint else np.inf)
    kind = model.kind if model.sigma and model.kind in EXPONENTS else "camera"
    if kind in EXPONENTS:
        levels, variances = _fit_variance_function(model, levels, variances)
    raised = normalised_model(kind, mean, levels, variances, band_powers, model.opponent)
    return replace(raised, field=model.field, drift=model.drift, anisotropy=model.anisotropy)


def _still_difference(model: NoiseModel, pair: FramePair) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the mean and the noise (channels, patches, 16, 16) of two frames' still parts.

    The noise is divided by the model's field and drift. Blank and repeated patches are left out,
    and so are those that the field calls clean.
    """
    earlier, faint = pair.earlier.patches, _faint_variance(pair.later.limits)
    change = pair.later.patches - earlier
    drift = np.interp(pair.position, np.linspace(0, 1, len(model.drift or [1])), model.drift or [1])
    factors = drift * field_at_patches(model, pair.later)
    is_usable = np.isfinite(change).all((0, 2, 3)) & change.any((0, 2, 3)) & (factors > 0)
    if np.count_nonzero(is_usable) * WITNESS_FRACTION < 1 or not (
        unit := model.sigma or faint**0.5
    ):
        return None
    earlier, change = earlier.compress(is_usable, 1), change.compress(is_usable, 1)
    scene = earlier + change / 2
    # In units of σ, the squares stay within the range of float32.
    contrast, difference = _less_means(scene) / unit, _less_means(change) / (unit * math.sqrt(2))
    # A lamp's flicker changes the brightness, which is not noise.
    flicker = _sum_products(contrast, difference) / (_sum_products(contrast, contrast) or 1)
    difference -= flicker * contrast
    is_still = _find_still_patches(contrast.sum(0), difference.sum(0))

    scene = scene.astype(float)
    difference = difference * (unit / np.sqrt(factors[is_usable, None, None], dtype=float))
    variances = np.square(difference).mean((0, 2, 3))
    expected = model.variance(scene.mean((0, 2, 3))).mean(-1)
    excess = variances / np.maximum(expected, _least_variance(model, faint))
    # A caption is still while the scene behind it moves, and must not vouch for that scene.
    if is_still.any() and median(excess) <= OTHERS_EXCESS * quantile(excess[is_still], 0.25):
        is_noise = excess < MOVING_EXCESS * quantile(excess[is_still], 0.75)
    elif median(variances) < faint:
        is_noise = excess <= median(excess)
    else:
        return None
    return scene[:, is_noise], difference[:, is_noise]


def _least_variance(model: NoiseModel, faint: float) -> float:
    """Where a model has next to no noise, as at a count of zero, a ratio to it means nothing."""
    return model.sigma**2 / LARGEST_RAISE**2 or faint / LARGEST_RAISE**4


def _less_means(patches: np.ndarray) -> np.ndarray:
    return patches - patch_means(patches)[..., None, None]


def _sum_products(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.einsum("cnyx,cnyx->cn", a, b).sum(dtype=float))


def _find_still_patches(scene: np.ndarray, difference: np.ndarray) -> np.ndarray:
    """Mark those of the patches (count, 16, 16) that have contrast, and have stayed in place.

    After a large move, the two frames' detail no longer correlates. After a small one, their
    difference is a multiple of the scene's gradient, as in the method of Lucas and Kanade. No patch
    is marked unless most of those with contrast are still.
    """
    (gradients, common), (_, own) = _gradients(scene), _gradients(difference)
    own /= 2  # Each frame is the scene, plus or minus the difference / √2.
    by_direction, contrast = (common - own) / (common + own), (common + own).sum(-1)
    coherence = (common - own).sum(-1) / contrast

    is_witness = contrast >= quantile(contrast, 1 - WITNESS_FRACTION)
    none = np.zeros_like(is_witness)
    if not is_witness.any():
        return none
    # An edge that slides along itself stays coherent across its own direction only.
    weaker, stronger = np.sort(median(by_direction[is_witness]))
    if not (quantile(coherence[is_witness], 0.25) > 0 and weaker > BALANCE * stronger):
        return none

    transposed = gradients[..., is_witness].transpose(2, 0, 1).astype(float, order="C")
    target = (_BOX_SUM @ difference[is_witness] @ _BOX_SUM.T).reshape(len(transposed), -1, 1)
    normal, moments = transposed @ transposed.swapaxes(1, 2), transposed @ target
    normal += (1e-6 * np.trace(normal, axis1=1, axis2=2) + 1e-300)[:, None, None] * np.eye(2)
    explained = (np.linalg.solve(normal, moments) * moments).sum((1, 2))
    if not quantile(explained / np.square(target).sum((1, 2)), 0.75) < MOST_SHIFT_ENERGY:
        return none
    return is_witness & (coherence > quantile(coherence[is_witness], 0.75) / 2)


def _gradients(patches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradients of the patches' 3 × 3 sums, and their variances within each patch.

    They are (2, 14 × 14, count) and (count, 2). With the patches along the last axis, each filter
    is a few matrix products.
    """
    count, side = len(patches), len(_BOX_SUM)
    lines = np.ascontiguousarray(patches.transpose(1, 2, 0))
    gradients = np.empty((2, side, side, count), patches.dtype)
    for out, down, across in zip(
        gradients, (_BOX_SLOPE, _BOX_SUM), (_BOX_SUM, _BOX_SLOPE), strict=True
    ):
        np.matmul(down, (across @ lines).swapaxes(0, 1), out=out.swapaxes(0, 1))
    flat = gradients.reshape(2, side**2, count)
    means = np.einsum("dpn->nd", flat) / side**2
    return flat, np.einsum("dpn,dpn->nd", flat, flat) / side**2 - means**2


def _cell_means(patches: np.ndarray) -> np.ndarray:
    """Return the means (channels, patches, 4, 4) of the cells of each patch."""
    return _CELL_MEAN @ patches @ _CELL_MEAN.T


def _ratio_by_level(brightness: np.ndarray, excess: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the cells' mean `excess` at each level. Levels with few cells follow the others."""
    nearest = np.rint(np.interp(brightness, levels, np.arange(LEVELS)))
    known = {}
    for index in range(LEVELS):
        if len(values := excess[nearest == index]) >= FEWEST_CELLS:
            mean = np.minimum(values, OUTLIER_CAP * median(values)).mean()
            # Chance alone must not raise a level, so the standard error is taken off.
            known[index] = mean * (1 - values.std() / (values.mean() or 1) / np.sqrt(len(values)))
    return np.interp(np.arange(LEVELS), list(known) or [0], list(known.values()) or [1.0])


def _ratio_by_band(model: NoiseModel, noise: np.ndarray) -> np.ndarray:
    """Return the measured power over the model's, as (components, bands)."""
    coefficients = spectra.patch_dct(noise.astype(np.float32))
    if model.opponent:
        coefficients = spectra.mix_channels(OPPONENT, coefficients)
    expected = model.psd().coefficient_variances(dct_matrix(SIDE)).reshape(model.channels, -1)
    powers = [np.square(coefficients).mean(1), np.maximum(expected, 1e-30)]
    measured, modelled = (spectra.group_means(each, spectra.BAND_MEMBERS) for each in powers)
    return measured / modelled


def _fit_variance_function(
    model: NoiseModel, levels: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit a·xᵖ + b to variances (channels, levels). Return it at the model's own two levels."""
    exponent, ends = EXPONENTS[model.kind], np.array(model.levels)
    fitted = model.variances
    for curve, row in zip(variances, fitted, strict=True):
        if curve.any():
            weights = 1 / np.maximum(curve, curve.max() / LARGEST_RAISE**2)
            gain, intercept = np.polyfit(levels**exponent, curve, 1, w=weights)
            row[:] = np.maximum(max(gain, 0) * ends**exponent + intercept, row)
    return ends, np.maximum.accumulate(fitted, 1)
