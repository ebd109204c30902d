"""The block matching kernel, which finds the nearest accepted blocks for one row of references.

Lanes are candidates at adjacent dx. Adjacent references have most of their columns in common, so
the squared differences are summed down each column once, into a ring buffer of eight columns. A
group needs no order, so its members are found by bisecting on a bound, and nothing is sorted.
"""

from collections.abc import Callable

from .arguments import Pointer
from .signatures import BLOCK, GROUP, MAX_CANDIDATES, MatchingArguments
from .target import LANES, MATCHING_VECTORS
from .vectors import (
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

PARTS = MATCHING_VECTORS
STEP = PARTS * LANES
GROUP_PARTS = GROUP // LANES
# A key is the float32 bits of a distance, with the candidate's index in these low bits.
INDEX_MASK = MAX_CANDIDATES - 1
NO_MATCH = 0x7F000000
# This difference between keys is a quarter of an octave of distance.
FIRST_STRIDE = 1 << 21


@inlined
def _sum_column(args: MatchingArguments, x: int, out: Pointer) -> None:
    """Write each candidate's squared differences, summed down column x of a block, to `out`."""
    row_stride, line_length = args.row_stride, args.line_length
    for c in range(args.channels):
        reference = at(args.guide, c * args.channel_stride + x)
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
        for line in range(args.line_count):
            others = at(reference, args.lines[2 * line] - line_length // 2)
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
def _rank(args: MatchingArguments, x: int, keys: Pointer) -> None:
    """Write a key for each candidate of the reference block at x.

    Keys are ordered by the distance times `scales`. A candidate beyond `limits`, or outside the
    image, gets NO_MATCH.
    """
    line_length = args.line_length
    size = args.line_count * args.line_length
    lanes = lane_numbers(PARTS)
    variance = (
        args.variance[BLOCK // 2 * args.row_stride + x + BLOCK // 2]
        if is_given(args.variance)
        else 1.0
    )
    for line in range(args.line_count):
        for dx in range(0, line_length, STEP):
            i, entry = line * line_length + dx, args.lines[2 * line + 1] * line_length + dx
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


def build() -> Callable[[MatchingArguments], None]:
    """Return the kernel, which has no variants."""

    def matching(args: MatchingArguments) -> None:
        line_length, size = args.line_length, args.line_count * args.line_length
        keys, next_column, bound = at(as_ints(args.scratch), BLOCK * size), 0, NO_MATCH // 2
        for n in range(args.column_count):
            x, positions = args.columns[n], at(args.positions, n * GROUP)
            for column in range(max(x, next_column), x + BLOCK):
                _sum_column(args, column, at(args.scratch, column % BLOCK * size))
            next_column = x + BLOCK
            _rank(args, x, keys)
            bound = _find_bound(keys, size, bound)
            # The reference block is its own first match.
            store(positions, 0, full(x, GROUP_PARTS), LANES)
            count = 1
            for line in range(args.line_count):
                for dx in range(0, line_length, STEP):
                    found = lane_bits(load(keys, line * line_length + dx, PARTS, LANES) < bound)
                    while found:
                        positions[count] += (
                            args.lines[2 * line] + dx - line_length // 2 + lowest_bit(found)
                        )
                        count, found = count + 1, found & (found - 1)
            args.counts[n] = count

    return matching
