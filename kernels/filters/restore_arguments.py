"""The arguments of the kernel `restore`, and the memory that it touches."""

from typing import NamedTuple

from ..runtime.arguments import Floats, OptionalFloats, Span, WrittenFloats, image_span

# The residual is tested at this many smoothed scales. The halo covers the smoothing, and then the
# dilation of the mask.
SCALES = 3
RESTORE_HALO = 2**SCALES - 1 + 2 ** (SCALES - 1)
RESTORE_PLANES = 2 * SCALES + 1
RESTORE_BAND = 96  # This many rows are tested at once.


class RestoreArguments(NamedTuple):
    """The arguments of `restore`, which adds to the pilot the detail found in noisy − pilot.

    Each image is one plane (height, width). `limits` (SCALES + 1,) is the power at which each
    scale's mask begins to rise from 0, and `slopes` is its rise per unit of power. `scratch` is
    laid out like RESTORE_PLANES bands of the image that lie `plane_stride` apart.
    """

    noisy: Floats
    pilot: Floats
    out: WrittenFloats
    variance: OptionalFloats
    height: int
    width: int
    row_stride: int
    plane_stride: int
    limits: Floats
    slopes: Floats
    scratch: WrittenFloats

    def spans(self) -> dict[str, Span]:
        image = image_span(self.row_stride, self.height, RESTORE_HALO)
        last = (RESTORE_PLANES - 1) * self.plane_stride
        return {
            **dict.fromkeys(("noisy", "pilot", "out", "variance"), image),
            **dict.fromkeys(("limits", "slopes"), Span(SCALES + 1)),
            "scratch": image_span(self.row_stride, RESTORE_BAND, RESTORE_HALO, last),
        }
