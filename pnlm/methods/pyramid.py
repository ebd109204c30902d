"""Multi-scale denoising, for noise that is correlated over more than a patch.

The image is halved and denoised again, and the result takes its low frequencies from there. Coarse
pixel i lies between fine pixels 2i and 2i + 1 of the whole image, so the grid is the same for every
tile.
"""

import numpy as np

from ..regions import Box, FloatPlanes, Halo
from .stages import Checkpoint, Stage


def halve(image: FloatPlanes, box: Box) -> np.ndarray:
    """Return the coarse pixels (channels, z, y, x) over the coarse `box`.

    The filter is (1, 3, 3, 1) / 8 along y and along x.
    """
    v = image.take(box.doubled().grown(Halo(0, 1)))
    v = (v[..., 1:-1:2, :] + v[..., 2::2, :]) * np.float32(3) + (v[..., :-3:2, :] + v[..., 3::2, :])
    v = (v[..., 1:-1:2] + v[..., 2::2]) * np.float32(3) + (v[..., :-3:2] + v[..., 3::2])
    return v * np.float32(1 / 64)


def double(image: FloatPlanes, box: Box) -> np.ndarray:
    """Return the fine pixels (channels, z, y, x) over the fine `box`, by linear interpolation."""
    coarse = box.halved()
    v = image.take(coarse.grown(Halo(0, 1))) * np.float32(1 / 16)
    for axis in 3, 2:
        lines = np.moveaxis(v, axis, 0)
        v = np.empty((*v.shape[:axis], 2 * len(lines) - 4, *v.shape[axis + 1 :]), np.float32)
        out, near = np.moveaxis(v, axis, 0), lines[1:-1] * np.float32(3)
        np.add(near, lines[:-2], out=out[::2])
        np.add(near, lines[2:], out=out[1::2])
    return v[:, *box.slices(coarse.doubled())]


class Pyramid:
    """The stage that runs `fine` on the image and `coarse` on the halved image, and merges them.

    `deviations` (channels,) is the standard deviation of the halved image's noise. `shares`
    (channels,) is the fraction of its low frequencies that each channel takes from the coarse
    result.
    """

    RESAMPLING_HALO = Halo(0, 4)

    def __init__(
        self, fine: Stage, coarse: Stage, deviations: np.ndarray, shares: np.ndarray
    ) -> None:
        self.fine, self.coarse = fine, coarse
        self.deviations = deviations.astype(np.float32)[:, None, None, None]
        self.blend = shares.astype(np.float32)[:, None, None, None]
        self.halo = Halo(
            max(fine.halo.planes, coarse.halo.planes),
            max(fine.halo.pixels, 2 * coarse.halo.pixels) + self.RESAMPLING_HALO.pixels,
        )

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> np.ndarray:
        """Return the estimate (channels, z, y, x) over `box`. The pilot is not used."""
        coarse_extent = noisy.box.halved()
        coarse_box = box.halved().grown(Halo(0, 1)).within(coarse_extent)
        coarse_outer = coarse_box.grown(self.coarse.halo).within(coarse_extent)
        variance = (
            None
            if noisy.variance is None
            else halve(noisy.with_pixels(noisy.variance), coarse_outer)
        )
        coarse_noisy = FloatPlanes(
            halve(noisy, coarse_outer) / self.deviations, coarse_outer, variance
        )
        change = (
            self.coarse(coarse_noisy, coarse_noisy, coarse_box, checkpoint)
            - coarse_noisy.take(coarse_box)
        ) * self.deviations

        outer = box.grown(self.RESAMPLING_HALO).within(noisy.box)
        fine = FloatPlanes(self.fine(noisy, noisy, outer, checkpoint), outer)
        # The correction is the coarse stage's change, less the fine stage's change at that scale.
        change -= halve(fine.with_pixels(fine.pixels - noisy.take(outer)), coarse_box)
        return fine.take(box) + double(FloatPlanes(change * self.blend, coarse_box), box)


def low_pass(image: FloatPlanes, box: Box, halvings: int) -> np.ndarray:
    """Return the image over `box`, after halving it this many times and doubling it again."""
    if not halvings:
        return image.take(box)
    extent = image.box.halved()
    coarse_box = box.halved().grown(Halo(0, 1)).within(extent)
    coarse = low_pass(FloatPlanes(halve(image, extent), extent), coarse_box, halvings - 1)
    return double(FloatPlanes(coarse, coarse_box), box)


class KeepBrightness:
    """The stage that runs `stage`, but keeps the pilot's local brightness.

    Groups that span frames would otherwise pull each frame's brightness towards the others'.
    """

    HALVINGS = 4
    FILTER_HALO = Halo(0, 3 << HALVINGS)

    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        self.halo = stage.halo.plus(self.FILTER_HALO)

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> np.ndarray:
        outer = box.grown(self.FILTER_HALO).within(noisy.box)
        result = FloatPlanes(self.stage(noisy, pilot, outer, checkpoint), outer)
        change = result.with_pixels(result.pixels - pilot.take(outer))
        return result.take(box) - low_pass(change, box, self.HALVINGS)
