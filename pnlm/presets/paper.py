"""Builds the paper's six methods, and the window and χ² weight that the tuned passes share."""

from .. import constants
from ..methods import weights
from ..methods.estimators import JamesStein, Mean, Median, Window
from ..methods.stages import Stage
from ..statistics import distance_moments
from .context import Context

ESTIMATORS = {"nlm": Mean, "jsnlm": JamesStein, "nlem": Median}


def paper_method(context: Context) -> Stage:
    """Return one of three estimators, with the classic or the probabilistic weight.

    Under `fast`, and in a volume, the window is that of `fast` and not the paper's.
    """
    options, method = context.options, context.options.chosen_method
    patch, search = constants.PAPER_PATCH, constants.PAPER_SEARCH
    if options.preset == "fast" or options.stack == "volume":
        patch, search = constants.FAST_PASS.base.patch, constants.FAST_PASS.base.search
    window = search_window(context, options.patch_size or patch, options.search_size or search)
    if method.startswith("p"):
        weight = chi2_weights(context, window)
        if options.preset != "paper":
            weight = weights.clamp_below_mode(weight)
    else:
        per_term = constants.NLEM_H if method == "nlem" else 1
        h = options.h or window.terms * len(context.chroma) * per_term
        weight = weights.classic(len(window.forward_offsets()), h * context.strength**2)
    return ESTIMATORS[method.removeprefix("p")](window, weight)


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


def chi2_weights(context: Context, window: Window, rho: float = 1) -> weights.Weights:
    """Return the paper's weight, the χ² density of the patch distance, for each offset.

    The paper's ρ is the product of `rho`, the strength and the user's own ρ.
    """
    options, covariances = context.options, context.psd.covariances()
    moments = distance_moments(window.forward_offsets(), window.patch, window.depth, covariances)
    alpha = constants.PAPER_ALPHA if options.preset == "paper" else constants.ALPHA
    terms = window.terms * len(covariances)
    rho *= context.strength * (options.rho or 1)
    return weights.probabilistic(*moments, terms, rho, options.alpha or alpha)
