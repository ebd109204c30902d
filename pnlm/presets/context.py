"""What the builders of stages know, and how the tuned constants follow the noise.

A `constants.Tuned` table gives base parameters and the changes that each condition makes to them.
A condition has a weight from 0 to 1, so parameters move smoothly between the tabulated values.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..noise.psd import NoisePSD
from ..options import Options
from .constants import Parameters, Tuned
from .description import StageDescription

# Weights are multiples of 1 / WEIGHT_STEPS, so that similar images share their cached stages.
WEIGHT_STEPS = 16

# These are levels of σ / contrast. `low_noise` and `high_noise` hold in full beyond the outer two.
# The middle one is σ 25 in a usual 8-bit photo.
LOW_NOISE, TYPICAL_NOISE, HIGH_NOISE = 0.03, 0.15, 0.3
# `correlated` grows from 0 to 1 between these correlation areas of luma, in pixels. `heavy_tails`
# does so for the largest area of any channel, and holds in full for sparse counts.
WHITE_AREA, CORRELATED_AREA = 2.0, 3.0
# Noise that is far stronger than the signal must be averaged over more than a search window, even
# if it is white. Between these levels of σ / contrast, all scales fade in, until luma too takes all
# its low frequencies from them. The measured contrast includes noise, so pure noise has about 1.
DOMINANT_NOISE = 0.4, 0.7
# From these levels on, coarse chroma noise leaves visible blotches. Their pass costs a fifth more
# time, which an ordinary photo should not pay.
BLOTCHY_NOISE = 0.05, 0.1
# Chroma stays at full size if halving it would lose an RMS of more than this many σ. Denoising such
# fine colour at half the size costs up to 3 dB.
FINE_COLOUR_SIGMAS = 0.9


def noise_conditions(
    sigma: float, contrast: float, psd: NoisePSD, has_heavy_tails: bool, fine_colour_rms: float = 0
) -> dict[str, float]:
    """Return the weights of the conditions that depend on the noise.

    `low_noise` and `high_noise` only hold as far as the noise is white. An image without contrast
    counts as having the highest level of noise.
    """
    level = sigma / contrast if contrast > 0 else math.inf
    areas = WHITE_AREA, CORRELATED_AREA
    correlated = _ramp(psd.correlation_area[0], *areas)
    weights = {
        "low_noise": _ramp(level, TYPICAL_NOISE, LOW_NOISE) * (1 - correlated),
        "high_noise": _ramp(level, TYPICAL_NOISE, HIGH_NOISE) * (1 - correlated),
        "dominant_noise": _ramp(level, *DOMINANT_NOISE),
        "blotches": _ramp(level, *BLOTCHY_NOISE),
        "correlated": correlated,
        "correlated_grey": correlated if len(psd.power) == 1 else 0,
        "heavy_tails": 1 if has_heavy_tails else _ramp(psd.correlation_area.max(), *areas),
        "fine_colour": fine_colour_rms > FINE_COLOUR_SIGMAS * sigma,
    }
    return {name: round(weight * WEIGHT_STEPS) / WEIGHT_STEPS for name, weight in weights.items()}


def _ramp(value: float, start: float, end: float) -> float:
    """Go from 0 at `start` to 1 at `end`, linearly in log(value), and stay constant beyond."""
    value = min(max(value, min(start, end)), max(start, end))
    return math.log(value / start) / math.log(end / start)


@dataclass(frozen=True, eq=False)
class Context:
    """Everything that the stages at one scale of the pyramid depend on."""

    options: Options  # Here `h` is in units of σ².
    psd: NoisePSD  # This is the noise at this scale.
    strength: float  # The stages assume noise that is this many times as strong.
    chroma: np.ndarray  # This mask of shape (channels,) marks the chroma channels.
    scales: np.ndarray  # Each channel's original noise was this many times the first one's.
    conditions: dict[str, float]  # `noise_conditions` gives them for the finest scale.
    scale: int = 0  # The image has been halved this many times.
    is_long_average: bool = False  # The image is the mean of many frames, with little noise left.
    # Every context that is derived from this one shares the list.
    descriptions: list[StageDescription] = field(default_factory=list)

    def describe(self, name: str, **parameters: Any) -> None:
        """Add a stage to `descriptions`. The builders call this in the order in which they run."""
        where = {"scale": f"1/{2**self.scale}"} if self.scale else {}
        self.descriptions.append(StageDescription.of(name, **where, **parameters))

    def resolve(self, table: Tuned[Parameters], **conditions: float) -> Parameters:
        """Return the parameters that `table` gives here, with any further `conditions`.

        The changes apply in the table's order. A real number moves geometrically towards its new
        value by the condition's weight. A size takes its new value if the weight exceeds a half.
        """
        correlated = self.conditions["correlated"]
        weights = {
            "multichannel": len(self.chroma) > 1,
            **self.conditions,
            "correlated_at_full_size": correlated * (self.scale == 0),
            "correlated_at_quarter_size": correlated * (self.scale >= 2),
            "time": self.options.stack == "time",
            "volume": self.options.stack == "volume",
            **conditions,
        }
        base: Any = table.base
        moved: dict[str, float] = {}
        for condition, changes in table.changes.items():
            if weight := weights[condition]:
                for name, value in changes.items():
                    moved[name] = _interpolate(moved.get(name, getattr(base, name)), value, weight)
        return replace(base, **moved) if moved else base

    @property
    def is_correlated(self) -> bool:
        """Whether the noise counts as correlated, for the choices that cannot be interpolated."""
        return self.conditions["correlated"] > 0.5

    @property
    def follows_motion(self) -> bool:
        """Whether frames are aligned. A plain pass searches the other frames in place."""
        options = self.options
        is_tuned = options.chosen_preset.is_tuned and options.chosen_method.is_tuned
        return options.stack == "time" and is_tuned

    def without_groups(self) -> "Context":
        """Put `balanced` in the place of pbm3d, for its pilot and for the coarsest scale."""
        options = self.options
        if not options.chosen_method.has_groups:
            return self
        plain = Options(stack=options.stack, frames=options.frames, spacing=options.spacing)
        return replace(self, options=plain)

    def luma_only(self) -> "Context":
        """Leave out the chroma channels."""
        is_luma = ~self.chroma
        psd, conditions = NoisePSD(self.psd.power[is_luma]), self.conditions | {"multichannel": 1}
        return replace(
            self,
            psd=psd,
            chroma=self.chroma[is_luma],
            scales=self.scales[is_luma],
            conditions=conditions,
        )

    def in_planes(self, pixels: int) -> int:
        """Convert a length to planes. Planes that lie very close count as half a pixel apart."""
        return round(pixels / max(self.options.plane_distance, 0.5))


def _interpolate(start: float, end: float, weight: float) -> float:
    if isinstance(start, int):
        return end if weight > 0.5 else start
    return start ** (1 - weight) * end**weight
