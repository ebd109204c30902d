"""Fits an X-Trans mosaic into the pipeline.

The noise of a sample does not depend on where the sample lies. So the noise is modelled and checked
on a Bayer mosaic that is picked from the samples, and only the denoising knows the real pattern.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...methods.stages import Checkpoint
from ...mosaics import x_trans
from ...mosaics.x_trans import CELL, Shift
from ...noise.estimation import green_blocks
from ...noise.estimation.padding import PADDING_HALO
from ...noise.estimation.sample import PatchSample, evenly_spaced
from ...noise.model import FLAT, NoiseModel, white
from ...options import Options
from ...presets.description import StageDescription
from ...tiles.dtypes import cast_into
from ...tiles.regions import Box, PixelBlock
from ...vst.impulses import Outliers
from ..source.channels import ChannelGroup
from ..source.image import ImageSource, Selection
from ..source.resolve import ResolvedImage
from .grain import X_TRANS_TAPS
from .group_plan import Plan

# These are the row and the column, within a cell, of the samples for RGGB. Red and blue change
# places in every other cell.
PICKS = np.array(
    [
        [[(1, 0), (1, 1)], [(2, 2), (0, 1)]],
        [[(0, 1), (1, 1)], [(2, 2), (1, 0)]],
    ]
)
PATCH_CELLS = 4  # A patch of green blocks is this many cells wide and high.
MOST_PATCHES = 128  # This many are sampled along each axis.


def shift_of(image: ResolvedImage, group: ChannelGroup) -> Shift | None:
    """Return the shift of the pattern along y and x, if the group is denoised as X-Trans."""
    shift = image.info.x_trans_shift
    if shift is None or not image.groups[group].mosaic:
        return None
    return shift[image.layout.y], shift[image.layout.x]


def view_for_sampling(
    source: ImageSource, image: ResolvedImage, group: ChannelGroup
) -> tuple[ImageSource, ResolvedImage]:
    """Return an X-Trans image as a Bayer mosaic, and any other image as it is."""
    if shift_of(image, group) is None:
        return source, image
    view = BayerView(source)
    return view, replace(image, info=replace(image.info, shape=view.info.shape))


def limit_estimate(model: NoiseModel, view: ImageSource, options: Options) -> NoiseModel:
    """Lower an estimate that has taken an X-Trans mosaic's texture for noise. Keep any other."""
    may_be_poisson = options.measures_noise and options.noise in ("auto", "poisson")
    if not (isinstance(view, BayerView) and may_be_poisson):
        return model
    return green_blocks.limit_model(model, view.read_green_blocks(), view.info.limits)


class BayerView(ImageSource):
    """A Bayer mosaic (2y / 3, 2x / 3) that has four samples from each whole cell of X-Trans."""

    def __init__(self, source: ImageSource) -> None:
        assert source.info.x_trans_shift is not None
        self.source, self.shift = source, np.array(source.info.x_trans_shift)
        self.first = -self.shift % CELL  # The first whole cell begins at this pixel.
        cells = (np.array(source.info.shape) - self.first) // CELL
        self.info = replace(source.info, shape=tuple((2 * cells).tolist()), x_trans_shift=None)

    def read(self, selection: Selection) -> np.ndarray:
        rows, columns = np.ix_(*selection)
        top, left = self.first[0] + rows // 2 * CELL, self.first[1] + columns // 2 * CELL
        parity = ((top + self.shift[0]) // CELL + (left + self.shift[1]) // CELL) % 2
        picks = PICKS[parity, rows % 2, columns % 2]
        return self.source.read(self.source.info.whole)[top + picks[..., 0], left + picks[..., 1]]

    def read_green_blocks(self) -> np.ndarray:
        """Return patches of the 2 × 2 blocks where four cells meet, as (2, 2, patches, blocks)."""
        corners = []
        for first, size in zip(self.first, self.info.shape, strict=True):
            patches = np.array(evenly_spaced((size // 2 - 1) // PATCH_CELLS, MOST_PATCHES), int)
            cells = PATCH_CELLS * patches[:, None] + np.arange(PATCH_CELLS)
            corners.append(first + CELL * cells + CELL - 1)
        top, left = corners[0][:, None, :, None], corners[1][None, :, None, :]
        mosaic = self.source.read(self.source.info.whole)
        blocks = [mosaic[top + dy, left + dx] for dy, dx in np.ndindex(2, 2)]
        return np.reshape(blocks, (2, 2, -1, PATCH_CELLS**2))


class XTransPlan(Plan):
    """A plan that runs on an X-Trans mosaic, and probes the Bayer mosaic of its sample."""

    def __init__(
        self,
        sample: PatchSample,
        model: NoiseModel,
        options: Options,
        shift: Shift,
        outliers: Outliers | None,
    ) -> None:
        super().__init__(sample, model, options, is_mosaic=True)
        self._whole = _WholeMosaicPlan(sample, model, options, shift, outliers)
        self.halo = self._whole.halo

    def describe(self) -> list[StageDescription]:
        if self.stage is None:
            return []
        split = StageDescription.of(
            "split of the X-Trans mosaic into luma and colour", impulses=self._whole.finds_impulses
        )
        return [split, *self._whole.describe()]

    def run(
        self,
        noisy: PixelBlock,
        box: Box,
        out: np.ndarray,
        progress: Callable[[int], object] | None = None,
    ) -> None:
        self._whole.run(noisy, box, out, progress)


class _WholeMosaicPlan(Plan):
    """The plan for a grey image, with the stage and the repair of impulses for X-Trans.

    Unless the options remove impulses, the `outliers` are hidden from the stage and then put back.
    """

    def __init__(
        self,
        sample: PatchSample,
        model: NoiseModel,
        options: Options,
        shift: Shift,
        outliers: Outliers | None,
    ) -> None:
        self.shift = shift
        self.finds_impulses = options.impulses or (
            bool(outliers) and options.chosen_preset.inspects_image
        )
        self.keeps_impulses = not options.impulses
        options = replace(options, impulses=False)
        stronger = replace(options, strength=options.strength * x_trans.LUMA_STRENGTH)
        # The model's spectrum is that of every third pixel, and a sensor's own noise is white.
        super().__init__(sample, replace(model, spectra=(FLAT,)), stronger)
        # The mean of a cell has a third of the noise of its nine samples.
        colour = Plan(sample, white(model.sigma / CELL, channels=3), options).stage
        if self.stage is None or colour is None:
            return
        self.stage = x_trans.XTransStage(self.stage, colour, shift, options.strength)
        self.halo = self.stage.halo.plus(self.stabiliser.halo)
        if self.finds_impulses:
            self.halo = self.halo.plus(x_trans.IMPULSE_HALO)
        if self.padding:
            self.halo = self.halo.plus(PADDING_HALO)
        self._plan_grain(X_TRANS_TAPS, skips_impulses=not self.keeps_impulses)

    def _denoise_tile(
        self, noisy: PixelBlock, tile: Box, out: np.ndarray, checkpoint: Checkpoint
    ) -> None:
        if not self.finds_impulses or self.stage is None:
            super()._denoise_tile(noisy, tile, out, checkpoint)
            return
        noisy = noisy.cut(tile.grown(self.halo).within(noisy.box))
        values = np.moveaxis(noisy.pixels, -1, 0).astype(np.float32)
        values = x_trans.remove_impulses(values, noisy.box, self.shift, self.stabiliser.transform)
        repaired = replace(noisy, pixels=np.empty_like(noisy.pixels))
        cast_into(np.moveaxis(values, 0, -1), repaired.pixels, self.stabiliser.limits)
        super()._denoise_tile(repaired, tile, out, checkpoint)
        if self.keeps_impulses:
            before = noisy.cut(tile).pixels
            np.copyto(out, before, where=before != repaired.cut(tile).pixels)
