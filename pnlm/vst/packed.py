"""The stabiliser's linear steps as single kernel passes, for the usual layouts of samples.

They must give the same bits as `stabilise.VarianceStabiliser`'s general path, and a test holds them
to it.
NumPy needs some thirty passes over a colour tile for them, as long as a whole `fast` run takes.
"""

import numpy as np

from pnlm_kernels import jobs
from pnlm_kernels.arguments import ALIGNMENT
from pnlm_kernels.loader import kernel

DTYPES: tuple[np.dtype, ...] = np.dtype(np.uint8), np.dtype(np.uint16), np.dtype(np.float32)
LARGEST = 1e9  # in σ; sums of squares of this stay finite in float32


def fits(samples: np.ndarray) -> bool:
    """Whether each row of (z, y, x, channels) is one run of memory, at least a vector long."""
    _, _, width, channels = samples.shape
    return (
        samples.dtype in DTYPES
        and channels in (1, 3)
        and width >= ALIGNMENT
        and samples[0, 0].flags.c_contiguous
    )


def enter(
    samples: np.ndarray,
    matrix: np.ndarray,
    level: float,
    shifts: np.ndarray,
    planes: np.ndarray | None = None,
) -> np.ndarray:
    """matrix @ (samples − level), as (planes, z, y, x). `shifts` is float32 (2, channels): what is
    first added to integer samples at black, and at white.
    """
    depth, height, width, channels = samples.shape
    if planes is None:
        planes = np.empty((len(matrix), depth, height, width), np.float32)
    run = kernel("enter", samples.itemsize, channels, len(planes))
    for z, layer in enumerate(samples):
        job = jobs.Enter(
            samples=_bytes(layer),
            samples_row=layer.strides[0],
            pixel_bytes=channels * samples.itemsize,
            height=height,
            width=width,
            matrix=np.ascontiguousarray(matrix, np.float32),
            shifts=shifts,
            channels=channels,
            planes=planes[0, z],
            plane_count=len(planes),
            plane=planes.strides[0] // planes.itemsize,
            level=level,
            largest=LARGEST,
        )
        run(job)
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
    if after.dtype != np.float32 or after.strides[3] != after.itemsize:
        after = np.ascontiguousarray(after, np.float32)
    _, height, width, channels = samples.shape
    before_plane, _, before_row, _ = (stride // before.itemsize for stride in before.strides)
    after_plane, _, after_row, _ = (stride // after.itemsize for stride in after.strides)
    run = kernel("leave", samples.itemsize, channels, len(before))
    for z, layer in enumerate(samples):
        job = jobs.Leave(
            samples=_bytes(layer),
            samples_row=layer.strides[0],
            pixel_bytes=channels * samples.itemsize,
            height=height,
            width=width,
            matrix=np.ascontiguousarray(matrix, np.float32),
            shifts=shifts,
            channels=channels,
            plane_count=len(before),
            before=before[0, z],
            before_plane=before_plane,
            before_row=before_row,
            after=after[0, z],
            after_plane=after_plane,
            after_row=after_row,
            out=_bytes(out[z]),
            out_row=out.strides[1],
        )
        run(job)


def _bytes(layer: np.ndarray) -> np.ndarray:
    """A view of (y, x, channels) as rows of bytes."""
    rows = layer[..., 0] if layer.shape[2] == 1 else layer.reshape(len(layer), -1)
    return rows.view(np.uint8)
