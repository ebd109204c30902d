"""Collaborative filtering of a row of groups: gather, centre, solve, regress, aggregate.

A group is a matrix of (coefficients, blocks), with the blocks along the lanes, so the DCT is plain
arithmetic between vectors. Coefficients are whitened: their noise has variance 1. Only the *live*
rows, in which the pilot's blocks differ, take part in the regression, so a flat area costs little.
What is aggregated is the change to the noisy blocks, which keeps a constant exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .arguments import Pointer
from .dct import dct, inverse_dct
from .jobs import AREA, BLOCK, GROUP, GROUPS, WINDOW, Groups
from .shuffles import add_block, gather_rows, scatter_rows
from .target import LANES, PRODUCT_ROWS, PRODUCT_VECTORS
from .vectors import (
    as_ints,
    at,
    below,
    constants,
    fma,
    full,
    given,
    inlined,
    lane_numbers,
    load,
    outer_product,
    outlined,
    splats,
    store,
    store_planes,
    sum_lanes,
    where,
)

PARTS = GROUP // LANES  # the vectors in a row of any matrix here
SUMS = PRODUCT_ROWS * PRODUCT_VECTORS
ONE = np.float32(1)
STEADYING = np.float32(1e-6)  # of the trace: keeps float32 stable at a contrast of thousands of σ
_window = constants(WINDOW)


class Live(NamedTuple):
    rows: int
    freedom: np.float32  # the sum of their gains
    noise_in_mean: np.float32  # the sum of the squared gains of the group's mean block


@outlined
def _gather(image: Pointer, row: int, places: Pointer, whitening: Pointer, out: Pointer) -> None:
    level = image[places[0]]
    for lane in range(0, GROUP, LANES):
        for y in range(BLOCK):
            pixels = gather_rows(at(image, y * row), at(places, lane)) - level
            store(out, y * BLOCK * GROUP + lane, dct(pixels), GROUP)
        for u in range(BLOCK):
            waves = dct(load(out, u * GROUP + lane, BLOCK, BLOCK * GROUP))
            store(out, u * GROUP + lane, waves * splats(whitening, u, BLOCK, BLOCK), BLOCK * GROUP)


@inlined
def _centre(job: Groups, count: int, variance: float) -> Live:
    """Shrinks the mean block by Wiener's gain, and each row's aggregation_size about it by the
    row's own.

    Leaves that change in place of the noisy rows, and packs the live rows.
    """
    noisy, pilot = at(job.scratch, GROUPS.noisy), at(job.scratch, GROUPS.pilot)
    sources, gains = at(as_ints(job.scratch), GROUPS.rows), at(job.scratch, GROUPS.gains)
    members = where(lane_numbers(PARTS) < count, full(1.0, 1), 0.0)
    share = ONE / np.float32(count)
    floor, noise_scale = job.floor * variance / share, job.noise_scale * variance * share
    live, freedom, noise_in_mean = 0, np.float32(0), np.float32(0)
    for k in range(job.channels * AREA):
        p, y = load(pilot, k * GROUP, PARTS, LANES), load(noisy, k * GROUP, PARTS, LANES)
        pilot_mean, mean = sum_lanes(p * members) * share, sum_lanes(y * members) * share
        p, y = (p - pilot_mean) * members, (y - mean) * members
        pilot_shrinkage = floor / max(sum_lanes(p * p), floor)
        # The group's brightness stays, so that an offset in the data changes nothing.
        mean_doubt = (
            noise_scale / (pilot_mean * pilot_mean + noise_scale) if k % AREA else np.float32(0)
        )
        store(noisy, k * GROUP, fma(y, -pilot_shrinkage, -mean_doubt * mean), LANES)
        store(job.scratch, GROUPS.live_pilot + live * GROUP, p, LANES)
        store(job.scratch, GROUPS.live_noisy + live * GROUP, y, LANES)
        sources[live], gains[live] = k, ONE - pilot_shrinkage
        live += 1 if pilot_shrinkage < ONE else 0
        freedom += ONE - pilot_shrinkage
        noise_in_mean += (ONE - mean_doubt) * (ONE - mean_doubt)
    return Live(live, freedom, noise_in_mean)


@outlined
def _multiply(
    left: Pointer, down: int, along: int, right: Pointer, rows: int, depth: int, out: Pointer
) -> None:
    """out = left @ right. `down` and `along` are the strides of `left`'s rows and columns."""
    for i in range(0, rows, PRODUCT_ROWS):
        for j in range(0, GROUP, PRODUCT_VECTORS * LANES):
            sums = full(0.0, SUMS)
            for k in range(depth):
                column = splats(left, i * down + k * along, PRODUCT_ROWS, down)
                sums = outer_product(
                    column, load(right, k * GROUP + j, PRODUCT_VECTORS, LANES), sums
                )
            store_planes(out, i * GROUP + j, sums, GROUP, PRODUCT_VECTORS)


@inlined
def _solve(matrix: Pointer, ridge: float) -> None:
    """From the pilot's Gram matrix G to B = (I + G / ridge)⁻¹, by Gauss-Jordan in place.

    B's eigenvalues, between 0 and 1, are the shares that ridge regression removes along each
    principal direction of the group.
    """
    lanes, trace = lane_numbers(PARTS), np.float32(0)
    for i in range(GROUP):
        trace += matrix[i * GROUP + i]
    scale = ONE / (ridge + STEADYING * trace)
    for i in range(GROUP):
        identity = where(below(lanes - i, 1), full(1.0, 1), 0.0)
        store(matrix, i * GROUP, fma(load(matrix, i * GROUP, PARTS, LANES), scale, identity), LANES)
    for j in range(GROUP):
        is_pivot = below(lanes - j, 1)
        pivot = where(is_pivot, 1.0, load(matrix, j * GROUP, PARTS, LANES))
        pivot *= ONE / matrix[j * GROUP + j]
        against, others = 0.0 - pivot, where(is_pivot, 0.0, full(1.0, 1))
        for i in range(0, GROUP * GROUP, GROUP):
            rest = load(matrix, i, PARTS, LANES) * others
            store(matrix, i, fma(against, matrix[i + j], rest), LANES)
        store(matrix, j * GROUP, pivot, LANES)


@inlined
def _regress(job: Groups, live: Live, variance: float) -> None:
    """Adds to the change what regressing each block on the others removes."""
    noisy, matrix = at(job.scratch, GROUPS.noisy), at(job.scratch, GROUPS.matrix)
    sources, gains = at(as_ints(job.scratch), GROUPS.rows), at(job.scratch, GROUPS.gains)
    pilot = removed = at(job.scratch, GROUPS.live_pilot)
    _multiply(pilot, 1, GROUP, pilot, GROUP, live.rows, matrix)
    _solve(matrix, (job.ridge * live.freedom + job.ridge_base) * variance)
    _multiply(at(job.scratch, GROUPS.live_noisy), GROUP, 1, matrix, live.rows, GROUP, removed)
    for i in range(live.rows):
        change = load(noisy, sources[i] * GROUP, PARTS, LANES)
        change = fma(load(removed, i * GROUP, PARTS, LANES), -gains[i], change)
        store(noisy, sources[i] * GROUP, change, LANES)


@inlined
def _as_blocks(change: Pointer, deviations: Pointer, blocks: Pointer) -> None:
    """The reverse of `_gather`, under the window."""
    for lane in range(0, GROUP, LANES):
        for u in range(BLOCK):
            waves = load(change, u * GROUP + lane, BLOCK, BLOCK * GROUP)
            waves *= splats(deviations, u, BLOCK, BLOCK)
            store(change, u * GROUP + lane, inverse_dct(waves) * _window(), BLOCK * GROUP)
        for y in range(BLOCK):
            pixels = inverse_dct(load(change, y * BLOCK * GROUP + lane, BLOCK, GROUP))
            scatter_rows(at(blocks, lane * AREA + y * BLOCK), AREA, pixels * _window())


def build() -> Callable[[Groups], None]:
    def groups(job: Groups) -> None:
        row, scratch = job.row, job.scratch
        noisy, pilot = at(scratch, GROUPS.noisy), at(scratch, GROUPS.pilot)
        matrix, blocks = at(scratch, GROUPS.matrix), at(scratch, GROUPS.blocks)
        weights = at(scratch, GROUPS.weights)
        for n in range(job.column_count):
            places, count, variance = at(job.places, n * GROUP), job.counts[n], ONE
            if given(job.variance):
                centres, variance = at(job.variance, BLOCK // 2 * (row + 1)), np.float32(0)
                for i in range(count):
                    variance += centres[places[i]] / np.float32(count)
            for c in range(job.channels):
                whitening, rows = at(job.whitening, c * AREA), c * AREA * GROUP
                _gather(at(job.noisy, c * job.plane), row, places, whitening, at(noisy, rows))
                _gather(at(job.pilot, c * job.plane), row, places, whitening, at(pilot, rows))
            live = _centre(job, count, variance)
            if live.rows:
                _regress(job, live, variance)
            for i in range(count):  # a block is trusted more, the less noise is left in it
                own_share = ONE - matrix[i * GROUP + i] if live.rows else np.float32(0)
                left = live.freedom * own_share + live.noise_in_mean / np.float32(count)
                weights[i] = ONE / (left + job.weight_offset)
                add_block(at(job.totals, places[i]), row, job.window, weights[i])
            for c in range(job.channels):
                _as_blocks(at(noisy, c * AREA * GROUP), at(job.deviations, c * AREA), blocks)
                for i in range(count):
                    place = at(job.changes, c * job.plane + places[i])
                    add_block(place, row, at(blocks, i * AREA), weights[i])

    return groups
