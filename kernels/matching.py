"""Block matching: for one row of reference blocks, the 32 nearest blocks that pass the test.

Lanes are the 32 offsets dx = −16 ... 15. Adjacent references share most of their columns, so the
squared differences are summed down each column once, into a ring of eight.
"""

from collections.abc import Callable

from .jobs import BLOCK, GROUP, INDEX_MASK, LANES, NO_MATCH
from .shuffles import keep_smallest
from .vectors import (
    Job,
    Pointer,
    any_lane,
    at,
    below,
    bits,
    floats,
    fma,
    full,
    inlined,
    ints,
    lane_numbers,
    load,
    maximum,
    store,
    where,
)

PARTS = GROUP // LANES


@inlined
def _sum_column(job: Job, x: int, top: int, bottom: int, out: Pointer) -> None:
    row, plane, channels, radius = job.row, job.plane, job.channels, job.radius
    own = at(floats(job.guide), job.y * row + x)
    for dy in range(top, bottom):
        total = full(0.0, PARTS)
        for c in range(channels):
            for i in range(BLOCK):
                p = c * plane + i * row
                d = load(own, p + dy * row - GROUP // 2, PARTS, LANES) - own[p]
                total = fma(d, d, total)
        store(out, (dy + radius) * GROUP, total, LANES)


def build() -> Callable[..., None]:
    def matching(job: Job) -> None:
        """Distances times `scales` rank the candidates; those over `limits` are rejected."""
        y, radius, ring = job.y, job.radius, floats(job.scratch)
        scales, limits = floats(job.scales), floats(job.limits)
        top, bottom = max(-radius, -y), min(radius, job.height - BLOCK - y) + 1
        size, lanes, done = (2 * radius + 1) * GROUP, lane_numbers(PARTS), 0
        for n in range(job.column_count):
            x = ints(job.columns)[n]
            for column in range(max(x, done), x + BLOCK):
                _sum_column(job, column, top, bottom, at(ring, column % BLOCK * size))
            done = x + BLOCK
            inside = below(lanes + (x - GROUP // 2), job.width - BLOCK + 1)
            variance = floats(job.variance)[y * job.row + x] if job.variance else 1.0
            # The reference is its own first match. Tied candidates give way to it.
            best = where(lanes < 1, full(radius * GROUP + GROUP // 2, PARTS), NO_MATCH)
            for i in range((top + radius) * GROUP, (bottom + radius) * GROUP, GROUP):
                distance = load(ring, x % BLOCK * size + i, PARTS, LANES)
                for column in range(1, BLOCK):
                    distance += load(ring, (x + column) % BLOCK * size + i, PARTS, LANES)
                passes = inside & (distance < load(limits, i, PARTS, LANES) * variance)
                if any_lane(passes):
                    rank = bits(maximum(distance * load(scales, i, PARTS, LANES), 1e-30))
                    keys = rank & ~INDEX_MASK | (lanes + i)
                    best = keep_smallest(best, where(passes, keys, NO_MATCH))
            store(ints(job.matches), n * GROUP, best, LANES)

    return matching
