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
# The scratch memory has a ring for each scale's residual and mask, and one for the variance.
RINGS = 2 * (SCALES + 1) + 1
RING_ROWS = 16  # This exceeds the halo, and a power of two makes the remainder fast.


class RestoreArguments(NamedTuple):
    """The arguments of `restore`, which adds to the pilot the detail found in noisy − pilot.

    Each image is one plane (height, width). `limits` (SCALES + 1,) is the power at which each
    scale's mask begins to rise from 0, and `slopes` is its rise per unit of power.

    `blend_until` must be filled with 0. In it the kernel notes, for each column of vectors, the
    row at which the masks that it has found so far cease to have an effect. `pitch` must be
    `restore_pitch(width)`, which the kernel would otherwise compute for every vector.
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
    pitch: int

    def spans(self) -> dict[str, Span]:
        image = image_span(self.row_stride, self.height, RESTORE_HALO)
        return {
            **dict.fromkeys(("noisy", "pilot", "out", "variance"), image),
            **dict.fromkeys(("limits", "slopes"), Span(SCALES + 1)),
            "blend_until": Span(restore_pitch(self.width)),
            "scratch": Span(restore_scratch(self.pitch)),
        }


def restore_pitch(width: int) -> int:
    """Return the stride between the lines of the scratch memory of `restore`."""
    # An odd number of vectors keeps successive rows from competing for the same lines of cache.
    return (width + 2 * OVERRUN) // ALIGNMENT * ALIGNMENT | ALIGNMENT


def restore_scratch(pitch: int) -> int:
    """Return the floats of scratch memory that `restore` needs."""
    return RINGS * RING_ROWS * pitch
