"""The stabiliser's linear steps as single kernel passes, for the usual layouts of samples.

NumPy needs some thirty passes over a colour tile for them, as long as a whole `fast` run takes.
"""

import numpy as np

from pnlm_kernels.jobs import LANES
from pnlm_kernels.loader import kernel

DTYPES: tuple[np.dtype, ...] = np.dtype(np.uint8), np.dtype(np.uint16), np.dtype(np.float32)
LARGEST = 1e9  # in σ; sums of squares of this stay finite in float32


def fits(samples: np.ndarray) -> bool:
    """Whether each row of (z, y, x, channels) is one run of memory, at least a vector long."""
    _, _, width, channels = samples.shape
    return (
        samples.dtype in DTYPES
        and channels in (1, 3)
        and width >= LANES
        and samples[0, 0].flags.c_contiguous
    )


def enter(samples: np.ndarray, matrix: np.ndarray, level: float, shifts: np.ndarray) -> np.ndarray:
    """matrix @ (samples − level), as (planes, z, y, x). `shifts` is float32 (2, channels): what is
    first added to integer samples at black, and at white.
    """
    planes = np.empty((len(matrix), *samples.shape[:3]), np.float32)
    factors = np.ascontiguousarray(matrix, np.float32)
    run = kernel("enter", samples.itemsize, samples.shape[3], len(planes))
    for z, layer in enumerate(samples):
        run(
            **_described(layer, factors, shifts),
            planes=planes[:, z].ctypes.data,
            plane=planes[0].size,
            level=level,
            largest=LARGEST,
        )
    return planes


def leave(
    samples: np.ndarray,
    matrix: np.ndarray,
    shifts: np.ndarray,
    before: np.ndarray,
    out: np.ndarray,
    after: np.ndarray,
) -> None:
    """out = samples + matrix @ (after − before), rounded and clipped if it holds integers."""
    if after.dtype != np.float32 or after.strides[3] != 4:
        after = np.ascontiguousarray(after, np.float32)
    factors = np.ascontiguousarray(matrix, np.float32)
    run = kernel("leave", samples.itemsize, samples.shape[3], len(before))
    for z, layer in enumerate(samples):
        run(
            **_described(layer, factors, shifts),
            before=before[:, z].ctypes.data,
            before_plane=before.strides[0] // 4,
            before_row=before.strides[2] // 4,
            after=after[:, z].ctypes.data,
            after_plane=after.strides[0] // 4,
            after_row=after.strides[2] // 4,
            out=out[z].ctypes.data,
            out_row=out.strides[1],
        )


def _described(layer: np.ndarray, factors: np.ndarray, shifts: np.ndarray) -> dict[str, int]:
    return {
        "samples": layer.ctypes.data,
        "samples_row": layer.strides[0],
        "height": layer.shape[0],
        "width": layer.shape[1],
        "matrix": factors.ctypes.data,
        "shifts": shifts.ctypes.data,
    }
