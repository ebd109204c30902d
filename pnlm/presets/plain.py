"""Builds a method as it was published: one pass of its estimator with its weight."""

from ..methods.stages import Stage
from ..methods.weights.form import clamp_below_mode
from .context import Context
from .table import NARROW_WINDOW
from .windows import search_window, window_description, window_weights


def plain_pass(context: Context) -> Stage:
    """Return the chosen method's stage. In a volume, the other planes allow a narrow window."""
    options, preset = context.options, context.options.chosen_preset
    patch, search = NARROW_WINDOW if options.stack == "volume" else preset.plain_window
    window = search_window(context, options.patch_size or patch, options.search_size or search)
    weights = window_weights(context, window)
    estimator = options.chosen_method.load_estimator()
    is_clamped = preset.is_tuned and weights.a.any()  # With a = 0, a weight never rises.
    clamp = {"weight": "clamped"} if is_clamped else {}
    context.describe(options.chosen_method.name, **window_description(context, window), **clamp)
    return estimator(window, clamp_below_mode(weights) if is_clamped else weights)
