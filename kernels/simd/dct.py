"""The orthonormal DCT of eight points, across the eight parts of a pack.

Even frequencies depend on the sums of mirrored points, and odd ones on their differences. Two such
butterfly steps bring the cost to 36 operations, where the matrix takes 64. A constant input gives
exact zeros.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from .blocks import BLOCK
from .target import LANES
from .vectors import FLOATS, fused, join, unary

_K = np.arange(BLOCK)
MATRIX = np.cos(np.pi * np.outer(_K, 2 * _K + 1) / (2 * BLOCK))
MATRIX /= np.linalg.norm(MATRIX, axis=1, keepdims=True)
_ODD, _TWICE_ODD, _REST = MATRIX[1::2, :4], MATRIX[2::4, :2], MATRIX[0::4, :2]


def _product(builder: Any, matrix: np.ndarray, vectors: Sequence[Any]) -> list[Any]:
    """Emit the product of a constant matrix and a column of vectors."""
    results = []
    for row in matrix.astype(np.float32).tolist():
        factors = [ir.Constant(FLOATS, [factor] * LANES) for factor in row]
        total = builder.fmul(vectors[0], factors[0])
        for vector, factor in zip(vectors[1:], factors[1:], strict=True):
            total = fused(builder, vector, factor, total)
        results.append(total)
    return results


def _butterfly(builder: Any, points: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """Emit the sums and the differences of mirrored points."""
    pairs = [(points[i], points[-1 - i]) for i in range(len(points) // 2)]
    return [builder.fadd(*pair) for pair in pairs], [builder.fsub(*pair) for pair in pairs]


def _inverse_butterfly(builder: Any, even: Sequence[Any], odd: Sequence[Any]) -> list[Any]:
    """Emit the transpose of `_butterfly`."""
    pairs = list(zip(even, odd, strict=True))
    return [builder.fadd(*pair) for pair in pairs] + [
        builder.fsub(*pair) for pair in reversed(pairs)
    ]


def _scaled_butterfly(builder: Any, pair: Sequence[Any]) -> list[Any]:
    """Emit the map between two points and frequencies 0 and 4, which is its own transpose."""
    return [_product(builder, _REST[:1, :1], half)[0] for half in _butterfly(builder, pair)]


@intrinsic
def dct(_: Any, x: Any) -> Any:
    """Return the DCT-II of a pack's eight parts, separately in each lane."""

    def emit(builder: Any, points: list[Any]) -> Any:
        even, odd = _butterfly(builder, points)
        rest, twice_odd = _butterfly(builder, even)
        result = [None] * BLOCK
        result[1::2] = _product(builder, _ODD, odd)
        result[2::4] = _product(builder, _TWICE_ODD, twice_odd)
        result[0::4] = _scaled_butterfly(builder, rest)
        return join(builder, result)

    return unary(x, x, emit)


@intrinsic
def inverse_dct(_: Any, x: Any) -> Any:
    """Return the inverse of `dct`."""

    def emit(builder: Any, coefficients: list[Any]) -> Any:
        even = _inverse_butterfly(
            builder,
            _scaled_butterfly(builder, coefficients[0::4]),
            _product(builder, _TWICE_ODD.T, coefficients[2::4]),
        )
        return join(
            builder,
            _inverse_butterfly(builder, even, _product(builder, _ODD.T, coefficients[1::2])),
        )

    return unary(x, x, emit)
