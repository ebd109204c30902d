"""Box sums of rows that are streamed through a kernel, one after the other.

A box sum keeps the last few rows of an integral image down the columns in a ring buffer, and slides
a window along their difference, so its cost hardly depends on the size of the box. All of it is
int32 arithmetic that wraps around, and is therefore exact: nothing drifts, a hot pixel has no
effect once it leaves the box, the ring buffers need no clearing, and a pixel's result does not
depend on where its tile starts.
"""

from typing import Any, NamedTuple

from ..runtime.arguments import Pointer
from .shuffles import sliding_sum
from .target import DISTANCE_VECTORS, LANES
from .vectors import Lanes, at, inlined, load, store

PARTS = DISTANCE_VECTORS
STEP = PARTS * LANES  # One call of a box sum takes this many pixels of a row.


class IntegralRows(NamedTuple):
    """Two rows of an integral image in a ring buffer. The next row overwrites the oldest."""

    newest: Pointer
    oldest: Pointer


@inlined
def integral_rows(ring: Pointer, step: int, size: int, stride: int) -> IntegralRows:
    """Return the newest and the oldest row of a ring buffer of `size` rows at this step."""
    return IntegralRows(at(ring, (step - 1) % size * stride), at(ring, step % size * stride))


def make_box_sum(size: int) -> Any:
    """Return a function that computes size × size box sums of rows that are streamed through it."""

    @inlined
    def box_sum(values: Lanes, rows: IntegralRows, x: int, history: Lanes) -> tuple[Lanes, Lanes]:
        """Return the sums over the boxes that end at x, and the history for the next call."""
        integral = load(rows.newest, x, PARTS, LANES) + values
        columns = integral - load(rows.oldest, x, PARTS, LANES)
        store(rows.oldest, x, integral, LANES)
        return sliding_sum(columns, history, size)

    return box_sum
