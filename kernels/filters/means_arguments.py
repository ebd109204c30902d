"""The arguments of the kernel `means`, and the memory that it touches."""

from typing import NamedTuple

from ..runtime.arguments import (
    ALIGNMENT,
    OVERRUN,
    Bytes,
    Floats,
    Ints,
    OptionalFloats,
    OptionalWrittenFloats,
    Span,
    WrittenFloats,
    image_span,
)
from .weight_rows import WEIGHT_ROW


class MeansArguments(NamedTuple):
    """The arguments of `means`, which pairs the pixels of z-plane A with those of z-plane B.

    - `guide_a`, `guide_b` (channels, depth, height, width) are the images whose patches are
      compared.
    - `data_a`, `data_b` (channels, height, width) are the images that are averaged.
    - `sums_a`, `sums_b` (channels + 1, height, width) accumulate Σ w (neighbour − pixel) for each
      channel, and then Σ w. If `sums_b` is None, only A's pixels accumulate.
    - `runs` (run_count, 3) holds dy, the first dx and the length of each run of adjacent offsets.
    - `weight_table` holds a `WEIGHT_ROW` for each of the `offset_count` offsets, in the runs'
      order. For 16-bit lanes it holds a `SHORT_ROW`.
    - `ring_rows` is the number of integral-image rows that an offset keeps: patch +
      aggregation_size.
    - Each pixel's squared difference is rounded to a multiple of `rounding_bias` / 2**23, and
      capped at `term_cap`, which is less than `rounding_bias`.
    """

    guide_a: Floats
    guide_b: Floats
    variance_a: OptionalFloats
    variance_b: OptionalFloats
    data_a: Floats
    data_b: Floats
    sums_a: WrittenFloats
    sums_b: OptionalWrittenFloats
    channels: int
    depth: int
    height: int
    width: int
    halo: int
    row_stride: int
    z_stride: int
    channel_stride: int
    runs: Ints
    run_count: int
    longest_run: int
    weight_table: Bytes
    offset_count: int
    ring_rows: int
    scratch: WrittenFloats
    rounding_bias: float
    term_cap: float

    def spans(self) -> dict[str, Span]:
        def image(planes: int, depth: int) -> Span:
            last_plane_offset = (planes - 1) * self.channel_stride + (depth - 1) * self.z_stride
            return image_span(self.row_stride, self.height + 1, self.halo, last_plane_offset)

        guide, variance = image(self.channels, self.depth), image(1, self.depth)
        data, sums = image(self.channels, 1), image(self.channels + 1, 1)
        return {
            **{"guide_a": guide, "guide_b": guide, "variance_a": variance, "variance_b": variance},
            **{"data_a": data, "data_b": data, "sums_a": sums, "sums_b": sums},
            "runs": Span(3 * self.run_count),
            "weight_table": Span(self.offset_count * WEIGHT_ROW.itemsize),
            "scratch": Span(means_scratch(self.width, self.halo, self.longest_run, self.ring_rows)),
        }


# The scratch memory of `means` holds these groups of lines. A group has one line for each offset of
# a run, and the ring buffers take `ring_rows` groups.
WEIGHT_LINES, DISTANCE_LINES, DISCARD_LINES, RING_LINES = range(4)


def means_pitch(width: int, halo: int) -> int:
    """Return the stride between the lines of the scratch memory of `means`."""
    return (width + 3 * halo + 2 * OVERRUN) // ALIGNMENT * ALIGNMENT


def means_scratch(width: int, halo: int, longest_run: int, ring_rows: int) -> int:
    """Return the floats of scratch memory that `means` needs."""
    return (RING_LINES + ring_rows) * longest_run * means_pitch(width, halo)
