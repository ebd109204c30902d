"""A plan holds every decision about an image. After it is made, tiles are independent."""

import math
from collections.abc import Callable

import numpy as np

from . import presets
from .methods.stages import Checkpoint, Stage
from .noise.model import NoiseModel, white
from .noise.sample import MEASURING, PLANNING, Sample, full_scale
from .noise.stabilise import Stabiliser
from .options import NOISE_KINDS, OptionError, Options, resolve_sigma
from .regions import Box, Reach, Source
from .tiling import in_parallel, tiles


def needs_measuring(options: Options) -> bool:
    return options.sigma is None and isinstance(options.noise, str) and options.noise in NOISE_KINDS


def sample_size(options: Options) -> int:
    return MEASURING if needs_measuring(options) else PLANNING


def noise_model(sample: Sample, options: Options) -> NoiseModel:
    """The noise that the options state, name or leave to be measured."""
    channels = len(sample.squares)
    if needs_measuring(options):
        from .noise.estimate import estimate

        return estimate(sample, options.noise, options.impulses)
    if options.has_sigma_map:
        return white(_typical(options.sigma), channels, sample.is_grey())
    if options.sigma is not None:
        return white(
            resolve_sigma(options.sigma, full_scale(sample.limits)), channels, sample.is_grey()
        )
    model = (
        options.noise if isinstance(options.noise, NoiseModel) else NoiseModel.load(options.noise)
    )
    if len(model.spectra) != channels:
        raise OptionError(
            "noise",
            f"describes {len(model.spectra)} channel(s), but the image has {channels}; "
            "measure a profile on an image of the same kind",
        )
    return model


def _typical(sigma_map: np.ndarray) -> float:
    """The root mean square of the map where it is not zero."""
    if not (peak := float(sigma_map.max())):
        return 0.0
    return peak * math.sqrt(
        np.square(sigma_map / peak).sum(dtype=float) / np.count_nonzero(sigma_map)
    )


class Plan:
    def __init__(self, sample: Sample, options: Options) -> None:
        self.options = options
        self.model = noise_model(sample, options)
        level, contrast = sample.brightness()
        declip = options.preset != "paper"
        self.stabiliser = Stabiliser(self.model, level, sample.limits, declip, options.impulses)
        self.stage: Stage | None = None
        self.reach = Reach(0, 0)
        if options.strength > 0 and self.stabiliser.noisy.any():
            grain, chroma = self.stabiliser.grain, self.stabiliser.chroma
            self.stage = presets.build(options, grain, chroma, self.model.sigma, contrast)
            self.reach = self.stage.reach.plus(self.stabiliser.reach)

    def run(
        self,
        source: Source,
        out: np.ndarray,
        box: Box | None = None,
        advance: Callable[[int], object] | None = None,
    ) -> None:
        """Denoise `box` (or all) of `source` into `out`. `advance` hears of samples done."""
        box = box or source.box

        def work(tile: Box, checkpoint: Checkpoint) -> None:
            self._denoise(source, tile, out[tile.slices(box)], checkpoint)

        threads = self.options.thread_count
        for tile in in_parallel(work, tiles(box, self.reach, threads), threads):
            if advance:
                advance(math.prod(tile.shape) * out.shape[-1])

    def _denoise(self, source: Source, tile: Box, out: np.ndarray, checkpoint: Checkpoint) -> None:
        if self.stage is None:
            out[...] = source.cut(tile).pixels
            return
        outer = source.cut(tile.grown(self.reach).within(source.box))
        with np.errstate(all="ignore"):
            block, undo = self.stabiliser(outer, tile, out)
            undo(self.stage(block, block, tile, checkpoint))
