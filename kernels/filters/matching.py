"""The block matching kernel, which finds the nearest accepted blocks for each reference block.

Lanes are candidates at adjacent dx. Adjacent references have most of their columns in common, so
the squared differences are summed down each column once, into a ring buffer of eight columns. A
group needs no order, so its members are found by bisecting on a bound, and nothing is sorted.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..runtime.arguments import Pointer
from ..simd.blocks import BLOCK
from ..simd.target import LANES, MATCHING_VECTORS
from ..simd.vectors import (
    as_ints,
    at,
    below,
    bits,
    fma,
    full,
    inlined,
    is_given,
    lane_bits,
    lane_numbers,
    load,
    lowest_bit,
    maximum,
    store,
    sum_lanes,
    where,
)
from .matching_arguments import GROUP, MAX_CANDIDATES, MatchingArguments

PARTS = MATCHING_VECTORS
STEP = PARTS * LANES
GROUP_PARTS = GROUP // LANES
# A key is the float32 bits of a distance, with the candidate's index in these low bits.
INDEX_MASK = MAX_CANDIDATES - 1
NO_MATCH = 0x7F000000
# This difference between keys is a quarter of an octave of distance.
FIRST_STRIDE = 1 << 21
# These are a block's middle, its area, and the sum of its pixels' squared distances along one axis.
MIDDLE, AREA_F = np.float32((BLOCK - 1) / 2), np.float32(BLOCK**2)
MOMENT = np.float32(BLOCK**2 * (BLOCK**2 - 1) / 12)


class Row(NamedTuple):
    """A row of reference blocks that begins at the offset `start`, and its lines in the image.

    `lines` (line_count, 2) holds each line's offset in memory, and its row in the tables.
    """

    start: int
    lines: Pointer
    line_count: int


@inlined
def _row_at(args: MatchingArguments, y: int, lines: Pointer) -> Row:
    """Copy those lines of the search window that lie in the image at y to `lines`."""
    count = 0
    for line in range(args.line_count):
        if 0 <= y + args.lines[3 * line + 2] <= args.height - BLOCK:
            lines[2 * count], lines[2 * count + 1] = args.lines[3 * line], args.lines[3 * line + 1]
            count += 1
    return Row(y * args.row_stride, lines, count)


@inlined
def _detail(args: MatchingArguments, corner: int) -> np.float32:
    """Return the variance of the estimate's block about its fitted plane, over all channels."""
    total = np.float32(0)
    for c in range(args.channels):
        block = at(args.estimate, c * args.channel_stride + corner)
        sums = squares = along_x = along_y = np.float32(0)
        for y in range(BLOCK):
            for x in range(BLOCK):
                value = block[y * args.row_stride + x] - block[0]
                sums += value
                squares += value * value
                along_x += value * (np.float32(x) - MIDDLE)
                along_y += value * (np.float32(y) - MIDDLE)
        total += squares - sums * sums / AREA_F - (along_x * along_x + along_y * along_y) / MOMENT
    return total / AREA_F


@inlined
def _sum_column(args: MatchingArguments, row: Row, x: int, out: Pointer) -> None:
    """Write each candidate's squared differences, summed down column x of a block, to `out`."""
    row_stride, line_length = args.row_stride, args.line_length
    for c in range(args.channels):
        reference = at(args.guide, c * args.channel_stride + row.start + x)
        upper = (
            reference[0],
            reference[row_stride],
            reference[2 * row_stride],
            reference[3 * row_stride],
        )
        lower = (
            reference[4 * row_stride],
            reference[5 * row_stride],
            reference[6 * row_stride],
            reference[7 * row_stride],
        )
        for line in range(row.line_count):
            others = at(reference, row.lines[2 * line] - line_length // 2)
            for dx in range(0, line_length, STEP):
                upper_sum = lower_sum = full(0.0, PARTS)
                for i in range(BLOCK // 2):
                    d = load(others, i * row_stride + dx, PARTS, LANES) - upper[i]
                    upper_sum = fma(d, d, upper_sum)
                    d = load(others, (i + BLOCK // 2) * row_stride + dx, PARTS, LANES) - lower[i]
                    lower_sum = fma(d, d, lower_sum)
                if c:
                    upper_sum += load(out, line * line_length + dx, PARTS, LANES)
                store(out, line * line_length + dx, upper_sum + lower_sum, LANES)


@inlined
def _rank(args: MatchingArguments, row: Row, x: int, variance: float, keys: Pointer) -> None:
    """Write a key for each candidate of the reference block at x.

    Keys are ordered by the distance times `scales`. A candidate beyond `limits`, or outside the
    image, gets NO_MATCH.
    """
    line_length = args.line_length
    size = row.line_count * line_length
    lanes = lane_numbers(PARTS)
    for line in range(row.line_count):
        for dx in range(0, line_length, STEP):
            i, entry = line * line_length + dx, row.lines[2 * line + 1] * line_length + dx
            distance = load(args.scratch, x % BLOCK * size + i, PARTS, LANES)
            for column in range(1, BLOCK):
                distance += load(args.scratch, (x + column) % BLOCK * size + i, PARTS, LANES)
            inside = below(lanes + (x + dx - line_length // 2), args.width - BLOCK + 1)
            passes = inside & (distance < load(args.limits, entry, PARTS, LANES) * variance)
            rank = bits(maximum(distance * load(args.scales, entry, PARTS, LANES), 1e-30))
            store(keys, i, where(passes, rank & ~INDEX_MASK | (lanes + i), NO_MATCH), LANES)


@inlined
def _count_below(keys: Pointer, size: int, bound: int) -> int:
    """Return how many keys are less than `bound`."""
    counts = full(0, PARTS)
    for i in range(0, size, STEP):
        # The shift gives −1 where a key is below the bound.
        counts -= (load(keys, i, PARTS, LANES) - bound) >> 31
    return sum_lanes(counts)


@inlined
def _find_bound(keys: Pointer, size: int, initial: int) -> int:
    """Return a bound with GROUP − 1 keys below it, or with all matches if there are fewer."""
    low, high, bound, stride = 0, NO_MATCH + 1, initial, FIRST_STRIDE
    while True:
        count = _count_below(keys, size, bound)
        if count == GROUP - 1 or (count < GROUP and bound == NO_MATCH):
            return bound
        # The step doubles until the answer is bracketed, and then the search bisects.
        if count < GROUP:
            low, bound = bound, min(bound + stride, (bound + high + 1) // 2, NO_MATCH)
        else:
            high, bound = bound, max(bound - stride, (bound + low) // 2)
        stride = min(2 * stride, NO_MATCH)


@inlined
def _collect(
    args: MatchingArguments, row: Row, keys: Pointer, bound: int, positions: Pointer
) -> int:
    """Move the positions after the first to the candidates below `bound`, and count the group."""
    count, line_length = 1, args.line_length
    for line in range(row.line_count):
        for dx in range(0, line_length, STEP):
            found = lane_bits(load(keys, line * line_length + dx, PARTS, LANES) < bound)
            while found:
                positions[count] += row.lines[2 * line] + dx - line_length // 2 + lowest_bit(found)
                count, found = count + 1, found & (found - 1)
    return count


def build() -> Callable[[MatchingArguments], None]:
    """Return the kernel, which has no variants."""

    def matching(args: MatchingArguments) -> None:
        most = args.line_count * args.line_length
        keys, bound = at(as_ints(args.scratch), BLOCK * most), NO_MATCH // 2
        for r in range(args.row_count):
            row, next_column = _row_at(args, args.rows[r], at(keys, most)), 0
            size = row.line_count * args.line_length
            for n in range(r * args.column_count, (r + 1) * args.column_count):
                x, variance = args.columns[n - r * args.column_count], np.float32(1)
                if is_given(args.variance):
                    variance = args.variance[row.start + x + BLOCK // 2 * (args.row_stride + 1)]
                if (
                    args.flat_variance
                    and _detail(args, row.start + x) < args.flat_variance * variance
                ):
                    args.counts[n] = 0
                    continue
                for column in range(max(x, next_column), x + BLOCK):
                    _sum_column(args, row, column, at(args.scratch, column % BLOCK * size))
                next_column = x + BLOCK
                _rank(args, row, x, variance, keys)
                bound = _find_bound(keys, size, bound)
                # The reference block is its own first match.
                positions = at(args.positions, n * GROUP)
                store(positions, 0, full(row.start + x, GROUP_PARTS), LANES)
                args.counts[n] = _collect(args, row, keys, bound, positions)

    return matching
