"""Collaborative filtering of a row of groups in one channel: gather, shrink, regress, aggregate.

A group is a matrix of (64 pixels or coefficients, blocks), with the blocks along the lanes. The 2-D
transform is then plain arithmetic between vectors, and the Haar transform across blocks a few
shuffles. Coefficients are whitened, so their noise has variance 1. What is aggregated is the
*change* to the noisy blocks, which keeps flat areas exact.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .jobs import BLOCK, GROUP, HAAR_LEVELS, INDEX_MASK, LANES, NO_MATCH
from .shuffles import add_rows, gather_rows, swap
from .vectors import (
    Job,
    Pointer,
    at,
    below,
    floats,
    fma,
    full,
    inlined,
    ints,
    lane_numbers,
    load,
    outlined,
    splats,
    sqrt,
    store,
    sum_lanes,
    where,
)

AREA = BLOCK * BLOCK
SIZE, PARTS = GROUP, GROUP // LANES  # a row of any matrix here is SIZE floats
ROWS = 4  # the Haar transform takes this many rows at once, to overlap their dependency chains
ROWS_PARTS = ROWS * PARTS


@inlined
def _product(
    left: Pointer, strides: Any, right: Pointer, step: int, depth: int, out: Pointer
) -> None:
    """Eight rows of a matrix product. `strides` lie between left's rows and between its columns;
    `step` lies between the rows of `right` and of `out`, which may be the same memory.
    """
    low = high = full(0.0, 8)
    for k in range(depth):
        column = splats(left, k * strides[1], 8, strides[0])
        low = fma(column, load(right, k * step, 1, 0), low)
        high = fma(column, load(right, k * step + LANES, 1, 0), high)
    store(out, 0, low, step)
    store(out, LANES, high, step)


@outlined
def _multiply(left: Pointer, right: Pointer, rows: int, depth: int, out: Pointer) -> None:
    for i in range(0, rows * SIZE, 8 * SIZE):
        _product(at(left, i), (SIZE, 1), right, SIZE, depth, at(out, i))


@outlined
def _transform(group: Pointer, matrix: Pointer) -> None:
    """The separable 2-D transform of every block, in place."""
    for i in range(2 * BLOCK):
        line = at(group, i * BLOCK * SIZE if i < BLOCK else (i - BLOCK) * SIZE)
        _product(matrix, (BLOCK, 1), line, SIZE if i < BLOCK else BLOCK * SIZE, BLOCK, line)


@inlined
def _haar_level(v: Any, partner: Any, table: Pointer) -> Any:
    """A level is its own inverse. The table makes it do nothing if the group is too small."""
    keep = load(table, 0, PARTS, LANES)
    return fma(partner, load(table, SIZE, PARTS, LANES), v * keep)


@outlined
def _gather(job: Job, image: Pointer, places: Pointer, haar: Any, group: Pointer) -> None:
    table, deviation = haar
    level, whiten = image[places[0]], at(floats(job.noise), AREA * SIZE)
    for lane in range(0, SIZE, LANES):
        for i in range(BLOCK):
            rows = gather_rows(at(image, i * job.row), at(places, lane))
            store(group, i * BLOCK * SIZE + lane, rows - level, SIZE)
    _transform(group, floats(job.forward))
    scale = full(1 / deviation, 1)
    for i in range(0, AREA * SIZE, ROWS * SIZE):
        v = load(group, i, ROWS_PARTS, LANES) * (load(whiten, i, ROWS_PARTS, LANES) * scale)
        v = _haar_level(v, swap(v, 1), table)
        v = _haar_level(v, swap(v, 2), at(table, 2 * SIZE))
        v = _haar_level(v, swap(v, 4), at(table, 4 * SIZE))
        v = _haar_level(v, swap(v, 8), at(table, 6 * SIZE))
        store(group, i, _haar_level(v, swap(v, 16), at(table, 8 * SIZE)), LANES)


@inlined
def _shrink(job: Job, noisy: Pointer, pilot: Pointer, out: Pointer, count: int) -> Any:
    """BM3D's estimate: a hard threshold or, given a pilot, Wiener's gain.

    Writes what is removed from each coefficient. Returns the noise variance left in the group.
    """
    lanes, noise, knee, wiener = lane_numbers(PARTS), floats(job.noise), job.knee, job.pilot != 0
    left = full(0.0, PARTS)
    for k in range(AREA):
        power = load(pilot, k * SIZE, PARTS, LANES)
        power *= power
        gain = power / (power + knee) if wiener else where(power < knee, 0.0, full(1.0, PARTS))
        if k == 0:  # the group's mean stays, so that an offset in the data changes nothing
            gain = where(lanes < 1, 1.0, gain)
        left = fma(gain * gain, noise[k * SIZE] ** 2, left)
        store(out, k * SIZE, (1.0 - gain) * load(noisy, k * SIZE, PARTS, LANES), LANES)
    return sum_lanes(where(lanes < count, left, 0.0))


@outlined
def _solve(job: Job, pilot: Pointer, matrix: Pointer, count: int) -> None:
    """B = (I + PᵀP / ridge)⁻¹ for the pilot P less its mean block (column 0).

    B's eigenvalues, between 0 and 1, are the shares that ridge regression removes along each
    principal direction of the group. Each round of B <- 3B² − 2B³ moves them towards 0 and 1, which
    makes a low-rank estimate without an eigendecomposition.
    """
    lanes, trace = lane_numbers(PARTS), 0.0
    for i in range(0, count, 8):
        _product(at(pilot, i), (1, SIZE), pilot, SIZE, AREA, at(matrix, i * SIZE))
    for i in range(1, count):
        trace += matrix[i * SIZE + i]
    # The second term keeps float32 stable where the contrast is thousands of σ.
    scale, diagonal = 1 / job.ridge, 1 + 1e-6 * trace / job.ridge
    store(matrix, 0, full(0.0, PARTS), LANES)
    for i in range(1, count):
        line = where(below(lanes - 1, count - 1), load(matrix, i * SIZE, PARTS, LANES) * scale, 0.0)
        store(matrix, i * SIZE, where(below(lanes - i, 1), line + diagonal, line), LANES)
    for j in range(1, count):  # Gauss-Jordan, in place
        is_pivot = below(lanes - j, 1)
        pivot = where(is_pivot, 1.0, load(matrix, j * SIZE, PARTS, LANES)) / matrix[j * SIZE + j]
        against = 0.0 - pivot
        for i in range(SIZE, count * SIZE, SIZE):
            rest = where(is_pivot, 0.0, load(matrix, i, PARTS, LANES))
            store(matrix, i, fma(against, matrix[i + j], rest), LANES)
        store(matrix, j * SIZE, pivot, LANES)
    square = at(matrix, SIZE * SIZE)
    for _ in range(job.sharpenings):
        _multiply(matrix, matrix, count, count, square)
        _multiply(matrix, square, count, count, matrix)
        for i in range(0, count * SIZE, SIZE):
            cube = load(matrix, i, PARTS, LANES)
            store(matrix, i, fma(load(square, i, PARTS, LANES), 3.0, cube * -2.0), LANES)


@inlined
def _aggregate(
    job: Job, removed: Pointer, places: Pointer, haar: Any, count: int, weight: Any
) -> None:
    table, deviation = haar
    noise, row = floats(job.noise), job.row
    for i in range(0, AREA * SIZE, ROWS * SIZE):
        v = load(removed, i, ROWS_PARTS, LANES) * (load(noise, i, ROWS_PARTS, LANES) * -deviation)
        v = _haar_level(v, swap(v, 16), at(table, 8 * SIZE))
        v = _haar_level(v, swap(v, 8), at(table, 6 * SIZE))
        v = _haar_level(v, swap(v, 4), at(table, 4 * SIZE))
        v = _haar_level(v, swap(v, 2), at(table, 2 * SIZE))
        store(removed, i, _haar_level(v, swap(v, 1), table), LANES)
    _transform(removed, floats(job.inverse))
    weights = where(lane_numbers(1) < count, full(weight, 1), 0.0)
    for lane in range(0, count, LANES):
        for i in range(BLOCK):
            window = splats(floats(job.window), i * BLOCK, 8, 1) * weights
            change = load(removed, i * BLOCK * SIZE + lane, 8, SIZE) * window
            add_rows(at(floats(job.changes), i * row), at(places, lane), change)
    for i in range(count):  # the caller spreads these over the window
        floats(job.totals)[places[i]] += weight


def build() -> Callable[..., None]:
    def groups(job: Job) -> None:
        noisy, row = floats(job.scratch), job.row
        spare, removed, matrix = (
            at(noisy, AREA * SIZE),
            at(noisy, 2 * AREA * SIZE),
            at(noisy, 3 * AREA * SIZE),
        )
        places = at(ints(job.scratch), 5 * AREA * SIZE)
        pilot = spare if job.pilot else noisy
        for n in range(job.column_count):
            matches, count, level = at(ints(job.matches), n * GROUP), 1, 0
            while count < SIZE and matches[2 * count - 1] != NO_MATCH:
                count, level = 2 * count, level + 1
            variance = 0.0
            for i in range(SIZE):
                index = matches[i & (count - 1)] & INDEX_MASK
                x = ints(job.columns)[n] + index % GROUP - GROUP // 2
                places[i] = (job.y + index // GROUP - job.radius) * row + x
                variance += (floats(job.variance)[places[i]] if job.variance else 1.0) / SIZE
            haar = at(floats(job.haar), level * HAAR_LEVELS * 2 * SIZE), sqrt(variance)
            _gather(job, floats(job.noisy), places, haar, noisy)
            if job.pilot:
                _gather(job, floats(job.pilot), places, haar, pilot)
            left = _shrink(job, noisy, pilot, removed, count) * variance
            if count > 2:
                _solve(job, pilot, matrix, count)
                regressed = at(matrix, SIZE * SIZE)
                _multiply(noisy, matrix, AREA, count, regressed)
                floor = job.floor * np.float32(count)
                blend = where(lane_numbers(PARTS) < 1, 0.0, full(job.blend, PARTS))
                for i in range(0, AREA * SIZE, SIZE):
                    v, r = load(removed, i, PARTS, LANES), load(regressed, i, PARTS, LANES)
                    # A coefficient that is the same in all of the pilot's blocks is noise here.
                    p = where(lane_numbers(PARTS) < 1, 0.0, load(pilot, i, PARTS, LANES))
                    idle = floor / (floor + sum_lanes(p * p))
                    r = fma(load(noisy, i, PARTS, LANES) - r, idle, r)
                    store(removed, i, fma(r - v, blend, v), LANES)
            _aggregate(job, removed, places, haar, count, 1 / sqrt(left))

    return groups
