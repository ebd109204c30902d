"""The weighted Euclidean median of a pixel's neighbouring patches (Chaudhury and Singer, 2012).

A call does one row. Lanes are adjacent pixels. Their search window is first copied to scratch as
one aligned vector per position, because every iteration reads each position `patch`² times, and
unaligned loads cost nearly twice as much.
"""

from collections.abc import Callable
from typing import Any

from .arguments import Pointer
from .jobs import MEDIAN_BLOCK, Median
from .target import LANES
from .vectors import (
    any_lane,
    as_ints,
    at,
    bits,
    fma,
    full,
    inlined,
    load,
    minimum,
    sqrt,
    store,
    to_int,
    where,
)
from .weights import exact_weight, read_law

BLOCK = MEDIAN_BLOCK


@inlined
def _distances(
    window: Pointer, estimate: Pointer, weights: Pointer, out: Pointer, sizes: Any
) -> None:
    """Squared distance from `estimate` to each neighbour's patch, unless all lanes rejected it."""
    channels, patch, search, pitch = sizes
    for ky in range(search):
        for kx in range(0, search, BLOCK):
            total = full(0.0, BLOCK)
            wanted = any_lane(total < load(weights, (ky * pitch + kx) * LANES, BLOCK, LANES))
            for c in range(channels if wanted else 0):
                for y in range(patch):
                    own = at(estimate, (c * patch + y) * pitch * LANES)
                    other = at(window, ((c * pitch + ky + y) * pitch + kx) * LANES)
                    for x in range(patch):
                        d = load(other, x * LANES, BLOCK, LANES) - load(own, x * LANES, 1, 0)
                        total = fma(d, d, total)
            store(out, (ky * pitch + kx) * LANES, total, LANES)


@inlined
def _average(
    window: Pointer, weights: Pointer, places: Pointer, estimate: Pointer, sizes: Any
) -> None:
    """The weighted mean of the neighbours' patches."""
    channels, patch, search, pitch = sizes
    count, total = 0, full(0.0, 1)
    for ky in range(search):  # list the neighbours that some lane has not rejected
        for i in range(ky * pitch * LANES, (ky * pitch + search) * LANES, LANES):
            w = load(weights, i, 1, 0)
            places[count] = i
            count += any_lane(full(0.0, 1) < w)
            total += w
    for c in range(channels):
        for y in range(patch):
            for x in range(0, patch, BLOCK):
                sums, other = full(0.0, BLOCK), at(window, ((c * pitch + y) * pitch + x) * LANES)
                for k in range(count):
                    sums = fma(
                        load(weights, places[k], 1, 0), load(other, places[k], BLOCK, LANES), sums
                    )
                store(estimate, ((c * patch + y) * pitch + x) * LANES, sums / total, LANES)


@inlined
def _keep_heavier_half(weights: Pointer, search: int, pitch: int) -> None:
    """Finds each lane's median weight bit by bit: positive floats sort as their bits do."""
    median = full(0, 1)
    for bit in range(30, -1, -1):
        trial, lighter = median | (1 << bit), full(0, 1)
        for ky in range(search):
            for kx in range(search):
                w = bits(load(weights, (ky * pitch + kx) * LANES, 1, 0))
                lighter = where(w < trial, lighter + 1, lighter)
        median = where(lighter < search * search // 2 + 1, trial, median)
    for k in range(search * pitch):
        v = load(weights, k * LANES, 1, 0)
        store(weights, k * LANES, where(bits(v) < median, 0.0, v), 0)


def build() -> Callable[..., None]:
    def median(job: Median) -> None:
        channels, patch, search, row = job.channels, job.patch, job.search, job.row
        side, pitch = patch + search - 1, patch + search - 1 + BLOCK
        sizes = channels, patch, search, pitch
        reach, area = side // 2, pitch * pitch * LANES
        weights = job.scratch
        work, window, estimate = (
            at(weights, area),
            at(weights, 2 * area),
            at(weights, (2 + channels) * area),
        )
        places = at(as_ints(job.scratch), (2 + 2 * channels) * area)
        for x in range(0, job.width, LANES):
            for c in range(channels):
                data = at(job.data, c * job.plane + x)
                for i in range(side):
                    for j in range(side):
                        v = load(data, (i - reach) * row + j - reach, 1, 0) - load(data, 0, 1, 0)
                        store(window, ((c * pitch + i) * pitch + j) * LANES, v, 0)
                        pi, pj = i - search // 2, j - search // 2
                        if 0 <= pi < patch and 0 <= pj < patch:
                            store(estimate, ((c * patch + pi) * pitch + pj) * LANES, v, 0)
            variance = load(job.variance, x, 1, 0)
            for k in range(search * search):
                store(weights, (k // search * pitch + k % search) * LANES, full(1.0, 1), 0)
            for iteration in range(job.iterations + 1):
                _distances(window, estimate, weights, work, sizes)
                for k in range(search * search):
                    i = (k // search * pitch + k % search) * LANES
                    d = load(work, i, 1, 0) / variance
                    if iteration > 0:
                        store(work, i, load(weights, i, 1, 0) / sqrt(d + job.epsilon), 0)
                    elif k == search * search // 2:
                        store(weights, i, full(job.centre, 1), 0)
                    else:
                        quanta = to_int(minimum(d, job.cap) * (2.0**23 / job.unit))
                        store(weights, i, exact_weight(quanta, read_law(job.laws, k)), 0)
                if iteration == 0:
                    _keep_heavier_half(weights, search, pitch)
                _average(window, work if iteration else weights, places, estimate, sizes)
            for c in range(channels):
                change = load(
                    estimate, ((c * patch + patch // 2) * pitch + patch // 2) * LANES, 1, 0
                )
                store(job.out, c * job.plane + x, change, 0)

    return median
