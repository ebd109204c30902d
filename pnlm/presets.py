"""From options and noise to the stages that denoise a tile. All tuned constants are here.

They were fitted by coordinate search to mean PSNR on public test sets (see docs/quality.md), as
rules of the noise alone: its level against the image's contrast, and the coarseness of its grain.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from .methods import weights
from .methods.collaborative import Collaborative, Shrinkage, chi2_acceptance
from .methods.estimators import JamesStein, Mean, Median, Window
from .methods.pyramid import Pyramid
from .methods.stages import Blend, Chain, ChromaOnly, LumaAndChroma, Stage
from .noise.grain import Grain
from .options import Options
from .statistics import distance_moments

ALPHA = 1.0  # rejection costs quality and saves little; see docs/reproduction.md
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


# Each level of noise reaches up to this σ over contrast; beyond them it is "heavy".
LEVELS = {"light": 0.06, "medium": 0.115, "strong": 0.2}
# From one level to the next the constants move towards more smoothing, so more σ is not noisier.
PASSES: dict[str, dict[str, tuple[Pass, ...]]] = {
    "balanced": {
        "light": (Pass(5, 7, 3, 1.0, 0.3), Pass(3, 15, 3, 0.14, 0.28, 0.3, 0.24, 0.5)),
        "medium": (Pass(5, 7, 3, 1.0, 0.3), Pass(3, 15, 3, 0.17, 0.28, 0.3, 0.24, 0.5)),
        "strong": (Pass(7, 7, 5, 1.0, 0.33), Pass(3, 17, 1, 0.22, 0.27, 0.3, 0.24, 0.45)),
        "heavy": (Pass(7, 7, 5, 1.0, 0.36), Pass(3, 17, 1, 0.25, 0.27, 0.3, 0.24, 0.55)),
        "grainy": (Pass(5, 7, 3, 1.0, 0.3), Pass(3, 15, 3, 0.14, 0.24, 0.3, 0.3, 0.6)),
    },
    "fast": {
        "light": (Pass(5, 5, 3, 0.91, 0.4, 0.7),),
        "medium": (Pass(5, 7, 3, 0.91, 0.4, 0.55),),
        "strong": (Pass(5, 7, 3, 0.91, 0.4, 0.5),),
        "heavy": (Pass(5, 7, 3, 0.91, 0.4, 0.4),),
        "grainy": (Pass(5, 7, 3, 1.0, 0.4, 0.5),),
    },
}
# Chroma holds less detail than luma, so it has less say in the distance, and a last pass of its own
# cleans it where luma had no match. Coarse grain has the pyramid for that.
CHROMA_GAINS = {"light": 0.77, "medium": 0.77, "strong": 0.7, "heavy": 0.7, "grainy": 0.25}
CHROMA_PASS = Pass(3, 5, 1, 0.8, 0.2, 1.0)
# In a stack the other planes add neighbours, so a narrower search does.
# Across frames, only a wide patch tells the same spot from one that looks like it.
STACKED: dict[str, tuple[Pass, ...]] = {
    "volume": (Pass(5, 5, 3, 0.95, 0.4),),
    "time": (Pass(13, 9, 9, 1.0, 0.45), Pass(3, 9, 3, 0.28, 0.6, 0.3, 0.25, 0.7)),
}

FIRST_STAGE = Shrinkage(
    wiener=False,
    knee=6.0,
    ridge=3.6,
    sharpenings=3,
    floor=0.2,
    blend=0.95,
    guide_noise=1.0,
    step=5,
    phase=0,
)
SECOND_STAGE = Shrinkage(
    wiener=True,
    knee=0.62,
    ridge=0.48,
    sharpenings=0,
    floor=0.02,
    blend=0.8,
    guide_noise=0.2,
    step=5,
    phase=2,
)
# The test's null hypothesis is a perfect match, but a group also gains from blocks that are merely
# alike, so it is taken at a larger σ.
GROUP_RHO, GROUP_ALPHA = 4.0, 0.999
MEANS_SHARE = 0.12  # `balanced` errs in other places than the groups do, so a little of it helps

# Bounds on coarseness, the pixels that one grain covers.
GRAINY, ONE_HALVING, TWO_HALVINGS = 2.5, 1.6, 12
COARSE_LUMA_SHARE = 0.75


@dataclass(frozen=True)
class Coarse:
    """Neighbours share part of a grain, so averaging them removes less than the laws expect. The
    strength grows by up to `boost` with luma's coarseness, and by `below` under the finest scale.
    """

    boost: float
    below: float


COARSE_MEANS, COARSE_GROUPS = Coarse(1.15, 1.3), Coarse(1.85, 1.0)


def build(
    options: Options, grain: Grain, chroma: np.ndarray, sigma: float, contrast: float
) -> Stage:
    """`grain` and `chroma` (which of them are colour) describe the planes that the stage gets."""
    level = next((name for name, bound in LEVELS.items() if sigma < bound * contrast), "heavy")
    level = "grainy" if grain.coarseness[0] > GRAINY else level
    # Only what the stages depend on, so that images with like noise share them.
    h = options.h and min(max(options.h / sigma / sigma, 1e-9), 1e12)
    bare = replace(options, sigma=None, noise="auto", h=h)
    return _stages(bare, grain.power.tobytes(), grain.power.shape, tuple(chroma), level)


@functools.lru_cache(16)
def _stages(
    options: Options, power: bytes, shape: tuple[int, ...], colours: tuple[bool, ...], level: str
) -> Stage:
    """Fitting the weight tables takes as long as denoising a 256 × 256 image."""
    grain, chroma = Grain(np.frombuffer(power).reshape(shape)), np.array(colours)
    recipe = _Recipe(options, chroma, level)
    luma = recipe.stage(grain, options.strength)
    if options.chroma == 1 or not chroma.any():
        return luma
    colour = recipe.stage(grain, options.strength * options.chroma) if options.chroma else None
    return LumaAndChroma(luma, colour, chroma)


@dataclass(frozen=True)
class _Recipe:
    options: Options  # with `h` in units of σ²
    chroma: np.ndarray
    level: str

    def stage(self, grain: Grain, strength: float) -> Stage:
        strength = min(max(strength, 1e-4), 1e4)
        if self.options.preset == "paper":
            return self._one_scale(grain, strength)
        if self.options.chosen_method != "pbm3d":
            return self._all_scales(grain, strength, COARSE_MEANS)
        means = replace(self, options=Options()).stage(grain, strength)
        return Blend(self._all_scales(grain, strength, COARSE_GROUPS), means, MEANS_SHARE)

    def _all_scales(self, grain: Grain, strength: float, coarse: Coarse) -> Stage:
        strength *= 1 + coarse.boost * max(1 - 1 / grain.coarseness[0], 0) ** 3
        bounds = (ONE_HALVING,) if self.options.preset == "fast" else (ONE_HALVING, TWO_HALVINGS)
        below = [strength * coarse.below for bound in bounds if grain.coarseness.max() > bound]
        return self._pyramid(grain, [strength, *below])

    def _pyramid(self, grain: Grain, strengths: list[float]) -> Stage:
        fine = self._one_scale(grain, strengths[0])
        if len(strengths) == 1:
            return fine
        halved = grain.halved()
        coarse = self._pyramid(halved.normalised(), strengths[1:])
        return Pyramid(fine, coarse, halved.deviations, np.where(self.chroma, 1, COARSE_LUMA_SHARE))

    def _one_scale(self, grain: Grain, strength: float) -> Stage:
        options, method = self.options, self.options.chosen_method
        if method == "pbm3d":
            return self._collaborative(grain, strength)
        if method == "pnlm" and options.preset != "paper":
            return self._passes(grain, strength)

        # The paper's six methods: two weight functions times three estimators.
        patch, search = (5, 7) if options.preset == "fast" or options.stack == "volume" else (7, 21)
        window = self._window(options.patch_size or patch, options.search_size or search)
        if method.startswith("p"):
            chosen = self._probabilistic(window, grain, strength)
            chosen = chosen if options.preset == "paper" else weights.held(chosen)
        else:
            h = options.h or window.terms * len(self.chroma) * (NLEM_H if method == "nlem" else 1)
            chosen = weights.classic(len(window.forward_offsets()), h * strength**2)
        estimator = {"nlm": Mean, "jsnlm": JamesStein, "nlem": Median}[method.removeprefix("p")]
        return estimator(window, chosen)

    def _window(self, patch: int, search: int) -> Window:
        if self.options.stack == "volume":
            return Window(patch, search, patch, search)
        frames = (self.options.frames or FRAMES) if self.options.stack == "time" else 1
        return Window(patch, search, 1, frames)

    def _probabilistic(self, window: Window, grain: Grain, rho: float) -> weights.Weights:
        offsets, covariances = window.forward_offsets(), grain.covariances()
        moments = distance_moments(offsets, window.patch, window.depth, covariances)
        terms, options = window.terms * len(covariances), self.options
        return weights.probabilistic(
            *moments, terms, rho * (options.rho or 1), options.alpha or ALPHA
        )

    def _passes(self, grain: Grain, strength: float) -> Stage:
        options = self.options
        passes = list(PASSES["fast" if options.preset == "fast" else "balanced"][self.level])
        if options.stack != "planes":
            passes = list(STACKED[options.stack][: 1 if options.preset == "fast" else None])
        elif self.chroma.any() and self.level != "grainy":
            # This pays for the chroma pass.
            passes[-1] = replace(passes[-1], search=max(passes[-1].search - 2, 5))
        # An explicit patch is the first pass's and an explicit search the last one's; in a stack,
        # every pass's. The other passes shrink to fit.
        patch, search = (
            options.patch_size or passes[0].patch,
            options.search_size or passes[-1].search,
        )
        passes[0] = replace(passes[0], patch=patch)
        for i in range(len(passes) - 1 if options.stack == "planes" else 0, len(passes)):
            passes[i] = replace(passes[i], search=search)

        def held(p: Pass, window: Window, grain: Grain) -> weights.Weights:
            density = self._probabilistic(window, grain, strength * p.rho)
            return weights.held(density, p.sharpness, p.centre)

        gains = np.where(self.chroma, CHROMA_GAINS[self.level], 1).astype(np.float32)
        weighed = Grain(grain.power * gains[:, None, None] ** 2)
        stages: list[Stage] = []
        for p in passes:
            window = self._window(min(p.patch, patch), min(p.search, search))
            spread, shares = min(p.spread, window.patch), (p.guide_noise, p.data_noise)
            stages.append(
                Mean(
                    window,
                    held(p, window, weighed),
                    spread,
                    gains if self.chroma.any() else None,
                    *shares,
                )
            )
        if self.chroma.any() and self.level != "grainy":
            window = Window(CHROMA_PASS.patch, min(CHROMA_PASS.search, search))
            last = Mean(window, held(CHROMA_PASS, window, Grain(grain.power[self.chroma])))
            stages.append(ChromaOnly(last, self.chroma))
        return Chain(stages)

    def _collaborative(self, grain: Grain, strength: float) -> Stage:
        options = self.options
        matched = int(np.count_nonzero(~self.chroma)) or len(self.chroma)
        radius = min((options.search_size or 33) // 2, 16)
        rho, alpha = strength * (options.rho or GROUP_RHO), options.alpha or GROUP_ALPHA
        # A pilot strong enough for coarse grain has lost the detail that matching needs.
        second = replace(SECOND_STAGE, guide_noise=1.0) if self.level == "grainy" else SECOND_STAGE
        stages = []
        for shrinkage in FIRST_STAGE, second:
            acceptance = chi2_acceptance(Grain(grain.power[:matched]), radius, rho, alpha)
            stages.append(Collaborative(shrinkage, acceptance, grain, matched, strength))
        return Chain(stages)
