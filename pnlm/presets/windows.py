"""Builds the search window of a pass, and the chosen method's weights for it."""

from typing import Any

from ..methods.weights.form import WeightParameters, Weights
from ..methods.window import Window
from .context import Context

UNALIGNED_FRAMES = 9  # A plain pass in a time series searches this many frames by default.


def search_window(context: Context, patch: int, search: int) -> Window:
    """Return the window of these widths, extended along z as the stack mode asks."""
    options = context.options
    if options.stack == "volume":
        depth = 2 * context.in_planes(patch // 2) + 1
        frames = 2 * max(context.in_planes(search // 2), min(search // 2, 1)) + 1
        return Window(patch, search, depth, frames)
    if options.stack == "time" and not context.follows_motion:
        return Window(patch, search, frames=options.frames or UNALIGNED_FRAMES)
    return Window(patch, search)


def window_weights(context: Context, window: Window, rho: float = 1) -> Weights:
    """Return the weight for each offset. ρ is `rho` times the strength and the user's own ρ."""
    weight = context.options.chosen_method.load_weight()
    return weight(window, _weight_parameters(context, window, rho))


def window_description(context: Context, window: Window, rho: float = 1) -> dict[str, Any]:
    """Return the window's sizes, and those parameters that the method's weight depends on."""
    parameters = _weight_parameters(context, window, rho)
    sizes = {"patch_size": window.patch, "search_size": window.search}
    if window.frames > 1:
        sizes |= {"patch_planes": window.depth, "search_planes": window.frames}
    used = [
        name for name in ("rho", "alpha", "h") if name not in context.options.chosen_method.ignores
    ]
    return sizes | {name: float(getattr(parameters, name)) for name in used}


def _weight_parameters(context: Context, window: Window, rho: float) -> WeightParameters:
    options, covariances = context.options, context.psd.covariances()
    h = options.h or window.terms * len(covariances) * options.chosen_method.default_h
    return WeightParameters(
        covariances,
        rho=rho * (context.strength * (options.rho or 1)),
        alpha=options.alpha or options.chosen_preset.alpha,
        h=h * context.strength**2,
    )
