"""The non-local means kernel, which computes the weighted sums over the search window.

For each pixel p and each search offset k, it computes

    S = Σ (guide[p + j] − guide[p + k + j])²   over the channels and the patch's pixels j
    w = the weight of S, from row k of the weight table
    sums[p] += w (data[p + k] − data[p]),   totals[p] += w

S is twice the paper's distance D. `pnlm.methods.weights` defines the χ² weight and builds the
table, and `float32_weights` evaluates it. The caller divides the sums by the totals.

A call pairs z-plane A with z-plane B, which in 2-D are the same. Pixel p of A and pixel p + k of B
have the same weight for each other, so only half of the offsets are visited. Offsets come in *runs*
of adjacent dx at one dy. For each run, the rows stream through four steps:

    distances    box sums of the squared differences give S for a row of pixels
    weights      the previous row's S gives its weights
    aggregate    optionally, box sums of the weights let a patch count for more than its centre
    accumulate   w (neighbour − pixel) and w are added to the sums

`box_sums` explains how those sums are kept exact, and independent of the tile.

Distances need shuffles and additions, and weights need multiplications, so one loop computes both
and keeps all execution units busy. They work on different rows because, chained, they are too long
for the CPU to overlap. Accumulating a whole run at once saves two stores per channel and offset.

The tuned presets need less precision than the paper's equations. For them, `short_means` replaces
the first three steps by faster ones in 16-bit lanes, and the weights stay shorts until they are
accumulated.
"""

from collections.abc import Callable
from typing import NamedTuple

from ..runtime.arguments import Pointer, round_up
from ..simd.box_sums import PARTS, STEP, IntegralRows, integral_rows, make_box_sum
from ..simd.integers import larger
from ..simd.shorts import load_as_floats
from ..simd.shuffles import history_parts
from ..simd.target import LANES, accumulation_vectors
from ..simd.vectors import (
    any_lane,
    as_floats,
    as_ints,
    as_shorts,
    at,
    below,
    bits,
    fma,
    full,
    inlined,
    is_given,
    load,
    load_planes,
    minimum,
    store,
    store_planes,
    to_float,
    to_int,
)
from .float32_weights import WeightRow, exact_weight, polynomial_weight, read_weight_row
from .means_arguments import (
    DISCARD_LINES,
    DISTANCE_LINES,
    RING_LINES,
    WEIGHT_LINES,
    MeansArguments,
    means_pitch,
)
from .short_means import make_short_weights

_pitch, _round_up = inlined(means_pitch), inlined(round_up)


class RunWeights(NamedTuple):
    """The weights of `length` adjacent offsets for one row of pixels, in lines `pitch` apart.

    `direction` is 1 for the offsets themselves, and −1 for their mirror images.
    """

    weights: Pointer
    pitch: int
    length: int
    direction: int


@inlined
def _exact_weights(distances: Pointer, line: Pointer, length: int, weight_row: WeightRow) -> None:
    """Write the weights of a line of distances to `line`, without the polynomial approximation."""
    for x in range(0, length, STEP):
        distance, weights = load(distances, x, PARTS, LANES), full(0.0, PARTS)
        if any_lane(below(distance - weight_row.biased_start, weight_row.length)):
            weights = exact_weight(distance, weight_row)
        store(line, x, weights, LANES)


def build(
    channels: int,
    patch: int,
    aggregation_size: int,
    is_3d: bool,
    has_variance: bool,
    exact: bool,
    short: bool,
) -> Callable[..., None]:
    """Return the kernel for one number of channels, patch size and aggregation size.

    If `is_3d`, patches span several z-planes. If `has_variance`, each squared difference is divided
    by the mean of the two pixels' variances. Unless `exact` is set, every row of the weight table
    must have a polynomial that fits. If `short`, distances and weights are 16-bit integers.
    """
    weight_halo = patch // 2 + aggregation_size // 2
    patch_sum, patch_history = make_box_sum(patch), history_parts(patch)
    aggregation_sum = patch_sum if aggregation_size == patch else make_box_sum(aggregation_size)
    aggregation_history = history_parts(aggregation_size)
    vector_count = accumulation_vectors(channels)
    short_weights = make_short_weights(channels, patch, aggregation_size, is_3d, has_variance)
    # The weights are this many rows behind the distances, and have the type of this cast.
    lag, as_weights = (0, as_shorts) if short else (1, as_floats)

    @inlined
    def distances_and_weights(
        args: MeansArguments,
        p: int,
        q: int,
        rows: IntegralRows,
        distances: Pointer,
        line: Pointer,
        length: int,
        weight_row: WeightRow,
    ) -> None:
        """Add one row of squared differences to the box sums, from index p of A and q of B on.

        The new patch distances replace the previous row's in `distances`, and the previous row's
        weights are written to `line`.
        """
        a, b = at(args.guide_a, p), at(args.guide_b, q)
        variance_a, variance_b = at(args.variance_a, p), at(args.variance_b, q)
        channel_stride = args.channel_stride
        z_stride = args.z_stride
        depth = args.depth if is_3d else 1
        rounding_bias = full(args.rounding_bias, PARTS)
        ceiling = full(args.rounding_bias + args.term_cap, 1)
        history = full(0, patch_history)
        for x in range(0, length, STEP):
            # Starting from the bias rounds the sum to whole quanta, which its low bits then count.
            total = rounding_bias
            for z in range(depth):
                i = x + z * z_stride
                if has_variance:
                    variance_sum = load(variance_a, i, PARTS, LANES)
                    variance_sum += load(variance_b, i, PARTS, LANES)
                    precision = 2.0 / variance_sum
                for c in range(channels):
                    j = i + c * channel_stride
                    d = load(a, j, PARTS, LANES) - load(b, j, PARTS, LANES)
                    total = fma(d * precision if has_variance else d, d, total)
            current, history = patch_sum(bits(minimum(total, ceiling)), rows, x, history)
            previous = load(distances, x, PARTS, LANES)
            store(distances, x, current, LANES)
            # Skipping the polynomial when all lanes are rejected costs as much as it saves.
            store(line, x, polynomial_weight(previous, weight_row), LANES)

    @inlined
    def aggregate(rows: IntegralRows, line: Pointer, length: int) -> None:
        """Replace a line of weights by their box sums, which are computed as integers."""
        history = full(0, aggregation_history)
        for x in range(0, length, STEP):
            sums, history = aggregation_sum(to_int(load(line, x, PARTS, LANES)), rows, x, history)
            store(line, x, to_float(sums), LANES)

    @inlined
    def accumulate(
        args: MeansArguments, own: Pointer, other: Pointer, sums: Pointer, run: RunWeights
    ) -> None:
        """Add the weighted differences and the weights of a whole run to one row of `sums`."""
        channel_stride = args.channel_stride
        totals = at(sums, channels * channel_stride)
        # The weight of a mirrored offset is stored at the other pixel of the pair.
        step = run.pitch if run.direction > 0 else run.pitch - 1
        for x in range(0, args.width, vector_count * LANES):
            pixel = load_planes(own, x, channels, channel_stride, vector_count)
            change = load_planes(sums, x, channels, channel_stride, vector_count)
            total = load(totals, x, vector_count, LANES)
            # LLVM would unroll a counted loop, and then run out of registers on AVX2.
            i, j = 0, x
            while i < run.length * step:
                weight = load_as_floats(run.weights, x + i, vector_count)
                neighbour = load_planes(other, j, channels, channel_stride, vector_count)
                change = fma(weight, neighbour - pixel, change)
                total += weight
                i, j = i + step, j + run.direction
            store_planes(sums, x, change, channel_stride, vector_count)
            store(totals, x, total, LANES)

    def means(args: MeansArguments) -> None:
        row_stride, height, width = args.row_stride, args.height, args.width
        pitch, first_offset = _pitch(width, args.halo), 0
        for run_index in range(args.run_count):
            entry = at(args.runs, 3 * run_index)
            dy, first_dx, count = entry[0], entry[1], entry[2]
            group_stride = count * pitch
            left_padding = _round_up(larger(first_dx + count, 0) + 2 * weight_halo, LANES)
            weights = at(as_weights(args.scratch), WEIGHT_LINES * group_stride + left_padding)
            discard = at(args.scratch, DISCARD_LINES * group_stride)
            distances = at(as_ints(args.scratch), DISTANCE_LINES * group_stride)
            ring_buffers = at(as_ints(args.scratch), RING_LINES * group_stride)
            for step in range(height + abs(dy) + 2 * weight_halo + lag):
                # This step completes the weights of row y.
                y = step - larger(dy, 0) - 2 * weight_halo - lag
                for k in range(count):
                    dx = first_dx + k
                    start = -larger(dx, 0) - 2 * weight_halo
                    length = width + larger(-dx, 0) - start
                    line, previous = at(weights, k * pitch + start), at(distances, k * pitch)
                    # p and q index the first pair of pixels whose squared differences are added.
                    p = (y + weight_halo + lag) * row_stride + start + weight_halo
                    q = p + dy * row_stride + dx
                    if short:
                        rings = at(ring_buffers, (patch + aggregation_size) // 2 * k * pitch)
                        offset = first_offset + k
                        short_weights(args, p, q, offset, k, step, as_shorts(rings), line, length)
                        continue
                    weight_row = read_weight_row(args.weight_table, first_offset + k)
                    # Where no polynomial fits, the exact weights are used and the polynomial's are
                    # discarded.
                    if exact and weight_row.is_exact:
                        _exact_weights(previous, line, length, weight_row)
                    rows = integral_rows(at(ring_buffers, k * pitch), step, patch, group_stride)
                    polynomial_line = discard if exact and weight_row.is_exact else line
                    distances_and_weights(
                        args, p, q, rows, previous, polynomial_line, length, weight_row
                    )
                    if aggregation_size > 1:
                        ring = at(ring_buffers, patch * group_stride + k * pitch)
                        rows = integral_rows(ring, step, aggregation_size, group_stride)
                        aggregate(rows, line, length)
                # Each weight serves twice: for A's pixel, and with the offset mirrored for B's.
                a, b = at(args.data_a, y * row_stride), at(args.data_b, (y + dy) * row_stride)
                for direction in (1, -1):
                    target, sums = (y, args.sums_a) if direction > 0 else (y + dy, args.sums_b)
                    if 0 <= target < height and is_given(sums):
                        own, other, shift = (a, b, 0) if direction > 0 else (b, a, -first_dx)
                        run = RunWeights(at(weights, shift), pitch, count, direction)
                        neighbours = at(other, direction * first_dx)
                        accumulate(args, own, neighbours, at(sums, target * row_stride), run)
            first_offset += count

    return means
