"""The kernel for an empirical Wiener filter in a sliding 8 × 8 DCT.

The pilot supplies each coefficient's signal power. Lanes are blocks at adjacent x, and a strip of
them runs down the plane. Each row is transformed along x once, into a ring buffer, and serves all
the blocks that cover it. The changes to the pilot are summed over those blocks, and are transformed
back along x once a row is complete.
"""

from collections.abc import Callable

from ..runtime.arguments import Pointer, round_up
from ..simd.blocks import AREA, BLOCK, WINDOW
from ..simd.dct import dct, inverse_dct
from ..simd.integers import larger, smaller
from ..simd.shuffles import overlap_add, sum_of_neighbours
from ..simd.target import LANES
from ..simd.vectors import (
    Lanes,
    at,
    constants,
    fma,
    full,
    inlined,
    is_given,
    load,
    prefetch,
    splats,
    store,
    sum_parts,
)
from .wiener_arguments import WIENER, WienerArguments

# A transformed row has one vector for each frequency along x.
LINE = BLOCK * LANES
RING = AREA * LANES
LEFT_HALO = round_up(BLOCK, LANES)
# This power prevents a gain of 0 / 0.
TINY = 1e-20
ROWS_AHEAD = 4  # Rows are fetched this early.
_window = constants(WINDOW)


@inlined
def _prefetch_row(args: WienerArguments, i: int) -> None:
    """Fetch what the strip will need at index `i`. The CPU does not foresee so long a stride."""
    for x in range(i, i + 2 * LANES, LANES):  # The blocks reach into the next vector.
        prefetch(args.pilot, x)
        prefetch(args.noisy, x)
    prefetch(args.variance, i + LANES)
    prefetch(args.out, i - BLOCK * args.row_stride)  # The output lags behind by a block.


@inlined
def _push_row(ring: Pointer, slot: int, pixels: Lanes) -> None:
    """Transform a row into the ring buffer, twice, so that any eight rows are contiguous."""
    coefficients = dct(pixels)
    store(ring, slot * LINE, coefficients, LANES)
    store(ring, slot * LINE + RING, coefficients, LANES)


@inlined
def _filter_block(args: WienerArguments, slot: int, variance: Lanes) -> Lanes:
    """Compute the change to the blocks whose first row is in `slot`, and return their weights.

    A block's aggregation weight is the reciprocal of the sum of its squared gains.
    """
    residual = at(args.scratch, WIENER.residual * LANES + slot * LINE)
    pilot = at(args.scratch, WIENER.pilot * LANES + slot * LINE)
    block = at(args.scratch, WIENER.block * LANES)
    residual_noise = full(0.0, 1)
    for u in range(BLOCK):
        pilot_dct = dct(load(pilot, u * LANES, BLOCK, LINE))
        power = fma(pilot_dct, pilot_dct, TINY)
        power = fma(sum_of_neighbours(power), args.neighbour_weight, power)
        gain = power / fma(splats(args.noise, u, BLOCK, BLOCK), variance, power)
        residual_noise += sum_parts(gain * gain)
        shrunk = fma(gain, args.pilot_shrinkage, -args.pilot_shrinkage) * pilot_dct
        change = fma(gain, dct(load(residual, u * LANES, BLOCK, LINE)), shrunk)
        change *= splats(args.blend, u, BLOCK, BLOCK)
        store(block, u * LANES, inverse_dct(change), LINE)
    return 1.0 / residual_noise


def build() -> Callable[[WienerArguments], None]:
    """Return the kernel, which has no variants."""

    def wiener(args: WienerArguments) -> None:
        row_stride, scratch, first = args.row_stride, args.scratch, args.phase - BLOCK
        block, changes = at(scratch, WIENER.block * LANES), at(scratch, WIENER.changes * LANES)
        totals = at(scratch, WIENER.totals * LANES)
        for x in range(-LEFT_HALO, args.width, LANES):
            for y in range(first, args.height + BLOCK - 1):
                _prefetch_row(args, (y + ROWS_AHEAD) * row_stride + x)
                pilot = load(args.pilot, y * row_stride + x, BLOCK, 1)
                residual = load(args.noisy, y * row_stride + x, BLOCK, 1) - pilot
                slot, top = (y - first) % BLOCK, y - BLOCK + 1
                _push_row(at(scratch, WIENER.pilot * LANES), slot, pilot)
                _push_row(at(scratch, WIENER.residual * LANES), slot, residual)
                if top < first or (top - first) % args.step:
                    continue
                variance = full(1.0, 1)
                if is_given(args.variance):
                    variance = load(
                        args.variance, (top + BLOCK // 2) * row_stride + x + BLOCK // 2, 1, 0
                    )
                weights = _window() * _filter_block(args, (slot + 1) % BLOCK, variance)
                # The sums move up as the strip moves down. Rows of zeros lie below them.
                store(totals, 0, load(totals, args.step * LANES, BLOCK, LANES) + weights, LANES)
                for u in range(0, LINE, LANES):
                    earlier = load(changes, args.step * LINE + u, BLOCK, LINE)
                    store(changes, u, fma(load(block, u, BLOCK, LINE), weights, earlier), LINE)
                for finished_y in range(larger(top, 0), smaller(top + args.step, args.height)):
                    carries = at(scratch, (WIENER.carries + 2 * BLOCK * finished_y) * LANES)
                    change = inverse_dct(load(changes, (finished_y - top) * LINE, BLOCK, LANES))
                    change = overlap_add(change * _window(), carries)
                    total = load(totals, (finished_y - top) * LANES, 1, 0)
                    total = overlap_add(total * _window(), at(carries, LINE))
                    if x >= 0:
                        i = finished_y * row_stride + x
                        store(args.out, i, load(args.pilot, i, 1, 0) + change / total, 0)

    return wiener
