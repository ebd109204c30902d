"""Maps of the relative variance that remains after the transform.

The variance may still depend on brightness, on the position in the frame, and on the plane.
"""

import numpy as np

from ..noise.model import NoiseModel, Numbers
from ..tiles.arithmetic import local_mean
from ..tiles.regions import FloatPlanes, Halo, PixelBlock

# The brightness is averaged over this halo before its variance is looked up.
SMOOTHING_HALO = Halo(0, 2)
TABLE_SIZE = 256
# A relative standard deviation or variance is clipped to this range.
MIN_FACTOR, MAX_FACTOR = 1e-4, 1e6


def from_sigma_map(sigma_map: np.ndarray, sigma: float) -> np.ndarray:
    """Convert a (z, y, x) map of σ to the variance relative to `sigma`², as (1, z, y, x)."""
    return np.square(np.clip(sigma_map[None] / sigma, MIN_FACTOR, MAX_FACTOR)).astype(np.float32)


class VarianceTable:
    """A lookup table that gives the relative variance from the local mean of the channels."""

    def __init__(self, levels: np.ndarray, variances: np.ndarray, channels: int) -> None:
        self.black = float(levels[0])
        steps_per_value = (TABLE_SIZE - 1) / (levels[-1] - levels[0])
        self.matrix = np.full((1, channels), steps_per_value / channels)
        table = np.interp(np.linspace(levels[0], levels[-1], TABLE_SIZE), levels, variances)
        self.table = np.maximum(table, MIN_FACTOR).astype(np.float32)

    def __call__(self, positions: FloatPlanes) -> np.ndarray:
        """Return the relative variance (1, z, y, x) at each pixel's position in the table.

        A position is `matrix` @ (samples − `black`).
        """
        side = 2 * SMOOTHING_HALO.pixels + 1
        return local_mean(positions, positions.box, side, self.table).pixels


def from_position(model: NoiseModel, tile: PixelBlock) -> np.ndarray | None:
    """Return the model's field times its drift over a tile, or None if neither applies.

    The result broadcasts to (1, z, y, x).
    """
    factors = field_over(model, tile) if model.field else None
    if model.drift and tile.stack_positions is not None:
        drift = np.interp(tile.stack_positions, np.linspace(0, 1, len(model.drift)), model.drift)
        by_plane = drift.astype(np.float32)[:, None, None]
        factors = by_plane if factors is None else by_plane * factors
    return None if factors is None else np.clip(factors, MIN_FACTOR, MAX_FACTOR)


def field_over(model: NoiseModel, tile: PixelBlock) -> np.ndarray:
    """Return the model's field at each pixel of a tile, as (y, x)."""
    (_, *starts), (_, *stops) = tile.box
    extents = zip(starts, stops, tile.frame_size, strict=True)
    y, x = ((np.arange(start, stop) + 0.5) / size for start, stop, size in extents)
    return interpolate_field(model.field, y, x)


def interpolate_field(field: tuple[Numbers, ...], y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Interpolate a field linearly between its cells' centres, to give (len(y), len(x)) factors.

    The rising coordinates `y` and `x` run from 0 at the start of their axis to 1 at its end. A
    field may be large, so only the cells that are needed are converted to an array.
    """
    (rows, down), (columns, across) = _locate(y, len(field)), _locate(x, len(field[0]))
    cells = np.array([row[columns] for row in field[rows]], np.float32)
    return _interpolate(_interpolate(cells, 1, across), 0, down)


def _locate(coordinates: np.ndarray, count: int) -> tuple[slice, np.ndarray]:
    """Return which of `count` cells the coordinates need, and their positions among those."""
    positions = np.clip(coordinates * count - 0.5, 0, count - 1)
    first = int(positions[0])
    return slice(first, int(positions[-1]) + 2), positions - first


def _interpolate(cells: np.ndarray, axis: int, positions: np.ndarray) -> np.ndarray:
    """Interpolate a 2-D grid linearly along one axis, at fractional indices."""
    below, last = positions.astype(int), cells.shape[axis] - 1
    fraction = np.expand_dims(positions - below, 1 - axis).astype(np.float32)
    low, high = (cells.take(np.minimum(index, last), axis) for index in (below, below + 1))
    return low + (high - low) * fraction
