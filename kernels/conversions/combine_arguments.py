"""The arguments of the kernel `combine`, and the memory that it touches."""

from typing import NamedTuple

import numpy as np

from ..runtime.arguments import (
    OVERRUN,
    Floats,
    Longs,
    OptionalFloats,
    Span,
    WrittenFloats,
    round_up,
    rows_span,
)

SAME_SIZE, HALVE, DOUBLE = range(3)  # These are the variants of `combine`.


class CombineArguments(NamedTuple):
    """The arguments of `combine`: out = base_gain × base + gain × R(a − b) / (divisor + bias).

    `a` and `b` are (channels, depth, source_height, source_width). To be resampled, they include a
    border of one pixel. The other images are (channels, depth, height, width).

    - `strides` (5, 3) holds the strides of the five images, in their order here, along the
      channels, z and y.
    - `gains` (2, channels) holds the gains, and then the base gains.
    - A phase is 1 if a doubled image begins with the second fine pixel of a coarse one.
    """

    a: Floats
    b: OptionalFloats
    divisor: OptionalFloats
    base: OptionalFloats
    out: WrittenFloats
    strides: Longs
    gains: Floats
    channels: int
    depth: int
    height: int
    width: int
    source_height: int
    source_width: int
    phase_y: int
    phase_x: int
    scratch: WrittenFloats
    bias: float

    def spans(self) -> dict[str, Span]:
        spans = {
            "strides": Span(15),
            "gains": Span(2 * self.channels),
            "scratch": Span(2 * combine_pitch(self.width, self.source_width)),
        }
        table, last_channel = np.asarray(self.strides).tolist(), self.channels - 1
        source, target = (self.source_height, self.source_width), (self.height, self.width)
        for index, (channel, z, row) in enumerate(table):
            if self[index] is not None:
                height, width = source if index < 2 else target
                length = last_channel * channel + (self.depth - 1) * z + round_up(width)
                spans[self._fields[index]] = rows_span(row, height, length)
        return spans


def combine_pitch(width: int, source_width: int) -> int:
    """Return the length of each of the two lines in the scratch memory of `combine`."""
    return max(width, source_width) + OVERRUN
