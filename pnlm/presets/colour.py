"""Builds the stages for colour noise alone: against blotches, and for the option `chroma`."""

import math

import numpy as np

from ..methods.colour import KeepColourNoise, SmoothColour
from ..methods.estimators.mean import Mean
from ..methods.stages import Stage
from ..methods.weights.chi2 import chi2_weights
from ..methods.weights.form import WeightParameters, clamp_below_mode
from ..methods.window import Window
from . import constants
from .context import Context


def smooth_colour(context: Context, halvings: range, rho: float) -> Stage:
    """Return a pass over chroma after each of these numbers of further halvings.

    Each accepts differences of about `rho` times the noise that the input has at its scale.
    """
    parameters, channels = constants.COLOUR_PASS, len(context.chroma)
    window = Window(parameters.patch, parameters.search)
    test = WeightParameters(
        np.ones((channels, 1, 1)), rho, context.options.chosen_preset.alpha, h=1
    )
    weights = clamp_below_mode(chi2_weights(window, test), parameters.sharpness, parameters.centre)
    passes: list[Stage | None] = []
    psd = context.psd
    for count in range(halvings.stop):
        gains = np.where(context.chroma, 1, constants.COLOUR_PASS_LUMA_GAIN) / psd.deviations
        size = parameters.aggregation_size
        passes.append(
            Mean(window, weights, size, gains.astype(np.float32), short=True)
            if count in halvings
            else None
        )
        psd = psd.halved()
    sizes = {"patch_size": window.patch, "search_size": window.search}
    scales = ", ".join(f"1/{2 ** (context.scale + count)}" for count in halvings[::-1])
    context.describe("smoothing of chroma", at_sizes=scales, rho=rho, **sizes)
    return SmoothColour(passes, int(np.count_nonzero(~context.chroma)))


def more_colour_smoothing(context: Context) -> list[Stage]:
    """Return what a `chroma` above 1 adds. It removes the noise power that the factor implies."""
    chroma = context.options.chroma
    if chroma <= 1 or not context.chroma.any():
        return []
    rho = constants.EXTRA_COLOUR_RHO * context.strength * math.sqrt(chroma**2 - 1)
    return [smooth_colour(context, constants.EXTRA_COLOUR_HALVINGS, rho)]


def less_colour_smoothing(context: Context) -> list[Stage]:
    """Return what a `chroma` below 1 adds at the very end."""
    if context.options.chroma >= 1 or not context.chroma.any():
        return []
    context.describe("kept colour noise", fraction=(fraction := 1 - context.options.chroma))
    return [KeepColourNoise(fraction, context.chroma)]
