"""Turns a noise model and the options into the steps that denoise one channel group."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pnlm_kernels.runtime import ahead

from ...methods.stages import Checkpoint, Stage
from ...mosaics import bayer
from ...noise.estimation.padding import PADDING_HALO
from ...noise.estimation.sample import PatchSample
from ...noise.model import NoiseModel, repeat_channels, white
from ...options import Options
from ...presets.build import StabilisedNoise, build_stage
from ...presets.description import StageDescription
from ...tiles.dtypes import Limits, cast_into, limits_of
from ...tiles.regions import Box, Halo, PixelBlock
from ...tiles.tiling import in_parallel, preferred_tile_side, tiles
from ...vst import tone_curve
from ...vst.impulses import Outliers
from ...vst.stabilise import VarianceStabiliser
from .grain import BAYER_TAPS, Grain

TRACED_WIDTH = 32  # A strip of this width calls the same kernels as a whole tile does.


class Plan:
    """Every decision about one channel group. Once it is made, the tiles are independent.

    Each tile passes through `stabiliser`, which scales its noise to a variance of 1, then through
    `stage`, which is the preset's chain of filters, and then back through `stabiliser`. `stage` is
    None if there is nothing to remove. `halo` is how far around a pixel the input is needed.
    """

    def __init__(
        self,
        sample: PatchSample,
        model: NoiseModel,
        options: Options,
        is_mosaic: bool = False,
        outliers: Outliers | None = None,
    ) -> None:
        self.model = model
        self.options = options
        self.is_mosaic = is_mosaic
        self.padding = sample.padding
        preset = options.chosen_preset
        level, contrast = sample.brightness()
        self.stabiliser = VarianceStabiliser(
            repeat_channels(model, bayer.PHASES) if is_mosaic else model,
            level,
            sample.limits,
            debias=preset.corrects_bias,
            curve=tone_curve.recognise(model, sample.white_level) if preset.corrects_bias else None,
            impulses=options.impulses,
            outliers=outliers if options.impulses or preset.inspects_image else None,
            rotation=bayer.ROTATION if is_mosaic else None,
        )
        self.stage: Stage | None = None
        self.filters: list[StageDescription] = []  # These are the parts of `stage`.
        self.grain: Grain | None = None
        self.halo = Halo(0, 0)
        if options.strength > 0 and self.stabiliser.has_noise.any():
            noise = StabilisedNoise(
                psd=self.stabiliser.psd,
                chroma=self.stabiliser.chroma,
                scales=self.stabiliser.scales,
                sigma=self.model.sigma,
                contrast=contrast,
                has_heavy_tails=self.stabiliser.transform.has_heavy_tails,
                fine_colour_rms=sample.fine_colour_rms(),
            )
            self.stage, self.filters = build_stage(options, noise)
            self.halo = self.stage.halo.plus(self.stabiliser.halo)
            if is_mosaic:
                self.halo = bayer.halo_in_pixels(self.halo)
            if self.padding:
                self.halo = self.halo.plus(PADDING_HALO)
            self._plan_grain(BAYER_TAPS if is_mosaic else None, options.impulses)

    def describe(self) -> list[StageDescription]:
        """List every step that affects the pixels, in order. Scaling by a constant σ does not."""
        if self.stage is None:
            return []
        stabiliser, model, step = self.stabiliser, self.model, StageDescription.of
        curve = stabiliser.tone_curve
        is_uniform = stabiliser.transform.is_identity and not (
            stabiliser.variance_table or model.field or model.drift or self.options.has_sigma_map
        )
        before = [
            self.is_mosaic and step("split of the mosaic into its four phases"),
            stabiliser.impulses and step("repair of impulses", put_back=stabiliser.keep_impulses),
            bool(model.sinusoids) and step("notch filter", sinusoids=len(model.sinusoids)),
            bool(stabiliser.limits and stabiliser.overshoot)
            and step("correction for clipping", overshoot=stabiliser.overshoot),
            not is_uniform and step("variance stabilisation", kind=model.kind),
        ]
        after = [
            curve is not None
            and step("correction for the tone curve", weight=curve.weight, white=curve.white),
            self.grain is not None and step("kept grain", fraction=self.options.keep_grain),
        ]
        return [each for each in (*before, *self.filters, *after) if each]

    @property
    def is_as_published(self) -> bool:
        """Whether one of the paper's methods runs on single planes, with nothing added."""
        options, psd = self.options, self.stabiliser.psd
        is_white = np.allclose(psd.power, 1) and np.allclose(self.stabiliser.scales, 1, atol=0.01)
        is_plain = not options.chosen_preset.is_tuned and options.stack == "planes"
        return bool(is_plain and is_white and len(self.describe()) == 1)

    def _plan_grain(self, taps: tuple[float, float, float] | None, skips_impulses: bool) -> None:
        """Set `grain` if the options ask for it, and widen the halo by what it needs."""
        if self.options.keep_grain:
            self.grain = Grain(self.options.keep_grain, self.stabiliser, skips_impulses, taps)
            self.halo = self.halo.plus(self.grain.halo)

    def run(
        self,
        noisy: PixelBlock,
        box: Box,
        out: np.ndarray,
        progress: Callable[[int], object] | None = None,
    ) -> None:
        """Denoise `box` into `out` (z, y, x, channels), with one tile at a time on each thread.

        `noisy` must cover the box and its halo, as far as the image goes. `progress` is called with
        the number of samples in each tile that is finished.
        """
        threads = self.options.thread_count
        if self.stage is not None:
            ahead.compile_in_parallel(lambda: self.trace_kernels(noisy, out.dtype), threads)
        has_groups = self.options.chosen_method.has_groups
        side = preferred_tile_side(self.halo, has_groups, math.prod(noisy.frame_size))
        calls = [
            (noisy, tile, out[tile.slices(box)]) for tile in tiles(box, self.halo, threads, side)
        ]
        denoise = self._denoise_with_grain if self.grain else self._denoise_tile
        for _, _, finished in in_parallel(denoise, calls, threads):
            if progress:
                progress(finished.size)

    def denoise_probe(self, pixels: np.ndarray) -> np.ndarray:
        """Denoise a small float image (y, x, channels) in this thread, to see what is removed."""
        noisy, out = PixelBlock(pixels[None]), np.empty_like(pixels[None])
        ahead.compile_in_parallel(
            lambda: self.trace_kernels(noisy, out.dtype), self.options.thread_count
        )
        self._denoise_tile(noisy, noisy.box, out, lambda: None)
        return out[0]

    def trace_kernels(self, noisy: PixelBlock, dtype: np.dtype) -> None:
        """Denoise one corner in this thread, so that the loader sees which kernels are needed."""
        z, y, x = noisy.origin
        corner = Box(noisy.origin, (z + 1, y + 1, x + TRACED_WIDTH)).within(noisy.box)
        out = np.empty((*corner.shape, noisy.pixels.shape[-1]), dtype)
        self._denoise_tile(noisy, corner, out, lambda: None)

    def _denoise_tile(
        self, noisy: PixelBlock, tile: Box, out: np.ndarray, checkpoint: Checkpoint
    ) -> None:
        stage = self.stage
        if stage is None:
            cast_into(noisy.cut(tile).pixels, out)
            return
        with_halo = noisy.cut(tile.grown(self.halo).within(noisy.box))
        if self.padding:
            with_halo = self.padding.mask(with_halo)
        with np.errstate(all="ignore"):
            if self.is_mosaic:
                phases = partial(self._denoise_phases, checkpoint)
                cast_into(bayer.denoise_phases(with_halo, tile, phases), out, self._limits_of(out))
            else:
                stabilised, wanted, write_result = self.stabiliser(with_halo, tile, out)
                # `presets.sequences` lists the stages. The first one's pilot is the noisy tile.
                write_result(stage(stabilised, stabilised, wanted, checkpoint).pixels)
        if self.padding:
            self.padding.restore(with_halo, tile, out)

    def _denoise_phases(
        self, checkpoint: Checkpoint, phases: PixelBlock, box: Box, out: np.ndarray
    ) -> None:
        """Denoise the four phases of a mosaic as the channels of one image."""
        assert self.stage is not None
        stabilised, wanted, write_result = self.stabiliser(phases, box, out)
        write_result(self.stage(stabilised, stabilised, wanted, checkpoint).pixels)

    def _denoise_with_grain(
        self, noisy: PixelBlock, tile: Box, out: np.ndarray, checkpoint: Checkpoint
    ) -> None:
        assert self.grain is not None
        before = noisy.cut(tile.grown(self.grain.halo).within(noisy.box))
        smooth = np.empty(before.pixels.shape, out.dtype)
        self._denoise_tile(noisy, before.box, smooth, checkpoint)
        with np.errstate(all="ignore"):
            out[...] = self.grain.add(before, smooth)[tile.slices(before.box)]
        if self.padding:
            self.padding.restore(noisy.cut(tile.grown(self.halo).within(noisy.box)), tile, out)

    def _limits_of(self, out: np.ndarray) -> Limits:
        return self.stabiliser.limits if self.options.dtype is None else limits_of(out.dtype)


def stack_halo(options: Options) -> int:
    """Return on how many planes each way a result can depend, whatever the noise is."""
    if options.stack == "planes":
        return 0
    blank = PatchSample.of([np.zeros((2, 2, 1))], limits=None)
    plain = replace(
        options.for_one_volume(), sigma=None, noise="auto", strength=1.0, noise_region=None
    )
    return Plan(blank, white(1.0, channels=1), plain).halo.planes
