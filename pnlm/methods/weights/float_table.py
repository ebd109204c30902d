"""The weight table for the kernels that work in float32, over their integer distances."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pnlm_kernels.filters.weight_rows import WEIGHT_ROW

from .form import Weights

_FIT_POINTS = np.linspace(0, 1, 48)  # A polynomial is fitted at these fractions of its range.
_DEGREES = np.arange(7)
_RIDGE = 1e-13 * np.eye(len(_DEGREES))  # This keeps the fit's normal equations solvable.


@dataclass(frozen=True)
class WeightTable:
    """The weights in the form that kernels evaluate.

    `rows` (offsets,) has the dtype `WEIGHT_ROW`, whose fields the kernels' `WeightRow` explains.
    Kernels round squared differences to multiples of `rounding_bias` / 2**23, and cap them at
    `term_cap`.
    """

    rows: np.ndarray
    rounding_bias: float
    term_cap: float

    @property
    def needs_exact(self) -> bool:
        """Whether some row has no polynomial that fits, so that the slower kernel is needed."""
        return bool(self.rows["exact"].any())


class _Quantised(NamedTuple):
    """Weights as functions of the kernel's integer distance v = 2D / `quantum`.

    Each array is (offsets,). The weight is exp(a log v − b v + c) for the `length` values of v from
    `start` on, and 0 elsewhere. A v below `start` + `clamp` counts as that value.
    """

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    start: np.ndarray
    length: np.ndarray
    clamp: np.ndarray
    quantum: float
    term_cap: float


def tabulate(weights: Weights, terms: int, peak: float = 1.0) -> WeightTable:
    """Convert `weights`, multiplied by `peak`, into the table that the kernels evaluate.

    `terms` is the number of rounded squared differences that the kernel sums as integers for one
    patch. It is 0 for a kernel that rounds only the whole distance.
    """
    distinct, row_of_offset = _distinct(weights)
    quantised = _quantise(distinct, terms)
    rows = np.zeros(len(quantised.a), WEIGHT_ROW)
    rows["start"], rows["length"] = quantised.start, quantised.length
    rows["clamp"] = quantised.clamp

    # The kernel rounds a squared difference by adding it to this float, whose last bit is worth one
    # quantum, and then reads the sum's bits as an integer. Each term of a distance therefore
    # includes the bits of the bias, and the start of the range must include them too.
    rounding_bias = quantised.quantum * 2**23
    total_bias = terms * int(np.float32(rounding_bias).view(np.int32))
    rows["biased_start"] = (quantised.start.astype(np.int64) + total_bias % 2**32).astype(np.int32)

    _fill_exact_form(rows, quantised, peak)
    rows["polynomial"], error = _polynomial_form(quantised, peak)
    rows["exact"] = error > weights.tolerance
    return WeightTable(rows.take(row_of_offset), rounding_bias, quantised.term_cap)


def _distinct(weights: Weights) -> tuple[Weights, np.ndarray]:
    """Return the distinct weight functions, and each offset's index (offsets,) among them.

    Offsets whose patches overlap equally have the same distribution, which is fitted only once.
    They are compared in float32, since transposed offsets differ by rounding errors.
    """
    relative_b = weights.b / weights.b.max(initial=1e-300)
    keys = (weights.a + 1j * relative_b).astype(np.complex64).tolist()
    firsts: dict[complex, int] = {}
    first_of_offset = np.array(list(map(firsts.setdefault, keys, range(len(keys)))), int)
    fields = np.array([weights.a, weights.b, weights.c, weights.clamp, weights.low, weights.high])
    # In the χ² density, a and b decide the other fields. In another weight they need not.
    is_own = ~np.isclose(fields, fields[:, first_of_offset], rtol=1e-4, atol=1e-4).all(0)
    first_of_offset[is_own] = np.flatnonzero(is_own)
    first = np.flatnonzero(first_of_offset == np.arange(len(keys)))
    a, b, c, clamp, low, high = fields.take(first, axis=1)
    distinct = Weights(a, b, c, clamp, low, high, weights.centre, weights.negligible)
    return distinct, first.searchsorted(first_of_offset)


def _quantise(weights: Weights, terms: int) -> _Quantised:
    """Choose the quantum of the kernel's integer distances, and express `weights` in it."""
    # Kernels do not halve the squared differences, so their distance is 2D.
    a, b, c = weights.a, weights.b / 2, weights.c - weights.a * math.log(2)

    # The range of distances excludes those that are rejected, and those of negligible weight.
    low, high = _support(np.maximum(a, 0), b, weights.negligible)
    low = np.where(weights.clamp > 0, 0, np.maximum(low, 2 * weights.low))
    high = np.maximum(np.minimum(high, 2 * weights.high), low)

    # The cap lies beyond every range, so one capped term rejects a patch. A whole patch of capped
    # terms must fit 31 bits, and the polynomial's highest coefficient must not underflow.
    term_cap = max(1.01 * float(high.max(initial=0)), 1e-20)
    quantum = 2.0 ** math.ceil(math.log2(term_cap / min(2**20, 2**31 / (terms + 1))))

    start = np.floor(low / quantum)
    length = np.ceil(high / quantum) - start
    # A clamp of at least one quantum avoids the logarithm of 0.
    clamp = np.maximum(np.floor(2 * weights.clamp / quantum), 1 if a.any() else 0)
    clamp = np.maximum(np.minimum(clamp - start, length - 1), 0)
    return _Quantised(
        a, b * quantum, c + a * math.log(quantum), start, length, clamp, quantum, term_cap
    )


def _fill_exact_form(rows: np.ndarray, weights: _Quantised, peak: float) -> None:
    """Store in `rows` the coefficients of w = 2 ** (a log2(v / origin) + b v + c).

    The origin is a power of two near the middle of the range. It keeps the logarithm small, and so
    precise in float32.
    """
    log_origin = np.rint(np.log2(np.maximum(weights.start + weights.length / 2, 1)))
    rows["origin"] = np.exp2(log_origin).astype(np.float32).view(np.int32)
    rows["a"] = weights.a
    rows["b"] = -weights.b / math.log(2)
    rows["c"] = (weights.c + math.log(peak)) / math.log(2) + weights.a * log_origin


def _polynomial_form(weights: _Quantised, peak: float) -> tuple[np.ndarray, np.ndarray]:
    """Fit w = polynomial(u) ** 16, where u = v − start, at 48 points of each offset's range.

    Return the coefficients (offsets, 7), lowest first, and the errors (offsets,) of the fits.
    """
    a, b, c = weights.a[:, None], weights.b[:, None], weights.c[:, None]
    first = weights.clamp[:, None]
    last = np.maximum(weights.length[:, None], first + 1)
    u = first + (last - first) * _FIT_POINTS
    v = np.maximum(u + weights.start[:, None], 1e-9)
    coefficients, error = _fit_sixteenth_root(u / last, a * np.log(v) - b * v + c)
    coefficients = coefficients * peak ** (1 / 16) / last**_DEGREES
    # Coefficients that would be subnormal in float32 become 0.
    return np.where(abs(coefficients) < 2e-38, 0, coefficients), error


def _support(a: np.ndarray, b: np.ndarray, negligible: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the distances (offsets,) between which D ** a * exp(−b D) is not negligible."""
    a = np.maximum(a, 1e-9)
    # With t = D / mode, the two bounds solve t − 1 − log t = drop.
    root = np.sqrt(-math.log(negligible) / a)
    low, high = np.exp(np.interp([-root, root], *_drop_table())) * (a / b)
    return low, high


@functools.cache
def _drop_table() -> tuple[np.ndarray, np.ndarray]:
    """Return √(t − 1 − log t), negated for t below 1, and log t. One is smooth in the other."""
    log_t = np.arange(-40, 26, 1 / 64)
    return np.sign(log_t) * np.sqrt(np.expm1(log_t) - log_t), log_t


def _fit_sixteenth_root(x: np.ndarray, log_weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit, for each row, the polynomial of degree 6 whose 16th power approximates the weight.

    `x` and `log_weight` are (offsets, points). Return the coefficients (offsets, 7), and the
    largest errors (offsets,) as fractions of the peak weight.
    """
    peak = log_weight.max(1, keepdims=True)
    relative = np.maximum(log_weight - peak, -60)
    powers = np.empty((len(_DEGREES), *x.shape))
    powers[0] = 1
    for degree in range(1, len(powers)):
        np.multiply(powers[degree - 1], x, out=powers[degree])
    # An error in the root matters most where the weight is large, so the fit is weighted.
    weighted = (powers * np.square(np.exp(relative * 0.6) + 1e-4)).swapaxes(0, 1)
    design = powers.transpose(1, 2, 0)
    roots = np.exp(relative / 16)[..., None]
    coefficients = np.linalg.solve(weighted @ design + _RIDGE, weighted @ roots)
    error = abs((design @ coefficients)[..., 0] ** 16 - np.exp(relative)).max(1)
    # Float32 rounding in the kernel grows with the coefficients.
    error += 2e-7 * abs(coefficients).sum((1, 2))
    return coefficients[..., 0] * np.exp(peak / 16), error
