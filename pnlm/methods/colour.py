"""Stages that change only the chroma of the pilot. Luma stays as it is, to the last bit."""

from collections.abc import Sequence

import numpy as np

from ..tiles.arithmetic import combine
from ..tiles.buffers import BufferLayout, padded_view
from ..tiles.regions import Box, FloatPlanes, Halo
from .pyramid import ONE_PIXEL, double, halve_with_variance
from .stages import Checkpoint, Stage

NO_HALO = Halo(0, 0)


class SmoothColour:
    """The stage that removes blotches from the pilot's chroma, from the coarsest scale upwards.

    `passes` has a stage or None for the pilot's own size, for half of it, and so on. Each sees all
    the channels, so that an edge in luma stops it too. The first `luma` channels are not chroma.
    """

    def __init__(self, passes: Sequence[Stage | None], luma: int) -> None:
        self.own, self.luma = passes[0], luma
        self.coarser = SmoothColour(passes[1:], luma) if len(passes) > 1 else None
        self.own_halo = self.own.halo if self.own else NO_HALO
        wide = Halo(0, 2 * self.coarser.halo.pixels + 4) if self.coarser else NO_HALO
        self.halo: Halo = self.own_halo.plus(wide)

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> FloatPlanes:
        layout = BufferLayout.beside(noisy, box.grown(self.halo).within(pilot.box), NO_HALO)
        image = layout.wrap(layout.read(pilot), layout.read_variance(noisy))
        chroma, outer = slice(self.luma, None), box.grown(self.own_halo).within(image.box)
        if self.coarser:
            extent = image.box.halved()
            needed = outer.halved().grown(ONE_PIXEL).within(extent)
            before = halve_with_variance(image, needed.grown(self.coarser.halo).within(extent))
            after = self.coarser(before, before, needed, checkpoint)
            layout = BufferLayout.beside(image, outer, NO_HALO)
            corrected = layout.wrap(layout.empty(len(image.pixels)), layout.read_variance(image))
            base = padded_view(image, outer)
            combine(corrected.pixels[: self.luma], base[: self.luma])
            double(
                corrected.pixels[chroma],
                after.channels(chroma),
                outer,
                less=before.channels(chroma),
                base=base[chroma],
            )
            image = corrected
        if self.own is None:
            return image
        result = self.own(image, image, box, checkpoint)
        result.pixels[: self.luma] = image.take(box)[: self.luma]
        return result


class KeepColourNoise:
    """The stage that adds this fraction of the removed chroma back, for a `chroma` below 1."""

    halo = NO_HALO

    def __init__(self, fraction: float, chroma: np.ndarray) -> None:
        self.gains = fraction * chroma

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> FloatPlanes:
        layout = BufferLayout.beside(noisy, box, NO_HALO)
        result, base = layout.wrap(layout.empty(len(self.gains))), padded_view(pilot, box)
        combine(result.pixels, padded_view(noisy, box), base, gain=self.gains, base=base)
        return result
