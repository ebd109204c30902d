"""The paper's probabilistic weight, which is the χ² density at the observed patch distance.

If two patches differ only by white noise and do not overlap, their distance D follows χ²(n).
Overlap and correlated noise make its terms dependent. D is then approximated by γ χ²(η) with the
same mean and variance, so each search offset has its own γ and η.
"""

import math

import numpy as np

from ...statistics import chi2_critical_values, distance_moments, log_gamma
from ..window import Window
from .form import WeightParameters, Weights


def chi2_weights(window: Window, parameters: WeightParameters) -> Weights:
    """Return the weight for each of the window's forward offsets."""
    covariances = parameters.covariances
    moments = distance_moments(window.forward_offsets(), window.patch, window.depth, covariances)
    terms = window.terms * len(covariances)
    return probabilistic(*moments, terms, parameters.rho, parameters.alpha)


def probabilistic(
    mean: np.ndarray, variance: np.ndarray, terms: int, rho: float, alpha: float
) -> Weights:
    """Return the paper's weight, which is the χ²(η) density at D / (ρ² γ).

    `mean` and `variance` (offsets,) are the moments of D under pure noise, from
    `statistics.distance_moments`. They give γ = variance / (2 mean) and η = mean / γ. A larger
    `rho` smooths more. A distance outside the central interval of probability `alpha` is rejected.

    In the paper, a pixel's own weight is the χ²(n) density at n, where n = `terms` is the number of
    samples in a patch. All weights are divided by that, so the pixel's own becomes 1.
    """
    gamma = variance / (2 * mean)
    half_eta = mean / gamma / 2
    scale = rho**2 * gamma
    # The χ²(η) density is x ** (η/2 − 1) exp(−x/2) / (2 ** (η/2) Γ(η/2)). With x = D / scale, its
    # logarithm is a log D − b D + c.
    log_centre = (terms / 2 - 1) * math.log(terms) - terms / 2 * math.log(2 * math.e)
    log_centre -= math.lgamma(terms / 2)
    c = (1 - half_eta) * np.log(scale) - half_eta * math.log(2) - log_gamma(half_eta) - log_centre
    low, high = chi2_critical_values(2 * half_eta, alpha)
    return Weights(
        a=half_eta - 1,
        b=0.5 / scale,
        c=c,
        clamp=np.zeros(len(c)),
        low=low * scale,
        high=high * scale,
        centre=1.0,
    )
