"""Coarse grain is beyond a patch's reach. Halve the image, denoise that too, and take the low
frequencies from there. Coarse pixel i sits between fine pixels 2i and 2i + 1 of the whole image, so
the grid is the same for every tile.
"""

import numpy as np

from ..regions import Box, FloatPlanes, Halo
from .stages import Checkpoint, Stage


def halve(block: FloatPlanes, box: Box) -> np.ndarray:
    """The coarse pixels over the coarse `box`, by the filter (1, 3, 3, 1) / 8."""
    v = block.take(box.doubled().grown(Halo(0, 1)))
    v = (v[..., 1:-1:2, :] + v[..., 2::2, :]) * np.float32(3) + (v[..., :-3:2, :] + v[..., 3::2, :])
    v = (v[..., 1:-1:2] + v[..., 2::2]) * np.float32(3) + (v[..., :-3:2] + v[..., 3::2])
    return v * np.float32(1 / 64)


def double(block: FloatPlanes, box: Box) -> np.ndarray:
    """The fine pixels over the fine `box`, by linear interpolation."""
    coarse = box.halved()
    v = block.take(coarse.grown(Halo(0, 1))) * np.float32(1 / 16)
    for axis in 3, 2:
        lines = np.moveaxis(v, axis, 0)
        v = np.empty((*v.shape[:axis], 2 * len(lines) - 4, *v.shape[axis + 1 :]), np.float32)
        out, near = np.moveaxis(v, axis, 0), lines[1:-1] * np.float32(3)
        np.add(near, lines[:-2], out=out[::2])
        np.add(near, lines[2:], out=out[1::2])
    return v[:, *box.slices(coarse.doubled())]


class Pyramid:
    """`coarse` works on the halved image, whose noise has these `deviations`. Each channel takes
    the given share of its low frequencies from it.
    """

    RIM = Halo(0, 4)

    def __init__(
        self, fine: Stage, coarse: Stage, deviations: np.ndarray, shares: np.ndarray
    ) -> None:
        self.fine, self.coarse = fine, coarse
        self.deviations = deviations.astype(np.float32)[:, None, None, None]
        self.shares = shares.astype(np.float32)[:, None, None, None]
        self.halo = Halo(
            max(fine.halo.planes, coarse.halo.planes),
            max(fine.halo.pixels, 2 * coarse.halo.pixels) + self.RIM.pixels,
        )

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> np.ndarray:
        whole = noisy.box.halved()
        wanted = box.halved().grown(Halo(0, 1)).within(whole)
        needed = wanted.grown(self.coarse.halo).within(whole)
        variance = None if noisy.variance is None else halve(noisy.holding(noisy.variance), needed)
        small = FloatPlanes(halve(noisy, needed) / self.deviations, needed, variance)
        change = (
            self.coarse(small, small, wanted, checkpoint) - small.take(wanted)
        ) * self.deviations

        outer = box.grown(self.RIM).within(noisy.box)
        fine = FloatPlanes(self.fine(noisy, noisy, outer, checkpoint), outer)
        change -= halve(fine.holding(fine.pixels - noisy.take(outer)), wanted)
        return fine.take(box) + double(FloatPlanes(change * self.shares, wanted), box)
