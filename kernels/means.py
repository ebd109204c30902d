"""Weighted sums over the search window, for every method that takes a mean.

A call pairs plane A with plane B (the same one, in 2-D). Pixel p of A and pixel p + offset of B
share one weight, and each receives the other. Offsets come in *runs* of adjacent dx at one dy. For
each run, rows stream through four steps:

    measure   squared differences -> box sums -> patch distances
    weigh     the previous row's patch distances -> weights
    spread    optionally, box sums of the weights, so that a patch votes for more than its centre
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
from typing import Any

from .jobs import LANES
from .shuffles import history_parts, sliding_sum
from .vectors import (
    Job,
    Lanes,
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
    load,
    maximum,
    minimum,
    store,
    to_float,
    to_int,
    where,
)
from .weights import exact_weight, fitted_weight, read_law

WIDE = 3  # vectors per step, so that their dependency chains overlap
STEP = WIDE * LANES


def _box(size: int) -> Any:
    @inlined
    def box_sum(values: Lanes, rows: Any, x: int, history: Lanes) -> Any:
        """Sums over the size × size box that ends at x. `rows`: the newest and oldest integrals."""
        integral = load(rows[0], x, WIDE, LANES) + values
        columns = integral - load(rows[1], x, WIDE, LANES)
        store(rows[1], x, integral, LANES)
        return sliding_sum(columns, history, size)

    return box_sum


@inlined
def _weigh_exactly(distances: Pointer, line: Pointer, length: int, law: Any) -> None:
    (low, span, hold), _, formula, _ = law
    for x in range(0, length, STEP):
        d, weights = load(distances, x, WIDE, LANES) - low, full(0.0, WIDE)
        if any_lane(below(d, span)):
            weights = where(below(d, span), exact_weight(maximum(d, hold), formula), 0.0)
        store(line, x, weights, LANES)


def build(channels: int, patch: int, spread: int, deep: bool, varying: bool) -> Callable[..., None]:
    """`deep` patches span several z-planes. With `varying`, each squared difference is divided by
    the mean of the two pixels' variances.
    """
    rim = patch // 2 + spread // 2
    patch_sum, patch_history = _box(patch), history_parts(patch)
    spread_sum, spread_history = (
        patch_sum if spread == patch else _box(spread),
        history_parts(spread),
    )

    @inlined
    def measure_and_weigh(
        job: Job, p: int, q: int, rows: Any, lines: Any, length: int, law: Any
    ) -> None:
        (distances, line), ((low, span, hold), polynomial, _, _) = lines, law
        a, b = at(floats(job.guide_a), p), at(floats(job.guide_b), q)
        variance_a, variance_b = at(floats(job.variance_a), p), at(floats(job.variance_b), q)
        plane, depth, depth_stride = job.plane, job.depth if deep else 1, job.depth_stride
        unit, ceiling = full(job.unit, WIDE), full(job.unit + job.cap, 1)
        history = full(0, patch_history)
        for x in range(0, length, STEP):
            total = unit  # so the sum is rounded to whole quanta, which its low bits then count
            for z in range(depth):
                i = x + z * depth_stride
                if varying:
                    precision = 2.0 / (
                        load(variance_a, i, WIDE, LANES) + load(variance_b, i, WIDE, LANES)
                    )
                for c in range(channels):
                    d = load(a, i + c * plane, WIDE, LANES) - load(b, i + c * plane, WIDE, LANES)
                    total = fma(d * precision if varying else d, d, total)
            fresh, history = patch_sum(bits(minimum(total, ceiling)), rows, x, history)
            u = load(distances, x, WIDE, LANES) - low
            store(distances, x, fresh, LANES)
            # Skipping the polynomial when all lanes are rejected costs as much as it saves.
            weights = fitted_weight(maximum(u, hold), polynomial)
            store(line, x, where(below(u, span), weights, 0.0), LANES)

    @inlined
    def spread_out(rows: Any, line: Pointer, length: int) -> None:
        history = full(0, spread_history)
        for x in range(0, length, STEP):
            sums, history = spread_sum(to_int(load(line, x, WIDE, LANES)), rows, x, history)
            store(line, x, to_float(sums), LANES)

    @inlined
    def gather(job: Job, own: Pointer, other: Pointer, sums: Pointer, run: Any) -> None:
        weights, count, way = run  # `way` is 1 for the offsets themselves, -1 for their mirrors
        plane = job.plane
        step = job.scratch_row + (way >> 1)
        totals = at(sums, channels * plane)
        for x in range(0, job.width, LANES):
            pixel = load(own, x, channels, plane)
            change, total = load(sums, x, channels, plane), load(totals, x, 1, 0)
            for k in range(count):
                w = load(weights, x + k * step, 1, 0)
                change = fma(w, load(other, x + k * way, channels, plane) - pixel, change)
                total += w
            store(sums, x, change, plane)
            store(totals, x, total, 0)

    def means(job: Job) -> None:
        row, height, width, pitch = job.row, job.height, job.width, job.scratch_row
        runs, first = ints(job.runs), 0
        for run in range(job.run_count):
            dy, dx0, count = runs[3 * run], runs[3 * run + 1], runs[3 * run + 2]
            # Scratch holds groups of one line per offset: weights, distances, a spare, two rings.
            group = count * pitch
            weights = at(floats(job.scratch), -(-(max(dx0 + count, 0) + 2 * rim) & -LANES))
            distances, rings = at(ints(job.scratch), group), at(ints(job.scratch), 3 * group)
            spare = at(floats(job.scratch), 2 * group)
            top = -max(dy, 0)
            for t in range(height + abs(dy) + 2 * rim + 1):
                y = top + t - 2 * rim - 1  # the row whose weights this step completes
                for k in range(count):
                    dx = dx0 + k
                    start = -max(dx, 0) - 2 * rim
                    length = width + max(-dx, 0) - start
                    line, ring = at(weights, k * pitch + start), at(rings, k * pitch)
                    p = (y + rim + 1) * row + start + rim
                    rows = at(ring, (t - 1) % patch * group), at(ring, t % patch * group)
                    law, waiting = read_law(job.laws, first + k), at(distances, k * pitch)
                    if law[3]:  # no polynomial fits this weight
                        _weigh_exactly(waiting, line, length, law)
                    lines = waiting, spare if law[3] else line
                    measure_and_weigh(job, p, p + dy * row + dx, rows, lines, length, law)
                    if spread > 1:
                        ring = at(ring, patch * group)
                        rows = at(ring, (t - 1) % spread * group), at(ring, t % spread * group)
                        spread_out(rows, line, length)
                a, b = at(floats(job.data_a), y * row), at(floats(job.data_b), (y + dy) * row)
                for way in (1, -1):
                    target = y if way > 0 else y + dy
                    if 0 <= target < height:
                        own, other, shift = (a, b, 0) if way > 0 else (b, a, -dx0)
                        sums = at(floats(job.sums_a if way > 0 else job.sums_b), target * row)
                        gather(
                            job, own, at(other, way * dx0), sums, (at(weights, shift), count, way)
                        )
            first += count

    return means
