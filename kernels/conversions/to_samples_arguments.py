"""The arguments of the kernel `to_samples`, and the memory that it touches."""

from typing import NamedTuple

from ..runtime.arguments import Bytes, Floats, Span, WrittenBytes, rows_span


class ToSamplesArguments(NamedTuple):
    """The arguments of `to_samples`, which computes out = samples + matrix @ (after − before).

    `samples` and `out` hold (height, width, channels) as bytes. `before` and `after` are
    (plane_count, height, width), and `matrix` is (channels, plane_count). `shifts` is as in
    `ToPlanesArguments`.
    """

    samples: Bytes
    samples_stride: int
    pixel_bytes: int
    height: int
    width: int
    matrix: Floats
    shifts: Floats
    channels: int
    plane_count: int
    before: Floats
    before_channel_stride: int
    before_row_stride: int
    after: Floats
    after_channel_stride: int
    after_row_stride: int
    out: WrittenBytes
    out_stride: int

    def spans(self) -> dict[str, Span]:
        line, last = self.width * self.pixel_bytes, self.plane_count - 1
        return {
            "samples": rows_span(self.samples_stride, self.height, line),
            "matrix": Span(self.plane_count * self.channels),
            "shifts": Span(2 * self.channels),
            "before": rows_span(
                self.before_row_stride, self.height, last * self.before_channel_stride + self.width
            ),
            "after": rows_span(
                self.after_row_stride, self.height, last * self.after_channel_stride + self.width
            ),
            "out": rows_span(self.out_stride, self.height, line),
        }
