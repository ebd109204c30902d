"""The distribution of the distance between two noisy patches whose clean content is equal.

The distance D = Σ (y₁ − y₂)² / 2σ² is close to γ times a χ² variable with η degrees of freedom,
where γ and η match its mean and variance. SciPy is not used, because importing it takes longer than
denoising a photo.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

# The logarithm of a critical value is so smooth in log η that this many Chebyshev polynomials give
# it to about nine digits.
_DEGREES = np.arange(14)


def log_gamma(values: np.ndarray) -> np.ndarray:
    """Return log Γ of a 1-D array."""
    return np.fromiter(map(math.lgamma, values.tolist()), float, len(values))


@dataclass(frozen=True)
class PatchDistribution:
    """The distribution γ χ²(η) of the patch distance D at one offset.

    Get one from `pnlm.patch_distribution`.

    Attributes
    ----------
    mean, variance : float
        The exact mean and variance of D.
    gamma, eta : float
        The scale and the degrees of freedom of the χ² distribution with that mean and variance.

    Examples
    --------
    Patches that do not overlap have a plain χ² distribution, with one degree for each pixel.

    >>> import pnlm
    >>> distribution = pnlm.patch_distribution((0, 7), patch_size=7)
    >>> distribution.gamma, distribution.eta
    (1.0, 49.0)
    """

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

    def pdf(self, D: ArrayLike) -> NDArray[np.float64]:
        """Return the probability density of the distance. The paper's weight is this times γ.

        Parameters
        ----------
        D : array_like of any shape
            Patch distances, Σ (y₁ − y₂)² / 2σ².

        Returns
        -------
        density : ndarray of float64
            The density at each distance, in the shape of `D`. It is a scalar if `D` is one.

        Examples
        --------
        The density peaks near the number of pixels in a patch, and not at 0.

        >>> import pnlm
        >>> pnlm.patch_distribution((0, 7)).pdf([0, 47, 100]).round(3).tolist()
        [0.0, 0.041, 0.0]
        """
        x, half = np.asarray(D, float) / self.gamma, self.eta / 2
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            power = (half - 1) * np.log(x) if half != 1 else 0
            density = np.exp(power - x / 2 - half * math.log(2) - math.lgamma(half))
        return np.where((x < 0) | np.isposinf(x), 0, density / self.gamma)[()]

    def critical_values(self, alpha: float) -> tuple[float, float]:
        """Return the central interval in which the distance lies with probability `alpha`.

        Parameters
        ----------
        alpha : float
            The probability, above 0 and at most 1. Each tail holds (1 − alpha) / 2.

        Returns
        -------
        low, high : float
            The ends of the interval. They are 0 and infinity if `alpha` is 1.

        Raises
        ------
        ValueError
            If `alpha` is out of range.

        Examples
        --------
        >>> import pnlm
        >>> low, high = pnlm.patch_distribution((0, 7)).critical_values(0.95)
        >>> round(low, 1), round(high, 1)
        (31.6, 70.2)
        """
        if not 0 < alpha <= 1:
            raise ValueError(f"alpha must be above 0 and at most 1, not {alpha}")
        low, high = _solve_critical_values(np.array([self.eta]), alpha)
        return float(low[0] * self.gamma), float(high[0] * self.gamma)


def patch_distribution(offset: Sequence[int], patch_size: int = 7) -> PatchDistribution:
    """Return the distribution of the distance between two matching patches.

    Two patches match if their clean content is equal. Under white Gaussian noise of standard
    deviation σ, their distance is D = Σ (y₁ − y₂)² / 2σ². With n pixels in a patch, of which the
    two patches share O, the mean of D is n and its variance is 2n + O [1]_.

    Parameters
    ----------
    offset : sequence of int
        The displacement between the patches: (dy, dx), or (dz, dy, dx) for cubic patches.
    patch_size : int, optional
        The side of a patch in pixels. It must be odd.

    Returns
    -------
    distribution : PatchDistribution
        It has `mean`, `variance`, `gamma`, `eta`, `pdf` and `critical_values`.

    Raises
    ------
    ValueError
        If `patch_size` is not odd and positive, or if `offset` is zero or is not two or three
        whole numbers.

    References
    ----------
    .. [1] Y. Wu, B. Tracey, P. Natarajan and J. P. Noonan, "Probabilistic Non-Local Means", 2013.

    Examples
    --------
    Adjacent patches of 3 × 3 share six pixels, so the variance is 2 × 9 + 6.

    >>> import pnlm
    >>> distribution = pnlm.patch_distribution((0, 1), patch_size=3)
    >>> distribution.mean, distribution.variance
    (9.0, 24.0)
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
    """Return E[D] and var[D] under correlated noise, each as (count,).

    `offsets` is (count, 3) and holds (dz, dy, dx). The patches are depth × patch × patch.
    `covariances` (channels, 2r + 1, 2r + 1) is the noise's autocovariance R within a plane, which
    is even along each axis. Planes and channels are independent.

    The difference of two patches at offset δ has the autocovariance C(τ) = 2R(τ) − R(τ + δ) − R(τ −
    δ). So E[D] = n C(0) / 2 and var[D] = Σ pairs(τ) C(τ)² / 2, where pairs(τ) counts the pairs of a
    patch's pixels at lag τ.
    """
    channels, radius = len(covariances), covariances.shape[-1] // 2
    lags = _lag_table(tuple(offsets.ravel().tolist()), patch, depth, radius)
    flat = np.zeros((channels, covariances[0].size + 1))
    flat[:, :-1] = covariances.reshape(channels, -1)
    shifted = flat.take(lags.shifted, axis=1)
    difference = 2 * flat.take(lags.unshifted, axis=1) - shifted - shifted[..., ::-1]
    mean = difference[..., len(lags.pairs) // 2].sum(0) * (depth * patch**2 / 2)
    variance = np.square(difference).sum(0) @ lags.pairs * (depth / 2)
    if lags.shared_planes.any():
        # Where the patches lie in different planes, the planes that they share still correlate.
        across = np.square(flat.take(lags.across_planes, axis=1)).sum(0) @ lags.pairs
        variance += lags.shared_planes * across
    return mean[lags.row_of_offset], variance[lags.row_of_offset]


class _LagTable(NamedTuple):
    """Where `distance_moments` reads a flattened autocovariance R, to which a 0 is appended.

    Offsets that differ only in their signs have the same moments, and share a row. The lags τ are
    those between two pixels of a patch, in raster order.
    """

    row_of_offset: np.ndarray  # This is (count,).
    pairs: np.ndarray  # This is (lags,), and holds pairs(τ).
    unshifted: np.ndarray  # This is (1, lags), and locates R(τ).
    shifted: np.ndarray  # This is (rows, lags), and locates R(τ + δ), which is 0 unless dz is.
    across_planes: np.ndarray  # This is the same, but it ignores dz.
    shared_planes: np.ndarray  # This is (rows,). It is 0 where dz is.


@functools.lru_cache(64)
def _lag_table(offsets: tuple[int, ...], patch: int, depth: int, radius: int) -> _LagTable:
    """Build the table for flattened (count, 3) offsets. It does not depend on the noise."""
    rows: dict[tuple[int, ...], int] = {}
    unsigned = np.abs(offsets).reshape(-1, 3).tolist()
    row_of_offset = np.array([rows.setdefault(tuple(each), len(rows)) for each in unsigned], int)
    dz, dy, dx = np.array(list(rows), int).reshape(-1, 3).T[..., None]
    lag_y, lag_x = np.indices((2 * patch - 1,) * 2).reshape(2, 1, -1) + 1 - patch
    side = 2 * radius + 1

    def locate(y: np.ndarray, x: np.ndarray) -> np.ndarray:
        is_inside = np.maximum(abs(y), abs(x)) <= radius
        return np.where(is_inside, (y + radius) * side + x + radius, side**2)

    shifted = locate(lag_y + dy, lag_x + dx)
    return _LagTable(
        row_of_offset,
        pairs=((patch - abs(lag_y)) * (patch - abs(lag_x))).ravel().astype(float),
        unshifted=locate(lag_y, lag_x),
        shifted=np.where(dz == 0, shifted, side**2),
        across_planes=shifted,
        shared_planes=((dz != 0) * np.maximum(depth - dz, 0)).ravel(),
    )


def chi2_critical_values(eta: np.ndarray, alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the quantiles (1 − alpha) / 2 and (1 + alpha) / 2 of χ²(eta), for a 1-D `eta`.

    Every image has its own values of η, and solving for them takes longer than the rest of a weight
    table. So they are interpolated between the powers of 4 that enclose them.
    """
    if alpha == 1 or not len(eta):  # A search window of one pixel has no offsets.
        return _solve_critical_values(eta, 1)
    powers = np.log2(eta) / 2
    first, last = math.floor(powers.min()), math.floor(powers.max()) + 1
    angles = np.arccos((powers - first) / (last - first) * 2 - 1)
    low, high = np.exp(_critical_series(alpha, first, last) @ np.cos(_DEGREES[:, None] * angles))
    return low, high


@functools.lru_cache(64)
def _critical_series(alpha: float, first: int, last: int) -> np.ndarray:
    """Return the Chebyshev series (2, degrees) of the log critical values as functions of log η.

    It holds for η from 4 ** `first` to 4 ** `last`.
    """
    angles = (_DEGREES + 0.5) * np.pi / len(_DEGREES)
    eta = 4 ** (first + (last - first) * (np.cos(angles) + 1) / 2)
    series = np.log(_solve_critical_values(eta, alpha)) @ np.cos(angles[:, None] * _DEGREES)
    return series * np.where(_DEGREES, 2, 1) / len(_DEGREES)


def _solve_critical_values(eta: np.ndarray, alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """Compute what `chi2_critical_values` interpolates."""
    if alpha == 1:
        return np.zeros_like(eta), np.full_like(eta, np.inf)
    a = eta / 2
    target = np.log([[(1 - alpha) / 2], [(1 + alpha) / 2]])
    terms = a[:, None] + np.arange(1, 80 + int(20 * math.sqrt(a.max())))
    scale = log_gamma(a + 1)
    # Newton's method solves for log x in log P(a, x), where P is the regularised incomplete gamma
    # function. That function of log x is concave, so the method converges from anywhere.
    log_x = np.log(a) * np.ones((2, 1))
    for _ in range(60):
        x = np.exp(log_x)
        series = 1 + np.cumprod(x[..., None] / terms, axis=-1).sum(-1)
        step = (target - (a * log_x - x - scale + np.log(series))) * series / a
        log_x += step
        if abs(step).max() < 1e-9:
            break
    low, high = 2 * np.exp(log_x)
    return low, high
