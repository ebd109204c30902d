"""Weighted sums over the search window, for every method that takes a mean.

A call pairs plane A with plane B (the same one, in 2-D). Pixel p of A and pixel p + offset of B
share one weight, and each receives the other. Offsets come in *runs* of adjacent dx at one dy. For
each run, rows stream through four steps:

    measure   squared differences -> box sums -> patch distances
    weigh     the previous row's patch distances -> weights
    aggregation_size    optionally, box sums of the weights, so that a patch votes for more than its
    centre
    gather    add weight * (neighbour - pixel), and the weight, to the sums

A box sum keeps the last few rows of an integral image down the columns, and slides a window along
their difference. All of it is int32 that wraps around, and so exact: nothing drifts, a hot pixel is
forgotten once it leaves the patch, the rings need no clearing, and a pixel's result does not depend
on where its tile starts.

Measuring is shuffles and additions, and weighing multiplications, so one loop does both and keeps
all units busy. They work on different rows because, chained, they are too long for the CPU to
overlap. Gathering a whole run at once saves two stores per channel and offset.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from . import jobs
from .arguments import Pointer, round_up
from .jobs import DISTANCE_LINES, RING_LINES, SPARE_LINES, WEIGHT_LINES, Means
from .shuffles import history_parts, sliding_sum
from .target import LANES, MEASURING_VECTORS, gathering_vectors
from .vectors import (
    Lanes,
    any_lane,
    as_ints,
    at,
    below,
    bits,
    fma,
    full,
    given,
    inlined,
    load,
    load_planes,
    minimum,
    store,
    store_planes,
    to_float,
    to_int,
)
from .weights import Law, exact_weight, fitted_weight, read_law

WIDE = MEASURING_VECTORS
STEP = WIDE * LANES
_pitch, _round_up = inlined(jobs.means_pitch), inlined(round_up)


class Integrals(NamedTuple):
    """Two rows of a ring. The oldest is overwritten by the next."""

    newest: Pointer
    oldest: Pointer


class Run(NamedTuple):
    """The weights of `length` adjacent offsets, as they line up with a row of pixels."""

    weights: Pointer
    pitch: int
    length: int
    way: int  # 1 for the offsets themselves, and -1 for their mirrors


@inlined
def _integrals(ring: Pointer, step: int, size: int, stride: int) -> Integrals:
    return Integrals(at(ring, (step - 1) % size * stride), at(ring, step % size * stride))


def _box(size: int) -> Any:
    @inlined
    def box_sum(values: Lanes, rows: Integrals, x: int, history: Lanes) -> tuple[Lanes, Lanes]:
        """Sums over the size × size box that ends at x, and the history for the next call."""
        integral = load(rows.newest, x, WIDE, LANES) + values
        columns = integral - load(rows.oldest, x, WIDE, LANES)
        store(rows.oldest, x, integral, LANES)
        return sliding_sum(columns, history, size)

    return box_sum


@inlined
def _weigh_exactly(distances: Pointer, line: Pointer, length: int, law: Law) -> None:
    for x in range(0, length, STEP):
        distance, weights = load(distances, x, WIDE, LANES), full(0.0, WIDE)
        if any_lane(below(distance - law.low, law.span)):
            weights = exact_weight(distance, law)
        store(line, x, weights, LANES)


def build(
    channels: int, patch: int, aggregation_size: int, deep: bool, varying: bool, exact: bool
) -> Callable[..., None]:
    """`deep` patches span several z-planes. With `varying`, each squared difference is divided by
    the mean of the two pixels' variances. Without `exact`, a polynomial must fit every weight.
    """
    rim = patch // 2 + aggregation_size // 2
    patch_sum, patch_history = _box(patch), history_parts(patch)
    spread_sum = patch_sum if aggregation_size == patch else _box(aggregation_size)
    spread_history, broad = history_parts(aggregation_size), gathering_vectors(channels)

    @inlined
    def measure_and_weigh(
        job: Means,
        p: int,
        q: int,
        rows: Integrals,
        distances: Pointer,
        line: Pointer,
        length: int,
        law: Law,
    ) -> None:
        a, b = at(job.guide_a, p), at(job.guide_b, q)
        variance_a, variance_b = at(job.variance_a, p), at(job.variance_b, q)
        plane, layer, depth = job.plane, job.layer, job.depth if deep else 1
        unit, ceiling = full(job.unit, WIDE), full(job.unit + job.cap, 1)
        history = full(0, patch_history)
        for x in range(0, length, STEP):
            total = unit  # so the sum is rounded to whole quanta, which its low bits then count
            for z in range(depth):
                i = x + z * layer
                if varying:
                    both = load(variance_a, i, WIDE, LANES) + load(variance_b, i, WIDE, LANES)
                    precision = 2.0 / both
                for c in range(channels):
                    d = load(a, i + c * plane, WIDE, LANES) - load(b, i + c * plane, WIDE, LANES)
                    total = fma(d * precision if varying else d, d, total)
            fresh, history = patch_sum(bits(minimum(total, ceiling)), rows, x, history)
            waiting = load(distances, x, WIDE, LANES)
            store(distances, x, fresh, LANES)
            # Skipping the polynomial when all lanes are rejected costs as much as it saves.
            store(line, x, fitted_weight(waiting, law), LANES)

    @inlined
    def spread_out(rows: Integrals, line: Pointer, length: int) -> None:
        history = full(0, spread_history)
        for x in range(0, length, STEP):
            sums, history = spread_sum(to_int(load(line, x, WIDE, LANES)), rows, x, history)
            store(line, x, to_float(sums), LANES)

    @inlined
    def gather(job: Means, own: Pointer, other: Pointer, sums: Pointer, run: Run) -> None:
        plane = job.plane
        totals = at(sums, channels * plane)
        step = run.pitch if run.way > 0 else run.pitch - 1  # a mirror's weight lies at its partner
        for x in range(0, job.width, broad * LANES):
            pixel = load_planes(own, x, channels, plane, broad)
            change = load_planes(sums, x, channels, plane, broad)
            total = load(totals, x, broad, LANES)
            for k in range(run.length):
                weight = load(run.weights, x + k * step, broad, LANES)
                neighbour = load_planes(other, x + k * run.way, channels, plane, broad)
                change = fma(weight, neighbour - pixel, change)
                total += weight
            store_planes(sums, x, change, plane, broad)
            store(totals, x, total, LANES)

    def means(job: Means) -> None:
        row, height, width = job.row, job.height, job.width
        pitch, first_law = _pitch(width, job.margin), 0
        for number in range(job.run_count):
            entry = at(job.runs, 3 * number)
            dy, first_dx, count = entry[0], entry[1], entry[2]
            group = count * pitch
            left_margin = _round_up(max(first_dx + count, 0) + 2 * rim, LANES)
            weights = at(job.scratch, WEIGHT_LINES * group + left_margin)
            spare = at(job.scratch, SPARE_LINES * group)
            distances = at(as_ints(job.scratch), DISTANCE_LINES * group)
            rings = at(as_ints(job.scratch), RING_LINES * group)
            for step in range(height + abs(dy) + 2 * rim + 1):
                y = step - max(dy, 0) - 2 * rim - 1  # the row whose weights this step completes
                for k in range(count):
                    dx = first_dx + k
                    start = -max(dx, 0) - 2 * rim
                    length = width + max(-dx, 0) - start
                    line, waiting = at(weights, k * pitch + start), at(distances, k * pitch)
                    law = read_law(job.laws, first_law + k)
                    if exact and law.is_exact:  # no polynomial fits this weight
                        _weigh_exactly(waiting, line, length, law)
                    p = (y + rim + 1) * row + start + rim
                    rows = _integrals(at(rings, k * pitch), step, patch, group)
                    fitted = spare if exact and law.is_exact else line
                    measure_and_weigh(job, p, p + dy * row + dx, rows, waiting, fitted, length, law)
                    if aggregation_size > 1:
                        ring = at(rings, patch * group + k * pitch)
                        spread_out(_integrals(ring, step, aggregation_size, group), line, length)
                a, b = at(job.data_a, y * row), at(job.data_b, (y + dy) * row)
                for way in (1, -1):
                    target, sums = (y, job.sums_a) if way > 0 else (y + dy, job.sums_b)
                    if 0 <= target < height and given(sums):
                        own, other, shift = (a, b, 0) if way > 0 else (b, a, -first_dx)
                        run = Run(at(weights, shift), pitch, count, way)
                        gather(job, own, at(other, way * first_dx), at(sums, target * row), run)
            first_law += count

    return means
