"""The steps of `means` that give a row of weights, in 16-bit lanes.

A vector holds twice as many shorts as floats, and the ring buffers and the weights take half the
cache. Only the squared differences are computed as floats, because pixels have no bounded range.
They are then rounded to whole quanta, and clipped to 16 bits.

An integral image would need room for a whole patch of clipped terms, which would leave too few bits
for each. These box sums saturate instead: a distance that reaches 65535 is rejected anyway. A
saturated sum cannot be undone by a subtraction, so a ring buffer keeps the rows themselves, and all
of them are added at every step. That suits only small patches. Saturating addition is associative,
so a pixel's result still does not depend on where its tile starts.

The weight is the 8th power of a polynomial in 16-bit fixed point. Its error is at most 2.5% of the
peak weight, and about 0.1% for a patch of many terms. That is enough for the tuned presets, but not
for the paper's equations.
"""

import functools
from typing import Any, NamedTuple

from ..runtime.arguments import ALIGNMENT, Pointer, round_up
from ..simd.shorts import (
    SHORT_LANES,
    add_saturating,
    at_least,
    full_shorts,
    multiply_fractions,
    to_shorts,
    zero_from,
)
from ..simd.shuffles import history_parts, sliding_sum
from ..simd.target import LANES, SHORT_VECTORS
from ..simd.vectors import (
    Lanes,
    as_ints,
    at,
    bits,
    fma,
    full,
    inlined,
    is_given,
    load,
    prefetch,
    store,
)
from .means_arguments import MeansArguments
from .weight_rows import SHORT_ROW

PARTS = SHORT_VECTORS
FLOAT_PARTS = 2 * PARTS
STEP = PARTS * SHORT_LANES  # One pass of a loop takes this many pixels of a row.
ROW_BYTES = SHORT_ROW.itemsize

_round_up = inlined(round_up)


class ShortRow(NamedTuple):
    """One search offset's row of the 16-bit weight table (`weight_rows.SHORT_ROW`).

    A distance counts quanta. The weight is 0 from `stop` on, and a distance below `clamp` is raised
    to `clamp`. Then x = distance × `scale` + `shift` (wrapping around) lies between −1 and 1, and
    the weight is polynomial(x) ** 8, with six coefficients from the lowest on. The coefficients,
    x and the weight are in units of 2**−15.
    """

    polynomial: Any
    clamp: int
    stop: int
    scale: int
    shift: int


@inlined
def _weight(distance: Lanes, row: ShortRow) -> Lanes:
    """Return the weights of a pack of distances."""
    x, p = at_least(distance, row.clamp) * row.scale + row.shift, row.polynomial
    w = multiply_fractions(x, p[5]) + p[4]
    w = multiply_fractions(x, multiply_fractions(x, w) + p[3]) + p[2]
    w = multiply_fractions(x, multiply_fractions(x, w) + p[1]) + p[0]
    for _ in range(3):
        w = multiply_fractions(w, w)
    return zero_from(w, distance, row.stop)


@functools.cache
def _make_box_sum(size: int) -> Any:
    """Return a function that computes saturating size × size box sums of streamed rows."""
    kept = size - 1

    @inlined
    def box_sum(
        values: Lanes, ring: Pointer, oldest: int, x: int, history: Lanes
    ) -> tuple[Lanes, Lanes]:
        """Return the sums over the boxes that end at x, and the history for the next call.

        `ring` holds the last size − 1 rows as (length / STEP, size − 1, STEP), so that it is read
        in order. `values` replace the row `oldest`.
        """
        rows, columns = at(ring, x * kept), values
        for row in range(kept):
            columns = add_saturating(columns, load(rows, row * STEP, PARTS, SHORT_LANES))
        store(rows, oldest * STEP, values, SHORT_LANES)
        return sliding_sum(columns, history, size)

    return box_sum


@inlined
def _upcoming_row(args: MeansArguments, k: int, q: int) -> Pointer:
    """Return the row that the k-th offset of a run prefetches, so that the offsets share the work.

    The even offsets take the guide's channels, and then the variance. The odd ones take the planes
    of the sums. Any further offsets take the data.
    """
    plane, below = k // 2, q + args.row_stride
    if k % 2 and plane <= args.channels:
        return at(args.sums_a, q + plane * args.channel_stride)
    if plane < args.channels:
        return at(args.guide_b, below + plane * args.channel_stride)
    is_variance = plane == args.channels and is_given(args.variance_b)
    return at(args.variance_b if is_variance else args.data_b, below)


def make_short_weights(
    channels: int, patch: int, aggregation_size: int, is_3d: bool, has_variance: bool
) -> Any:
    """Return the function that gives one offset's weights for a row. `patch` must exceed 1."""
    patch_sum = _make_box_sum(patch)
    aggregation_sum = patch_sum if aggregation_size == patch else _make_box_sum(aggregation_size)
    aggregation_rows = max(aggregation_size - 1, 1)
    patch_history = history_parts(patch, SHORT_LANES)
    aggregation_history = history_parts(aggregation_size, SHORT_LANES)

    @inlined
    def short_weights(
        args: MeansArguments,
        p: int,
        q: int,
        offset: int,
        k: int,
        step: int,
        ring: Pointer,
        line: Pointer,
        length: int,
    ) -> None:
        """Add one row of squared differences to the box sums, from index p of A and q of B on.

        Write the weights that this completes to `line`. `offset` is the row of the weight table,
        and `k` its position in its run. `step` counts the calls for this offset, and `ring` holds
        both of its ring buffers.
        """
        a, b = at(args.guide_a, p), at(args.guide_b, q)
        variance_a, variance_b = at(args.variance_a, p), at(args.variance_b, q)
        channel_stride, z_stride = args.channel_stride, args.z_stride
        depth = args.depth if is_3d else 1
        # Dividing by the sum of two variances, and not by their mean, halves the quantum.
        bias = full(args.rounding_bias / (2 if has_variance else 1), FLOAT_PARTS)
        history, oldest = full_shorts(0, patch_history), step % (patch - 1)
        for x in range(0, length, STEP):
            # Starting from the bias rounds the sum to whole quanta, which its bits then count.
            total = bias
            for z in range(depth):
                i = x + z * z_stride
                squares = full(0.0, FLOAT_PARTS) if has_variance else total
                for c in range(channels):
                    j = i + c * channel_stride
                    d = load(a, j, FLOAT_PARTS, LANES) - load(b, j, FLOAT_PARTS, LANES)
                    squares = fma(d, d, squares)
                if has_variance:
                    variance_sum = load(variance_a, i, FLOAT_PARTS, LANES)
                    variance_sum += load(variance_b, i, FLOAT_PARTS, LANES)
                    total += squares / variance_sum
                else:
                    total = squares
            terms = to_shorts(bits(total) - bits(bias))
            distances, history = patch_sum(terms, ring, oldest, x, history)
            store(line, x, distances, SHORT_LANES)

        # In one loop, the chain of operations would be too long for the CPU to overlap its passes.
        entry = as_ints(at(args.weight_table, offset * ROW_BYTES))
        polynomial = entry[0], entry[1], entry[2], entry[3], entry[4], entry[5]
        row = ShortRow(polynomial, entry[6], entry[7], entry[8], entry[9])
        ring = at(ring, _round_up(length, STEP) * (patch - 1))
        upcoming = _upcoming_row(args, k, q)
        carried, oldest = full_shorts(0, aggregation_history), step % aggregation_rows
        for x in range(0, length, STEP):
            weights = _weight(load(line, x, PARTS, SHORT_LANES), row)
            if aggregation_size > 1:
                weights, carried = aggregation_sum(weights, ring, oldest, x, carried)
            store(line, x, weights, SHORT_LANES)
            for i in range(0, STEP, ALIGNMENT):  # That many floats fill a cache line.
                prefetch(upcoming, x + i)

    return short_weights
