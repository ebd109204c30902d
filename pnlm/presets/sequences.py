"""The stages of each preset, in the order in which they run.

In a `Chain`, each stage takes the result of the one before as its pilot.
"""

from ..methods.blend import Blend
from ..methods.pyramid import KeepBrightness
from ..methods.stages import Chain, Stage
from . import constants
from .colour import less_colour_smoothing, more_colour_smoothing
from .context import Context
from .groups import grouping_rounds
from .means import means_passes, temporal_average, wiener_filter
from .plain import plain_pass
from .scales import multiscale, residual_test


def preset_stage(context: Context) -> Stage:
    """Return the whole denoiser. A tuned preset ends with the residual test."""
    if not context.options.chosen_preset.is_tuned:
        return Chain(
            [plain_pass(context), *more_colour_smoothing(context), *less_colour_smoothing(context)]
        )
    stages = _video(context) if context.follows_motion else [multiscale(context, _one_scale)]
    stages += more_colour_smoothing(context)
    return Chain(
        [*stages, residual_test(context, context.strength), *less_colour_smoothing(context)]
    )


def _one_scale(context: Context) -> Stage:
    """Choose the denoiser for one scale of the pyramid. A stated method overrides the preset's."""
    method = context.options.chosen_method
    if method.has_groups:
        return _best(context)
    if not method.is_tuned:
        return plain_pass(context)
    if context.options.chosen_preset.has_one_pass:
        return means_passes(context, [constants.FAST_PASS])
    return Chain([_two_passes(context), wiener_filter(context)])


def _best(context: Context) -> Stage:
    """Refine `balanced` by collaborative filtering, and blend some non-local means back in."""
    means = _two_passes(context.without_groups())
    refinement = [wiener_filter(context), *grouping_rounds(context)]
    if context.options.stack == "volume":
        return Chain([means, *refinement])
    context.describe("blend with non-local means", fraction=constants.MEANS_BLEND)
    return Blend(means, Chain(refinement), constants.MEANS_BLEND)


def _two_passes(context: Context) -> Stage:
    """Return the non-local means of `balanced`. With enough other planes, one pass does."""
    if context.options.stack == "volume" or context.is_long_average:
        return means_passes(context, [constants.FAST_PASS])
    return means_passes(context, [constants.FIRST_PASS, constants.SECOND_PASS])


def _video(context: Context) -> list[Stage]:
    """Average the aligned frames and denoise that average. `best` then groups across frames."""
    plain = context.without_groups()
    average = temporal_average(plain, lambda each: multiscale(each, _one_scale))
    if context.options.chosen_method.has_groups:
        return [average, *map(KeepBrightness, grouping_rounds(context))]
    return [average]
