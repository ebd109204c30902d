"""Builds the pyramid, which reaches noise that is correlated over more than a patch."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .. import constants
from ..methods.pyramid import Pyramid
from ..methods.stages import Stage
from .context import Context


def scale_count(context: Context) -> int:
    """Return the number of scales, the finest included. `fast` has at most two."""
    area = context.psd.correlation_area.max()
    halvings = sum(bool(area > bound) for bound in constants.HALVING_AREAS)
    return 1 + (min(halvings, 1) if context.options.preset == "fast" else halvings)


def multiscale(context: Context, one_scale: Callable[[Context], Stage]) -> Stage:
    """Return a pyramid whose scales `one_scale` builds, or that stage alone for a single scale."""
    correlation = max(1 - 1 / context.psd.correlation_area[0], 0)
    boost = 1 + constants.CORRELATION_BOOST * correlation**constants.BOOST_EXPONENT
    strength, count = context.strength * boost, scale_count(context)
    blends = np.where(context.chroma, 1, constants.COARSE_LUMA_BLEND)

    def from_scale(scale: int, here: Context) -> Stage:
        fine = one_scale(here if scale < constants.SCALES_WITH_GROUPS else here.without_groups())
        if scale + 1 == count:
            return fine
        halved = here.psd.halved()
        below = replace(
            here, psd=halved.normalised(), strength=strength * constants.COARSE_STRENGTH
        )
        return Pyramid(fine, from_scale(scale + 1, below), halved.deviations, blends)

    return from_scale(0, replace(context, strength=strength))
