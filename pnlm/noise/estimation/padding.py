"""Finds the constant value that pads an image or masks its background, and keeps those areas.

Registration, skull stripping and a scanner's field of view all leave areas of one exact value. They
hold no noise, so they must not count in its estimate, and denoising must leave them as they are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...tiles.dtypes import Limits, cast_into
from ...tiles.regions import Box, Halo, PixelBlock, box_sums
from .quantiles import median

FLAT_SIDE = 5  # Padding fills windows of this size, which noise does not do by chance.
PADDING_HALO = Halo(0, FLAT_SIDE - 1)  # Pixels this far away decide whether one is padding.
FEWEST_FLAT_RUNS = 16  # The sample must have this many rows of a patch that hold the value alone.
# Sparse photon counts are mostly 0 too, but they have more isolated samples than this fraction.
MOST_SPECKS = 2e-4
# Where this fraction of the other samples repeat their neighbour, the image is a drawing.
MOST_REPEATS = 0.5
# The data is taken never to have the padding's value if at most this fraction has an adjacent one.
MOST_ADJACENT_VALUES = 5e-4


@dataclass(frozen=True)
class Padding:
    """The value that padding has in every channel.

    If it `is_exclusive`, the data does not take that value, so every pixel that has it is padding.
    Otherwise the value is close to the data's own, and only its flat areas are padding.
    """

    value: float
    is_exclusive: bool

    def find(self, pixels: np.ndarray) -> np.ndarray:
        """Return which of the pixels (..., y, x, channels) are padding, as (..., y, x)."""
        has_value = np.all(pixels == self.value, axis=-1)
        if self.is_exclusive or not has_value.any():
            return has_value
        widths = [(0, 0)] * (has_value.ndim - 2) + [(FLAT_SIDE // 2,) * 2] * 2
        # On booleans, a sum says whether any sample in the window is true.
        is_centre = ~box_sums(np.pad(~has_value, widths), FLAT_SIDE)
        return box_sums(np.pad(is_centre, widths), FLAT_SIDE)

    def mask(self, tile: PixelBlock) -> PixelBlock:
        """Return the tile with its padding masked, so that it cannot affect the data."""
        if not (found := self.find(tile.pixels)).any():
            return tile
        mask = np.broadcast_to(found[..., None], tile.pixels.shape)
        return replace(tile, mask=mask if tile.mask is None else mask | tile.mask)

    def restore(self, tile: PixelBlock, inner: Box, out: np.ndarray) -> None:
        """Put the padding back into `out`, the result over `inner` of a tile with its halo."""
        region = inner.slices(tile.box)
        if (found := self.find(tile.pixels)[region]).any():
            restored = np.empty((np.count_nonzero(found), out.shape[-1]), out.dtype)
            cast_into(tile.pixels[region][found], restored)
            out[found] = restored


def find_padding(patch_sets: Sequence[np.ndarray], limits: Limits) -> Padding | None:
    """Return the padding in sets of (channels, count, y, x) patches, or None if there is none.

    Its value is the commonest one that fills a whole row or column of a patch. A saturated
    highlight is not padding, and nor is a flat area in a drawing.
    """
    patches = np.concatenate(patch_sets, 1)
    if min(patches.shape[2:]) < FLAT_SIDE:
        return None
    runs = []
    for lines in patches, patches.swapaxes(2, 3):
        candidates = lines[:, lines[0, ..., 0] == lines[0, ..., -1]]
        runs.append(candidates[0, (candidates == candidates[:1, :, :1]).all((0, 2)), 0])
    values = np.sort(np.concatenate(runs))
    values = values[values != limits[1]] if limits else values[np.isfinite(values)]
    counts = np.searchsorted(values, values, "right") - np.searchsorted(values, values)
    if counts.max(initial=0) < FEWEST_FLAT_RUNS:
        return None

    value = values[counts.argmax()]
    has_value = (patches == value).all(0)
    data_nearby = box_sums((~has_value).astype(np.uint8), 3)
    specks = np.count_nonzero((data_nearby == 1) & ~has_value[:, 1:-1, 1:-1])
    if specks > MOST_SPECKS * np.count_nonzero(has_value):
        return None
    data = patches[:, ~has_value]
    data = data[:, np.isfinite(data).all(0)]
    repeats = np.count_nonzero((data[:, 1:] == data[:, :-1]).all(0))
    if repeats >= MOST_REPEATS * data.shape[1]:
        return None
    with np.errstate(over="ignore"):
        return Padding(float(value), _is_exclusive(data, value))


def _is_exclusive(data: np.ndarray, value: float) -> bool:
    """Return whether (channels, count) data is unlikely to take `value` by chance.

    That chance is about the frequency of the adjacent values, which lie one quantisation step away.
    If all the data lies on one side, it may also have been clipped to the value. Then those values
    count as adjacent that are closer than the typical difference between neighbours.
    """
    steps = np.diff(np.sort(data[0]))
    reach = 1.5 * steps[steps > 0].min(initial=np.inf)
    if len(steps) and not data.min() < value < data.max():
        reach = max(reach, median(abs(np.diff(data[0]))))
    adjacent = np.count_nonzero((abs(data - value) < reach).all(0))
    return bool(adjacent < MOST_ADJACENT_VALUES * data.shape[1])
