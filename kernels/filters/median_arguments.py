"""The arguments of the kernel `median`, and the memory that it touches."""

from typing import NamedTuple

from ..runtime.arguments import ALIGNMENT, Bytes, Floats, Span, WrittenFloats, image_span, round_up
from .weight_rows import WEIGHT_ROW

# The median kernel keeps this many neighbours, or patch columns, in registers.
MEDIAN_BLOCK = 7


class MedianArguments(NamedTuple):
    """The arguments of `median`, which filters one row of pixels.

    `data` is (channels, y, x), and begins at that row. `variance` is (width,). `out` (channels,
    width) receives the change to each pixel. `weight_table` has search² rows in raster order, with
    `rounding_bias` and `term_cap` as in `MeansArguments`. `epsilon` is added to the squared
    distances that the iteration divides by.
    """

    data: Floats
    variance: Floats
    out: WrittenFloats
    channel_stride: int
    row_stride: int
    width: int
    channels: int
    patch: int
    search: int
    weight_table: Bytes
    iterations: int
    scratch: WrittenFloats
    rounding_bias: float
    term_cap: float
    centre_weight: float
    epsilon: float

    def spans(self) -> dict[str, Span]:
        last, halo = (self.channels - 1) * self.channel_stride, self.patch // 2 + self.search // 2
        return {
            "data": image_span(self.row_stride, 1, halo, last),
            "variance": Span(round_up(self.width)),
            "out": Span(last + round_up(self.width)),
            "weight_table": Span(self.search**2 * WEIGHT_ROW.itemsize),
            "scratch": Span(median_scratch(self.channels, self.patch, self.search)),
        }


def median_scratch(channels: int, patch: int, search: int) -> int:
    """Return the floats of scratch memory that `median` needs.

    It holds square arrays of vectors: the weights, a working array, the neighbours' positions, and
    each channel's search window and estimate.
    """
    pitch = patch + search - 1 + MEDIAN_BLOCK
    return (3 + 2 * channels) * pitch * pitch * ALIGNMENT
