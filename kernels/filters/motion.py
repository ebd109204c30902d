"""The motion search kernel, which finds where each block of one frame lies in another.

Blocks are compared less their means, so that a change of brightness does not mislead the search.
"""

from collections.abc import Callable

import numpy as np

from ..runtime.arguments import Pointer
from ..simd.target import LANES
from ..simd.vectors import at, fma, full, inlined, is_given, load, load_planes, sum_lanes
from .motion_arguments import MATCH_STATISTICS, MOTION_BLOCK, MotionArguments

PARTS = MOTION_BLOCK // LANES
# This many partial sums are kept, so that their additions overlap.
SUMS = 4
ROWS = SUMS // PARTS


@inlined
def _mismatch(own: Pointer, other: Pointer, row_stride: int, side: int) -> float:
    """Return the variance of the difference between two side × side blocks.

    Of a block that is larger than MOTION_BLOCK, only every second row is compared.
    """
    sums, squares = full(0.0, SUMS), full(0.0, SUMS)
    rows, row_stride = (side >> 1, 2 * row_stride) if side > MOTION_BLOCK else (side, row_stride)
    for y in range(0, rows * row_stride, ROWS * row_stride):
        for i in range(y, y + side, MOTION_BLOCK):
            d = load_planes(other, i, ROWS, row_stride, PARTS)
            d -= load_planes(own, i, ROWS, row_stride, PARTS)
            sums += d
            squares = fma(d, d, squares)
    area = np.float32(rows * side)
    mean = sum_lanes(sums) / area
    return sum_lanes(squares) / area - mean * mean


@inlined
def _describe(own: Pointer, other: Pointer, row_stride: int, side: int, out: Pointer) -> None:
    """Write two blocks' means to `out`, and then the mean products of their x and y gradients."""
    own_sums, other_sums = full(0.0, PARTS), full(0.0, PARTS)
    along_x, along_y = full(0.0, PARTS), full(0.0, PARTS)
    for y in range(0, side * row_stride, row_stride):
        for i in range(y, y + side, MOTION_BLOCK):
            a, b = load(own, i, PARTS, LANES), load(other, i, PARTS, LANES)
            own_sums += a
            other_sums += b
            right, below = i + 1, i + row_stride
            da, db = load(own, right, PARTS, LANES) - a, load(other, right, PARTS, LANES) - b
            along_x = fma(da, db, along_x)
            da, db = load(own, below, PARTS, LANES) - a, load(other, below, PARTS, LANES) - b
            along_y = fma(da, db, along_y)
    area = np.float32(side * side)
    out[0], out[1] = sum_lanes(own_sums) / area, sum_lanes(other_sums) / area
    out[2], out[3] = sum_lanes(along_x) / area, sum_lanes(along_y) / area


@inlined
def _is_new(candidate: Pointer, earlier: int) -> bool:
    """Return whether a candidate vector differs from the `earlier` ones that precede it."""
    repeats = 0
    for k in range(1, earlier + 1):
        repeats += candidate[-2 * k] == candidate[0] and candidate[1 - 2 * k] == candidate[1]
    return repeats == 0


def build() -> Callable[[MotionArguments], None]:
    """Return the kernel, which has no variants."""

    def motion(args: MotionArguments) -> None:
        row_stride, side = args.row_stride, args.side
        for n in range(args.rows * args.columns):
            corner = (n // args.columns * row_stride + n % args.columns) * side
            own, other = at(args.own, corner), at(args.other, corner)
            early_exit = args.early_exits[n]
            best_cost, threshold, y, x = np.float32(np.inf), np.float32(np.inf), 0, 0
            for k in range(args.candidate_count):
                candidate = at(args.candidates, 2 * (n * args.candidate_count + k))
                if best_cost > early_exit and _is_new(candidate, k):
                    cost = _mismatch(
                        own, at(other, candidate[0] * row_stride + candidate[1]), row_stride, side
                    )
                    if cost < threshold:
                        best_cost, y, x = cost, candidate[0], candidate[1]
                        # Some offset always matches the noise a little better, so a move must gain
                        # clearly.
                        threshold = cost if k else cost * args.move_ratio
            best_y, best_x, radius, stride = y, x, args.radius, args.stride
            tried_y, tried_x, tried_radius = y, x, 0
            for _ in range(args.steps if best_cost > early_exit else 0):
                for dy in range(y - radius, y + radius + 1, stride):
                    for dx in range(x - radius, x + radius + 1, stride):
                        # The square that the previous step covered is skipped.
                        if max(abs(dy - tried_y), abs(dx - tried_x)) > tried_radius:
                            cost = _mismatch(own, at(other, dy * row_stride + dx), row_stride, side)
                            if cost < threshold:
                                best_cost, threshold, best_y, best_x = cost, cost, dy, dx
                if best_y == y and best_x == x and stride == 1:
                    break
                tried_y, tried_x, tried_radius = (
                    (y, x, radius) if stride == 1 else (best_y, best_x, 0)
                )
                y, x, radius, stride = best_y, best_x, 1, 1
            args.vectors[2 * n], args.vectors[2 * n + 1] = best_y, best_x
            if is_given(args.statistics):
                statistics = at(args.statistics, MATCH_STATISTICS * n)
                statistics[0] = best_cost
                match = at(other, best_y * row_stride + best_x)
                _describe(own, match, row_stride, side, at(statistics, 1))

    return motion
