"""The arguments of the kernel `to_planes`, and the memory that it touches."""

from typing import NamedTuple

from ..runtime.arguments import Bytes, Floats, Span, WrittenFloats, rows_span


class ToPlanesArguments(NamedTuple):
    """The arguments of `to_planes`, which computes matrix @ (samples − level) within ±`limit`.

    `samples` holds (height, width, channels) as bytes, and `planes` is (plane_count, height,
    width). `matrix` is (plane_count, channels). `shifts` (2, channels) is first added to integer
    samples at black and at white.
    """

    samples: Bytes
    samples_stride: int
    pixel_bytes: int
    height: int
    width: int
    matrix: Floats
    shifts: Floats
    channels: int
    planes: WrittenFloats
    plane_count: int
    channel_stride: int
    row_stride: int
    level: float
    limit: float

    def spans(self) -> dict[str, Span]:
        last_plane = (self.plane_count - 1) * self.channel_stride
        return {
            "samples": rows_span(self.samples_stride, self.height, self.width * self.pixel_bytes),
            "matrix": Span(self.plane_count * self.channels),
            "shifts": Span(2 * self.channels),
            "planes": rows_span(self.row_stride, self.height, last_plane + self.width),
        }
