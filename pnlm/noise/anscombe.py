"""The transform that makes Poisson-Gaussian noise uniform, and its unbiased inverse."""

import numpy as np


def anscombe(x: np.ndarray, gain: np.ndarray, intercept: np.ndarray) -> np.ndarray:
    """The generalised Anscombe transform: variance gain·x + intercept becomes about 1.

    It is written as (2 / gain) (√(gain·x + c) − √c₀) without the subtraction, so that it also holds
    as the gain goes to 0.
    """
    c = intercept + 3 / 8 * gain**2
    origin = np.maximum(c, 3 / 8 * gain**2)
    darkest = np.where(gain > 0, -c / np.where(gain > 0, gain, 1), -np.inf)
    x = np.maximum(x, darkest)
    root = np.sqrt(np.maximum(gain * x + c, 0))
    return 2 * (x - _black(gain, intercept)) / (root + np.sqrt(origin))


def _black(gain: np.ndarray, intercept: np.ndarray) -> np.ndarray:
    """The brightness at which the variance reaches 0, if that is positive; else 0."""
    return np.maximum(-intercept, 0) / np.where(gain > 0, gain, 1)


def inverse_anscombe(t: np.ndarray, gain: np.ndarray, intercept: np.ndarray) -> np.ndarray:
    """The mean x whose noisy samples have the mean transform t.

    The algebraic inverse is too dark by up to a quarter of a photon. The correction is Mäkitalo and
    Foi's closed-form approximation (2013) to the exact unbiased inverse.
    """
    root = np.sqrt(np.maximum(intercept, 0) + 3 / 8 * gain**2)
    algebraic = _black(gain, intercept) + t * (root + gain * t / 4)
    r = gain / np.maximum(gain * t + 2 * root, 1.5**0.5 * gain)  # 1 / the usual transform
    photons = 1 / 4 + r * (1.5**0.5 / 4 + r * (-11 / 8 + r * (5 / 8 * 1.5**0.5)))
    return algebraic + gain * photons
