"""The two weight functions, probabilistic and classic, and their tables for the kernels."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pnlm_kernels.jobs import LAW

from ..statistics import chi2_critical_values, log_gamma


@dataclass(frozen=True)
class Weights:
    """For each offset, w(D) = exp(c + a log E − b E) with E = max(D, hold), inside [low, high].

    Here D = Σ (y₁ − y₂)² / 2, in units of the noise deviation. `centre` is a pixel's own weight.
    """

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    hold: np.ndarray
    low: np.ndarray
    high: np.ndarray
    centre: float
    negligible: float = 2.0**-24  # of the peak: what would vanish in a float32 sum
    tolerance: float = 3e-4  # of the peak, for the kernel's polynomial


_PER_OFFSET = "a", "b", "c", "hold", "low", "high"


def probabilistic(
    mean: np.ndarray, variance: np.ndarray, terms: int, rho: float, alpha: float
) -> Weights:
    """The paper's weight: the χ²(η) density at D / ρ²γ, over the centre weight χ²(n) at n."""
    gamma = variance / (2 * mean)
    half, scale = mean / gamma / 2, rho**2 * gamma
    centre = (terms / 2 - 1) * math.log(terms) - terms / 2 * math.log(2 * math.e)
    centre -= math.lgamma(terms / 2)
    c = (1 - half) * np.log(scale) - half * math.log(2) - log_gamma(half) - centre
    low, high = chi2_critical_values(2 * half, alpha)
    return Weights(half - 1, 0.5 / scale, c, np.zeros_like(c), low * scale, high * scale, 1.0)


def clamp_below_mode(weights: Weights, sharpness: float = 1.0, centre: float = 1.0) -> Weights:
    """`weights` held at a peak of 1 below their mode, and raised to the power `sharpness`.

    The density also rejects patches that are too similar, so an overstated σ would leave the image
    noisier. Held, it can only get smoother.
    """
    a = np.maximum(weights.a, 0)
    mode = a / weights.b
    c = a - a * np.log(np.maximum(mode, 1e-300))
    with np.errstate(invalid="ignore"):
        high = mode + np.maximum(weights.high - mode, 0) / math.sqrt(sharpness)
    a, b, c = a * sharpness, weights.b * sharpness, c * sharpness
    # A tuned weight needs less precision than the paper's, which lets the polynomial fit it.
    result = Weights(a, b, c, mode, 0 * a, high, centre)
    return result if sharpness == 1 else replace(result, negligible=2.0**-15, tolerance=0.01)


def classic(count: int, h: float) -> Weights:
    """Buades's weight, exp(−Σ (y₁ − y₂)² / h), with h in units of σ²."""
    zeros = np.zeros(count)
    return Weights(zeros, zeros + 2 / h, zeros, zeros, zeros, zeros + np.inf, 1.0)


@dataclass(frozen=True)
class Table:
    """`laws` has a row per offset (see `jobs.LAW`); `unit` and `cap` set the distance's quanta."""

    laws: np.ndarray
    unit: float
    cap: float

    @property
    def needs_exact(self) -> bool:
        return bool(self.laws["exact"].any())


def tabulate(weights: Weights, terms: int, peak: float = 1.0) -> Table:
    """The table for a kernel that sums `terms` quantised squares, each biased by `unit`'s bits."""
    # Offsets with the same overlap have the same law, so each is fitted once.
    _, first, inverse = np.unique(
        weights.a + 1j * weights.b, return_index=True, return_inverse=True
    )
    weights = replace(weights, **{name: getattr(weights, name)[first] for name in _PER_OFFSET})
    # Kernels do not halve the squares, so their distance is 2D.
    a, b, c = weights.a, weights.b / 2, weights.c - weights.a * math.log(2)
    low, high = _support(np.maximum(a, 0), b, weights.negligible)
    low = np.where(weights.hold > 0, 0, np.maximum(low, 2 * weights.low))
    high = np.maximum(np.minimum(high, 2 * weights.high), low)
    # One capped term rejects a patch. A patch of them must fit 31 bits, and the polynomial's
    # highest coefficient must not underflow.
    cap = max(1.01 * float(high.max(initial=0)), 1e-20)
    quantum = 2.0 ** math.ceil(math.log2(cap / min(2**20, 2**31 / (terms + 1))))
    unit = quantum * 2**23
    start = np.floor(low / quantum)
    span = np.ceil(high / quantum) - start
    hold = np.maximum(np.floor(2 * weights.hold / quantum), 1 if a.any() else 0)
    hold = np.clip(hold - start, 0, np.maximum(span - 1, 0))
    b, c = b * quantum, c + a * math.log(quantum)

    laws = np.zeros(len(a), LAW)
    bias = terms * int(np.float32(unit).view(np.int32))
    laws["low"] = (start.astype(np.int64) + bias % 2**32).astype(np.int32)
    laws["start"], laws["span"], laws["hold"] = start, span, hold
    origin = np.round(np.log2(np.maximum(start + span / 2, 1)))
    laws["origin"] = np.exp2(origin).astype(np.float32).view(np.int32)
    laws["a"], laws["b"] = a, -b / math.log(2)
    laws["c"] = (c + math.log(peak)) / math.log(2) + a * origin

    top = np.maximum(span, hold + 1)[:, None]
    u = hold[:, None] + (top - hold[:, None]) * np.linspace(0, 1, 48)
    v = np.maximum(u + start[:, None], 1e-9)
    log_weight = a[:, None] * np.log(v) - b[:, None] * v + c[:, None]
    coefficients, error = _fit_root(u / top, log_weight)
    coefficients = coefficients * peak ** (1 / 16) / top ** np.arange(7)
    laws["polynomial"] = np.where(abs(coefficients) < 2e-38, 0, coefficients)
    laws["exact"] = error > weights.tolerance
    return Table(laws[inverse], unit, cap)


def _support(a: np.ndarray, b: np.ndarray, negligible: float) -> tuple[np.ndarray, np.ndarray]:
    """The distances between which D ** a * exp(−b D) is not negligible."""
    a = np.maximum(a, 1e-9)
    drop = -math.log(negligible) / a  # solve t − 1 − log t = drop, with t = D / mode
    log_low, high = -1 - drop, 2 + 2 * drop
    for _ in range(12):
        log_low -= (np.exp(log_low) - 1 - log_low - drop) / (np.exp(log_low) - 1)
        high -= (high - 1 - np.log(high) - drop) / (1 - 1 / high)
    return np.exp(log_low) * a / b, high * a / b


def _fit_root(x: np.ndarray, log_weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Per row, the sextic whose 16th power best fits the weight, and its error over the peak."""
    peak = log_weight.max(1, keepdims=True)
    relative = np.maximum(log_weight - peak, -60)
    powers = np.ones((*x.shape, 7))
    for degree in range(1, 7):
        powers[..., degree] = powers[..., degree - 1] * x
    # An error in the root matters where the weight is large.
    scaled = powers * (np.exp(relative * 0.6) + 1e-4)[..., None]
    transposed = np.swapaxes(scaled * scaled[..., :1], 1, 2)
    normal = transposed @ powers + 1e-13 * np.eye(7)
    coefficients = np.linalg.solve(normal, transposed @ np.exp(relative / 16)[..., None])
    error = abs((powers @ coefficients)[..., 0] ** 16 - np.exp(relative)).max(1)
    # Float32 rounding in the kernel grows with the coefficients.
    error += 2e-7 * abs(coefficients).sum((1, 2))
    return coefficients[..., 0] * np.exp(peak / 16), error
