"""The patch and the search window, over which the estimators compare and gather neighbours."""

import functools
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Window:
    """The full widths of the patch and of the search window, in pixels.

    `depth` is the patch's extent along z, and `frames` is the search window's.
    """

    patch: int
    search: int
    depth: int = 1
    frames: int = 1

    @property
    def terms(self) -> int:
        """The number of pixels in a patch."""
        return self.depth * self.patch**2

    def offsets(self) -> np.ndarray:
        """Return every (dz, dy, dx) of the search window in raster order, as (offsets, 3)."""
        shape = np.array([self.frames, self.search, self.search])
        return np.indices(tuple(shape)).reshape(3, -1).T - shape // 2

    @functools.lru_cache(32)  # noqa: B019
    def forward_offsets(self) -> np.ndarray:
        """Return the offsets after the centre. The rest mirror them, and have the same weights."""
        offsets = self.offsets()
        return offsets[len(offsets) // 2 + 1 :]
