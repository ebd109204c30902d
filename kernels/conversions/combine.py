"""The kernel for the arithmetic between stages, which takes one pass over memory:

    out = base_gain × base + gain × R(a − b) / (divisor + bias)

Only `a` is required. R is the identity, or it halves or doubles the size for the pyramid. Each row
of R(a − b) is first written to a line of scratch memory, so `out` may be one of the inputs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..runtime.arguments import Pointer
from ..simd.target import LANES
from ..simd.vectors import Lanes, at, constants, fma, inlined, is_given, load, store, sum_parts
from .combine_arguments import DOUBLE, HALVE, CombineArguments, combine_pitch
from .samples import load_samples, store_samples

# These are the rows of the table of strides. Numba would specialise a function for each plain int.
A, B, DIVISOR, BASE, OUT = np.arange(5)
_left_taps, _right_taps = constants([1 / 64, 3 / 64]), constants([3 / 64, 1 / 64])
_pitch = inlined(combine_pitch)


class Position(NamedTuple):
    """A row of an image."""

    channel: int
    z: int
    y: int


@inlined
def _offset(args: CombineArguments, operand: int, position: Position) -> int:
    """Return where a row of one of the five images begins."""
    strides = at(args.strides, 3 * operand)
    return position.channel * strides[0] + position.z * strides[1] + position.y * strides[2]


@inlined
def _difference(args: CombineArguments, row: Position, y: int, x: int) -> Lanes:
    """Return a − b at (y, x), in the plane of `row`."""
    here = Position(row.channel, row.z, y)
    values = load(args.a, _offset(args, A, here) + x, 1, 0)
    if is_given(args.b):
        values -= load(args.b, _offset(args, B, here) + x, 1, 0)
    return values


def _copy_row(args: CombineArguments, row: Position, line: Pointer, spare: Pointer) -> int:
    """Write a row of a − b to `line`. Each function of this kind returns where the row begins."""
    for x in range(0, args.width, LANES):
        store(line, x, _difference(args, row, row.y, x), 0)
    return 0


def _halve_row(args: CombineArguments, row: Position, line: Pointer, spare: Pointer) -> int:
    """Filter by (1, 3, 3, 1) / 8 along y and then along x, and keep every second pixel."""
    top = 2 * row.y
    for x in range(0, args.source_width, LANES):
        inner = _difference(args, row, top + 1, x) + _difference(args, row, top + 2, x)
        outer = _difference(args, row, top, x) + _difference(args, row, top + 3, x)
        store(spare, x, fma(inner, 3.0, outer), 0)
    for x in range(0, args.width, LANES):
        # These loads put the even pixels into one part of a pack, and the odd ones into another.
        left, right = load_samples(at(spare, 2 * x), 4, 2), load_samples(at(spare, 2 * x + 2), 4, 2)
        store(line, x, sum_parts(fma(left, _left_taps(), right * _right_taps())), 0)
    return 0


def _double_row(args: CombineArguments, row: Position, line: Pointer, spare: Pointer) -> int:
    """Interpolate 3/4 of the nearest coarse pixel and 1/4 of the next, along each axis."""
    y = row.y + args.phase_y
    near = 1 + y // 2
    for x in range(0, args.source_width, LANES):
        far = _difference(args, row, near + 2 * (y % 2) - 1, x)
        store(spare, x, fma(_difference(args, row, near, x), 3.0, far) * 0.0625, 0)
    for x in range(0, args.source_width - 2, LANES):
        # One part has the left neighbours and gives the even pixels, and one the right and the odd.
        store_samples(at(line, 2 * x), 4, fma(load(spare, x + 1, 1, 0), 3.0, load(spare, x, 2, 2)))
    return args.phase_x


def build(resampling: int) -> Callable[[CombineArguments], None]:
    """Return the kernel for `combine_arguments.SAME_SIZE`, `HALVE` or `DOUBLE`."""
    fill_line = inlined({HALVE: _halve_row, DOUBLE: _double_row}.get(resampling, _copy_row))

    def combine(args: CombineArguments) -> None:
        line, spare = args.scratch, at(args.scratch, _pitch(args.width, args.source_width))
        for plane in range(args.channels * args.depth):
            channel = plane // args.depth
            gain, base_gain = args.gains[channel], args.gains[args.channels + channel]
            for y in range(args.height):
                row = Position(channel, plane % args.depth, y)
                first = fill_line(args, row, line, spare)
                divisor = at(args.divisor, _offset(args, DIVISOR, row))
                base = at(args.base, _offset(args, BASE, row))
                out = at(args.out, _offset(args, OUT, row))
                for x in range(0, args.width, LANES):
                    values = load(line, first + x, 1, 0) * gain
                    if is_given(args.divisor):
                        values = values / (load(divisor, x, 1, 0) + args.bias)
                    if is_given(args.base):
                        values = fma(load(base, x, 1, 0), base_gain, values)
                    store(out, x, values, 0)

    return combine
