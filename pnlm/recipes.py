"""From options and noise to the stages that denoise a tile. The numbers are in `constants`."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from . import constants
from .constants import Pass
from .methods import weights
from .methods.anchor import Anchored
from .methods.collaborative import Collaborative, Search, chi2_acceptance
from .methods.estimators import JamesStein, Mean, Median, Window
from .methods.pyramid import Pyramid
from .methods.residual import Restore
from .methods.stages import Chain, ChromaOnly, LumaAndChroma, Stage
from .methods.temporal import Temporal
from .methods.wiener import Wiener
from .noise.psd import NoisePSD
from .options import Options
from .statistics import distance_moments

ESTIMATORS = {"nlm": Mean, "jsnlm": JamesStein, "nlem": Median}
WEAKEST, STRONGEST = 1e-4, 1e4  # strengths that the weight tables can hold


class Planes(NamedTuple):
    """What the stages will be given."""

    psd: NoisePSD
    chroma: np.ndarray  # which planes hold colour
    scales: np.ndarray  # each plane's noise before it was made 1
    sigma: float
    contrast: float
    has_heavy_tails: bool


def build(options: Options, planes: Planes) -> Stage:
    psd, sigma = planes.psd, planes.sigma
    levels = (name for name, bound in constants.LEVELS.items() if sigma < bound * planes.contrast)
    level = "grainy" if psd.correlation_area[0] > constants.GRAINY else next(levels, "heavy")
    has_heavy_tails = planes.has_heavy_tails or psd.correlation_area.max() > constants.GRAINY
    # Only what the stages depend on, so that images with like noise share them.
    h = options.h and min(max(options.h / sigma / sigma, 1e-9), 1e12)
    bare = replace(options, sigma=None, noise="auto", h=h, threads=None)
    recipe = _Recipe(
        bare,
        tuple(planes.chroma),
        tuple(planes.scales / planes.scales[0]),
        level,
        "heavy" if has_heavy_tails else "gaussian",
    )
    return _stages(recipe, psd.power.tobytes(), psd.power.shape)


@functools.lru_cache(16)
def _stages(recipe: "_Recipe", power: bytes, shape: tuple[int, ...]) -> Stage:
    """Fitting the weight tables takes as long as denoising a 256 × 256 image."""
    psd, options = NoisePSD(np.frombuffer(power).reshape(shape)), recipe.options
    luma = recipe.stage(psd, options.strength)
    if options.chroma == 1 or not recipe.chroma.any():
        return luma
    colour = recipe.stage(psd, options.strength * options.chroma) if options.chroma else None
    return LumaAndChroma(luma, colour, recipe.chroma)


def clear_stage_cache() -> None:
    """For those who change the constants."""
    _stages.cache_clear()


@dataclass(frozen=True)
class _Recipe:
    options: Options  # with `h` in units of σ²
    colours: tuple[bool, ...]
    scales: tuple[float, ...]  # against the first plane's
    level: str
    tails: str

    @property
    def chroma(self) -> np.ndarray:
        return np.array(self.colours)

    @property
    def texture(self) -> str:
        if self.level == "grainy":
            return "grainy"
        return "white" if self.options.stack == "planes" else self.options.stack

    def stage(self, psd: NoisePSD, strength: float) -> Stage:
        strength = min(max(strength, WEAKEST), STRONGEST)
        if self.options.preset == "paper":
            return self._one_scale(psd, strength)
        test = Restore(constants.RESIDUAL[self.tails], psd, strength)
        if self._follows_motion:
            return Chain([*self._through_time(psd, strength), test])
        return Chain([self._all_scales(psd, strength), test])

    @property
    def _follows_motion(self) -> bool:
        """The paper's methods search the other frames in place."""
        options = self.options
        is_tuned = options.preset != "paper" and options.chosen_method in ("pnlm", "pbm3d")
        return options.stack == "time" and is_tuned

    def _through_time(self, psd: NoisePSD, strength: float) -> list[Stage]:
        merge = constants.TIME["merge"]
        one_frame_on = Window(merge.patch, search=1, frames=3)
        means = self._without_groups()
        temporal = Temporal(
            weights=means._held(merge, one_frame_on, psd, strength),
            patch=merge.patch,
            aggregation_size=merge.aggregation_size,
            frames=self.options.frames or constants.FRAMES,
            decay=constants.TIME_DECAY,
            spatial=means._all_scales(psd, strength),
        )
        has_groups = self.options.chosen_method == "pbm3d"
        return [temporal, *(self._rounds(psd, strength) if has_groups else [])]

    def _all_scales(self, psd: NoisePSD, strength: float) -> Stage:
        coarse = constants.COARSE
        strength *= 1 + coarse.boost * max(1 - 1 / psd.correlation_area[0], 0) ** 3
        bounds = [constants.ONE_HALVING, constants.TWO_HALVINGS]
        bounds = bounds[:1] if self.options.preset == "fast" else bounds
        halvings = sum(psd.correlation_area.max() > bound for bound in bounds)
        return self._pyramid(psd, [strength, *[strength * coarse.below] * halvings])

    def _pyramid(self, psd: NoisePSD, strengths: list[float], scale: int = 0) -> Stage:
        """`strengths` has one for each scale, from the finest on."""
        recipe = self if scale < constants.SCALES_WITH_GROUPS else self._without_groups()
        fine = recipe._one_scale(psd, strengths[scale])
        if scale + 1 == len(strengths):
            return fine
        halved = psd.halved()
        coarse = self._pyramid(halved.normalised(), strengths, scale + 1)
        shares = np.where(self.chroma, 1, constants.COARSE.luma_share)
        return Pyramid(fine, coarse, halved.deviations, shares)

    def _without_groups(self) -> "_Recipe":
        """`balanced` in place of pbm3d: for its pilot, and for the coarsest scale."""
        options = self.options
        if options.chosen_method != "pbm3d":
            return self
        plain = Options(stack=options.stack, frames=options.frames, spacing=options.spacing)
        return replace(self, options=plain)

    def _one_scale(self, psd: NoisePSD, strength: float) -> Stage:
        method = self.options.chosen_method
        if method == "pbm3d":
            means = self._without_groups()._means(psd, strength)
            refinement = Chain([self._wiener(psd, strength), *self._rounds(psd, strength)])
            return Anchored(means, refinement, constants.MIX[self.texture])
        if method == "pnlm" and self.options.preset == "fast":
            return self._means(psd, strength)
        if method == "pnlm" and self.options.preset != "paper":
            return Chain([self._means(psd, strength), self._wiener(psd, strength)])
        return self._from_the_paper(psd, strength)

    def _from_the_paper(self, psd: NoisePSD, strength: float) -> Stage:
        """Its six methods: two weight functions times three estimators."""
        options, method = self.options, self.options.chosen_method
        patch, search = constants.PAPER_PATCH, constants.PAPER_SEARCH
        if options.preset == "fast" or options.stack == "volume":
            patch, search = constants.QUICK_PATCH, constants.QUICK_SEARCH
        window = self._window(options.patch_size or patch, options.search_size or search)
        if method.startswith("p"):
            chosen = self._probabilistic(window, psd, strength)
            chosen = chosen if options.preset == "paper" else weights.clamp_below_mode(chosen)
        else:
            per_term = constants.NLEM_H if method == "nlem" else 1
            h = options.h or window.terms * len(self.chroma) * per_term
            chosen = weights.classic(len(window.forward_offsets()), h * strength**2)
        return ESTIMATORS[method.removeprefix("p")](window, chosen)

    def _window(self, patch: int, search: int) -> Window:
        options = self.options
        if options.stack == "volume":
            depth = 2 * self._in_planes(patch // 2) + 1
            frames = 2 * max(self._in_planes(search // 2), min(search // 2, 1)) + 1
            return Window(patch, search, depth, frames)
        if options.stack == "time" and not self._follows_motion:
            return Window(patch, search, frames=options.frames or constants.FRAMES)
        return Window(patch, search)

    def _in_planes(self, pixels: int) -> int:
        """The same length along z. Planes that lie very close count as half a pixel apart."""
        return round(pixels / max(self.options.plane_distance, 0.5))

    def _probabilistic(self, window: Window, psd: NoisePSD, rho: float) -> weights.Weights:
        options, covariances = self.options, psd.covariances()
        moments = distance_moments(
            window.forward_offsets(), window.patch, window.depth, covariances
        )
        alpha = constants.PAPER_ALPHA if options.preset == "paper" else constants.ALPHA
        terms = window.terms * len(covariances)
        return weights.probabilistic(
            *moments, terms, rho * (options.rho or 1), options.alpha or alpha
        )

    def _wiener(self, psd: NoisePSD, strength: float) -> Stage:
        knees = np.where(self.chroma & self._has_chroma_pass, constants.COLOUR.chroma_knee, 1)
        return Wiener(
            constants.WIENER[self.texture], NoisePSD(psd.power * knees[:, None, None]), strength
        )

    def _means(self, psd: NoisePSD, strength: float) -> Stage:
        """The passes of `fast` and `balanced`."""
        passes = self._passes()
        gains = self._gains()
        weighed = psd if gains is None else NoisePSD(psd.power * gains[:, None, None] ** 2)
        stages: list[Stage] = []
        for each in passes:
            window = self._window(each.patch, each.search)
            held = self._held(each, window, weighed, strength)
            aggregation_size = min(each.aggregation_size, each.patch)
            stages.append(
                Mean(window, held, aggregation_size, gains, each.guide_noise, each.data_noise)
            )
        if self._has_chroma_pass:
            each = constants.CHROMA_PASS
            window = Window(each.patch, min(each.search, passes[-1].search))
            held = self._held(each, window, NoisePSD(psd.power[self.chroma]), strength)
            stages.append(ChromaOnly(Mean(window, held), self.chroma))
        return Chain(stages)

    @property
    def _has_chroma_pass(self) -> bool:
        return any(self.colours) and self.level != "grainy"

    def _gains(self) -> np.ndarray | None:
        """Each plane's say in the distance.

        Where chroma's noise is faint, as after a codec, scaling it to 1 has magnified its detail.
        """
        if not self.chroma.any():
            return None
        gains = constants.COLOUR.chroma_gain * np.minimum(self.scales, 1)
        if self.level == "grainy":
            gains = constants.COARSE.chroma_gain * np.minimum(self.scales, 1)
        return np.where(self.chroma, gains, 1).astype(np.float32)

    def _passes(self) -> list[Pass]:
        """A stated patch is the first pass's, and a stated search the last's. The rest fit in."""
        options = self.options
        if options.stack == "volume":
            passes = [constants.VOLUME_PASS]
        elif options.preset == "fast":
            passes = [constants.FAST_PASS[self.level]]
        elif options.stack == "time":
            passes = [constants.TIME["first"], constants.TIME["second"]]
        else:
            passes = [constants.FIRST_PASS[self.level], constants.SECOND_PASS[self.level]]
        search = passes[-1].search
        if self._has_chroma_pass:
            factors = constants.COLOUR.first_rho, constants.COLOUR.second_rho
            passes = [replace(p, rho=p.rho * f) for p, f in zip(passes, factors, strict=False)]
            search = max(search - constants.COLOUR_SEARCH_CUT, constants.CHROMA_PASS.search)
        patch = options.patch_size or passes[0].patch
        search = options.search_size or search
        passes = [
            replace(p, patch=min(p.patch, patch), search=min(p.search, search)) for p in passes
        ]
        passes[0] = replace(passes[0], patch=patch)
        passes[-1] = replace(passes[-1], search=search)
        return passes

    def _held(self, each: Pass, window: Window, psd: NoisePSD, strength: float) -> weights.Weights:
        density = self._probabilistic(window, psd, strength * each.rho)
        return weights.clamp_below_mode(density, each.sharpness, each.centre)

    def _rounds(self, psd: NoisePSD, strength: float) -> list[Stage]:
        options = self.options
        planes = constants.GROUP_PLANES.get(options.stack, 0)
        if options.stack == "volume":
            planes = min(max(self._in_planes(planes), 1), 2 * planes)
        elif options.frames:
            planes = min(planes, options.frames // 2)
        sequence = options.stack if options.stack != "planes" else self.texture
        if sequence == "white":
            sequence = "grey" if len(self.chroma) == 1 else "colour"
        matched = int(np.count_nonzero(~self.chroma)) or len(self.chroma)
        rho = strength * (options.rho or constants.GROUP_RHO)
        alpha = options.alpha or constants.GROUP_ALPHA
        stages: list[Stage] = []
        for name in constants.SEQUENCES[sequence]:
            round_ = constants.ROUNDS[name]
            radius = min(round_.radius, (options.search_size or 2 * round_.radius) // 2)
            search = Search(radius, planes)
            acceptance = chi2_acceptance(NoisePSD(psd.power[:matched]), search, rho, alpha)
            stages.append(Collaborative(round_, acceptance, psd, matched, strength))
        return stages
