"""Builds the rounds of collaborative filtering that `best` adds."""

from dataclasses import asdict, replace

import numpy as np

from ..methods.collaborative import Collaborative, GroupingRound, Search, chi2_acceptance
from ..methods.stages import Stage
from ..noise.psd import NoisePSD
from . import constants
from .context import Context

# A fourth round would gain 0.025 dB. A stack gets only the last round. So does correlated noise, at
# each of two scales, where a second one would gain 0.02 dB for half as much time again.
ROUNDS_FOR_WHITE_NOISE = 3
# A group draws on this many planes to each side. Frames soon move out of the search's reach.
GROUP_PLANES = {"volume": 5, "time": 3}


def grouping_rounds(context: Context) -> list[Stage]:
    """Return a stage for each round. Blocks are matched on the channels that are not chroma."""
    options = context.options
    matched = int(np.count_nonzero(~context.chroma)) or len(context.chroma)
    matched_psd = NoisePSD(context.psd.power[:matched])
    rho = context.strength * (options.rho or constants.GROUP_RHO)
    alpha = options.alpha or constants.GROUP_ALPHA
    stages: list[Stage] = []
    for round_ in _schedule(context):
        radius = min(round_.radius, (options.search_size or 2 * round_.radius) // 2)
        search = Search(radius, _searched_planes(context))
        acceptance = chi2_acceptance(matched_psd, search, rho, alpha)
        resolved = asdict(round_) | {"radius": radius, "planes": search.planes}
        context.describe("collaborative filtering", rho=rho, alpha=alpha, **resolved)
        stages.append(Collaborative(round_, acceptance, context.psd, matched, context.strength))
    return stages


def _schedule(context: Context) -> list[GroupingRound]:
    """Return the rounds, each with its grid between the others'."""
    if context.options.stack != "planes":
        last = context.resolve(constants.ROUND, last_round=1, multichannel=0, correlated=0)
        # Other planes can improve a block that looks flat, so none is skipped.
        return [replace(last, flat_variance=0)]
    if context.is_correlated:
        return [context.resolve(constants.ROUND, last_round=1)]
    count = ROUNDS_FOR_WHITE_NOISE
    rounds = [context.resolve(constants.ROUND, last_round=i / (count - 1)) for i in range(count)]
    return [replace(each, phase=i * each.step // count) for i, each in enumerate(rounds)]


def _searched_planes(context: Context) -> int:
    """Return how many planes to each side a group may draw on."""
    options = context.options
    planes = GROUP_PLANES.get(options.stack, 0)
    if options.stack == "volume":
        return min(max(context.in_planes(planes), 1), 2 * planes)
    return min(planes, options.frames // 2) if options.frames else planes
