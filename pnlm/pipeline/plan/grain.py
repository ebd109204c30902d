"""Adds part of the removed luminance back to a denoised tile, for the option `keep_grain`.

Luminance is the mean of the channels, so every channel of a pixel gets the same amount, and no
colour noise returns. A mosaic has one colour at each pixel, so its luminance is a local mean.
"""

from dataclasses import dataclass

import numpy as np

from ...tiles.dtypes import cast_into
from ...tiles.regions import Box, Halo, PixelBlock
from ...vst.stabilise import VarianceStabiliser

# Along both axes, these filters take the same mixture of colours wherever they are centred.
BAYER_TAPS, X_TRANS_TAPS = (1 / 4, 1 / 2, 1 / 4), (1 / 3, 1 / 3, 1 / 3)
IMPULSE_SIGMAS = 4.5  # A larger change is an impulse that the user asked to remove, and not grain.


@dataclass(frozen=True)
class Grain:
    """The `fraction` of luminance to add back. `taps` is the filter of a mosaic's luminance."""

    fraction: float
    stabiliser: VarianceStabiliser
    skips_impulses: bool
    taps: tuple[float, float, float] | None = None

    @property
    def halo(self) -> Halo:
        """How far around a pixel the denoised values are needed."""
        return Halo(0, 1 if self.taps else 0)

    def add(self, noisy: PixelBlock, denoised: np.ndarray) -> np.ndarray:
        """Return `denoised` (z, y, x, channels) with grain. `noisy` covers the same box."""
        values = denoised.astype(np.result_type(noisy.pixels, denoised, np.float32))
        removed = noisy.pixels - values
        is_fixed = ~np.isfinite(removed)
        if noisy.mask is not None:
            is_fixed |= noisy.mask
        if noisy.sigma_map is not None:
            is_fixed |= noisy.sigma_map[..., None] == 0
        removed[is_fixed] = 0
        if self.skips_impulses:
            stds = self.stabiliser.noise_std(np.moveaxis(values, -1, 0), noisy.sigma_map)
            # A mosaic's model has a channel for each phase, and they are all alike.
            stds = np.moveaxis(np.array(stds, ndmin=4)[: values.shape[-1]], 0, -1)
            removed[abs(removed) > IMPULSE_SIGMAS * stds] = 0

        if noisy.neutral is None:
            grain = self.fraction * self._luminance(removed)
        else:  # The grain must be grey after white balance.
            neutral = _tiled(noisy.neutral, noisy.box).astype(removed.dtype)
            grain = self.fraction * self._luminance(removed / neutral) * neutral
        # Rounding the grain, and not the sums, keeps the differences between channels exact.
        values += np.rint(grain) if denoised.dtype.kind in "iu" else grain
        result = np.empty_like(denoised)
        keeps_its_type = denoised.dtype == noisy.pixels.dtype
        cast_into(values, result, self.stabiliser.limits if keeps_its_type else None)
        is_grey_grain = self.taps is None and noisy.neutral is None
        if self.fraction == 1 and is_grey_grain and keeps_its_type and self.stabiliser.limits:
            _restore_sums(result, (denoised + removed).sum(-1, dtype=float), self.stabiliser.limits)
        np.copyto(result, denoised, where=is_fixed)
        return result

    def _luminance(self, values: np.ndarray) -> np.ndarray:
        """Return the luminance of (z, y, x, channels) values, with a last axis of length 1."""
        if self.taps is None:
            channels = np.split(values, values.shape[-1], axis=-1)
            return sum(channels[1:], channels[0]) / len(channels)
        before, centre, after = self.taps
        wide = np.pad(values, ((0, 0), (1, 1), (1, 1), (0, 0)), "reflect")
        rows = before * wide[:, :-2] + centre * wide[:, 1:-1] + after * wide[:, 2:]
        return before * rows[:, :, :-2] + centre * rows[:, :, 1:-1] + after * rows[:, :, 2:]


def _restore_sums(pixels: np.ndarray, sums: np.ndarray, limits: tuple[float, float]) -> None:
    """Give (z, y, x, channels) integers these sums again, which rounding and clipping have moved.

    The difference is shared among the channels. A second round gives the rest to any with room.
    """
    missing, count = np.rint(sums) - pixels.sum(-1, dtype=float), pixels.shape[-1]
    for channel, shares in [*enumerate(range(count, 0, -1)), *((c, 1) for c in range(count))]:
        if missing.any():
            moved = np.clip(pixels[..., channel] + np.rint(missing / shares), *limits)
            missing -= moved - pixels[..., channel]
            pixels[..., channel] = moved


def _tiled(pattern: np.ndarray, box: Box) -> np.ndarray:
    """Repeat a (rows, columns, channels) pattern over `box`. It starts at the image's corner."""
    rows, columns = (np.arange(box.start[axis], box.stop[axis]) for axis in (1, 2))
    return pattern[np.ix_(rows % pattern.shape[0], columns % pattern.shape[1])]
