"""From options and noise to the stages that denoise a tile. All tuned constants are here.

They were fitted by coordinate search to mean PSNR on public test sets (see docs/quality.md), as
rules of the noise alone: its level against the image's contrast, and the coarseness of its grain.
"""

from dataclasses import dataclass, replace

import numpy as np

from .methods import weights
from .methods.collaborative import Collaborative, Shrinkage, chi2_acceptance
from .methods.estimators import JamesStein, Mean, Median, Window
from .methods.pyramid import Pyramid
from .methods.stages import Chain, ChromaOnly, LumaAndChroma, Stage
from .noise.grain import Grain
from .options import Options
from .statistics import distance_moments

ALPHA = 1.0
FRAMES = 5
NLEM_H = 100 / 49  # h = (10σ)² at patch 7, as the median method's authors set it; per patch pixel


@dataclass(frozen=True)
class Pass:
    """One pass of PNLM; `estimators.Mean` and `weights.held` explain the terms."""

    patch: int
    search: int
    spread: int
    rho: float
    sharpness: float
    centre: float = 0.3
    guide_noise: float = 1.0
    data_noise: float = 1.0


LEVELS = {"light": 0.06, "medium": 0.115, "strong": 0.2}  # each up to this σ over contrast
PASSES = {
    "balanced": {
        "light": (Pass(5, 7, 3, 1.1, 0.3), Pass(3, 15, 3, 0.13, 0.25, 0.3, 0.24, 0.45)),
        "medium": (Pass(5, 7, 3, 1.0, 0.32), Pass(3, 15, 3, 0.175, 0.3, 0.3, 0.24, 0.5)),
        "strong": (Pass(7, 7, 5, 0.95, 0.32), Pass(3, 17, 1, 0.22, 0.27, 0.5, 0.26, 0.4)),
        "heavy": (Pass(7, 7, 5, 0.95, 0.36), Pass(3, 17, 1, 0.26, 0.27, 0.3, 0.24, 0.5)),
        "grainy": (Pass(5, 7, 3, 1.0, 0.3), Pass(3, 15, 3, 0.14, 0.24, 0.3, 0.3, 0.6)),
    },
    "fast": {
        "light": (Pass(5, 5, 3, 1.0, 0.4, 0.8),),
        "medium": (Pass(5, 7, 3, 0.91, 0.42, 0.55),),
        "strong": (Pass(5, 7, 3, 0.88, 0.4, 0.5),),
        "heavy": (Pass(5, 7, 3, 0.88, 0.45, 0.4),),
        "grainy": (Pass(5, 7, 3, 1.0, 0.4, 0.5),),
    },
}
# Chroma holds less detail than luma, so it has less say in the distance, and a last pass of its own
# cleans it where luma had no match. Coarse grain has the pyramid for that.
CHROMA_GAINS = {"light": 0.77, "medium": 0.77, "strong": 0.7, "heavy": 0.7, "grainy": 0.25}
CHROMA_PASS = Pass(3, 5, 1, 0.8, 0.2, 1.0)
# In a stack the other planes add neighbours, so a narrower search does.
STACKED = {
    "volume": (Pass(5, 5, 3, 0.95, 0.4),),
    "time": (Pass(7, 9, 5, 0.85, 0.4), Pass(5, 9, 3, 0.2, 0.3, 0.3, 0.25, 0.9)),
}

FIRST_STAGE = Shrinkage(False, 6.0, 3.6, 3, 0.2, 0.95, 1.0, step=5, phase=0)
SECOND_STAGE = Shrinkage(True, 0.62, 0.48, 0, 0.02, 0.8, 0.2, step=5, phase=2)
K = dict(boost=.9, bboost=1.8, sc=1.3, bsc=1., share=.75, rho0=4., rho1=4., cs=1., pyr=1.6)


def build(options: Options, grain: Grain, chroma: np.ndarray, sigma: float, contrast: float) -> Stage:
    """`grain` and `chroma` (which components are colour) describe the planes that the stage gets."""
    level = next((name for name, bound in LEVELS.items() if sigma < bound * contrast), "heavy")
    recipe = _Recipe(options, chroma, sigma, "grainy" if grain.coarseness[0] > 2.5 else level)
    luma = recipe.stage(grain, options.strength)
    if options.chroma == 1 or not chroma.any():
        return luma
    colour = recipe.stage(grain, options.strength * options.chroma) if options.chroma else None
    return LumaAndChroma(luma, colour, chroma)


@dataclass(frozen=True)
class _Recipe:
    options: Options
    chroma: np.ndarray
    sigma: float
    level: str

    def stage(self, grain: Grain, strength: float) -> Stage:
        strength = min(max(strength, 1e-4), 1e4)
        if self.options.preset == "paper":
            return self._one_scale(grain, strength)
        # Neighbours share part of a grain, so averaging them removes less than the laws expect.
        best = self.options.chosen_method == "pbm3d"
        strength *= 1 + K["bboost" if best else "boost"] * max(1 - 1 / grain.coarseness[0], 0) ** 3
        coarsest = grain.coarseness.max()
        halvings = 0 if coarsest < K["pyr"] else 1 if coarsest < 12 or self.options.preset == "fast" else 2
        return self._pyramid(grain, strength, halvings, K["bsc" if best else "sc"])

    def _pyramid(self, grain: Grain, strength: float, halvings: int, more: float) -> Stage:
        fine = self._one_scale(grain, strength)
        if not halvings:
            return fine
        halved = grain.halved()
        coarse = self._pyramid(halved.normalised(), strength * more, halvings - 1, 1)
        return Pyramid(fine, coarse, halved.deviations, np.where(self.chroma, 1, K["share"]))

    def _one_scale(self, grain: Grain, strength: float) -> Stage:
        options, method = self.options, self.options.chosen_method
        if method == "pbm3d":
            return self._collaborative(grain, strength)
        if method == "pnlm" and options.preset != "paper":
            return self._passes(grain, strength)
        small = options.preset == "fast" or options.stack == "volume"
        window = self._window(options.patch_size or (5 if small else 7), options.search_size or (7 if small else 21))
        if method.startswith("p"):
            chosen = self._probabilistic(window, grain, strength, 1.0)
            chosen = chosen if options.preset == "paper" else weights.held(chosen)
        else:
            h = window.terms * len(self.chroma) * (NLEM_H if method == "nlem" else 1)
            h = h if options.h is None else min(max(options.h / self.sigma / self.sigma, 1e-9), 1e12)
            chosen = weights.classic(len(window.forward_offsets()), h * strength**2)
        estimator = {"nlm": Mean, "jsnlm": JamesStein, "nlem": Median}[method.removeprefix("p")]
        return estimator(window, chosen)

    def _window(self, patch: int, search: int) -> Window:
        if self.options.stack == "volume":
            return Window(patch, search, patch, search)
        return Window(patch, search, 1, (self.options.frames or FRAMES) if self.options.stack == "time" else 1)

    def _probabilistic(self, window: Window, grain: Grain, rho: float, gains: float | np.ndarray) -> weights.Weights:
        covariances = grain.covariances() * np.reshape(gains, (-1, 1, 1)) ** 2
        moments = distance_moments(window.forward_offsets(), window.patch, window.depth, covariances)
        rho *= self.options.rho or 1
        return weights.probabilistic(*moments, window.terms * len(self.chroma), rho, self.options.alpha or ALPHA)

    def _passes(self, grain: Grain, strength: float) -> Stage:
        options = self.options
        passes = list(PASSES["fast" if options.preset == "fast" else "balanced"][self.level])
        if options.stack != "planes":
            passes = list(STACKED[options.stack][: 1 if options.preset == "fast" else None])
        # An explicit patch is the first pass's, and an explicit search the last one's.
        passes[0] = replace(passes[0], patch=options.patch_size or passes[0].patch)
        passes[-1] = replace(passes[-1], search=options.search_size or passes[-1].search)
        stages = []
        for p in passes:
            window = self._window(min(p.patch, passes[0].patch), min(p.search, passes[-1].search))
            gains = np.where(self.chroma, CHROMA_GAINS[self.level], 1).astype(np.float32)
            density = self._probabilistic(window, grain, strength * p.rho, gains)
            held = weights.held(density, p.sharpness, p.centre)
            spread = min(p.spread, window.patch)
            stages.append(Mean(window, held, spread, gains if self.chroma.any() else None, p.guide_noise, p.data_noise))
        if self.chroma.any() and self.level != "grainy":
            p = CHROMA_PASS
            window = Window(p.patch, min(p.search, passes[-1].search))
            density = self._probabilistic(window, Grain(grain.power[self.chroma]), strength * p.rho, 1.0)
            stages.append(ChromaOnly(Mean(window, weights.held(density, p.sharpness, p.centre)), self.chroma))
        return Chain(stages)

    def _collaborative(self, grain: Grain, strength: float) -> Stage:
        options = self.options
        matched = int(np.count_nonzero(~self.chroma)) or len(self.chroma)
        radius = min((options.search_size or 33) // 2, 16)
        stages = []
        for shrinkage, rho in (FIRST_STAGE, K["rho0"]), (SECOND_STAGE, K["rho1"]):
            rho = strength * (options.rho or rho)
            acceptance = chi2_acceptance(Grain(grain.power[:matched]), radius, rho, options.alpha or 0.999)
            stages.append(Collaborative(shrinkage, acceptance, grain, matched, strength))
        return Chain(stages)
