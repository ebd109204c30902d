"""Turns the options and a description of the noise into the stage that denoises a tile."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..methods.stages import Stage
from ..noise.psd import NoisePSD
from ..options import Options
from .context import Context, noise_conditions
from .description import StageDescription
from .sequences import preset_stage

# The weight tables can hold strengths, and values of h in units of σ², within these ranges.
STRENGTH_RANGE = 1e-4, 1e4
H_RANGE = 1e-9, 1e12


class StabilisedNoise(NamedTuple):
    """The noise in the channels that the stages are given, after variance stabilisation."""

    psd: NoisePSD
    chroma: np.ndarray  # This mask of shape (channels,) marks the chroma channels.
    scales: np.ndarray  # Each channel's noise had this standard deviation before it was made 1.
    sigma: float  # This and the image's contrast are in the input's sample values.
    contrast: float
    has_heavy_tails: bool
    fine_colour_rms: float = 0  # Halving the image would lose this much chroma, in sample values.


DescribedStage = tuple[Stage, list[StageDescription]]


def build_stage(options: Options, noise: StabilisedNoise) -> DescribedStage:
    """Return the stage that removes `noise` as `options` ask, and a description of its parts.

    Its halo depends on the options and on the noise's power spectrum. It also grows if σ is far
    above the contrast, so a contrast of 0 gives the largest halo that any pixels could need. Images
    with similar noise share one cached stage.
    """
    h = options.h and _clip(options.h / noise.sigma / noise.sigma, H_RANGE)
    conditions = noise_conditions(
        noise.sigma, noise.contrast, noise.psd, noise.has_heavy_tails, noise.fine_colour_rms
    )
    stage, descriptions = _cached_stage(
        replace(
            options,
            sigma=None,
            noise="auto",
            h=h,
            threads=None,
            keep_grain=0.0,
            mask=None,
            noise_region=None,
        ),
        noise.psd.power.tobytes(),
        noise.psd.power.shape,
        tuple(noise.chroma),
        tuple(noise.scales / noise.scales[0]),
        tuple(conditions.items()),
    )
    return stage, [_in_sample_values(each, noise.sigma) for each in descriptions]


def _in_sample_values(description: StageDescription, sigma: float) -> StageDescription:
    """Convert h from units of σ² to those in which the user states it."""
    name, parameters = description
    if "h" not in parameters:
        return description
    return StageDescription.of(name, **parameters | {"h": parameters["h"] * sigma * sigma})


def clear_stage_cache() -> None:
    """Clear the cached stages. Call this after changing a constant."""
    _cached_stage.cache_clear()


@functools.lru_cache(64)
def _cached_stage(
    options: Options,
    power: bytes,
    shape: tuple[int, ...],
    chroma: tuple[bool, ...],
    scales: tuple[float, ...],
    conditions: tuple[tuple[str, float], ...],
) -> DescribedStage:
    """Build the stage from hashable forms of the fields of a `Context`.

    The cache pays because fitting the weight tables takes as long as denoising a 256 × 256 image.
    """
    psd, mask = NoisePSD(np.frombuffer(power).reshape(shape)), np.array(chroma)
    strength = _clip(options.strength, STRENGTH_RANGE)
    context = Context(options, psd, strength, mask, np.array(scales), dict(conditions))
    return preset_stage(context), context.descriptions


def _clip(value: float, bounds: tuple[float, float]) -> float:
    return min(max(value, bounds[0]), bounds[1])
