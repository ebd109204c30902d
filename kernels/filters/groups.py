"""The kernel for collaborative filtering of groups of blocks.

Each group is transformed, centred, regressed on itself, transformed back and aggregated. A group is
a matrix (coefficients, blocks) with the blocks along the lanes, so the DCT is plain arithmetic
between vectors. Coefficients are whitened, so their noise has variance 1. Only the *active* rows,
in which the pilot's blocks differ, take part in the regression, so a flat area costs little. The
kernel aggregates the change to the noisy blocks, which keeps a constant image exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..runtime.arguments import Pointer
from ..simd.blocks import AREA, BLOCK, WINDOW
from ..simd.dct import dct, inverse_dct
from ..simd.shuffles import add_block, gather_rows, scatter_rows
from ..simd.target import LANES, PRODUCT_ROWS, PRODUCT_VECTORS
from ..simd.vectors import (
    as_ints,
    at,
    below,
    constants,
    fma,
    full,
    inlined,
    is_given,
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
from .groups_arguments import GROUPS, GroupsArguments
from .matching_arguments import GROUP

# A row of any matrix here takes this many vectors.
PARTS = GROUP // LANES
SUMS = PRODUCT_ROWS * PRODUCT_VECTORS
ONE = np.float32(1)
# This fraction of the trace is added to the ridge. It keeps float32 stable at a contrast of
# thousands of σ.
RELATIVE_RIDGE = np.float32(1e-6)
_window = constants(WINDOW)


class Shrinkage(NamedTuple):
    """The summary of a centred group.

    `rows` counts its active rows, and `degrees_of_freedom` is the sum of their gains.
    `noise_in_mean` is the sum of the squared gains of the group's mean block.
    """

    rows: int
    degrees_of_freedom: np.float32
    noise_in_mean: np.float32


@outlined
def _gather_and_transform(
    image: Pointer, row_stride: int, positions: Pointer, whitening: Pointer, out: Pointer
) -> None:
    """Write the whitened 2-D DCTs of the blocks at `positions` to `out` (AREA, GROUP)."""
    level = image[positions[0]]
    for lane in range(0, GROUP, LANES):
        for y in range(BLOCK):
            pixels = gather_rows(at(image, y * row_stride), at(positions, lane)) - level
            store(out, y * BLOCK * GROUP + lane, dct(pixels), GROUP)
        for u in range(BLOCK):
            coefficients = dct(load(out, u * GROUP + lane, BLOCK, BLOCK * GROUP))
            store(
                out,
                u * GROUP + lane,
                coefficients * splats(whitening, u, BLOCK, BLOCK),
                BLOCK * GROUP,
            )


@inlined
def _centre(args: GroupsArguments, count: int, variance: float) -> Shrinkage:
    """Shrink the group's mean block by its Wiener gain, and each row's deviations by the row's
    gain.

    The resulting change replaces the noisy rows. The active rows, less their means, are copied to
    consecutive rows of the two active matrices.
    """
    noisy, pilot = at(args.scratch, GROUPS.noisy), at(args.scratch, GROUPS.pilot)
    sources, gains = at(as_ints(args.scratch), GROUPS.rows), at(args.scratch, GROUPS.gains)
    members = where(lane_numbers(PARTS) < count, full(1.0, 1), 0.0)
    inverse_count = ONE / np.float32(count)
    floor = args.floor * variance / inverse_count
    noise_scale = args.noise_scale * variance * inverse_count
    active, degrees_of_freedom, noise_in_mean = 0, np.float32(0), np.float32(0)
    for k in range(args.channels * AREA):
        p, y = load(pilot, k * GROUP, PARTS, LANES), load(noisy, k * GROUP, PARTS, LANES)
        pilot_mean = sum_lanes(p * members) * inverse_count
        mean = sum_lanes(y * members) * inverse_count
        p, y = (p - pilot_mean) * members, (y - mean) * members
        row_shrinkage = floor / max(sum_lanes(p * p), floor)
        # The group's mean brightness is not shrunk, so that an offset in the data changes nothing.
        mean_shrinkage = (
            noise_scale / (pilot_mean * pilot_mean + noise_scale) if k % AREA else np.float32(0)
        )
        store(noisy, k * GROUP, fma(y, -row_shrinkage, -mean_shrinkage * mean), LANES)
        store(args.scratch, GROUPS.active_pilot + active * GROUP, p, LANES)
        store(args.scratch, GROUPS.active_noisy + active * GROUP, y, LANES)
        sources[active], gains[active] = k, ONE - row_shrinkage
        active += 1 if row_shrinkage < ONE else 0
        degrees_of_freedom += ONE - row_shrinkage
        noise_in_mean += (ONE - mean_shrinkage) * (ONE - mean_shrinkage)
    return Shrinkage(active, degrees_of_freedom, noise_in_mean)


@outlined
def _multiply(
    a: Pointer,
    a_row_stride: int,
    a_column_stride: int,
    b: Pointer,
    rows: int,
    depth: int,
    out: Pointer,
) -> None:
    """Compute out (rows, GROUP) = a (rows, depth) @ b (depth, GROUP)."""
    for i in range(0, rows, PRODUCT_ROWS):
        for j in range(0, GROUP, PRODUCT_VECTORS * LANES):
            sums = full(0.0, SUMS)
            for k in range(depth):
                column = splats(
                    a, i * a_row_stride + k * a_column_stride, PRODUCT_ROWS, a_row_stride
                )
                sums = outer_product(column, load(b, k * GROUP + j, PRODUCT_VECTORS, LANES), sums)
            store_planes(out, i * GROUP + j, sums, GROUP, PRODUCT_VECTORS)


@inlined
def _invert(matrix: Pointer, ridge: float) -> None:
    """Replace the pilot's Gram matrix G by (I + G / ridge)⁻¹, by Gauss-Jordan elimination.

    The result's eigenvalues lie between 0 and 1. They are the fractions that ridge regression
    removes along each principal direction of the group.
    """
    lanes, trace = lane_numbers(PARTS), np.float32(0)
    for i in range(GROUP):
        trace += matrix[i * GROUP + i]
    scale = ONE / (ridge + RELATIVE_RIDGE * trace)
    for i in range(GROUP):
        identity = where(below(lanes - i, 1), full(1.0, 1), 0.0)
        store(matrix, i * GROUP, fma(load(matrix, i * GROUP, PARTS, LANES), scale, identity), LANES)
    for j in range(GROUP):
        is_pivot = below(lanes - j, 1)
        pivot = where(is_pivot, 1.0, load(matrix, j * GROUP, PARTS, LANES))
        pivot *= ONE / matrix[j * GROUP + j]
        negated_pivot, others = 0.0 - pivot, where(is_pivot, 0.0, full(1.0, 1))
        for i in range(0, GROUP * GROUP, GROUP):
            rest = load(matrix, i, PARTS, LANES) * others
            store(matrix, i, fma(negated_pivot, matrix[i + j], rest), LANES)
        store(matrix, j * GROUP, pivot, LANES)


@inlined
def _regress(args: GroupsArguments, active: Shrinkage, variance: float) -> None:
    """Regress each block on the others, and subtract what that removes from the change."""
    noisy, matrix = at(args.scratch, GROUPS.noisy), at(args.scratch, GROUPS.matrix)
    sources, gains = at(as_ints(args.scratch), GROUPS.rows), at(args.scratch, GROUPS.gains)
    pilot = removed = at(args.scratch, GROUPS.active_pilot)
    _multiply(pilot, 1, GROUP, pilot, GROUP, active.rows, matrix)
    _invert(matrix, (args.ridge * active.degrees_of_freedom + args.ridge_base) * variance)
    _multiply(at(args.scratch, GROUPS.active_noisy), GROUP, 1, matrix, active.rows, GROUP, removed)
    for i in range(active.rows):
        change = load(noisy, sources[i] * GROUP, PARTS, LANES)
        change = fma(load(removed, i * GROUP, PARTS, LANES), -gains[i], change)
        store(noisy, sources[i] * GROUP, change, LANES)


@inlined
def _inverse_transform(change: Pointer, deviations: Pointer, blocks: Pointer) -> None:
    """Undo `_gather_and_transform`, and write the windowed blocks to `blocks` (GROUP, AREA)."""
    for lane in range(0, GROUP, LANES):
        for u in range(BLOCK):
            coefficients = load(change, u * GROUP + lane, BLOCK, BLOCK * GROUP)
            coefficients *= splats(deviations, u, BLOCK, BLOCK)
            store(change, u * GROUP + lane, inverse_dct(coefficients) * _window(), BLOCK * GROUP)
        for y in range(BLOCK):
            pixels = inverse_dct(load(change, y * BLOCK * GROUP + lane, BLOCK, GROUP))
            scatter_rows(at(blocks, lane * AREA + y * BLOCK), AREA, pixels * _window())


def build() -> Callable[[GroupsArguments], None]:
    """Return the kernel, which has no variants."""

    def groups(args: GroupsArguments) -> None:
        row_stride, scratch = args.row_stride, args.scratch
        noisy, pilot = at(scratch, GROUPS.noisy), at(scratch, GROUPS.pilot)
        matrix, blocks = at(scratch, GROUPS.matrix), at(scratch, GROUPS.blocks)
        weights = at(scratch, GROUPS.weights)
        for n in range(args.group_count):
            positions, count, variance = at(args.positions, n * GROUP), args.counts[n], ONE
            if not count:
                continue
            if is_given(args.variance):
                centres, variance = at(args.variance, BLOCK // 2 * (row_stride + 1)), np.float32(0)
                for i in range(count):
                    variance += centres[positions[i]] / np.float32(count)
            for c in range(args.channels):
                whitening, rows = at(args.whitening, c * AREA), c * AREA * GROUP
                _gather_and_transform(
                    at(args.noisy, c * args.channel_stride),
                    row_stride,
                    positions,
                    whitening,
                    at(noisy, rows),
                )
                _gather_and_transform(
                    at(args.pilot, c * args.channel_stride),
                    row_stride,
                    positions,
                    whitening,
                    at(pilot, rows),
                )
            active = _centre(args, count, variance)
            if active.rows:
                _regress(args, active, variance)
            for i in range(count):
                # The less noise is left in a block, the larger is its aggregation weight.
                self_weight = ONE - matrix[i * GROUP + i] if active.rows else np.float32(0)
                residual_noise = (
                    active.degrees_of_freedom * self_weight
                    + active.noise_in_mean / np.float32(count)
                )
                weights[i] = ONE / (residual_noise + args.weight_offset)
                add_block(at(args.totals, positions[i]), row_stride, args.window, weights[i])
            for c in range(args.channels):
                _inverse_transform(
                    at(noisy, c * AREA * GROUP), at(args.deviations, c * AREA), blocks
                )
                for i in range(count):
                    destination = at(args.changes, c * args.channel_stride + positions[i])
                    add_block(destination, row_stride, at(blocks, i * AREA), weights[i])

    return groups
