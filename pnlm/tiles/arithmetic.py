"""Arithmetic on whole planes, by kernels that take one pass over memory and release the GIL.

Arrays are float32 views (channels, z, y, x) of buffers, as `buffers.padded_view` gives. A kernel
reads and writes up to a vector beyond the end of each row.
"""

import numpy as np
from numpy.typing import ArrayLike

from pnlm_kernels.conversions.combine_arguments import SAME_SIZE, CombineArguments, combine_pitch
from pnlm_kernels.conversions.local_mean_arguments import LocalMeanArguments
from pnlm_kernels.runtime.arguments import OVERRUN
from pnlm_kernels.runtime.loader import kernel

from .buffers import BufferedPlanes, BufferLayout, padded_view
from .regions import Box, FloatPlanes, Halo


def combine(
    out: np.ndarray,
    a: np.ndarray,
    b: np.ndarray | None = None,
    *,
    gain: ArrayLike = 1.0,
    base: np.ndarray | None = None,
    base_gain: ArrayLike = 1.0,
    divisor: np.ndarray | None = None,
    bias: float = 0.0,
    resampling: int = SAME_SIZE,
    phase: tuple[int, int] = (0, 0),
) -> None:
    """Compute out = base_gain × base + gain × R(a − b) / (divisor + bias).

    A gain is a number, or has one for each channel. An image of one channel serves all channels.
    `methods.pyramid` explains the `resampling` R and its `phase`.
    """
    channels, depth, height, width = out.shape
    gains = np.empty((2, channels), np.float32)
    gains[0], gains[1] = gain, base_gain
    strides = [
        (0, 0, 0) if each is None else (each.strides[0] * (len(each) > 1), *each.strides[1:3])
        for each in (a, b, divisor, base, out)
    ]
    args = CombineArguments(
        a=a,
        b=b,
        divisor=divisor,
        base=base,
        out=out,
        strides=np.array(strides, np.int64) // out.itemsize,
        gains=gains,
        channels=channels,
        depth=depth,
        height=height,
        width=width,
        source_height=a.shape[2],
        source_width=a.shape[3],
        phase_y=phase[0],
        phase_x=phase[1],
        scratch=np.empty(2 * combine_pitch(width, a.shape[3]), np.float32),
        bias=bias,
    )
    kernel("combine", resampling)(args)


def mix(
    layout: BufferLayout, pilot: np.ndarray, noisy: np.ndarray, fraction: float, gain: ArrayLike = 1
) -> np.ndarray:
    """Return a new buffer with gain × (pilot + fraction × (noisy − pilot)) over the outer box."""
    out = layout.empty(len(pilot))
    target, pilot, noisy = (layout.view(each, layout.outer) for each in (out, pilot, noisy))
    combine(target, noisy, pilot, gain=np.multiply(gain, fraction), base=pilot, base_gain=gain)
    return out


def local_mean(
    image: FloatPlanes, box: Box, side: int, table: np.ndarray | None = None
) -> BufferedPlanes:
    """Return the mean of the side × side window around each pixel of `box`.

    With a `table`, the result is its entry at the integer part of that mean.
    """
    values = padded_view(image, box.grown(Halo(0, side // 2)))
    layout = BufferLayout.beside(image, box, Halo(0, 0))
    result = layout.wrap(layout.empty(len(values)))
    _, height, width = box.shape
    scratch = np.empty(width + side + OVERRUN, np.float32)
    for index in np.ndindex(values.shape[:2]):
        args = LocalMeanArguments(
            values=values[index],
            row_stride=values.strides[2] // values.itemsize,
            out=result.pixels[index],
            out_stride=layout.row_stride,
            height=height,
            width=width,
            side=side,
            table=table,
            table_size=0 if table is None else len(table),
            scratch=scratch,
        )
        kernel("local_mean")(args)
    return result
