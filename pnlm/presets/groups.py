"""Builds the rounds of collaborative filtering that `best` adds."""

from dataclasses import replace

import numpy as np

from .. import constants
from ..methods.collaborative import Collaborative, GroupingRound, Search, chi2_acceptance
from ..methods.stages import Stage
from ..noise.psd import NoisePSD
from .context import Context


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
        stages.append(Collaborative(round_, acceptance, context.psd, matched, context.strength))
    return stages


def _schedule(context: Context) -> list[GroupingRound]:
    """Interpolate the rounds between the first and the last. A stack has only the last."""
    if context.options.stack != "planes":
        return [context.resolve(constants.ROUND, last_round=1, multichannel=0, correlated=0)]
    kind = "grey" if len(context.chroma) == 1 else "multichannel"
    count = constants.ROUND_COUNTS["correlated" if context.is_correlated else kind]
    rounds = []
    for index, progress in enumerate(np.linspace(0, 1, count).tolist()):
        round_ = context.resolve(constants.ROUND, last_round=progress)
        rounds.append(replace(round_, phase=int(round_.step * _van_der_corput(index))))
    return rounds


def _van_der_corput(index: int) -> float:
    """Return 0, 1/2, 1/4, 3/4 and so on, which puts each round's grid between the earlier ones."""
    return (index % 2 + _van_der_corput(index // 2)) / 2 if index else 0


def _searched_planes(context: Context) -> int:
    """Return how many planes to each side a group may draw on."""
    options = context.options
    planes = constants.GROUP_PLANES.get(options.stack, 0)
    if options.stack == "volume":
        return min(max(context.in_planes(planes), 1), 2 * planes)
    return min(planes, options.frames // 2) if options.frames else planes
