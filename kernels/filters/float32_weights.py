"""The evaluation of a patch distance's weight in float32. `short_means` does that in 16 bits.

As functions of the distance v, the χ² density and the classic exponential both have the form

    w = 2 ** (a log2 v + b v + c)

`exact_weight` evaluates this in 26 vector operations. The 16th root of w is so flat that one short
polynomial usually fits it, and `polynomial_weight` then needs only 14. The coefficients of both
forms come from `pnlm.methods.weights.float_table`.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from ..runtime.arguments import Pointer
from ..simd.vectors import (
    Lanes,
    as_floats,
    as_ints,
    at,
    below,
    bits,
    fma,
    from_bits,
    inlined,
    maximum,
    to_float,
    where,
)
from .weight_rows import WEIGHT_ROW

ROW_BYTES = WEIGHT_ROW.itemsize


def _fit_polynomial(function: Any, degree: int, domain: tuple[float, float]) -> list[np.float32]:
    """Return the coefficients, lowest first, of a polynomial that approximates `function`."""
    fit = Chebyshev.interpolate(function, degree, domain).convert(kind=Polynomial)
    return [np.float32(coefficient) for coefficient in fit.coef]


# The bits of a float, read as an integer, are a piecewise linear log2. This polynomial in the
# mantissa corrects it to within 2e-5.
_L0, _L1, _L2, _L3, _L4, _L5 = _fit_polynomial(lambda m: np.log2(m) - (m - 1), 5, (1, 2))
# This polynomial gives 2**x with a relative error of 1e-4.
_E0, _E1, _E2, _E3 = _fit_polynomial(np.exp2, 3, (-0.5, 0.5))
# Adding this constant leaves the nearest integer in a float's low bits.
_ROUND = np.float32(1.5 * 2**23)
_MANTISSA_STEP = np.float32(2.0**-23)
# These are the bits of a float32's mantissa, and those of 1.0.
_MANTISSA, _ONE = 0x007FFFFF, 0x3F800000


class WeightRow(NamedTuple):
    """One search offset's row of the weight table (`weight_rows.WEIGHT_ROW`), held in registers.

    Distances are integers that count quanta. The weight is 0 outside the `length` quanta from
    `start` on, which is how a patch is rejected. A kernel's distance includes a constant bias, and
    so does `biased_start`, so u = distance − `biased_start` (wrapping around) is the position in
    that range. Below `clamp`, u is raised to `clamp`.

    The weight is then polynomial(u) ** 16, with seven coefficients from the lowest on. If
    `is_exact`, it is 2 ** (a log2(v / origin) + b v + c), where v = u + `start`. `origin` is a
    power of two near the middle of the range, and is stored as the bits of a float32.
    """

    polynomial: Any
    a: float
    b: float
    c: float
    biased_start: int
    length: int
    clamp: int
    is_exact: int
    origin: int
    start: int


@inlined
def read_weight_row(table: Pointer, index: int) -> WeightRow:
    """Load row `index` of the weight table."""
    row = at(table, index * ROW_BYTES)
    f, i = as_floats(row), as_ints(row)
    polynomial = f[0], f[1], f[2], f[3], f[4], f[5], f[6]
    return WeightRow(polynomial, f[7], f[8], f[9], i[10], i[11], i[12], i[13], i[14], i[15])


@inlined
def polynomial_weight(distance: Lanes, weight_row: WeightRow) -> Lanes:
    """Return the weights of a pack of integer distances, as the 16th power of a polynomial."""
    u, p = distance - weight_row.biased_start, weight_row.polynomial
    v = to_float(maximum(u, weight_row.clamp))
    w = fma(fma(fma(fma(fma(fma(v, p[6], p[5]), v, p[4]), v, p[3]), v, p[2]), v, p[1]), v, p[0])
    # Four squarings turn the 16th root into the weight.
    w *= w
    w *= w
    w *= w
    return where(below(u, weight_row.length), w * w, 0.0)


@inlined
def exact_weight(distance: Lanes, weight_row: WeightRow) -> Lanes:
    """Return the weights of a pack of integer distances, by a fast logarithm and exponential."""
    u, a = distance - weight_row.biased_start, weight_row.a
    v = to_float(maximum(u, weight_row.clamp) + weight_row.start)
    # z = a (log2 v − log2 origin) + b v + c is the weight's logarithm to base 2.
    mantissa = from_bits(bits(v) & _MANTISSA | _ONE)
    z = fma(fma(mantissa, a * _L5, a * _L4), mantissa, a * _L3)
    z = fma(fma(z, mantissa, a * _L2), mantissa, a * _L1)
    linear = fma(v, weight_row.b, weight_row.c + a * _L0)
    z = fma(z, mantissa, fma(to_float(bits(v) - weight_row.origin), a * _MANTISSA_STEP, linear))
    # 2**z is a polynomial in z's fractional part, with its integer part added to the exponent.
    rounded = z + _ROUND
    fraction = z - (rounded - _ROUND)
    power = fma(fma(fma(fraction, _E3, _E2), fraction, _E1), fraction, _E0)
    return where(below(u, weight_row.length), from_bits(bits(power) + (bits(rounded) << 23)), 0.0)
