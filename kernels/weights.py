"""The weight of a patch distance, for every method (see `jobs.LAW`).

The χ² density and the classic exponential are both 2 ** (a log2 D + b D + c). That takes 26 vector
operations. Its 16th root is so flat that one short polynomial usually fits it, which takes 14.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from .arguments import Pointer
from .jobs import LAW
from .vectors import (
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

LAW_BYTES = LAW.itemsize


def _polynomial(function: Any, degree: int, domain: tuple[float, float]) -> list[np.float32]:
    fit = Chebyshev.interpolate(function, degree, domain).convert(kind=Polynomial)
    return [np.float32(coefficient) for coefficient in fit.coef]


# The bits of a float, read as an integer, are a piecewise linear log2. This corrects it to 2e-5.
_L0, _L1, _L2, _L3, _L4, _L5 = _polynomial(lambda m: np.log2(m) - (m - 1), 5, (1, 2))
_E0, _E1, _E2, _E3 = _polynomial(np.exp2, 3, (-0.5, 0.5))  # relative error 1e-4
_ROUND = np.float32(1.5 * 2**23)  # adding this leaves the nearest integer in the low bits
_MANTISSA_STEP = np.float32(2.0**-23)
_MANTISSA, _ONE = 0x007FFFFF, 0x3F800000  # bits of a float32


class Law(NamedTuple):
    """A row of `jobs.LAW`, in registers."""

    polynomial: Any
    a: float
    b: float
    c: float
    low: int
    span: int
    hold: int
    is_exact: int
    origin: int
    start: int


@inlined
def read_law(table: Pointer, index: int) -> Law:
    row = at(table, index * LAW_BYTES)
    f, i = as_floats(row), as_ints(row)
    polynomial = f[0], f[1], f[2], f[3], f[4], f[5], f[6]
    return Law(polynomial, f[7], f[8], f[9], i[10], i[11], i[12], i[13], i[14], i[15])


@inlined
def fitted_weight(distance: Lanes, law: Law) -> Lanes:
    u, p = distance - law.low, law.polynomial
    v = to_float(maximum(u, law.hold))
    w = fma(fma(fma(fma(fma(fma(v, p[6], p[5]), v, p[4]), v, p[3]), v, p[2]), v, p[1]), v, p[0])
    w *= w
    w *= w
    w *= w
    return where(below(u, law.span), w * w, 0.0)


@inlined
def exact_weight(distance: Lanes, law: Law) -> Lanes:
    u, a = distance - law.low, law.a
    v = to_float(maximum(u, law.hold) + law.start)
    mantissa = from_bits(bits(v) & _MANTISSA | _ONE)
    z = fma(fma(mantissa, a * _L5, a * _L4), mantissa, a * _L3)
    z = fma(fma(z, mantissa, a * _L2), mantissa, a * _L1)
    linear = fma(v, law.b, law.c + a * _L0)
    z = fma(z, mantissa, fma(to_float(bits(v) - law.origin), a * _MANTISSA_STEP, linear))
    rounded = z + _ROUND
    fraction = z - (rounded - _ROUND)
    power = fma(fma(fma(fraction, _E3, _E2), fraction, _E1), fraction, _E0)
    return where(below(u, law.span), from_bits(bits(power) + (bits(rounded) << 23)), 0.0)
