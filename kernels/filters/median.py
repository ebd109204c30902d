"""The kernel for the weighted Euclidean median of patches (Chaudhury and Singer, 2012).

A call filters one row, and lanes are adjacent pixels. Their search window is first copied to
scratch memory as one aligned vector per position, because every iteration reads each position
`patch`² times, and unaligned loads cost nearly twice as much.
"""

from collections.abc import Callable
from typing import Any

from ..runtime.arguments import Pointer
from ..simd.target import LANES
from ..simd.vectors import (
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
from .float32_weights import exact_weight, read_weight_row
from .median_arguments import MEDIAN_BLOCK, MedianArguments

BLOCK = MEDIAN_BLOCK


@inlined
def _distances(
    window: Pointer, estimate: Pointer, weights: Pointer, out: Pointer, sizes: Any
) -> None:
    """Write the squared distance from `estimate` to each neighbour's patch to `out`."""
    channels, patch, search, pitch = sizes
    for ky in range(search):
        for kx in range(0, search, BLOCK):
            total = full(0.0, BLOCK)
            is_needed = any_lane(total < load(weights, (ky * pitch + kx) * LANES, BLOCK, LANES))
            # Neighbours that every lane has rejected are skipped.
            for c in range(channels if is_needed else 0):
                for y in range(patch):
                    own = at(estimate, (c * patch + y) * pitch * LANES)
                    other = at(window, ((c * pitch + ky + y) * pitch + kx) * LANES)
                    for x in range(patch):
                        d = load(other, x * LANES, BLOCK, LANES) - load(own, x * LANES, 1, 0)
                        total = fma(d, d, total)
            store(out, (ky * pitch + kx) * LANES, total, LANES)


@inlined
def _weighted_mean(
    window: Pointer, weights: Pointer, positions: Pointer, estimate: Pointer, sizes: Any
) -> None:
    """Write the weighted mean of the neighbours' patches to `estimate`."""
    channels, patch, search, pitch = sizes
    # Only the neighbours that some lane has not rejected are listed in `positions`.
    count, total = 0, full(0.0, 1)
    for ky in range(search):
        for i in range(ky * pitch * LANES, (ky * pitch + search) * LANES, LANES):
            w = load(weights, i, 1, 0)
            positions[count] = i
            count += any_lane(full(0.0, 1) < w)
            total += w
    for c in range(channels):
        for y in range(patch):
            for x in range(0, patch, BLOCK):
                sums, other = full(0.0, BLOCK), at(window, ((c * pitch + y) * pitch + x) * LANES)
                for k in range(count):
                    sums = fma(
                        load(weights, positions[k], 1, 0),
                        load(other, positions[k], BLOCK, LANES),
                        sums,
                    )
                store(estimate, ((c * patch + y) * pitch + x) * LANES, sums / total, LANES)


@inlined
def _zero_below_median(weights: Pointer, search: int, pitch: int) -> None:
    """Set the weights below each lane's median weight to zero.

    The median is found bit by bit, since positive floats sort as their bits do.
    """
    median = full(0, 1)
    for bit in range(30, -1, -1):
        trial, smaller = median | (1 << bit), full(0, 1)
        for ky in range(search):
            for kx in range(search):
                w = bits(load(weights, (ky * pitch + kx) * LANES, 1, 0))
                smaller = where(w < trial, smaller + 1, smaller)
        median = where(smaller < search * search // 2 + 1, trial, median)
    for k in range(search * pitch):
        v = load(weights, k * LANES, 1, 0)
        store(weights, k * LANES, where(bits(v) < median, 0.0, v), 0)


def build() -> Callable[..., None]:
    """Return the kernel, which has no variants."""

    def median(args: MedianArguments) -> None:
        channels = args.channels
        patch = args.patch
        search = args.search
        row_stride = args.row_stride
        side, pitch = patch + search - 1, patch + search - 1 + BLOCK
        sizes = channels, patch, search, pitch
        halo, area = side // 2, pitch * pitch * LANES
        weights = args.scratch
        work = at(weights, area)
        window = at(weights, 2 * area)
        estimate = at(weights, (2 + channels) * area)
        positions = at(as_ints(args.scratch), (2 + 2 * channels) * area)
        for x in range(0, args.width, LANES):
            for c in range(channels):
                # The window is stored relative to its centre pixel, and the estimate starts as the
                # pixel's own patch.
                data = at(args.data, c * args.channel_stride + x)
                for i in range(side):
                    for j in range(side):
                        offset = (i - halo) * row_stride + j - halo
                        v = load(data, offset, 1, 0) - load(data, 0, 1, 0)
                        store(window, ((c * pitch + i) * pitch + j) * LANES, v, 0)
                        pi, pj = i - search // 2, j - search // 2
                        if 0 <= pi < patch and 0 <= pj < patch:
                            store(estimate, ((c * patch + pi) * pitch + pj) * LANES, v, 0)
            variance = load(args.variance, x, 1, 0)
            for k in range(search * search):
                store(weights, (k // search * pitch + k % search) * LANES, full(1.0, 1), 0)
            # Iteration 0 computes the weights and their mean. Each later one divides the weights by
            # the distances to the current estimate.
            for iteration in range(args.iterations + 1):
                _distances(window, estimate, weights, work, sizes)
                for k in range(search * search):
                    i = (k // search * pitch + k % search) * LANES
                    d = load(work, i, 1, 0) / variance
                    if iteration > 0:
                        store(work, i, load(weights, i, 1, 0) / sqrt(d + args.epsilon), 0)
                    elif k == search * search // 2:
                        store(weights, i, full(args.centre_weight, 1), 0)
                    else:
                        quanta = to_int(minimum(d, args.term_cap) * (2.0**23 / args.rounding_bias))
                        store(
                            weights,
                            i,
                            exact_weight(quanta, read_weight_row(args.weight_table, k)),
                            0,
                        )
                if iteration == 0:
                    _zero_below_median(weights, search, pitch)
                _weighted_mean(window, work if iteration else weights, positions, estimate, sizes)
            for c in range(channels):
                change = load(
                    estimate, ((c * patch + patch // 2) * pitch + patch // 2) * LANES, 1, 0
                )
                store(args.out, c * args.channel_stride + x, change, 0)

    return median
