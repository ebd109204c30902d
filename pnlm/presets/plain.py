"""Builds the paper's six methods."""

from ..methods.estimators.mean import JamesStein, Mean, Median
from ..methods.stages import Stage
from ..methods.weights import form
from . import constants
from .context import Context
from .windows import chi2_weights, search_window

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
            weight = form.clamp_below_mode(weight)
    else:
        per_term = constants.NLEM_H if method == "nlem" else 1
        h = options.h or window.terms * len(context.chroma) * per_term
        weight = form.classic(len(window.forward_offsets()), h * context.strength**2)
    return ESTIMATORS[method.removeprefix("p")](window, weight)
