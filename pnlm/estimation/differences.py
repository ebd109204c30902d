"""Corrects a noise model with the differences between successive frames of a still scene.

In one frame, coarse noise looks like texture, and small bright objects hide their own noise. In the
difference of two frames the scene cancels, so both can be measured directly. The difference lacks
the noise that the frames share, so it is a lower bound, and a model is only ever raised.

Motion adds to the differences too, so nothing is corrected unless the scene is demonstrably still.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..noise.model import EXPONENTS, OPPONENT, NoiseModel
from ..noise.psd import dct_matrix
from ..regions import box_sums
from ..vst.variation import interpolate_field
from . import spectra
from .estimate import normalised_model
from .quantiles import median, quantile
from .sample import SIDE, PatchSample, evenly_spaced

MOST_PAIRS = 4
CELL = 4  # The variance is measured in cells of this side, which fit into small objects.
LEVELS, FEWEST_CELLS = 8, 48  # Cells are sorted into levels of brightness, each with this many.
OUTLIER_CAP = 5  # A cell counts as at most this many times the median cell of its level.
# A variance is raised if the differences show this many times as much, but by no more than the
# second factor. That limits the harm where moving texture, such as water, passes for noise.
SMALLEST_RAISE, LARGEST_RAISE = 1.1, 4.0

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


class FramePair(NamedTuple):
    """The same patches of two successive frames. `position` runs from 0 to 1 through the stack."""

    earlier: PatchSample
    later: PatchSample
    position: float


def frames_to_subtract(frames: range) -> list[int]:
    """Return the first frame of each of a few pairs of successive frames."""
    return [frames[index] for index in evenly_spaced(len(frames) - 1, MOST_PAIRS)]


def raise_to_differences(model: NoiseModel, pairs: Sequence[FramePair]) -> NoiseModel:
    """Return `model`, with more noise wherever the differences of still frames show more."""
    if not model.sigma or model.kind == "rician" or pairs[0].later.patches.shape[2:] != (SIDE,) * 2:
        return model
    with np.errstate(all="ignore"):
        measured = [each for pair in pairs if (each := _still_difference(model, pair))]
    if not measured:
        return model
    scenes, noises = (np.concatenate(each, 1) for each in zip(*measured, strict=True))
    brightness = _cell_means(scenes)
    darkest, brightest = (float(quantile(brightness.ravel(), q)) for q in (0.002, 0.998))
    levels = np.linspace(darkest, brightest, LEVELS)
    channels = range(model.channels)
    expected = np.array([model.variance(brightness[c])[..., c] for c in channels])
    expected = np.maximum(expected, _least_variance(model))
    excess = _cell_means(np.square(noises)) / expected
    ratios = np.array([_ratio_by_level(brightness[c], excess[c], levels) for c in channels])
    if not np.ptp(levels) or ratios.max() < SMALLEST_RAISE:
        return model

    variances = model.variance(levels).T * np.clip(ratios, 1, LARGEST_RAISE)
    band_powers = np.array(model.spectra)
    if excess.mean() > SMALLEST_RAISE:
        deviations = np.sqrt(expected).repeat(CELL, 2).repeat(CELL, 3)
        band_powers = band_powers * _ratio_by_band(model, noises / deviations)
    mean = float(np.mean([np.interp(brightness[c], levels, variances[c]) for c in channels]))
    if model.kind in EXPONENTS:
        levels, variances = _fit_variance_function(model, levels, variances)
    kind = "camera" if model.kind == "gaussian" else model.kind
    raised = normalised_model(kind, mean, levels, variances, band_powers, model.opponent)
    return replace(raised, field=model.field, drift=model.drift, anisotropy=model.anisotropy)


def _still_difference(model: NoiseModel, pair: FramePair) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the mean and the noise (channels, patches, 16, 16) of two frames, if they are still.

    The noise is divided by the model's field and drift. Blank and repeated patches are left out.
    """
    scene = (pair.later.patches + pair.earlier.patches.astype(float)) / 2
    difference = (pair.later.patches - pair.earlier.patches.astype(float)) / np.sqrt(2)
    is_usable = np.isfinite(difference).all((0, 2, 3)) & difference.any((0, 2, 3))
    if np.count_nonzero(is_usable) * WITNESS_FRACTION < 1:
        return None
    factors = _variance_factors(model, pair)[is_usable, None, None]
    scene, difference = scene[:, is_usable], difference[:, is_usable]
    # A lamp's flicker changes the brightness, which is not noise.
    contrast, difference = _less_means(scene), _less_means(difference)
    difference -= contrast * (contrast * difference).sum() / (np.square(contrast).sum() or 1)
    is_still = _find_still_patches(scene.mean(0), difference.mean(0))
    if not is_still.any():
        return None
    difference /= np.sqrt(factors)
    expected = np.maximum(model.variance(scene.mean((0, 2, 3))).mean(-1), _least_variance(model))
    excess = np.square(difference).mean((0, 2, 3)) / expected
    # A caption is still while the scene behind it moves, and must not vouch for that scene.
    if median(excess) > OTHERS_EXCESS * quantile(excess[is_still], 0.25):
        return None
    is_noise = excess < MOVING_EXCESS * quantile(excess[is_still], 0.75)
    return scene[:, is_noise], difference[:, is_noise]


def _least_variance(model: NoiseModel) -> float:
    """Where a model has next to no noise, as at a count of zero, a ratio to it means nothing."""
    return model.sigma**2 / LARGEST_RAISE**2


def _less_means(patches: np.ndarray) -> np.ndarray:
    return patches - patches.mean((-2, -1), keepdims=True)


def _variance_factors(model: NoiseModel, pair: FramePair) -> np.ndarray:
    """Return the model's field times its drift, for each patch of a pair."""
    count, columns = pair.later.patches.shape[1], pair.later.columns
    drift = np.interp(pair.position, np.linspace(0, 1, len(model.drift or [1])), model.drift or [1])
    y, x = ((np.arange(size) + 0.5) / size for size in (count // columns, columns))
    return np.maximum(drift * interpolate_field(model.field or ((1.0,),), y, x).ravel(), 1e-6)


def _find_still_patches(scene: np.ndarray, difference: np.ndarray) -> np.ndarray:
    """Mark those of the patches (count, 16, 16) that have contrast, and have stayed in place.

    After a large move, the two frames' detail no longer correlates. After a small one, their
    difference is a multiple of the scene's gradient, as in the method of Lucas and Kanade. No patch
    is marked unless most of those with contrast are still.
    """
    scene, difference = box_sums(scene, 3), box_sums(difference, 3)
    gradients = np.stack(np.gradient(scene, axis=(1, 2)), -1)
    changes = np.stack(np.gradient(difference, axis=(1, 2)), -1)
    # Each frame is the scene, plus or minus the difference / √2.
    common, own = (each.var((1, 2)) for each in (gradients, changes / np.sqrt(2)))
    by_direction, contrast = (common - own) / (common + own), (common + own).sum(-1)
    coherence = (common - own).sum(-1) / contrast

    design, target = gradients.reshape(len(scene), -1, 2), difference.reshape(len(scene), -1, 1)
    transposed = design.swapaxes(1, 2)
    normal, moments = transposed @ design, transposed @ target
    normal += (1e-6 * np.trace(normal, axis1=1, axis2=2) + 1e-300)[:, None, None] * np.eye(2)
    explained = (np.linalg.solve(normal, moments) * moments).sum((1, 2))
    shift_energy = explained / np.square(target).sum((1, 2))

    is_witness = contrast >= quantile(contrast, 1 - WITNESS_FRACTION)
    # An edge that slides along itself stays coherent across its own direction only.
    weaker, stronger = np.sort(median(by_direction[is_witness]))
    is_coherent = quantile(coherence[is_witness], 0.25) > 0 and weaker > BALANCE * stronger
    is_unshifted = quantile(shift_energy[is_witness], 0.75) < MOST_SHIFT_ENERGY
    is_as_still = coherence > quantile(coherence[is_witness], 0.75) / 2
    return is_witness & is_as_still & is_coherent & is_unshifted


def _cell_means(patches: np.ndarray) -> np.ndarray:
    """Return the means (channels, patches, 4, 4) of the cells of each patch."""
    return patches.reshape(*patches.shape[:2], -1, CELL, SIDE // CELL, CELL).mean((3, 5))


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
    """Return the measured power over the model's, as (components, bands), where it is higher."""
    coefficients = spectra.patch_dct(noise.astype(np.float32))
    if model.opponent:
        coefficients = spectra.mix_channels(OPPONENT, coefficients)
    expected = model.psd().coefficient_variances(dct_matrix(SIDE)).reshape(model.channels, -1)
    powers = [np.square(coefficients).mean(1), np.maximum(expected, 1e-30)]
    measured, modelled = (spectra.group_means(each, spectra.BAND_MEMBERS) for each in powers)
    return np.clip(measured / modelled, 1, LARGEST_RAISE)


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
