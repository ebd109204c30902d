"""Block matching: for one row of reference blocks, the nearest blocks that pass the test.

Lanes are candidates at adjacent dx. Adjacent references share most of their columns, so the squared
differences are summed down each column once, into a ring of eight. A group needs no order, so its
members are found by bisecting on a bound, and nothing is sorted.
"""

from collections.abc import Callable

from .arguments import Pointer
from .jobs import BLOCK, GROUP, MOST_CANDIDATES, Matching
from .target import LANES, MATCHING_VECTORS
from .vectors import (
    as_ints,
    at,
    below,
    bits,
    fma,
    full,
    given,
    inlined,
    lane_bits,
    lane_numbers,
    load,
    lowest_bit,
    maximum,
    store,
    sum_lanes,
    where,
)

WIDE = MATCHING_VECTORS
STEP = WIDE * LANES
GROUP_PARTS = GROUP // LANES
INDEX_MASK = MOST_CANDIDATES - 1  # a key is a distance's float32 bits, with an index in these
NO_MATCH = 0x7F000000
FIRST_STRIDE = 1 << 21  # between keys: a quarter of an octave of distance


@inlined
def _sum_column(job: Matching, x: int, out: Pointer) -> None:
    row, across = job.row, job.across
    for c in range(job.channels):
        own = at(job.guide, c * job.plane + x)
        pixels = own[0], own[row], own[2 * row], own[3 * row]
        lower = own[4 * row], own[5 * row], own[6 * row], own[7 * row]
        for line in range(job.line_count):
            others = at(own, job.lines[2 * line] - across // 2)
            for dx in range(0, across, STEP):
                upper_sum = lower_sum = full(0.0, WIDE)
                for i in range(BLOCK // 2):
                    d = load(others, i * row + dx, WIDE, LANES) - pixels[i]
                    upper_sum = fma(d, d, upper_sum)
                    d = load(others, (i + BLOCK // 2) * row + dx, WIDE, LANES) - lower[i]
                    lower_sum = fma(d, d, lower_sum)
                if c:
                    upper_sum += load(out, line * across + dx, WIDE, LANES)
                store(out, line * across + dx, upper_sum + lower_sum, LANES)


@inlined
def _rank(job: Matching, x: int, keys: Pointer) -> None:
    """Distances times `scales` rank the candidates; those over `limits` are rejected."""
    across, size, lanes = job.across, job.line_count * job.across, lane_numbers(WIDE)
    variance = job.variance[BLOCK // 2 * job.row + x + BLOCK // 2] if given(job.variance) else 1.0
    for line in range(job.line_count):
        for dx in range(0, across, STEP):
            i, entry = line * across + dx, job.lines[2 * line + 1] * across + dx
            distance = load(job.scratch, x % BLOCK * size + i, WIDE, LANES)
            for column in range(1, BLOCK):
                distance += load(job.scratch, (x + column) % BLOCK * size + i, WIDE, LANES)
            inside = below(lanes + (x + dx - across // 2), job.width - BLOCK + 1)
            passes = inside & (distance < load(job.limits, entry, WIDE, LANES) * variance)
            rank = bits(maximum(distance * load(job.scales, entry, WIDE, LANES), 1e-30))
            store(keys, i, where(passes, rank & ~INDEX_MASK | (lanes + i), NO_MATCH), LANES)


@inlined
def _count_below(keys: Pointer, size: int, bound: int) -> int:
    counts = full(0, WIDE)
    for i in range(0, size, STEP):
        counts -= (load(keys, i, WIDE, LANES) - bound) >> 31  # −1 where it is below
    return sum_lanes(counts)


@inlined
def _bound(keys: Pointer, size: int, guess: int) -> int:
    """One with GROUP − 1 keys below it, or with all of them if there are fewer."""
    low, high, bound, stride = 0, NO_MATCH + 1, guess, FIRST_STRIDE
    while True:
        count = _count_below(keys, size, bound)
        if count == GROUP - 1 or (count < GROUP and bound == NO_MATCH):
            return bound
        # Stride away from the guess until the answer is bracketed, and then halve.
        if count < GROUP:
            low, bound = bound, min(bound + stride, (bound + high + 1) // 2, NO_MATCH)
        else:
            high, bound = bound, max(bound - stride, (bound + low) // 2)
        stride = min(2 * stride, NO_MATCH)


def build() -> Callable[[Matching], None]:
    def matching(job: Matching) -> None:
        across, size = job.across, job.line_count * job.across
        keys, done, bound = at(as_ints(job.scratch), BLOCK * size), 0, NO_MATCH // 2
        for n in range(job.column_count):
            x, places = job.columns[n], at(job.places, n * GROUP)
            for column in range(max(x, done), x + BLOCK):
                _sum_column(job, column, at(job.scratch, column % BLOCK * size))
            done = x + BLOCK
            _rank(job, x, keys)
            bound = _bound(keys, size, bound)
            store(places, 0, full(x, GROUP_PARTS), LANES)  # the reference is its own first match
            count = 1
            for line in range(job.line_count):
                for dx in range(0, across, STEP):
                    found = lane_bits(load(keys, line * across + dx, WIDE, LANES) < bound)
                    while found:
                        places[count] += job.lines[2 * line] + dx - across // 2 + lowest_bit(found)
                        count, found = count + 1, found & (found - 1)
            job.counts[n] = count

    return matching
