"""The arguments of the kernel `restore`, and the memory that it touches."""

from typing import NamedTuple

from ..runtime.arguments import (
    ALIGNMENT,
    OVERRUN,
    Floats,
    OptionalFloats,
    Span,
    WrittenFloats,
    WrittenInts,
    image_span,
)

SCALES = 3  # The residual is tested as it is, and at this many smoothed scales.
DILATION = 2 ** (SCALES - 1)  # A mask reaches this many pixels further.
RESTORE_HALO = 2**SCALES - 1 + DILATION
# The scratch memory holds ring buffers: a residual and a mask for each scale, and the reciprocal of
# the variance. These are the numbers of the first ring of each kind.
RESIDUALS, MASKS, PRECISION = 0, SCALES + 1, 2 * (SCALES + 1)
RING_ROWS = 16  # This exceeds the halo, and a power of two makes the remainder fast.


class RestoreArguments(NamedTuple):
    """The arguments of `restore`, which adds to the pilot the detail found in noisy − pilot.

    Each image is one plane (height, width). `limits` (SCALES + 1,) is the power at which each
    scale's mask begins to rise from 0, and `slopes` is its rise per unit of power.

    `blend_until` must be filled with 0. In it the kernel notes, for each column of vectors, the
    row at which the masks that it has found so far cease to have an effect.
    """

    noisy: Floats
    pilot: Floats
    out: WrittenFloats
    variance: OptionalFloats
    height: int
    width: int
    row_stride: int
    limits: Floats
    slopes: Floats
    blend_until: WrittenInts
    scratch: WrittenFloats

    def spans(self) -> dict[str, Span]:
        image = image_span(self.row_stride, self.height, RESTORE_HALO)
        return {
            **dict.fromkeys(("noisy", "pilot", "out", "variance"), image),
            **dict.fromkeys(("limits", "slopes"), Span(SCALES + 1)),
            "blend_until": Span(restore_pitch(self.width)),
            "scratch": Span(restore_scratch(self.width)),
        }


def restore_pitch(width: int) -> int:
    """Return the stride between the lines of the scratch memory of `restore`."""
    return (width + 2 * OVERRUN) // ALIGNMENT * ALIGNMENT | ALIGNMENT


def restore_scratch(width: int) -> int:
    """Return the floats of scratch memory that `restore` needs."""
    return (PRECISION + 1) * RING_ROWS * restore_pitch(width)
