"""Wiener's filter in a sliding 8 × 8 DCT, with a pilot that says what each coefficient holds.

Lanes are blocks at adjacent x, and a strip of them runs down the plane. Each row is transformed
along x once, into a ring, and serves the four blocks that cover it. The changes to the pilot are
added up over those four, and transformed back along x once a row is complete.
"""

from collections.abc import Callable

from .arguments import Pointer, round_up
from .dct import dct, inverse_dct
from .jobs import AREA, BLOCK, WIENER, WIENER_STEP, WINDOW, Wiener
from .shuffles import overlap_add, sum_of_neighbours
from .target import LANES
from .vectors import Lanes, at, constants, fma, full, given, inlined, load, splats, store, sum_parts

LINE = BLOCK * LANES  # a transformed row: one vector for each frequency along x
RING = AREA * LANES
LEFT = round_up(BLOCK, LANES)
TINY = 1e-20  # keeps 0 / 0 away
_window = constants(WINDOW)


@inlined
def _enter_row(ring: Pointer, slot: int, pixels: Lanes) -> None:
    """The ring is there twice, so that any eight rows in turn are contiguous."""
    waves = dct(pixels)
    store(ring, slot * LINE, waves, LANES)
    store(ring, slot * LINE + RING, waves, LANES)


@inlined
def _filter_block(job: Wiener, slot: int, variance: Lanes) -> Lanes:
    """For the blocks whose first row is in `slot`. Returns their weights."""
    removed = at(job.scratch, WIENER.removed * LANES + slot * LINE)
    pilot = at(job.scratch, WIENER.pilot * LANES + slot * LINE)
    block = at(job.scratch, WIENER.block * LANES)
    noise_left = full(0.0, 1)
    for u in range(BLOCK):
        expected = dct(load(pilot, u * LANES, BLOCK, LINE))
        power = fma(expected, expected, TINY)
        power = fma(sum_of_neighbours(power), job.neighbours, power)
        gain = power / fma(splats(job.noise, u, BLOCK, BLOCK), variance, power)
        noise_left += sum_parts(gain * gain)
        shrunk = fma(gain, job.pilot_shrinkage, -job.pilot_shrinkage) * expected
        change = fma(gain, dct(load(removed, u * LANES, BLOCK, LINE)), shrunk)
        change *= splats(job.shares, u, BLOCK, BLOCK)
        store(block, u * LANES, inverse_dct(change), LINE)
    return 1.0 / noise_left


def build() -> Callable[[Wiener], None]:
    def wiener(job: Wiener) -> None:
        row, scratch, first = job.row, job.scratch, job.phase - BLOCK
        block, changes = at(scratch, WIENER.block * LANES), at(scratch, WIENER.changes * LANES)
        totals = at(scratch, WIENER.totals * LANES)
        for x in range(-LEFT, job.width, LANES):
            for y in range(first, job.height + BLOCK - 1):
                pilot = load(job.pilot, y * row + x, BLOCK, 1)
                removed = load(job.noisy, y * row + x, BLOCK, 1) - pilot
                slot, top = (y - first) % BLOCK, y - BLOCK + 1
                _enter_row(at(scratch, WIENER.pilot * LANES), slot, pilot)
                _enter_row(at(scratch, WIENER.removed * LANES), slot, removed)
                if top < first or (top - first) % WIENER_STEP:
                    continue
                variance = full(1.0, 1)
                if given(job.variance):
                    variance = load(job.variance, (top + BLOCK // 2) * row + x + BLOCK // 2, 1, 0)
                weights = _window() * _filter_block(job, (slot + 1) % BLOCK, variance)
                # The sums move up as the strip moves down. Below them are rows of zeros.
                store(totals, 0, load(totals, WIENER_STEP * LANES, BLOCK, LANES) + weights, LANES)
                for u in range(0, LINE, LANES):
                    earlier = load(changes, WIENER_STEP * LINE + u, BLOCK, LINE)
                    store(changes, u, fma(load(block, u, BLOCK, LINE), weights, earlier), LINE)
                for done in range(max(top, 0), min(top + WIENER_STEP, job.height)):
                    carries = at(scratch, (WIENER.carries + 2 * BLOCK * done) * LANES)
                    change = inverse_dct(load(changes, (done - top) * LINE, BLOCK, LANES))
                    change = overlap_add(change * _window(), carries)
                    total = load(totals, (done - top) * LANES, 1, 0)
                    total = overlap_add(total * _window(), at(carries, LINE))
                    if x >= 0:
                        i = done * row + x
                        store(job.out, i, load(job.pilot, i, 1, 0) + change / total, 0)

    return wiener
