"""Builds the search window and the paper's χ² weight, which every preset uses."""

import functools

import numpy as np

from ..methods.estimators.mean import Window
from ..methods.weights import form
from ..statistics import distance_moments
from . import constants
from .context import Context


def search_window(context: Context, patch: int, search: int) -> Window:
    """Return the window of these widths, extended along z as the stack mode asks."""
    options = context.options
    if options.stack == "volume":
        depth = 2 * context.in_planes(patch // 2) + 1
        frames = 2 * max(context.in_planes(search // 2), min(search // 2, 1)) + 1
        return Window(patch, search, depth, frames)
    if options.stack == "time" and not context.follows_motion:
        return Window(patch, search, frames=options.frames or constants.FRAMES)
    return Window(patch, search)


def chi2_weights(context: Context, window: Window, rho: float = 1) -> form.Weights:
    """Return the paper's weight, the χ² density of the patch distance, for each offset.

    The paper's ρ is the product of `rho`, the strength and the user's own ρ.
    """
    options, covariances = context.options, context.psd.covariances()
    moments = distance_moments(_forward_offsets(window), window.patch, window.depth, covariances)
    alpha = constants.PAPER_ALPHA if options.preset == "paper" else constants.ALPHA
    terms = window.terms * len(covariances)
    rho *= context.strength * (options.rho or 1)
    return form.probabilistic(*moments, terms, rho, options.alpha or alpha)


@functools.lru_cache(32)
def _forward_offsets(window: Window) -> np.ndarray:
    return window.forward_offsets()
