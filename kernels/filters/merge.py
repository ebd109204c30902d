"""The kernel that adds one motion-compensated neighbour to the weighted average around a frame.

For each pixel p, with the vector v and the terms of the 16 × 16 block that it lies in, it computes

    d = gain × other[p + v] + offset − own[p]   where `other` is filtered by the block's taps
    S = Σ precision × d² / variance[p]          over the channels and the patch around p
    w = weight × Σ (the weight of S)            over the `aggregation_size`² patches around p
    changes[p] += w d,   totals[p] += w,   shared[p] += w × correlation

After the last neighbour, with the weight c for the frame itself, it also computes

    mean[p] = own[p] + changes[p] / (c + totals[p])
    mean_variance[p] = variance[p] (c + g shared[p]) / (c + g totals[p])

because the mean of n frames whose noise has the correlation ρ keeps the variance ρ + (1 − ρ) / n.
The factor g is `count_gain`.

Only the first channel takes the gain and the offset. The rows stream through three steps, so the
moved frame is never stored: `differences`, `weights` and `accumulate`. A row's weights are complete
`delay` rows after its differences, which wait in a ring buffer meanwhile.
"""

from collections.abc import Callable

from ..runtime.arguments import Pointer
from ..simd.box_sums import PARTS, STEP, integral_rows, make_box_sum
from ..simd.shuffles import history_parts
from ..simd.target import LANES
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
    minimum,
    store,
    sum_lanes,
    to_float,
    to_int,
)
from .float32_weights import exact_weight, polynomial_weight, read_weight_row
from .merge_arguments import BLOCK_TERMS, MergeArguments, merge_pitch
from .motion_arguments import MOTION_BLOCK, TAPS

BLOCK_PARTS = MOTION_BLOCK // LANES
GAIN, OFFSET, PRECISION, WEIGHT, CORRELATION = range(BLOCK_TERMS)
_pitch = inlined(merge_pitch)


@inlined
def _interpolate(image: Pointer, row_stride: int, taps: Pointer) -> Lanes:
    """Return a block's row, filtered by three `taps` along y and three more along x."""
    total = full(0.0, BLOCK_PARTS)
    for k in range(3):
        row = at(image, (k - 1) * row_stride)
        along = load(row, -1, BLOCK_PARTS, LANES) * taps[3]
        along = fma(load(row, 0, BLOCK_PARTS, LANES), taps[4], along)
        total = fma(fma(load(row, 1, BLOCK_PARTS, LANES), taps[5], along), taps[k], total)
    return total


@inlined
def _add(args: MergeArguments, i: int, term: Lanes) -> Lanes:
    """Add a term to the sum at index `i`, and return the new sum."""
    if is_given(args.earlier_sums):
        term += load(args.earlier_sums, i, BLOCK_PARTS, LANES)
    if is_given(args.sums):
        store(args.sums, i, term, LANES)
    return term


def build(
    channels: int, patch: int, aggregation_size: int, has_variance: bool, exact: bool
) -> Callable[[MergeArguments], None]:
    """Return the kernel. The variants mean the same as those of `means`."""
    delay = patch // 2 + aggregation_size // 2
    patch_sum, aggregation_sum = make_box_sum(patch), make_box_sum(aggregation_size)
    patch_history, aggregation_history = history_parts(patch), history_parts(aggregation_size)
    weight_of = exact_weight if exact else polynomial_weight

    @inlined
    def differences(args: MergeArguments, y: int, out: Pointer, line: Pointer, pitch: int) -> None:
        """Write row y of each channel's differences to `out`, and their squares to `line`."""
        first_block = y // MOTION_BLOCK * args.columns
        for column in range(args.columns):
            vector = at(args.vectors, 2 * (first_block + column))
            terms = at(args.terms, BLOCK_TERMS * (first_block + column))
            x = column * MOTION_BLOCK
            p = y * args.row_stride + x
            q = p + vector[0] * args.row_stride + vector[1]
            taps = at(args.taps, TAPS * (first_block + column))
            squares = full(0.0, BLOCK_PARTS)
            for c in range(channels):
                match = at(args.other, q + c * args.channel_stride)
                moved = _interpolate(match, args.row_stride, taps)
                if c == 0:
                    moved = fma(moved, terms[GAIN], terms[OFFSET])
                d = moved - load(args.own, p + c * args.channel_stride, BLOCK_PARTS, LANES)
                store(out, c * pitch + x, d, LANES)
                squares = fma(d, d, squares)
            if has_variance:
                squares = squares / load(args.variance, p, BLOCK_PARTS, LANES)
            # Adding the bias rounds to whole quanta, which the sum's low bits then count.
            rounded = fma(squares, terms[PRECISION], args.rounding_bias)
            store(line, x, minimum(rounded, args.rounding_bias + args.term_cap), LANES)

    @inlined
    def weights(args: MergeArguments, y: int, line: Pointer, rings: Pointer, pitch: int) -> None:
        """Replace row y's squares by the weights of the pixels `delay` up and to the left."""
        weight_row = read_weight_row(args.weight_table, 0)
        patch_rows = integral_rows(rings, y, patch, pitch)
        weight_rows = integral_rows(at(rings, patch * pitch), y, aggregation_size, pitch)
        squares_before, weights_before = full(0, patch_history), full(0, aggregation_history)
        for x in range(0, args.columns * MOTION_BLOCK, STEP):
            squares = bits(load(line, x, PARTS, LANES))
            distances, squares_before = patch_sum(squares, patch_rows, x, squares_before)
            each = to_int(weight_of(distances, weight_row))
            sums, weights_before = aggregation_sum(each, weight_rows, x, weights_before)
            store(line, x, to_float(sums), LANES)

    @inlined
    def accumulate(args: MergeArguments, y: int, ds: Pointer, line: Pointer, pitch: int) -> None:
        """Add row y's differences `ds` to the sums, with the weights in `line`."""
        width, first_block = args.columns * MOTION_BLOCK, y // MOTION_BLOCK * args.columns
        plane = args.rows * MOTION_BLOCK * width
        for column in range(args.columns):
            terms = at(args.terms, BLOCK_TERMS * (first_block + column))
            x = column * MOTION_BLOCK
            i, p, out = y * width + x, y * args.row_stride + x, y * args.mean_row_stride + x
            w = load(line, x + delay, BLOCK_PARTS, LANES) * terms[WEIGHT]
            others = _add(args, channels * plane + i, w)
            shared = _add(args, (channels + 1) * plane + i, w * terms[CORRELATION])
            total = others + args.centre
            reciprocal = 1.0 / total
            for c in range(channels):
                change = _add(args, c * plane + i, w * load(ds, c * pitch + x, BLOCK_PARTS, LANES))
                if is_given(args.mean):
                    own = load(args.own, p + c * args.channel_stride, BLOCK_PARTS, LANES)
                    mean = fma(change, reciprocal, own)
                    store(args.mean, out + c * args.mean_channel_stride, mean, LANES)
            if is_given(args.mean_variance):
                own_weight = args.centre / args.count_gain
                left = (shared + own_weight) / (others + own_weight)
                if has_variance:
                    left *= load(args.variance, p, BLOCK_PARTS, LANES)
                store(args.mean_variance, out, left, LANES)
            if y % MOTION_BLOCK == MOTION_BLOCK // 2:
                args.counts[first_block + column] = sum_lanes(total) / (MOTION_BLOCK * args.centre)

    def merge(args: MergeArguments) -> None:
        pitch = _pitch(args.columns)
        line, rings = args.scratch, as_ints(at(args.scratch, pitch))
        waiting = at(args.scratch, (1 + patch + aggregation_size) * pitch)
        for y in range(args.rows * MOTION_BLOCK):
            differences(args, y, at(waiting, y % (delay + 1) * channels * pitch), line, pitch)
            weights(args, y, line, rings, pitch)
            if y >= 2 * delay:
                ds = at(waiting, (y - delay) % (delay + 1) * channels * pitch)
                accumulate(args, y - delay, ds, line, pitch)

    return merge
