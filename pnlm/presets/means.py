"""Builds the stages of `fast` and `balanced`: non-local means, in space and in time, and Wiener."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..methods.estimators.mean import Mean
from ..methods.residual import RestoreWide
from ..methods.stages import Chain, ChromaOnly, Stage
from ..methods.weights.form import Weights, clamp_below_mode
from ..methods.wiener import Wiener
from ..methods.window import Window
from ..noise.psd import NoisePSD
from ..options import Options
from ..series.averaging import FrameComparison
from ..series.temporal import AfterAverage, Temporal
from . import constants
from .constants import Pass, Tuned
from .context import Context
from .description import StageDescription
from .windows import search_window, window_description, window_weights

COLOUR_SEARCH_CUT = 2  # The last search is this much narrower, which pays for the chroma pass.
AVERAGE_IN_TIME = "average of aligned frames"


def means_passes(context: Context, tables: Sequence[Tuned[Pass]]) -> Stage:
    """Return a pass of non-local means for each table. White noise in colour adds a chroma pass."""
    passes = [context.resolve(table) for table in tables]
    has_chroma_pass = context.chroma.any() and not context.is_correlated
    search = passes[-1].search
    if has_chroma_pass:
        search = max(search - COLOUR_SEARCH_CUT, constants.CHROMA_PASS.search)
    search = context.options.search_size or search
    passes = _fit_sizes(passes, context.options.patch_size or passes[0].patch, search)
    stages = [_means_pass(context, each) for each in passes]
    if has_chroma_pass:
        stages.append(_chroma_pass(context, search))
    return Chain(stages)


def wiener_filter(context: Context) -> Stage:
    """Return the Wiener filter, which restores texture that averaging has flattened."""
    factors = np.where(context.chroma, context.resolve(constants.CHROMA).wiener_noise, 1)
    psd = NoisePSD(context.psd.power * factors[:, None, None])
    parameters = context.resolve(constants.WIENER)
    context.describe("Wiener filter", strength=context.strength, **vars(parameters))
    return Wiener(parameters, psd, context.strength)


def temporal_average(context: Context, build_spatial: Callable[[Context], Stage]) -> Stage:
    """Return the stage that averages aligned frames, and then runs a spatial stage on that."""
    parameters = constants.TEMPORAL_PASS
    preset = context.options.chosen_preset
    events = None
    if preset.restores_faint_events:
        events = RestoreWide(constants.EVENTS, context.psd, context.strength)
    next_frame = Window(parameters.patch, parameters.search, frames=3)
    frames = context.options.frames or preset.aligned_frames
    _describe_pass(context, AVERAGE_IN_TIME, parameters, next_frame, search_planes=frames)
    sizes = parameters.patch, parameters.aggregation_size
    comparison = FrameComparison(
        _tuned_weights(context, parameters, next_frame), *sizes, context.psd
    )
    light = replace(context, is_long_average=True, descriptions=[])
    finishes = (AfterAverage(events, build_spatial(each)) for each in (context, light))
    return Temporal(comparison, frames, *finishes)


def as_recursive(stage: StageDescription, options: Options) -> StageDescription:
    """Return the description of a stage as it runs in a stream that is averaged recursively."""
    if stage.name != AVERAGE_IN_TIME:
        return stage
    kept = {name: value for name, value in stage.parameters.items() if name != "search_planes"}
    later_frames = options.chosen_preset.later_frames
    return StageDescription.of(f"recursive {stage.name}", **kept, later_frames=later_frames)


def _fit_sizes(passes: list[Pass], patch: int, search: int) -> list[Pass]:
    """Give the first pass this patch and the last this search, and let no other exceed them."""
    passes = [replace(p, patch=min(p.patch, patch), search=min(p.search, search)) for p in passes]
    passes[0] = replace(passes[0], patch=patch)
    passes[-1] = replace(passes[-1], search=search)
    return passes


def _means_pass(context: Context, parameters: Pass) -> Stage:
    """Return one pass over all channels, which share their weights."""
    window = search_window(context, parameters.patch, parameters.search)
    _describe_pass(context, "non-local means", parameters, window)
    gains = _distance_gains(context)
    if gains is not None:
        context = replace(context, psd=NoisePSD(context.psd.power * gains[:, None, None] ** 2))
    return Mean(
        window,
        _tuned_weights(context, parameters, window),
        min(parameters.aggregation_size, parameters.patch),
        gains,
        parameters.guide_noise,
        parameters.data_noise,
        short=True,
    )


def _chroma_pass(context: Context, widest_search: int) -> Stage:
    """Return the pass that compares and averages the chroma channels alone."""
    parameters = constants.CHROMA_PASS
    window = Window(parameters.patch, min(parameters.search, widest_search))
    _describe_pass(context, "non-local means on chroma", parameters, window)
    chroma_only = replace(context, psd=NoisePSD(context.psd.power[context.chroma]))
    mean = Mean(window, _tuned_weights(chroma_only, parameters, window), short=True)
    return ChromaOnly(mean, context.chroma)


def _describe_pass(
    context: Context, name: str, parameters: Pass, window: Window, **resolved: int
) -> None:
    tuned = {
        key: value
        for key, value in vars(parameters).items()
        if key not in ("patch", "search", "rho")
    }
    shared = window_description(context, window, parameters.rho)
    context.describe(name, **shared | resolved, weight="clamped", **tuned)


def _distance_gains(context: Context) -> np.ndarray | None:
    """Return each channel's factor in the patch distance, (channels,), or None without chroma.

    Where chroma's noise is faint, as after a codec, scaling it to 1 has magnified its detail. The
    factor undoes that.
    """
    if not context.chroma.any():
        return None
    gains = context.resolve(constants.CHROMA).distance_gain * np.minimum(context.scales, 1)
    return np.where(context.chroma, gains, 1).astype(np.float32)


def _tuned_weights(context: Context, parameters: Pass, window: Window) -> Weights:
    """Return the method's weight, clamped below its mode and flattened as `parameters` ask."""
    density = window_weights(context, window, parameters.rho)
    return clamp_below_mode(density, parameters.sharpness, parameters.centre)
