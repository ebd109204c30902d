"""The one way through the library: sample, model, plan, run.

Arrays, Dask arrays, files and streams each take a `PatchSample` in their own way, and make a `Plan`
of
it. A plan holds every decision about an image, so after that its tiles are independent.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pnlm_kernels import ahead

from . import mosaic, recipes
from .estimation.estimate import estimate
from .estimation.sample import (
    PATCHES_TO_ESTIMATE,
    PATCHES_TO_PLAN,
    Limits,
    PatchSample,
    full_scale,
    limits_of,
)
from .methods.stages import Checkpoint, Stage
from .noise.model import NoiseModel, as_rgb, repeated, white
from .options import OptionError, Options, resolve_sigma
from .regions import Box, Halo, PixelRegion
from .tiling import SIDE_FOR_GROUPS, USUAL_SIDE, in_parallel, tiles
from .vst.stabilise import VarianceStabiliser, store

NOTABLE_ROUNDING_LOSS = 0.02
REHEARSED_WIDTH = 32  # wide enough for the kernels that a whole tile takes
POOLED_SQUARES = 2 * PATCHES_TO_ESTIMATE


def sample_size(options: Options) -> int:
    return PATCHES_TO_ESTIMATE if options.measures_noise else PATCHES_TO_PLAN


def _has_mosaic(sample: PatchSample, options: Options) -> bool:
    if options.mosaic is None:
        return options.preset != "paper" and mosaic.is_mosaic(sample)
    if options.mosaic and sample.channels > 1:
        raise OptionError(
            "mosaic", f"needs one channel, but the image has {sample.channels}; leave it out"
        )
    return options.mosaic


def noise_model(sample: PatchSample, options: Options) -> NoiseModel:
    """The noise that the options state, name or leave to be measured."""
    if options.measures_noise:
        if _has_mosaic(sample, options):  # a sensor's own samples always hold noise
            return estimate(
                mosaic.sample_of_phases(sample), options.noise, options.impulses, insist=True
            )
        return estimate(sample, options.noise, options.impulses, insist=options.strength > 1)
    if options.sigma is not None:
        if options.has_sigma_map:
            sigma = _typical(options.sigma)
        else:
            sigma = resolve_sigma(options.sigma, full_scale(sample.limits))
        kind = "rician" if options.noise == "rician" else "gaussian"
        return (
            as_rgb(white(sigma, 1, kind))
            if sample.is_grey()
            else white(sigma, sample.channels, kind)
        )
    given = options.noise
    model = given if isinstance(given, NoiseModel) else NoiseModel.load(given)
    if model.channels != sample.channels:
        raise OptionError(
            "noise",
            f"describes {model.channels} channel(s), but the image has {sample.channels}; "
            "measure a profile on an image of the same kind",
        )
    return model


def pooled_model(samples: Sequence[PatchSample], options: Options) -> NoiseModel:
    """Measured on several images together."""
    if _has_mosaic(samples[0], options):
        samples = [mosaic.sample_of_phases(sample) for sample in samples]
    return noise_model(PatchSample.pooled(samples, POOLED_SQUARES), replace(options, mosaic=False))


def _typical(sigma_map: np.ndarray) -> float:
    """The root mean square of the map where it is not zero."""
    if not (peak := float(sigma_map.max())):
        return 0.0
    squares = np.square(sigma_map / peak).sum(dtype=float)
    return peak * math.sqrt(squares / np.count_nonzero(sigma_map))


class Plan:
    def __init__(self, sample: PatchSample, options: Options) -> None:
        self.is_mosaic = _has_mosaic(sample, options)
        self.options = replace(options, mosaic=self.is_mosaic)
        self.model = noise_model(sample, self.options)
        level, contrast = sample.brightness()
        self.stabiliser = VarianceStabiliser(
            repeated(self.model, mosaic.PHASES) if self.is_mosaic else self.model,
            level,
            sample.limits,
            declip=options.preset != "paper",
            impulses=options.impulses,
            rotation=mosaic.ROTATION if self.is_mosaic else None,
        )
        self.stage: Stage | None = None
        self.halo = Halo(0, 0)
        self.rounding_loss = 0.0
        if options.strength > 0 and self.stabiliser.noisy.any():
            planes = recipes.Planes(
                psd=self.stabiliser.psd,
                chroma=self.stabiliser.chroma,
                scales=self.stabiliser.scales,
                sigma=self.model.sigma,
                contrast=contrast,
                has_heavy_tails=self.stabiliser.transform.has_heavy_tails,
            )
            self.stage = recipes.build(options, planes)
            self.halo = self.stage.halo.plus(self.stabiliser.halo)
            if self.is_mosaic:
                self.halo = mosaic.reach_in_pixels(self.halo)
            if np.dtype(options.dtype).kind in "iu" if options.dtype else sample.limits:
                self.rounding_loss = sample.rounding_loss()

    def run(
        self,
        source: PixelRegion,
        out: np.ndarray,
        box: Box | None = None,
        advance: Callable[[int], object] | None = None,
    ) -> None:
        """Denoise `box` (or all) of `source` into `out`. `advance` hears of samples done."""
        box = box or source.box

        def work(tile: Box, checkpoint: Checkpoint) -> None:
            with np.errstate(all="ignore"):
                self._denoise(source, tile, out[tile.slices(box)], checkpoint)

        threads = self.options.thread_count
        if self.stage is not None:
            ahead.share_out(lambda: self.trace_kernels(source, out.dtype), threads)
        side = SIDE_FOR_GROUPS if self.options.chosen_method == "pbm3d" else USUAL_SIDE
        for tile in in_parallel(work, tiles(box, self.halo, threads, side), threads):
            if advance:
                advance(math.prod(tile.shape) * out.shape[-1])

    def trace_kernels(self, source: PixelRegion, dtype: np.dtype) -> None:
        """Goes through one corner in this thread, to show which kernels a run asks for."""
        z, y, x = source.origin
        corner = Box(source.origin, (z + 1, y + 1, x + REHEARSED_WIDTH)).within(source.box)
        out = np.empty((*corner.shape, source.pixels.shape[-1]), dtype)
        with np.errstate(all="ignore"):
            self._denoise(source, corner, out, lambda: None)

    def _limits_of(self, out: np.ndarray) -> Limits:
        return self.stabiliser.limits if self.options.dtype is None else limits_of(out.dtype)

    def _denoise(
        self, source: PixelRegion, tile: Box, out: np.ndarray, checkpoint: Checkpoint
    ) -> None:
        stage = self.stage
        if stage is None:
            store(source.cut(tile).pixels, out)
            return

        def denoise(outer: PixelRegion, inner: Box, into: np.ndarray) -> None:
            block, wanted, finish = self.stabiliser(outer, inner, into)
            finish(stage(block, block, wanted, checkpoint))

        outer = source.cut(tile.grown(self.halo).within(source.box))
        if self.is_mosaic:
            store(mosaic.denoised(outer, tile, denoise), out, self._limits_of(out))
        else:
            denoise(outer, tile, out)
