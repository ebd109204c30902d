"""The law of the distance between two noisy patches whose clean content is equal.

D = Σ (y₁ − y₂)² / 2σ² is close to γ times a χ² variable with η degrees of freedom, where γ and η
match its mean and variance. SciPy is not used: importing it takes longer than denoising a photo.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

log_gamma = np.vectorize(math.lgamma, otypes=[float])


@dataclass(frozen=True)
class PatchDistribution:
    """The distribution of D at one offset. See `patch_distribution`."""

    mean: float
    variance: float

    @property
    def gamma(self) -> float:
        """The scale γ = var[D] / 2E[D]."""
        return self.variance / (2 * self.mean)

    @property
    def eta(self) -> float:
        """The degrees of freedom η = E[D] / γ."""
        return self.mean / self.gamma

    def pdf(self, D: ArrayLike) -> np.ndarray:
        """The density of D. The paper's weight is this times γ."""
        x, half = np.asarray(D, float) / self.gamma, self.eta / 2
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            power = (half - 1) * np.log(x) if half != 1 else 0
            density = np.exp(power - x / 2 - half * math.log(2) - math.lgamma(half))
        return np.where((x < 0) | np.isposinf(x), 0, density / self.gamma)[()]

    def critical_values(self, alpha: float) -> tuple[float, float]:
        """The two distances that have probability `alpha` between them, and equal tails."""
        if not 0 < alpha <= 1:
            raise ValueError(f"alpha must be above 0 and at most 1, not {alpha}")
        low, high = chi2_critical_values(np.array([self.eta]), alpha)
        return float(low[0] * self.gamma), float(high[0] * self.gamma)


def patch_distribution(offset: Sequence[int], patch_size: int = 7) -> PatchDistribution:
    """The distribution of the distance between two matching patches under white Gaussian noise.

    `offset` is (dy, dx), or (dz, dy, dx) for cubic patches. With n pixels in a patch, of which O
    are shared, the mean is n and the variance 2n + O.

    >>> patch_distribution((0, 1), 3).variance
    24.0
    """
    if patch_size < 1 or patch_size % 2 != 1:
        raise ValueError(f"patch_size must be odd and positive, not {patch_size}")
    if len(offset) not in (2, 3) or any(step != int(step) for step in offset):
        raise ValueError(f"offset must be two or three whole numbers, not {offset}")
    if not any(offset):
        raise ValueError("a patch's distance to itself is always 0; give a non-zero offset")
    n = patch_size ** len(offset)
    shared = math.prod(max(patch_size - abs(step), 0) for step in offset)
    return PatchDistribution(float(n), float(2 * n + shared))


def distance_moments(
    offsets: np.ndarray, patch: int, depth: int, covariances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """E[D] and var[D] at each (dz, dy, dx) of `offsets`, for patches of depth × patch × patch.

    `covariances` (channels, 2r + 1, 2r + 1) is the noise's autocovariance R within a plane; planes
    and channels are independent. The difference of two patches has autocovariance
    C(τ) = 2R(τ) − R(τ + δ) − R(τ − δ), so E[D] = n C(0) / 2 and var[D] = Σ pairs(τ) C(τ)² / 2.
    """
    radius = covariances.shape[-1] // 2
    centre = max(radius, int(np.abs(offsets[:, 1:]).max(initial=0)) + patch)
    rim = (centre - radius,) * 2
    lags = np.arange(1 - patch, patch)
    pairs = np.outer(patch - abs(lags), patch - abs(lags))
    windows = np.lib.stride_tricks.sliding_window_view(
        np.pad(covariances, ((0, 0), rim, rim)), pairs.shape, axis=(1, 2)
    )
    dz, dy, dx = offsets.T
    first = centre + 1 - patch
    own, ahead = windows[:, first, first, None], windows[:, first + dy, first + dx]
    same_plane = (dz == 0)[:, None, None]
    within = 2 * own - same_plane * (ahead + ahead[..., ::-1, ::-1])
    variance = depth * (pairs * within**2).sum((0, 2, 3)) / 2
    variance += (dz != 0) * np.maximum(depth - abs(dz), 0) * (pairs * ahead**2).sum((0, 2, 3))
    return depth * patch**2 * within[..., patch - 1, patch - 1].sum(0) / 2, variance


def chi2_critical_values(eta: np.ndarray, alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """The quantiles (1 − alpha) / 2 and (1 + alpha) / 2 of χ²(eta), for each eta."""
    if alpha == 1:
        return np.zeros_like(eta), np.full_like(eta, np.inf)
    unique, inverse = np.unique(eta, return_inverse=True)
    a = unique / 2
    target = np.log([[(1 - alpha) / 2], [(1 + alpha) / 2]])
    terms = a[:, None] + np.arange(1, 80 + int(20 * math.sqrt(a.max())))
    scale = log_gamma(a + 1)
    # Newton's method on log P(a, x) against log x. That is concave, so it converges from anywhere.
    log_x = np.log(a) * np.ones((2, 1))
    for _ in range(60):
        x = np.exp(log_x)
        series = 1 + np.cumprod(x[..., None] / terms, axis=-1).sum(-1)
        step = (target - (a * log_x - x - scale + np.log(series))) * series / a
        log_x += step
        if abs(step).max() < 1e-9:
            break
    low, high = 2 * np.exp(log_x)
    return low[inverse], high[inverse]
