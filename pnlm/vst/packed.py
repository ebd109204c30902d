"""The linear steps of variance stabilisation as single kernel passes, for interleaved samples.

They must give the same bits as the general path of `stabilise.VarianceStabiliser`, and a test
checks that. NumPy needs some thirty passes over a colour tile for them, which takes as long as a
whole `fast` run.
"""

import numpy as np

from pnlm_kernels.conversions.to_planes_arguments import ToPlanesArguments
from pnlm_kernels.conversions.to_samples_arguments import ToSamplesArguments
from pnlm_kernels.runtime.arguments import ALIGNMENT
from pnlm_kernels.runtime.loader import kernel

DTYPES: tuple[np.dtype, ...] = np.dtype(np.uint8), np.dtype(np.uint16), np.dtype(np.float32)
# Values are limited to this many σ, so that sums of their squares stay finite in float32.
MAX_MAGNITUDE = 1e9


def supports(samples: np.ndarray) -> bool:
    """Return whether the kernels support `samples` (z, y, x, channels).

    They need one or three channels of a type in DTYPES, in rows that are contiguous and at least
    one vector long.
    """
    _, _, width, channels = samples.shape
    return (
        samples.dtype in DTYPES
        and channels in (1, 3)
        and width >= ALIGNMENT
        and samples[0, 0].flags.c_contiguous
    )


def to_planes(
    samples: np.ndarray,
    matrix: np.ndarray,
    level: float,
    shifts: np.ndarray,
    planes: np.ndarray | None = None,
) -> np.ndarray:
    """Return matrix @ (samples − level) as float32 (planes, z, y, x), in `planes` if given.

    `samples` is (z, y, x, channels), and `matrix` is (planes, channels). `shifts` is float32 (2,
    channels), and is first added to integer samples at black and at white.
    """
    depth, height, width, channels = samples.shape
    if planes is None:
        planes = np.empty((len(matrix), depth, height, width), np.float32)
    convert = kernel("to_planes", samples.itemsize, channels, len(planes))
    for z, frame in enumerate(samples):
        args = ToPlanesArguments(
            samples=_as_bytes(frame),
            samples_stride=frame.strides[0],
            pixel_bytes=channels * samples.itemsize,
            height=height,
            width=width,
            matrix=np.ascontiguousarray(matrix, np.float32),
            shifts=shifts,
            channels=channels,
            planes=planes[0, z],
            plane_count=len(planes),
            channel_stride=planes.strides[0] // planes.itemsize,
            row_stride=planes.strides[2] // planes.itemsize,
            level=level,
            limit=MAX_MAGNITUDE,
        )
        convert(args)
    return planes


def to_samples(
    samples: np.ndarray,
    matrix: np.ndarray,
    shifts: np.ndarray,
    before: np.ndarray,
    out: np.ndarray,
    after: np.ndarray,
) -> None:
    """Write samples + matrix @ (after − before) to `out`, rounded and clipped for integers.

    `samples` and `out` are (z, y, x, channels). `before` and `after` are the planes (planes, z, y,
    x) before and after denoising. `matrix` is (channels, planes), and `shifts` is as in
    `to_planes`.
    """
    if after.dtype != np.float32 or after.strides[3] != after.itemsize:
        after = np.ascontiguousarray(after, np.float32)
    _, height, width, channels = samples.shape
    before_channel_stride, _, before_row_stride, _ = (
        stride // before.itemsize for stride in before.strides
    )
    after_channel_stride, _, after_row_stride, _ = (
        stride // after.itemsize for stride in after.strides
    )
    convert = kernel("to_samples", samples.itemsize, channels, len(before))
    for z, frame in enumerate(samples):
        args = ToSamplesArguments(
            samples=_as_bytes(frame),
            samples_stride=frame.strides[0],
            pixel_bytes=channels * samples.itemsize,
            height=height,
            width=width,
            matrix=np.ascontiguousarray(matrix, np.float32),
            shifts=shifts,
            channels=channels,
            plane_count=len(before),
            before=before[0, z],
            before_channel_stride=before_channel_stride,
            before_row_stride=before_row_stride,
            after=after[0, z],
            after_channel_stride=after_channel_stride,
            after_row_stride=after_row_stride,
            out=_as_bytes(out[z]),
            out_stride=out.strides[1],
        )
        convert(args)


def _as_bytes(frame: np.ndarray) -> np.ndarray:
    """Return a view of (y, x, channels) as rows of bytes."""
    rows = frame[..., 0] if frame.shape[2] == 1 else frame.reshape(len(frame), -1)
    return rows.view(np.uint8)
