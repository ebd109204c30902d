"""The arguments of the kernel `merge`, and the memory that it touches."""

from typing import NamedTuple

import numpy as np

from ..runtime.arguments import (
    OVERRUN,
    Bytes,
    Floats,
    Ints,
    OptionalFloats,
    OptionalWrittenFloats,
    Span,
    WrittenFloats,
)
from .motion_arguments import MOTION_BLOCK, TAPS, blocks_span
from .weight_rows import WEIGHT_ROW

BLOCK_TERMS = 5  # `merge` takes this many numbers for each block.


class MergeArguments(NamedTuple):
    """The arguments of `merge`, which adds the frame `other` to the average around the frame `own`.

    Both are (channels, y, x), and cover `rows` × `columns` blocks of MOTION_BLOCK pixels.

    - `vectors` (rows, columns, 2) holds each block's (dy, dx). Its `taps`, as `motion` finds
      them, move it by a further fraction of a pixel.
    - `terms` (rows, columns, BLOCK_TERMS) holds its gain, offset, precision, weight and
      correlation.
    - `sums` (channels + 2, y, x) is contiguous. It receives `earlier_sums` plus each channel's
      weighted differences, the weights, and the weighted correlations. The two may be one array.
    - `mean` (channels, y, x) receives the average so far, in which `own` has the weight `centre`.
      `mean_variance` (y, x) has the same strides, and receives the variance of its noise.
    - `counts` (rows, columns) receives the total weight along each block's middle row, in frames.
    - The margin of every result, where patches are cut off, is invalid.
    - `weight_table` has one row. It and the last three fields are as in `MeansArguments`.
    """

    own: Floats
    other: Floats
    variance: OptionalFloats
    earlier_sums: OptionalFloats
    sums: OptionalWrittenFloats
    mean: OptionalWrittenFloats
    mean_variance: OptionalWrittenFloats
    counts: WrittenFloats
    channels: int
    rows: int
    columns: int
    row_stride: int
    channel_stride: int
    mean_row_stride: int
    mean_channel_stride: int
    vectors: Ints
    taps: Floats
    terms: Floats
    centre: float
    count_gain: float
    weight_table: Bytes
    scratch: WrittenFloats
    ring_rows: int
    rounding_bias: float
    term_cap: float

    def spans(self) -> dict[str, Span]:
        blocks, last = self.rows * self.columns, (self.channels - 1) * self.channel_stride
        height, width = self.rows * MOTION_BLOCK, self.columns * MOTION_BLOCK
        last_mean = (self.channels - 1) * self.mean_channel_stride
        sums = Span((self.channels + 2) * height * width, row_stride=width)
        return {
            "own": blocks_span(self.row_stride, height, last + width, 0),
            "other": self._matches_span(last),
            "variance": blocks_span(self.row_stride, height, width, 0),
            "earlier_sums": sums,
            "sums": sums,
            "mean": blocks_span(self.mean_row_stride, height, last_mean + width, 0),
            "mean_variance": blocks_span(self.mean_row_stride, height, width, 0),
            "counts": Span(blocks),
            "vectors": Span(2 * blocks),
            "taps": Span(TAPS * blocks),
            "terms": Span(BLOCK_TERMS * blocks),
            "weight_table": Span(WEIGHT_ROW.itemsize),
            "scratch": Span(merge_scratch(self.channels, self.columns, self.ring_rows)),
        }

    def _matches_span(self, last_channel: int) -> Span:
        """Return the span of the moved blocks in `other`, with the pixels that the taps reach."""
        vectors, stride = np.asarray(self.vectors), self.row_stride
        y = vectors[..., 0] + MOTION_BLOCK * np.arange(self.rows)[:, None]
        corners = y * stride + vectors[..., 1] + MOTION_BLOCK * np.arange(self.columns)
        block = blocks_span(stride, MOTION_BLOCK, last_channel + MOTION_BLOCK, 1)
        return Span(corners.max() + block.stop, corners.min() + block.start, stride)


def merge_pitch(columns: int) -> int:
    """Return the stride between the lines of the scratch memory of `merge`."""
    return columns * MOTION_BLOCK + OVERRUN


def merge_scratch(channels: int, columns: int, ring_rows: int) -> int:
    """Return the floats for one line of weights, the box sums' rings, and the waiting rows."""
    return (1 + ring_rows + channels * (ring_rows // 2)) * merge_pitch(columns)
