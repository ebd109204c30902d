"""The arguments of the kernel `wiener`, and the memory that it touches."""

from itertools import accumulate
from typing import NamedTuple

from ..runtime.arguments import ALIGNMENT, Floats, OptionalFloats, Span, WrittenFloats, image_span
from ..simd.blocks import AREA, BLOCK


class WienerArguments(NamedTuple):
    """The arguments of `wiener`, which filters one plane (height, width).

    Blocks begin at every x, and at every `step` rows from `phase` − 8 on, where `phase` < `step` ≤
    MAX_WIENER_STEP. `scratch` must hold zeros.

    - `noise` (8, 8) is the power at which each coefficient's gain is one half.
    - `blend` (8, 8) is the fraction of each coefficient's change that is applied.
    - `neighbour_weight` is the weight of the two adjacent coefficients in a coefficient's power.
    - `pilot_shrinkage` is the fraction of the pilot that is also removed where the gain is 0.
    """

    noisy: Floats
    pilot: Floats
    variance: OptionalFloats
    out: WrittenFloats
    height: int
    width: int
    row_stride: int
    step: int
    phase: int
    noise: Floats
    blend: Floats
    scratch: WrittenFloats
    neighbour_weight: float
    pilot_shrinkage: float

    def spans(self) -> dict[str, Span]:
        if not 0 <= self.phase < self.step <= MAX_WIENER_STEP:
            raise ValueError(f"wiener cannot take the step {self.step} at the phase {self.phase}")
        image = image_span(self.row_stride, self.height, BLOCK)
        return {
            **{"noisy": image, "pilot": image, "variance": image, "out": image},
            **{"noise": Span(AREA), "blend": Span(AREA)},
            "scratch": Span(wiener_scratch(self.height)),
        }


class WienerScratch(NamedTuple):
    """The offset of each part of the scratch memory of `wiener`, in vectors.

    `residual` and `pilot` are ring buffers of transformed rows. `changes` and `totals` sum the
    weighted changes and the weights, and `block` holds the current blocks' change. `carries` holds,
    for each row of the image, the sums that extend into the next strip.
    """

    residual: int
    pilot: int
    changes: int
    totals: int
    block: int
    carries: int


MAX_WIENER_STEP = BLOCK // 2
_SUMMED = BLOCK + MAX_WIENER_STEP
WIENER = WienerScratch(*accumulate([0, 2 * AREA, 2 * AREA, _SUMMED * BLOCK, _SUMMED, AREA]))


def wiener_scratch(height: int) -> int:
    """Return the floats of scratch memory that `wiener` needs."""
    return (WIENER.carries + 2 * BLOCK * height) * ALIGNMENT
