"""The weight of a patch distance, for every method (see `jobs.LAW`).

The χ² density and the classic exponential are both 2 ** (a log2 D + b D + c). That takes 26 vector
operations. Its 16th root is so flat that one short polynomial usually fits it, which takes 14.
"""

from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from .jobs import LAW
from .vectors import Lanes, bits, floats, fma, from_bits, inlined, ints, to_float

LAW_BYTES = LAW.itemsize


def _polynomial(function: Any, degree: int, domain: tuple[float, float]) -> list[np.float32]:
    fit = Chebyshev.interpolate(function, degree, domain).convert(kind=Polynomial)
    return [np.float32(coefficient) for coefficient in fit.coef]


# The bits of a float, read as an integer, are a piecewise linear log2. This corrects it to 2e-5.
_L0, _L1, _L2, _L3, _L4, _L5 = _polynomial(lambda m: np.log2(m) - (m - 1), 5, (1, 2))
_E0, _E1, _E2, _E3 = _polynomial(np.exp2, 3, (-0.5, 0.5))  # relative error 1e-4
_ROUND = np.float32(1.5 * 2**23)  # adding this leaves the nearest integer in the low bits
_MANTISSA_STEP = np.float32(2.0**-23)


@inlined
def read_law(table: int, index: int) -> Any:
    """(bounds, polynomial, formula, exact), in registers."""
    f, i = floats(table + index * LAW_BYTES), ints(table + index * LAW_BYTES)
    polynomial = f[0], f[1], f[2], f[3], f[4], f[5], f[6]
    return (i[10], i[11], i[12]), polynomial, (f[7], f[8], f[9], i[14], i[15]), i[13]


@inlined
def fitted_weight(u: Lanes, p: Any) -> Lanes:
    v = to_float(u)
    w = fma(fma(fma(fma(fma(fma(v, p[6], p[5]), v, p[4]), v, p[3]), v, p[2]), v, p[1]), v, p[0])
    w *= w
    w *= w
    w *= w
    return w * w


@inlined
def exact_weight(u: Lanes, formula: Any) -> Lanes:
    a, b, c, origin, start = formula
    v = to_float(u + start)
    m = from_bits(bits(v) & 0x007FFFFF | 0x3F800000)
    z = fma(fma(fma(fma(m, a * _L5, a * _L4), m, a * _L3), m, a * _L2), m, a * _L1)
    z = fma(z, m, fma(to_float(bits(v) - origin), a * _MANTISSA_STEP, fma(v, b, c + a * _L0)))
    rounded = z + _ROUND
    f = z - (rounded - _ROUND)
    power = fma(fma(fma(f, _E3, _E2), f, _E1), f, _E0)
    return from_bits(bits(power) + (bits(rounded) << 23))
