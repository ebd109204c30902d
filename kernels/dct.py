"""The orthonormal DCT of eight points, across the eight parts of a pack.

Even frequencies depend on the sums of mirrored points, and odd ones on their differences. Splitting
them so, twice, takes 36 operations where the matrix takes 64. A constant gives exact zeros.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from .jobs import BLOCK
from .target import LANES
from .vectors import FLOATS, fused, join, unary

_K = np.arange(BLOCK)
MATRIX = np.cos(np.pi * np.outer(_K, 2 * _K + 1) / (2 * BLOCK))
MATRIX /= np.linalg.norm(MATRIX, axis=1, keepdims=True)
_ODD, _TWICE_ODD, _REST = MATRIX[1::2, :4], MATRIX[2::4, :2], MATRIX[0::4, :2]


def _product(b: Any, matrix: np.ndarray, vectors: Sequence[Any]) -> list[Any]:
    results = []
    for row in matrix.astype(np.float32).tolist():
        factors = [ir.Constant(FLOATS, [factor] * LANES) for factor in row]
        total = b.fmul(vectors[0], factors[0])
        for vector, factor in zip(vectors[1:], factors[1:], strict=True):
            total = fused(b, vector, factor, total)
        results.append(total)
    return results


def _fold(b: Any, points: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """The sums and the differences of mirrored points."""
    pairs = [(points[i], points[-1 - i]) for i in range(len(points) // 2)]
    return [b.fadd(*pair) for pair in pairs], [b.fsub(*pair) for pair in pairs]


def _unfold(b: Any, even: Sequence[Any], odd: Sequence[Any]) -> list[Any]:
    pairs = list(zip(even, odd, strict=True))
    return [b.fadd(*pair) for pair in pairs] + [b.fsub(*pair) for pair in reversed(pairs)]


def _scaled_fold(b: Any, pair: Sequence[Any]) -> list[Any]:
    """Between two points and frequencies 0 and 4. It is its own transpose."""
    return [_product(b, _REST[:1, :1], half)[0] for half in _fold(b, pair)]


@intrinsic
def dct(_: Any, x: Any) -> Any:
    def emit(b: Any, points: list[Any]) -> Any:
        even, odd = _fold(b, points)
        rest, twice_odd = _fold(b, even)
        result = [None] * BLOCK
        result[1::2] = _product(b, _ODD, odd)
        result[2::4] = _product(b, _TWICE_ODD, twice_odd)
        result[0::4] = _scaled_fold(b, rest)
        return join(b, result)

    return unary(x, x, emit)


@intrinsic
def inverse_dct(_: Any, x: Any) -> Any:
    def emit(b: Any, waves: list[Any]) -> Any:
        even = _unfold(b, _scaled_fold(b, waves[0::4]), _product(b, _TWICE_ODD.T, waves[2::4]))
        return join(b, _unfold(b, even, _product(b, _ODD.T, waves[1::2])))

    return unary(x, x, emit)
