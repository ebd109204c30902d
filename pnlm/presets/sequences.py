"""The stages of each preset, in the order in which they run.

In a `Chain`, each stage takes the result of the one before as its pilot.
"""

from ..methods.blend import Blend
from ..methods.pyramid import KeepBrightness
from ..methods.residual import Restore
from ..methods.stages import Chain, Stage
from . import constants
from .context import Context
from .groups import grouping_rounds
from .means import means_passes, temporal_average, wiener_filter
from .plain import paper_method
from .scales import multiscale


def preset_stage(context: Context) -> Stage:
    """Return the whole denoiser. Every preset but `paper` ends with the residual test."""
    if context.options.preset == "paper":
        return paper_method(context)
    stages = _video(context) if context.follows_motion else [multiscale(context, _one_scale)]
    residual_test = Restore(context.resolve(constants.RESIDUAL), context.psd, context.strength)
    return Chain([*stages, residual_test])


def _one_scale(context: Context) -> Stage:
    """Choose the denoiser for one scale of the pyramid. A stated method overrides the preset's."""
    options = context.options
    if options.chosen_method == "pbm3d":
        return _best(context)
    if options.chosen_method != "pnlm":
        return paper_method(context)
    return _fast(context) if options.preset == "fast" else _balanced(context)


def _fast(context: Context) -> Stage:
    """Run one pass of non-local means."""
    return means_passes(context, [constants.FAST_PASS])


def _balanced(context: Context) -> Stage:
    """Run two passes of non-local means, and then the Wiener filter."""
    return Chain([_two_passes(context), wiener_filter(context)])


def _best(context: Context) -> Stage:
    """Refine `balanced` by collaborative filtering, and blend some non-local means back in.

    Under correlated noise the groups gain nothing from the Wiener filter, so it is left out.
    """
    wiener = [] if context.is_correlated else [wiener_filter(context)]
    return Blend(
        first=_two_passes(context.without_groups()),
        refinement=Chain([*wiener, *grouping_rounds(context)]),
        fraction=0 if context.options.stack == "volume" else constants.MEANS_BLEND,
    )


def _two_passes(context: Context) -> Stage:
    """Return the non-local means of `balanced`. A volume has enough neighbours for one pass."""
    if context.options.stack == "volume":
        return _fast(context)
    return means_passes(context, [constants.FIRST_PASS, constants.SECOND_PASS])


def _video(context: Context) -> list[Stage]:
    """Average the aligned frames and denoise that average. `best` then groups across frames."""
    plain = context.without_groups()
    average = temporal_average(plain, spatial=multiscale(plain, _one_scale))
    if context.options.chosen_method == "pbm3d":
        return [average, *map(KeepBrightness, grouping_rounds(context))]
    return [average]
