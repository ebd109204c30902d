"""The motion search kernel, which finds where each block of one frame lies in another.

Blocks are compared less their means, so that a change of brightness does not mislead the search.
"""

from collections.abc import Callable

import numpy as np

from ..runtime.arguments import Pointer
from ..simd.target import LANES
from ..simd.vectors import at, fma, full, inlined, is_given, load, load_planes, sum_lanes
from .motion_arguments import MATCH_STATISTICS, MOTION_BLOCK, TAPS, MotionArguments

PARTS = MOTION_BLOCK // LANES
# This many partial sums are kept, so that their additions overlap.
SUMS = 4
ROWS = SUMS // PARTS
AREA = MOTION_BLOCK**2
# This is the reciprocal of a fraction's variance, which keeps a flat block from moving.
FRACTION_PRIOR = 12
# A fit of two parameters to pure noise lowers its sum of squares by this many variances.
SAVED_BY_CHANCE = 2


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
def _write_taps(shift: float, taps: Pointer) -> None:
    """Write the three taps of the parabola that interpolates `shift` pixels from the middle one."""
    half = shift / 2
    taps[0], taps[1], taps[2] = half * shift - half, 1 - shift * shift, half * shift + half


@inlined
def _describe(own: Pointer, other: Pointer, row_stride: int, out: Pointer, taps: Pointer) -> None:
    """Write the statistics of a small block's match to `out`, and the `taps` that improve it.

    The taps come from one step of the method of Lucas and Kanade, which is a least-squares fit of
    the other block's gradients to the difference d. Here gx and gy are twice those gradients.
    """
    xx = yy = xy = xd = yd = dd = x_sum = y_sum = d_sum = own_sum = full(0.0, 1)
    along_x = along_y = full(0.0, 1)
    for x in range(0, MOTION_BLOCK, LANES):
        a, b, above = load(own, x, 1, 0), load(other, x, 1, 0), load(other, x - row_stride, 1, 0)
        for i in range(x, x + MOTION_BLOCK * row_stride, row_stride):
            own_below, below = load(own, i + row_stride, 1, 0), load(other, i + row_stride, 1, 0)
            right = load(other, i + 1, 1, 0)
            gx, gy, d = right - load(other, i - 1, 1, 0), below - above, a - b
            xx, yy, xy = fma(gx, gx, xx), fma(gy, gy, yy), fma(gx, gy, xy)
            xd, yd, dd = fma(gx, d, xd), fma(gy, d, yd), fma(d, d, dd)
            x_sum, y_sum, d_sum, own_sum = x_sum + gx, y_sum + gy, d_sum + d, own_sum + a
            along_x = fma(load(own, i + 1, 1, 0) - a, right - b, along_x)
            along_y = fma(own_below - a, below - b, along_y)
            a, b, above = own_below, below, b
    # These are the normal equations, with the means taken out.
    sx, sy, mean = sum_lanes(x_sum), sum_lanes(y_sum), sum_lanes(d_sum) / AREA
    p = (sum_lanes(xx) - sx * sx / AREA) / 4 + FRACTION_PRIOR
    q = (sum_lanes(xy) - sx * sy / AREA) / 4
    r = (sum_lanes(yy) - sy * sy / AREA) / 4 + FRACTION_PRIOR
    u, v = (sum_lanes(xd) - sx * mean) / 2, (sum_lanes(yd) - sy * mean) / 2
    dx, dy = (r * u - q * v) / (p * r - q * q), (p * v - q * u) / (p * r - q * q)
    mismatch, saved = sum_lanes(dd) / AREA - mean * mean, dx * u + dy * v
    # The shift shrinks as far as chance explains it, and vanishes if the fit went astray.
    kept = 1 - SAVED_BY_CHANCE * mismatch / saved
    if 0 < kept <= 1 and abs(dx) <= 1 and abs(dy) <= 1:
        dx, dy, mismatch = kept * dx, kept * dy, mismatch - kept * (2 - kept) * saved / AREA
    else:
        dx = dy = 0.0
    _write_taps(dy, taps)
    _write_taps(dx, at(taps, 3))
    out[0] = max(mismatch, 0.0)
    out[1] = sum_lanes(own_sum) / AREA
    out[2] = out[1] - mean
    out[3], out[4] = sum_lanes(along_x) / AREA, sum_lanes(along_y) / AREA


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
            top, left = n // args.columns * side, n % args.columns * side
            own, other = (
                at(args.own, top * row_stride + left),
                at(args.other, top * row_stride + left),
            )
            min_y, max_y = args.top + 1 - top, args.bottom - 1 - side - top
            min_x, max_x = args.left + 1 - left, args.right - 1 - side - left
            early_exit = args.early_exits[n]
            best_cost, threshold, y, x = np.float32(np.inf), np.float32(np.inf), 0, 0
            for k in range(args.candidate_count):
                candidate = at(args.candidates, 2 * (n * args.candidate_count + k))
                if best_cost > early_exit and _is_new(candidate, k):
                    dy, dx = (
                        min(max(candidate[0], min_y), max_y),
                        min(max(candidate[1], min_x), max_x),
                    )
                    cost = _mismatch(own, at(other, dy * row_stride + dx), row_stride, side)
                    if cost < threshold:
                        best_cost, y, x = cost, dy, dx
                        # Some offset always matches the noise a little better, so a move must gain
                        # clearly.
                        threshold = cost if k else cost * args.move_ratio
            best_y, best_x, radius, stride = y, x, args.radius, args.stride
            tried_y, tried_x, tried_radius = y, x, 0
            for _ in range(args.steps if best_cost > early_exit else 0):
                for dy in range(max(y - radius, min_y), min(y + radius, max_y) + 1, stride):
                    for dx in range(max(x - radius, min_x), min(x + radius, max_x) + 1, stride):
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
                match = at(other, best_y * row_stride + best_x)
                statistics = at(args.statistics, MATCH_STATISTICS * n)
                _describe(own, match, row_stride, statistics, at(args.taps, TAPS * n))

    return motion
