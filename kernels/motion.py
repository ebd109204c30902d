"""The motion search kernel, which finds where each block of one frame lies in another.

Blocks are compared less their means, so that a change of brightness does not mislead the search.
"""

from collections.abc import Callable

import numpy as np

from .arguments import Pointer
from .signatures import MOTION_BLOCK, MotionArguments
from .target import LANES
from .vectors import at, fma, full, inlined, load, load_planes, sum_lanes

PARTS = MOTION_BLOCK // LANES
# This many partial sums are kept, so that their additions overlap.
SUMS = 4
ROWS = SUMS // PARTS


@inlined
def _mismatch(own: Pointer, other: Pointer, row_stride: int, side: int) -> float:
    """Return the variance of the difference between two side × side blocks."""
    sums, squares = full(0.0, SUMS), full(0.0, SUMS)
    for y in range(0, side * row_stride, ROWS * row_stride):
        for i in range(y, y + side, MOTION_BLOCK):
            d = load_planes(other, i, ROWS, row_stride, PARTS)
            d -= load_planes(own, i, ROWS, row_stride, PARTS)
            sums += d
            squares = fma(d, d, squares)
    area = np.float32(side * side)
    mean = sum_lanes(sums) / area
    return sum_lanes(squares) / area - mean * mean


@inlined
def _mean(block: Pointer, row_stride: int, side: int) -> float:
    """Return the mean of a side × side block."""
    sums = full(0.0, PARTS)
    for y in range(0, side * row_stride, row_stride):
        for i in range(y, y + side, MOTION_BLOCK):
            sums += load(block, i, PARTS, LANES)
    return sum_lanes(sums) / np.float32(side * side)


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
            best_cost, threshold, y, x = np.float32(np.inf), np.float32(np.inf), 0, 0
            for k in range(args.candidate_count):
                candidate = at(args.candidates, 2 * (n * args.candidate_count + k))
                if best_cost > args.early_exit and _is_new(candidate, k):
                    cost = _mismatch(
                        own, at(other, candidate[0] * row_stride + candidate[1]), row_stride, side
                    )
                    if cost < threshold:
                        best_cost, y, x = cost, candidate[0], candidate[1]
                        # Some offset always matches the noise a little better, so a move must gain
                        # clearly.
                        threshold = cost if k else cost * args.move_ratio
            best_y, best_x = y, x
            radius = args.radius if best_cost > args.early_exit else -1
            for dy in range(y - radius, y + radius + 1):
                for dx in range(x - radius, x + radius + 1):
                    cost = _mismatch(own, at(other, dy * row_stride + dx), row_stride, side)
                    if cost < threshold:
                        best_cost, threshold, best_y, best_x = cost, cost, dy, dx
            vector, statistics = at(args.vectors, 2 * n), at(args.statistics, 3 * n)
            vector[0], vector[1] = best_y, best_x
            statistics[0] = best_cost
            statistics[1] = _mean(own, row_stride, side)
            statistics[2] = _mean(at(other, best_y * row_stride + best_x), row_stride, side)

    return motion
