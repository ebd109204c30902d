"""Builds the pyramid, for noise that is correlated over more than a patch or hides the signal."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..methods.pyramid import Pyramid
from ..methods.residual import Restore
from ..methods.stages import Chain, Stage
from . import constants
from .colour import smooth_colour
from .context import Context

# The image is halved once for each of these that the largest correlation area exceeds.
HALVING_AREAS = 1.6, 5
WIDE_LUMA_AREA = 20  # It is halved once more if luma's area exceeds this, as after an enlargement.
SCALES_WITH_GROUPS = 2  # Groups at a third scale would double the halo.


def scale_count(context: Context) -> int:
    """Return the number of scales, the finest included."""
    is_dominant = context.conditions["dominant_noise"] > 0
    halvings = max(_halvings_for_correlation(context), len(HALVING_AREAS) * is_dominant)
    return min(1 + halvings, context.options.chosen_preset.most_scales)


def multiscale(context: Context, one_scale: Callable[[Context], Stage]) -> Stage:
    """Return a pyramid whose scales `one_scale` builds, or that stage alone for a single scale.

    A scale that only dominant noise calls for is blended in by that condition's weight, so the
    result does not jump as σ grows. It has no groups, which would widen the halo for little gain.
    """
    correlation = max(1 - 1 / context.psd.correlation_area[0], 0)
    boost = 1 + constants.CORRELATION_BOOST * correlation**constants.BOOST_EXPONENT
    strength, count = context.strength * boost, scale_count(context)
    correlated_halvings = _halvings_for_correlation(context)
    scales_with_groups = min(SCALES_WITH_GROUPS, 1 + correlated_halvings)
    is_coarse = context.psd.correlation_area[context.chroma].max(initial=0) > HALVING_AREAS[-1]
    blotches = context.conditions["blotches"] if is_coarse else 0

    def from_scale(scale: int, here: Context) -> Stage:
        at_this_scale = here if scale < scales_with_groups else here.without_groups()
        if scale + 1 == count and blotches:
            rho = constants.COLOUR_PASS.rho * context.strength * blotches
            last = one_scale(at_this_scale)
            return Chain([last, smooth_colour(here, constants.BLOTCH_HALVINGS, rho)])
        if scale + 1 == count:
            return one_scale(at_this_scale)
        if scale == 0 and _has_coarse_chroma(context):
            at_this_scale = at_this_scale.luma_only()
        halved = here.psd.halved()
        below = replace(
            here,
            psd=halved.normalised(),
            strength=strength * constants.COARSE_STRENGTH,
            scale=scale + 1,
        )
        blends = np.where(context.chroma, 1.0, constants.COARSE_LUMA_BLEND)
        blends *= scale < correlated_halvings
        blends += (1 - blends) * context.conditions["dominant_noise"]
        coarse = from_scale(scale + 1, below)
        if scale == 0 and not correlated_halvings:
            # The coarser scales would take the flux of a faint star, whose core alone the final
            # residual test restores. At half the size, the test sees the whole star.
            coarse = Chain([coarse, residual_test(below, context.strength)])
        fine, shares = one_scale(at_this_scale), blends[: len(at_this_scale.chroma)]
        here.describe("merge with the coarser scale", luma_share=float(blends[0]))
        return Pyramid(fine, coarse, halved.deviations, shares)

    return from_scale(0, replace(context, strength=strength))


def residual_test(context: Context, strength: float) -> Stage:
    """Return the stage that restores what is too strong to be noise at the context's scale."""
    thresholds = context.resolve(constants.RESIDUAL)
    context.describe("residual test", strength=strength, **vars(thresholds))
    is_coarse = context.chroma & (context.psd.correlation_area > HALVING_AREAS[-1])
    is_coarse &= not context.conditions["fine_colour"]
    factors = np.where(is_coarse, constants.COARSE_CHROMA_THRESHOLDS, 1)
    return Restore(thresholds, context.psd, strength * factors[:, None])


def _has_coarse_chroma(context: Context) -> bool:
    """Return whether chroma's noise is so coarse that chroma can be denoised at half the size.

    A camera or a codec that has smoothed the noise this much has usually smoothed the colours too.
    The condition `fine_colour` holds where it has not.
    """
    areas = context.psd.correlation_area[context.chroma]
    if context.chroma[0] or not len(areas) or context.conditions["fine_colour"]:
        return False
    return bool(areas.min() > HALVING_AREAS[-1])


def _halvings_for_correlation(context: Context) -> int:
    """Return how often the image must be halved to reach the widest correlation of its noise."""
    areas = context.psd.correlation_area
    return sum(bool(areas.max() > bound) for bound in HALVING_AREAS) + bool(
        areas[0] > WIDE_LUMA_AREA
    )
