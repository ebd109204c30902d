"""Fits the laws of photon, multiplicative and Rician noise to a `NoiseEstimate`."""

import math
from typing import NamedTuple

import numpy as np

from .inference import NoiseEstimate
from .quantiles import median, quantile
from .sample import SIDE, PatchSample

REFITS = 5
OUTLYING = 0.25  # an error in log variance at which a square counts half
LEAST_SIGNAL_SHARE = 0.4  # of a mean square; fully developed speckle has 0.5
COUNTING_TOLERANCE = 0.12  # in log variance
COUNTED_SQUARES = 256
WHOLE = 0.01  # how far from a whole number a count may be
# The mean and the deviation of a complex noise's magnitude, in units of each part's deviation.
RAYLEIGH_MEAN, RAYLEIGH_DEVIATION = math.sqrt(math.pi / 2), math.sqrt(2 - math.pi / 2)
BACKGROUND_TOLERANCE = 0.15
LEAST_BACKGROUND = 0.03  # of the squares


class Law(NamedTuple):
    """variance = gain·xᵖ + intercept"""

    gain: float
    intercept: float
    misfit: float  # the mean error in log variance


def fit(reading: NoiseEstimate, kind: str) -> Law:
    """By least squares on relative errors, robustly."""
    drivers = reading.mean_squares if kind == "speckle" else reading.brightness
    x_unit, y_unit = abs(drivers).max() or 1, reading.variances.max()
    x, y = drivers / x_unit, reading.variances / y_unit

    def errors(gain: float, intercept: float) -> np.ndarray:
        return np.log(np.maximum(gain * x + intercept, y.min() / 4) / y)

    trust = np.ones_like(y)
    for _ in range(REFITS):
        weights = reading.weights * trust * (y.min() / y) ** 2
        x_mean, y_mean = np.average(x, weights=weights), np.average(y, weights=weights)
        spread = weights @ (x - x_mean) ** 2
        gain = max(float(weights @ ((x - x_mean) * (y - y_mean)) / (spread or 1)), 0)
        intercept = float(y_mean - gain * x_mean)
        if kind == "speckle" and intercept < 0:
            gain, intercept = float(weights @ (x * y) / (weights @ x**2)), 0.0
        trust = 1 / (1 + (errors(gain, intercept) / OUTLYING) ** 2)

    misfit = float(reading.weights @ abs(errors(gain, intercept)))
    gain *= y_unit / x_unit
    if kind == "speckle":  # the mean squares included the noise itself
        gain /= max(1 - gain, LEAST_SIGNAL_SHARE)
    return Law(gain, intercept * y_unit, misfit)


def of_bare_counts(sample: PatchSample) -> Law | None:
    """For one channel of photon counts times a gain, whose variance is known: gain × mean.

    Sparse counts look like rounding to the network, so this is tested first.
    """
    squares = sample.patches[0, :: max(sample.patches.shape[1] // COUNTED_SQUARES, 1)]
    squares = squares[np.isfinite(squares).all((1, 2))].astype(float)
    if squares.shape[1:] != (SIDE, SIDE) or not squares.any() or squares.min() != 0:
        return None
    gain = squares[squares > 0].min()
    counts = squares / gain
    if counts.max() < 2 or abs(counts - np.rint(counts)).max() > WHOLE:
        return None
    means = counts.mean((1, 2))
    twists = np.diff(np.diff(counts, axis=1), axis=2)
    variances = np.square(twists).mean((1, 2)) / 4
    # Each third of all the photons, from the darkest squares to the brightest, must agree.
    order = np.argsort(means)
    thirds = np.minimum(3 * np.cumsum(means[order]) // means.sum(), 2).astype(int)
    ratios = np.bincount(thirds, variances[order]) / np.bincount(thirds, means[order])
    return Law(gain, 0.0, 0.0) if (abs(np.log(ratios)) < COUNTING_TOLERANCE).all() else None


def rician_sigma(reading: NoiseEstimate) -> float:
    """From the empty background's mean if there is one, and else from the bright parts' noise."""
    squares = reading.sample.patches.reshape(-1, SIDE**2)
    means, deviations = squares.mean(1, dtype=float), squares.std(1, dtype=float)
    against_rayleigh = np.log(means / deviations * RAYLEIGH_DEVIATION / RAYLEIGH_MEAN)
    is_bright = reading.brightness >= quantile(reading.brightness, 0.7)
    in_the_bright = math.sqrt(median(reading.variances[is_bright]))
    # Texture can have the same ratio by chance, but then it is far above the noise.
    is_empty = (abs(against_rayleigh) < BACKGROUND_TOLERANCE) & (means < 3 * in_the_bright)
    if is_empty.mean() > LEAST_BACKGROUND:
        return float(median(means[is_empty])) / RAYLEIGH_MEAN
    return in_the_bright
