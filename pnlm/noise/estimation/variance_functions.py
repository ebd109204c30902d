"""Fits the variance functions of photon and multiplicative noise, and the σ of Rician noise."""

import math
from typing import NamedTuple

import numpy as np

from .inference import NoiseEstimate
from .quantiles import median, quantile
from .sample import SIDE, PatchSample, detail_power, patch_extremes, patch_means

ITERATIONS = 5
OUTLIER_SCALE = 0.25  # A patch with this error in log variance gets half its weight.
# The signal is at least this fraction of a mean square. Fully developed speckle has 0.5.
MIN_SIGNAL_FRACTION = 0.4
WIDE_RANGE = 300  # This is the ratio of the bright patches to the dark ones, from which it is wide.
# Pure counts may depart from variance = mean by this much in log variance.
COUNTING_TOLERANCE = 0.12
COUNTING_PATCHES = 256
INTEGER_TOLERANCE = 0.01  # A count may be this far from a whole number.
# The magnitude of complex noise has this mean and standard deviation, in units of the standard
# deviation of its real part.
RAYLEIGH_MEAN, RAYLEIGH_STD = math.sqrt(math.pi / 2), math.sqrt(2 - math.pi / 2)
BACKGROUND_TOLERANCE = 0.15
MIN_BACKGROUND_FRACTION = 0.03  # A background must cover this fraction of the patches.


class VarianceFunction(NamedTuple):
    """The function variance = gain·xᵖ + intercept, at brightness x."""

    gain: float
    intercept: float
    error: float  # This is the fit's mean absolute error in log variance.


def fit(estimate: NoiseEstimate, kind: str) -> VarianceFunction:
    """Fit the variance function of the kind "poisson" or "speckle" to the patches' variances.

    The fit minimises relative errors by iteratively reweighted least squares, with Cauchy weights
    against outliers.
    """
    predictor = estimate.brightness
    if kind == "speckle":
        predictor = predictor**2 + estimate.deviations**2
    x_unit, y_unit = abs(predictor).max() or 1, estimate.variances.max()
    x, y = predictor / x_unit, estimate.variances / y_unit

    def errors(gain: float, intercept: float) -> np.ndarray:
        return np.log(np.maximum(gain * x + intercept, y.min() / 4) / y)

    # A patch that mixes several decades of speckle has a variance far below its mean square, and
    # outweighs all others if its error is relative to that variance. If only a few patches do, they
    # hold lamps or scatterers, and the low gain that results keeps those as they are.
    is_wide = kind == "speckle" and quantile(x, 0.9) > WIDE_RANGE**2 * quantile(x, 0.1)
    expected = np.maximum(y, float(median(y / np.maximum(x, 1e-300))) * x * is_wide)
    robust_weights = np.ones_like(y)
    for _ in range(ITERATIONS):
        weights = estimate.weights * robust_weights * (y.min() / expected) ** 2
        x_mean, y_mean = np.average(x, weights=weights), np.average(y, weights=weights)
        x_variance = weights @ (x - x_mean) ** 2
        gain = max(float(weights @ ((x - x_mean) * (y - y_mean)) / (x_variance or 1)), 0)
        intercept = float(y_mean - gain * x_mean)
        if kind == "speckle" and intercept < 0:
            gain, intercept = float(weights @ (x * y) / (weights @ x**2)), 0.0
        robust_weights = 1 / (1 + (errors(gain, intercept) / OUTLIER_SCALE) ** 2)

    error = float(estimate.weights @ abs(errors(gain, intercept)))
    gain *= y_unit / x_unit
    if kind == "speckle":  # The mean squares included the noise itself.
        gain /= max(1 - gain, MIN_SIGNAL_FRACTION)
    return VarianceFunction(gain, intercept * y_unit, error)


def from_pure_counts(sample: PatchSample) -> VarianceFunction | None:
    """Recognise one channel of pure photon counts times a gain, or return None.

    The variance of such data is known exactly: it is the gain times the mean. Sparse counts look
    like rounding to the network, so this test comes first.
    """
    patches = sample.patches[0, :: max(sample.patches.shape[1] // COUNTING_PATCHES, 1)]
    lows, highs = patch_extremes(patches)
    if not (is_complete := np.isfinite(lows) & np.isfinite(highs)).all():
        patches, lows, highs = patches[is_complete], lows[is_complete], highs[is_complete]
    if patches.shape[1:] != (SIDE, SIDE) or not highs.any() or lows.min() != 0:
        return None
    with_zeros = patches[lows == 0]
    smallest = with_zeros[with_zeros > 0].min(initial=np.inf), lows[lows > 0].min(initial=np.inf)
    gain = float(min(smallest))
    # Most images fail this quick test, which the exact one below implies.
    counts = patches / gain
    overall_ratio = detail_power(counts).sum() / 4 / patch_means(counts).sum()
    if not abs(np.log(overall_ratio)) < 2 * COUNTING_TOLERANCE:
        return None
    counts = patches.astype(float) / gain
    if counts.max() < 2 or abs(counts - np.rint(counts)).max() > INTEGER_TOLERANCE:
        return None
    means, variances = patch_means(counts), detail_power(counts) / 4
    # The patches are sorted by brightness, and split into three groups with equally many photons.
    # The variance must equal the mean in each group.
    order = np.argsort(means)
    thirds = np.minimum(3 * np.cumsum(means[order]) // means.sum(), 2).astype(int)
    ratios = np.bincount(thirds, variances[order]) / np.bincount(thirds, means[order])
    return (
        VarianceFunction(gain, 0.0, 0.0)
        if (abs(np.log(ratios)) < COUNTING_TOLERANCE).all()
        else None
    )


def rician_sigma(estimate: NoiseEstimate) -> float:
    """Estimate the σ of Rician noise.

    An empty background has a Rayleigh distribution, whose mean gives σ. Without such a background,
    σ is that of the bright patches, where the noise is nearly Gaussian.
    """
    means, stds = estimate.brightness, estimate.deviations
    rayleigh_error = np.log(means / stds * RAYLEIGH_STD / RAYLEIGH_MEAN)
    is_bright = means >= quantile(means, 0.7)
    bright_sigma = math.sqrt(median(estimate.variances[is_bright]))
    # Texture can have the same ratio by chance, but then it is far above the noise.
    is_background = (abs(rayleigh_error) < BACKGROUND_TOLERANCE) & (means < 3 * bright_sigma)
    if is_background.mean() > MIN_BACKGROUND_FRACTION:
        return float(median(means[is_background])) / RAYLEIGH_MEAN
    return bright_sigma
