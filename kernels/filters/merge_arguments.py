"""The arguments of the kernel `merge`, and the memory that it touches."""

from typing import NamedTuple

from ..runtime.arguments import OVERRUN, Bytes, Floats, Ints, OptionalFloats, Span, WrittenFloats
from .motion_arguments import MOTION_BLOCK, blocks_span, largest_shift
from .weight_rows import WEIGHT_ROW

BLOCK_TERMS = 5  # `merge` takes this many numbers for each block.


class MergeArguments(NamedTuple):
    """The arguments of `merge`, which adds the frame `other` to the average around the frame `own`.

    Both are (channels, y, x), and cover `rows` × `columns` blocks of MOTION_BLOCK pixels.

    - `vectors` (rows, columns, 2) holds each block's (dy, dx).
    - `terms` (rows, columns, BLOCK_TERMS) holds its gain, offset, precision, weight and
      correlation.
    - `sums` (channels + 2, y, x) is contiguous. It accumulates each channel's weighted differences,
      the weights, and the weighted correlations. Its margin, where patches are cut off, is invalid.
    - `weight_table` has one row. It and the last three fields are as in `MeansArguments`.
    """

    own: Floats
    other: Floats
    variance: OptionalFloats
    sums: WrittenFloats
    channels: int
    rows: int
    columns: int
    row_stride: int
    channel_stride: int
    vectors: Ints
    terms: Floats
    weight_table: Bytes
    scratch: WrittenFloats
    ring_rows: int
    rounding_bias: float
    term_cap: float

    def spans(self) -> dict[str, Span]:
        blocks, last = self.rows * self.columns, (self.channels - 1) * self.channel_stride
        height, width = self.rows * MOTION_BLOCK, self.columns * MOTION_BLOCK
        shift = largest_shift(self.vectors)
        return {
            "own": blocks_span(self.row_stride, height, last + width, 0),
            "other": blocks_span(self.row_stride, height, last + width, shift),
            "variance": blocks_span(self.row_stride, height, width, 0),
            "sums": Span((self.channels + 2) * height * width, row_stride=width),
            "vectors": Span(2 * blocks),
            "terms": Span(BLOCK_TERMS * blocks),
            "weight_table": Span(WEIGHT_ROW.itemsize),
            "scratch": Span(merge_scratch(self.channels, self.columns, self.ring_rows)),
        }


def merge_pitch(columns: int) -> int:
    """Return the stride between the lines of the scratch memory of `merge`."""
    return columns * MOTION_BLOCK + OVERRUN


def merge_scratch(channels: int, columns: int, ring_rows: int) -> int:
    """Return the floats for one line of weights, the box sums' rings, and the waiting rows."""
    return (1 + ring_rows + channels * (ring_rows // 2)) * merge_pitch(columns)
