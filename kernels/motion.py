"""Block motion: where in another frame each block of this one is found.

Blocks are compared less their means, so that a change of brightness does not mislead the search.
"""

from collections.abc import Callable

import numpy as np

from .arguments import Pointer
from .jobs import MOTION_BLOCK, Motion
from .target import LANES
from .vectors import at, fma, full, inlined, load, load_planes, sum_lanes

PARTS = MOTION_BLOCK // LANES
SUMS = 4  # kept apart, so that their additions overlap
ROWS = SUMS // PARTS


@inlined
def _mismatch(own: Pointer, other: Pointer, row: int, side: int) -> float:
    """The variance of the two blocks' difference."""
    sums, squares = full(0.0, SUMS), full(0.0, SUMS)
    for y in range(0, side * row, ROWS * row):
        for i in range(y, y + side, MOTION_BLOCK):
            d = load_planes(other, i, ROWS, row, PARTS) - load_planes(own, i, ROWS, row, PARTS)
            sums += d
            squares = fma(d, d, squares)
    area = np.float32(side * side)
    mean = sum_lanes(sums) / area
    return sum_lanes(squares) / area - mean * mean


@inlined
def _mean(block: Pointer, row: int, side: int) -> float:
    sums = full(0.0, PARTS)
    for y in range(0, side * row, row):
        for i in range(y, y + side, MOTION_BLOCK):
            sums += load(block, i, PARTS, LANES)
    return sum_lanes(sums) / np.float32(side * side)


@inlined
def _is_new(guess: Pointer, earlier: int) -> bool:
    repeats = 0
    for k in range(1, earlier + 1):
        repeats += guess[-2 * k] == guess[0] and guess[1 - 2 * k] == guess[1]
    return repeats == 0


def build() -> Callable[[Motion], None]:
    def motion(job: Motion) -> None:
        row, side = job.row, job.side
        for n in range(job.rows * job.columns):
            corner = (n // job.columns * row + n % job.columns) * side
            own, other = at(job.own, corner), at(job.other, corner)
            least, bar, y, x = np.float32(np.inf), np.float32(np.inf), 0, 0
            for k in range(job.guess_count):
                guess = at(job.guesses, 2 * (n * job.guess_count + k))
                if least > job.enough and _is_new(guess, k):
                    cost = _mismatch(own, at(other, guess[0] * row + guess[1]), row, side)
                    if cost < bar:
                        least, y, x = cost, guess[0], guess[1]
                        # Some offset always matches the noise a little better, so a move must pay.
                        bar = cost if k else cost * job.discount
            best_y, best_x = y, x
            radius = job.radius if least > job.enough else -1
            for dy in range(y - radius, y + radius + 1):
                for dx in range(x - radius, x + radius + 1):
                    cost = _mismatch(own, at(other, dy * row + dx), row, side)
                    if cost < bar:
                        least, bar, best_y, best_x = cost, cost, dy, dx
            vector, facts = at(job.vectors, 2 * n), at(job.facts, 3 * n)
            vector[0], vector[1] = best_y, best_x
            facts[0] = least
            facts[1] = _mean(own, row, side)
            facts[2] = _mean(at(other, best_y * row + best_x), row, side)

    return motion
