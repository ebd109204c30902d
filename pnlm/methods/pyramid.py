"""Multi-scale denoising, for noise that is correlated over more than a patch.

The image is halved and denoised again, and the result takes its low frequencies from there. Coarse
pixel i lies between fine pixels 2i and 2i + 1 of the whole image, so the grid is the same for every
tile.
"""

import numpy as np
from numpy.typing import ArrayLike

from pnlm_kernels.conversions.combine_arguments import DOUBLE, HALVE

from ..tiles.arithmetic import combine, local_mean
from ..tiles.buffers import (
    MARGIN,
    BufferedPlanes,
    BufferLayout,
    aligned_within,
    padded_view,
    variance_of,
)
from ..tiles.regions import Box, FloatPlanes, Halo
from .stages import Checkpoint, Stage

ONE_PIXEL = Halo(0, 1)
# An unsharp mask of 3 × 3 with this gain flattens the response up to half of the coarse band.
SHARPENING = 0.8


def halve(
    image: FloatPlanes,
    box: Box,
    *,
    less: FloatPlanes | None = None,
    gain: ArrayLike = 1.0,
    base: FloatPlanes | None = None,
) -> BufferedPlanes:
    """Return base + gain × the halved (image − less) over the coarse `box`, in new buffers.

    The filter is (1, 3, 3, 1) / 8 along y and along x.
    """
    fine, layout = box.doubled().grown(ONE_PIXEL), BufferLayout(box, MARGIN)
    result = layout.wrap(layout.empty(len(image.pixels)))
    combine(
        result.pixels,
        padded_view(image, fine),
        padded_view(less, fine) if less else None,
        gain=gain,
        base=padded_view(base, box) if base else None,
        resampling=HALVE,
    )
    return result


def halve_with_variance(
    image: FloatPlanes, box: Box, *, less: FloatPlanes | None = None, gain: ArrayLike = 1.0
) -> BufferedPlanes:
    """Halve an image as `halve` does, and its variance map too."""
    halved, variance = halve(image, box, less=less, gain=gain), variance_of(image)
    return BufferLayout(box, MARGIN).wrap(
        halved.buffer, halve(variance, box).buffer if variance else None
    )


def double(
    out: np.ndarray,
    image: FloatPlanes,
    box: Box,
    *,
    less: FloatPlanes | None = None,
    gain: ArrayLike = 1.0,
    base: np.ndarray | None = None,
) -> None:
    """Write base + gain × (image − less), interpolated linearly, to `out` over the fine `box`."""
    coarse = box.halved().grown(ONE_PIXEL)
    combine(
        out,
        padded_view(image, coarse),
        padded_view(less, coarse) if less else None,
        gain=gain,
        base=base,
        resampling=DOUBLE,
        phase=(box.start[1] % 2, box.start[2] % 2),
    )


def _sharpen(image: FloatPlanes, box: Box) -> FloatPlanes:
    """Undo the blur of halving and doubling, by an unsharp mask on the coarse image."""
    result = local_mean(image, box, 3)
    pixels = padded_view(image, box)
    combine(result.pixels, pixels, result.pixels, gain=SHARPENING, base=pixels)
    return result


class Pyramid:
    """The stage that runs `fine` on the image and `coarse` on the halved image, and merges them.

    `deviations` (channels,) is the standard deviation of the halved image's noise. `shares` is the
    fraction of its low frequencies that each of the first channels takes from the coarse result.
    `fine` runs on those channels only. Any further ones are chroma, and are the coarse result,
    enlarged. The residual test then brings back their small details.
    """

    RESAMPLING_HALO = Halo(0, 6)

    def __init__(
        self, fine: Stage, coarse: Stage, deviations: np.ndarray, shares: np.ndarray
    ) -> None:
        self.fine, self.coarse = fine, coarse
        self.deviations, self.shares = deviations, shares
        self.halo = Halo(
            max(fine.halo.planes, coarse.halo.planes),
            max(fine.halo.pixels, 2 * coarse.halo.pixels) + self.RESAMPLING_HALO.pixels,
        )

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> FloatPlanes:
        """Return the estimate over `box`. The pilot is not used."""
        coarse_extent = noisy.box.halved()
        coarse_box = aligned_within(box.halved().grown(Halo(0, 2)), coarse_extent)
        coarse_outer = coarse_box.grown(self.coarse.halo).within(coarse_extent)
        coarse_noisy = halve_with_variance(noisy, coarse_outer, gain=1 / self.deviations)
        coarse = self.coarse(coarse_noisy, coarse_noisy, coarse_box, checkpoint)

        full, half = slice(len(self.shares)), slice(len(self.shares), None)
        fine_noisy, deviations = noisy.channels(full), self.deviations[full]
        outer = box.grown(self.RESAMPLING_HALO).within(noisy.box)
        fine = self.fine(fine_noisy, fine_noisy, outer, checkpoint)
        # The correction is the coarse result, less what the fine result holds at that scale. Only
        # the change is halved, which keeps the precision where there is none.
        needed = box.halved().grown(ONE_PIXEL).within(coarse_extent)
        held = halve(
            fine, needed, less=fine_noisy, gain=1 / deviations, base=coarse_noisy.channels(full)
        )
        layout = BufferLayout.beside(noisy, box, Halo(0, 0))
        result = layout.wrap(layout.empty(len(noisy.pixels)))
        gain, base = deviations * self.shares, padded_view(fine, box)
        double(result.pixels[full], coarse.channels(full), box, less=held, gain=gain, base=base)
        if len(self.shares) < len(self.deviations):
            chroma = _sharpen(coarse.channels(half), needed)
            double(result.pixels[half], chroma, box, gain=self.deviations[half])
        return result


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
    ) -> FloatPlanes:
        outer = box.grown(self.FILTER_HALO).within(noisy.box)
        result = self.stage(noisy, pilot, outer, checkpoint)
        # The change is halved several times, and each level is then replaced by the next, enlarged.
        levels = [halve(result, outer.halved(), less=pilot)]
        while len(levels) < self.HALVINGS:
            levels.append(halve(levels[-1], levels[-1].box.halved()))
        for finer, coarser in zip(levels[-2::-1], levels[:0:-1], strict=True):
            double(finer.pixels, coarser, finer.box)
        layout = BufferLayout.beside(noisy, box, Halo(0, 0))
        kept = layout.wrap(layout.empty(len(noisy.pixels)))
        double(kept.pixels, levels[0], box, gain=-1, base=padded_view(result, box))
        return kept
