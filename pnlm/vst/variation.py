"""Maps of the variance that no transform removes: over brightness, the frame and the stack."""

import numpy as np

from ..noise.model import NoiseModel
from ..regions import Box, FloatPlanes, Halo, PixelRegion, box_sums

SMOOTHING = Halo(0, 2)  # brightness is averaged this far before its variance is looked up
TABLE_SIZE = 256
LEAST, MOST = 1e-4, 1e6  # of a relative deviation or variance


def from_sigma_map(sigma_map: np.ndarray, sigma: float) -> np.ndarray:
    return np.square(np.clip(sigma_map[None] / sigma, LEAST, MOST)).astype(np.float32)


class Curve:
    """Looks up the relative variance by the local mean of the channels."""

    def __init__(self, levels: np.ndarray, variances: np.ndarray, channels: int) -> None:
        self.black = float(levels[0])
        steps_per_value = (TABLE_SIZE - 1) / (levels[-1] - levels[0])
        self.matrix = np.full((1, channels), steps_per_value / channels)
        table = np.interp(np.linspace(levels[0], levels[-1], TABLE_SIZE), levels, variances)
        self.table = np.maximum(table, LEAST).astype(np.float32)

    def __call__(self, steps: np.ndarray, box: Box) -> np.ndarray:
        """`steps` is matrix @ (samples − black), over `box`."""
        side = 2 * SMOOTHING.pixels + 1
        index = box_sums(FloatPlanes(steps, box).take(box.grown(SMOOTHING)), side)
        index *= np.float32(1 / side**2)
        np.clip(index, 0, TABLE_SIZE - 1, out=index)
        return self.table.take(index.astype(np.uint8))


def by_place(model: NoiseModel, tile: PixelRegion) -> np.ndarray | None:
    """The model's field and drift over a tile, in a shape that broadcasts to (1, z, y, x)."""
    factors = None
    if model.field:
        factors = np.array(model.field, np.float32)
        (_, *starts), (_, *stops) = tile.box
        for axis in 1, 0:
            pixels = np.arange(starts[axis], stops[axis])
            factors = _interpolated(factors, axis, (pixels + 0.5) / tile.frame_size[axis])
    if model.drift and tile.places is not None:
        drift = np.interp(tile.places, np.linspace(0, 1, len(model.drift)), model.drift)
        by_plane = drift.astype(np.float32)[:, None, None]
        factors = by_plane if factors is None else by_plane * factors
    return None if factors is None else np.clip(factors, LEAST, MOST)


def _interpolated(cells: np.ndarray, axis: int, shares: np.ndarray) -> np.ndarray:
    """Linearly between the cells' centres, at `shares` of the way along an axis."""
    count = cells.shape[axis]
    position = np.clip(shares * count - 0.5, 0, count - 1)
    below = position.astype(int)
    fraction = np.expand_dims(position - below, 1 - axis).astype(np.float32)
    low, high = (cells.take(np.minimum(index, count - 1), axis) for index in (below, below + 1))
    return low + (high - low) * fraction
