"""A second opinion on an estimated model: would what it removes look like its noise?

The network is accurate on what it was trained on, and can be wrong with full confidence elsewhere.
This check needs no training. It removes from each sampled patch what the model calls noise, by hard
thresholding in the DCT. Noise is nearly Gaussian, apart from a skewness that its kind predicts. If
what was removed is made of isolated peaks instead, such as faint stars, the model has taken signal
for noise, and it is lowered. Leaving some noise is better than erasing signal.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..noise.model import EXPONENTS, OPPONENT, NoiseModel
from ..noise.psd import NoisePSD, dct_matrix
from .quantiles import median, quantile
from .sample import SIDE, PatchSample, evenly_spaced

CHECKED_PATCHES, FEWEST_PATCHES = 128, 12
MOST_CLIPPED = 0.02  # Clipping skews the noise, so patches with more of it than this are left out.
THRESHOLD = 3  # A DCT coefficient below this many standard deviations counts as removed.
# A tone curve, a magnitude or a codec can skew noise by up to this much.
SKEWNESS_TOLERANCE = 0.9
# Skewed noise has heavy tails too. The excess kurtosis is the squared skewness times 1 for photon
# counts, and times 1.5 for speckle. Detail that is too faint to keep can add the tolerance.
KURTOSIS_PER_SKEWNESS, KURTOSIS_TOLERANCE = 1.5, 3.0
STEP, MOST_STEPS = 0.8, 8  # Each step multiplies σ by this factor.
# A lower σ must still account for the quietest patches: this fraction of them may have only up to
# so many times its power. Otherwise the image is detail all over, and no σ can be told.
QUIET_FRACTION, MOST_QUIET_POWER = 0.1, 1.2


class Residual(NamedTuple):
    """Describes what a model would remove. The moments are medians over the patches."""

    skewness: float
    excess_kurtosis: float
    quiet_power: float  # This is the power of the quietest patches, over that of the model.


def lower_if_implausible(model: NoiseModel, sample: PatchSample) -> NoiseModel:
    """Return the model, with its σ lowered until what it removes looks like noise, or else to 0."""
    if not model.sigma or (patches := _usable_patches(sample)) is None:
        return model
    for step in range(MOST_STEPS + 1):
        lowered = replace(model, sigma=model.sigma * STEP**step)
        stds = _local_stds(lowered, patches)
        if not stds.any():
            return model
        residual = _residual(lowered, patches, stds)
        if step and residual.quiet_power > MOST_QUIET_POWER:
            break
        if _looks_like_noise(residual, _predicted_skewness(lowered, patches, stds)):
            return lowered
    return replace(model, sigma=0.0)


def _usable_patches(sample: PatchSample) -> np.ndarray | None:
    """Return some patches that vary and are neither masked nor clipped, or None if too few are."""
    if sample.patches.shape[2:] != (SIDE, SIDE):
        return None
    patches = sample.patches[:, evenly_spaced(sample.patches.shape[1], 2 * CHECKED_PATCHES)]
    usable = np.isfinite(patches).all((0, 2, 3)) & np.ptp(patches, axis=(2, 3)).any(0)
    if sample.limits:
        is_clipped = (patches == sample.limits[0]) | (patches == sample.limits[1])
        usable &= is_clipped.mean((0, 2, 3)) <= MOST_CLIPPED
    if len(indices := np.flatnonzero(usable)) < FEWEST_PATCHES:
        return None
    return patches[:, indices[evenly_spaced(len(indices), CHECKED_PATCHES)]].astype(float)


def _local_stds(model: NoiseModel, patches: np.ndarray) -> np.ndarray:
    """Return the model's σ at the brightness of each patch, as (channels, count)."""
    variances = np.diagonal(model.variance(patches.mean((2, 3)).T), axis1=-2, axis2=-1).T
    return np.sqrt(np.maximum(variances, 1e-6 * variances.max(1, keepdims=True)))


def _predicted_skewness(model: NoiseModel, patches: np.ndarray, stds: np.ndarray) -> float:
    """Noise with the variance a·xᵖ + b at brightness x has a skewness of up to p·a·xᵖ⁻¹ / σ."""
    if not (exponent := EXPONENTS.get(model.kind)):
        return 0.0
    gains = model.variance_parameters()[0][:, None]
    slopes = exponent * gains * abs(patches.mean((2, 3))) ** (exponent - 1)
    return float(median(slopes[stds > 0] / stds[stds > 0]))


def _looks_like_noise(residual: Residual, predicted_skewness: float) -> bool:
    if not -SKEWNESS_TOLERANCE <= residual.skewness <= predicted_skewness + SKEWNESS_TOLERANCE:
        return False
    explained = KURTOSIS_PER_SKEWNESS * residual.skewness**2
    return residual.excess_kurtosis <= explained + KURTOSIS_TOLERANCE


def _residual(model: NoiseModel, patches: np.ndarray, stds: np.ndarray) -> Residual:
    """Threshold (channels, count, 16, 16) patches, and describe what that removes.

    For a colour image only luma is tested, and otherwise every channel that has noise.
    """
    dct = dct_matrix(SIDE)
    noise = NoisePSD.from_radial(np.array(model.spectra)).coefficient_variances(dct)
    has_noise = np.flatnonzero(stds.any(1))
    centred = patches - patches.mean((2, 3), keepdims=True)
    normalised = centred[has_noise] / stds[has_noise, :, None, None]
    if model.opponent:
        normalised = np.einsum("c,cnyx->nyx", OPPONENT[0, has_noise], normalised)[None]
    noise = noise[:1, None] if model.opponent else noise[has_noise, None]

    coefficients = dct @ normalised @ dct.T
    relative_powers = coefficients**2 / noise
    removed = (dct.T @ (coefficients * (relative_powers < THRESHOLD**2)) @ dct).reshape(-1, SIDE**2)
    removed /= np.maximum(removed.std(1, keepdims=True), 1e-30)
    squares = removed * removed
    return Residual(
        skewness=float(median((squares * removed).mean(1))),
        excess_kurtosis=float(median((squares * squares).mean(1))) - 3,
        quiet_power=float(quantile(relative_powers.mean((2, 3)).ravel(), QUIET_FRACTION)),
    )
