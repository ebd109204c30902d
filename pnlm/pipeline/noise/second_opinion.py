"""A second opinion on an estimated model: does what it would remove look like its noise?

The network is accurate on what it was trained on, and can be wrong with full confidence elsewhere.
This check needs no training. Noise is nearly symmetric, apart from a skewness that its kind
predicts. If the residual is made of peaks instead, such as faint stars, the model has taken signal
for noise. It is then lowered, since leaving some noise is better than erasing signal.

Every model is screened by hard thresholding in the DCT, which takes a millisecond. Only a model
that fails this is tried with the denoiser itself.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...noise.estimation.noise_map import field_at_patches
from ...noise.estimation.quantiles import median
from ...noise.estimation.sample import SIDE, PatchSample, evenly_spaced, patch_means
from ...noise.estimation.spectra import patch_dct
from ...noise.model import EXPONENTS, OPPONENT, NoiseModel, as_rgb, white
from ...noise.psd import dct_matrix
from ...options import Options
from ..plan.group_plan import Plan

SCREENED_PATCHES, FEWEST_PATCHES = 128, 12
MOST_CLIPPED = 0.02  # Clipping skews the noise, so patches with more of it than this are left out.
THRESHOLD = 3  # In the screening, a DCT coefficient below this many σ counts as removed.
# A tone curve, a magnitude or a codec can skew noise by up to this much.
SKEWNESS_TOLERANCE = 0.9
# Skewed noise has heavy tails too. The excess kurtosis is the squared skewness times 1 for photon
# counts, and times 1.5 for speckle. Detail that is too faint to keep can add the tolerance.
KURTOSIS_PER_SKEWNESS, KURTOSIS_TOLERANCE = 1.5, 3.0

PROBE_BLOCKS = 4  # This many blocks of 32 × 32 per side are denoised.
CONFIRMING_SKEWNESS = 1.5  # The residual must exceed the predicted skewness by this much.
STEP, MOST_STEPS = 0.6, 8  # Each step multiplies σ by this factor.
LEAST_REMOVED = 0.5  # A lower σ is believed only if at least this fraction of it is removed.
LEAST_TYPICAL_FIELD = 0.5
LEAST_LOCAL_SIGMA = 0.1  # This fraction of the typical σ keeps black areas from dominating.


class Residual(NamedTuple):
    """Describes what a plan removes from a part of the sample, in units of the local σ."""

    rms: float
    skewness: float


def lower_if_implausible(model: NoiseModel, sample: PatchSample) -> NoiseModel:
    """Return the model if it is plausible. Otherwise return weaker white noise, or no noise."""
    if not model.sigma or (patches := _usable_patches(_where_typical(sample, model))) is None:
        return model
    means = patch_means(patches).astype(float)
    if not (stds := _local_stds(model, means)).any():
        return model
    predicted = _predicted_skewness(model, means, stds)
    if _passes_screening(model, patches, stds, predicted):
        return model
    skewness = measure_residual(Plan(sample, model, Options()), sample).skewness
    if -CONFIRMING_SKEWNESS <= skewness <= predicted + CONFIRMING_SKEWNESS:
        return model

    # The model's spectrum and its variance function describe the signal too, so they are dropped.
    typical = float(median(stds[stds > 0]))
    for step in range(1, MOST_STEPS + 1):
        sigma = typical * STEP**step
        lowered = as_rgb(white(sigma, 1)) if sample.is_grey() else white(sigma, sample.channels)
        lowered = replace(lowered, field=model.field, drift=model.drift)
        residual = measure_residual(Plan(sample, lowered, Options()), sample)
        if abs(residual.skewness) <= SKEWNESS_TOLERANCE and residual.rms >= LEAST_REMOVED:
            return lowered
    return white(0.0, sample.channels)


def measure_residual(plan: Plan, sample: PatchSample) -> Residual:
    """Denoise a few blocks of the sample. If they hold nothing, the residual counts as noise."""
    noisy = _where_typical(sample, plan.model).as_image(PROBE_BLOCKS)
    if plan.model.field:  # The blocks lie side by side, where the field does not fit them.
        plan = Plan(sample, replace(plan.model, field=()), plan.options, plan.is_mosaic)
    denoised = plan.denoise_probe(noisy)
    with np.errstate(all="ignore"):
        variance = np.diagonal(plan.model.variance(denoised), axis1=-2, axis2=-1)
        typical = median(np.nan_to_num(variance).ravel())
        removed = (noisy - denoised) / np.sqrt(np.maximum(variance, LEAST_LOCAL_SIGMA**2 * typical))
    removed = removed[np.isfinite(removed) & has_data(noisy)]
    if not removed.size:
        return Residual(1.0, 0.0)
    rms = float(np.sqrt(np.mean(removed**2)))
    return Residual(rms, float(np.mean((removed / rms) ** 3)) if rms else 0.0)


def _where_typical(sample: PatchSample, model: NoiseModel) -> PatchSample:
    """Mask the patches in which the model's field makes the noise much weaker than its σ."""
    if not model.field:
        return sample
    is_typical = field_at_patches(model, sample)[:, None, None] >= LEAST_TYPICAL_FIELD
    return replace(sample, patches=np.where(is_typical, sample.patches, np.float32("nan")))


def has_data(pixels: np.ndarray) -> np.ndarray:
    """Mark the samples (y, x, channels) that are neither masked nor in a bar of one value."""
    return np.isfinite(pixels) & (pixels != np.roll(pixels, 1, axis=1))


def consists_of_peaks(sample: PatchSample, model: NoiseModel) -> bool:
    """Return whether the typical patch is far more skewed than the noise, as among dense stars."""
    if (patches := _usable_patches(sample)) is None:
        return False
    means = patch_means(patches).astype(float)
    if not (stds := _local_stds(model, means)).any():
        return False
    centred = patches - means[..., None, None]
    centred /= np.maximum(centred.std((2, 3), keepdims=True), 1e-30)
    skewness = median((centred**3).mean((2, 3)).ravel())
    return bool(skewness > _predicted_skewness(model, means, stds) + SKEWNESS_TOLERANCE)


def _usable_patches(sample: PatchSample) -> np.ndarray | None:
    """Return some patches that vary and are neither masked nor clipped, or None if too few are."""
    if sample.patches.shape[2:] != (SIDE, SIDE):
        return None
    lows, highs = sample.extremes
    indices = np.array(evenly_spaced(sample.patches.shape[1], 2 * SCREENED_PATCHES))
    indices = indices[(sample.is_complete & (lows != highs).any(0)).take(indices)]
    if sample.limits:
        black, white_level = sample.limits
        may_clip = ((lows <= black) | (highs >= white_level))[:, indices].any(0)
        suspects = sample.patches.take(indices[may_clip], axis=1)
        is_clipped = (suspects == black) | (suspects == white_level)
        counts = np.zeros(len(indices))
        counts[may_clip] = is_clipped.sum(0, np.uint16).sum((1, 2), np.uint32)
        indices = indices[counts / (sample.channels * SIDE**2) <= MOST_CLIPPED]
    if len(indices) < FEWEST_PATCHES:
        return None
    return sample.patches.take(indices[evenly_spaced(len(indices), SCREENED_PATCHES)], axis=1)


def _local_stds(model: NoiseModel, means: np.ndarray) -> np.ndarray:
    """Return the model's σ at the patches' `means`. Both are (channels, count)."""
    variances = np.diagonal(model.variance(means.T), axis1=-2, axis2=-1).T
    return np.sqrt(np.maximum(variances, 1e-6 * variances.max(1, keepdims=True)))


def _predicted_skewness(model: NoiseModel, means: np.ndarray, stds: np.ndarray) -> float:
    """Noise with the variance v(x) at brightness x has a skewness of up to (dv/dx) / σ."""
    if exponent := EXPONENTS.get(model.kind):
        gains = model.variance_parameters()[0][:, None]
        slopes = exponent * gains * abs(means) ** (exponent - 1)
        return float(median(slopes[stds > 0] / stds[stds > 0]))
    # Photon noise can be given a tabulated variance too, if no straight line fits it well.
    slopes = (_local_stds(model, means + stds) ** 2 - stds**2)[stds > 0]
    return max(float(median(slopes / stds[stds > 0] ** 2)), 0.0)


def _passes_screening(
    model: NoiseModel, patches: np.ndarray, stds: np.ndarray, predicted_skewness: float
) -> bool:
    """Threshold (channels, count, 16, 16) patches, and test the moments of what that removes.

    For a colour image only luma is tested, and otherwise every channel that has noise.
    """
    noise = model.psd().coefficient_variances(dct_matrix(SIDE))
    has_noise = np.flatnonzero(stds.any(1))
    normalised = patches[has_noise]
    normalised -= patch_means(normalised)[..., None, None]
    normalised /= stds[has_noise, :, None, None].astype(patches.dtype)
    normalised = normalised.astype(np.float32, copy=False)
    if model.opponent:  # Luma gives every channel the same weight.
        normalised = normalised.sum(0, keepdims=True) * np.float32(OPPONENT[0, 0])
    noise = noise[:1, None] if model.opponent else noise[has_noise, None]

    dct = dct_matrix(SIDE).astype(np.float32)
    coefficients = patch_dct(normalised).reshape(normalised.shape)
    coefficients[..., 0, 0] = 0  # At a high level, float32 leaves a part of the mean.
    coefficients *= abs(coefficients) < (THRESHOLD * np.sqrt(noise)).astype(np.float32)
    removed = (dct.T @ coefficients @ dct).reshape(-1, SIDE, SIDE)
    # The patches have a mean of 0, and so has what is removed from them.
    removed /= np.maximum(np.sqrt(patch_means(removed * removed)), 1e-30)[:, None, None]
    squares = removed * removed
    skewness = float(median(patch_means(squares * removed)))
    excess_kurtosis = float(median(patch_means(squares * squares))) - 3
    if abs(skewness) <= SKEWNESS_TOLERANCE:
        return True
    has_its_tails = excess_kurtosis <= KURTOSIS_PER_SKEWNESS * skewness**2 + KURTOSIS_TOLERANCE
    return 0 < skewness <= predicted_skewness + SKEWNESS_TOLERANCE and has_its_tails
