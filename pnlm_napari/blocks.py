"""Wraps a layer's array in Dask, and computes a Dask array block by block.

`pnlm.denoise` gives the same pixels for a Dask array as for a NumPy array. Working in blocks adds
progress, and points at which the work can be cancelled.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.system import CPU_COUNT

# This is the preferred (planes, rows, columns) of a block in each stack mode. A smaller block is
# cancelled sooner, but more of the time goes into its halo.
BLOCK_SHAPES = {
    "planes": (1, 1024, 1024),
    "volume": (32, 256, 256),
    "time": (16, 1024, 1024),
    "series": (32, 256, 256),
}
PIXELS_OF_JOINED_PLANES = 512**2  # Small planes are joined into blocks of about this size.
MOST_SPLIT_CHUNKS = 10_000  # With more chunks, Dask's own work delays the display of each plane.


def is_in_memory(data: Any) -> bool:
    return isinstance(data, np.ndarray) and not isinstance(data, np.memmap)


def stack_axis(stack: str, leading_axes: int) -> int | None:
    """Return the axis along which `pnlm.denoise` draws on other planes, if there is one."""
    if stack == "planes" or not leading_axes:
        return None
    return 0 if stack == "time" else leading_axes - 1


def as_dask(data: Any, stack: str, is_rgb: bool) -> Any:
    """Return a Dask array that reads `data`, in chunks that suit the stack mode."""
    leading_axes = len(data.shape) - 2 - is_rgb
    along = stack_axis(stack, leading_axes)
    if isinstance(data, da.Array):
        # napari asks for one plane at a time, and Dask computes every chunk that the plane touches.
        split = {axis: 1 for axis in range(leading_axes) if axis != along}
        pieces = [data.shape[axis] if axis in split else n for axis, n in enumerate(data.numblocks)]
        return data.rechunk(split) if math.prod(pieces) <= MOST_SPLIT_CHUNKS else data

    depth, *plane = BLOCK_SHAPES["planes" if along is None else stack]
    preferred = [*[1] * leading_axes, *plane, *data.shape[leading_axes + 2 :]]
    if along is not None:
        preferred[along] = depth
    elif leading_axes and is_in_memory(data):
        pixels = math.prod(data.shape[leading_axes : leading_axes + 2])
        preferred[leading_axes - 1] = max(PIXELS_OF_JOINED_PLANES // pixels, 1)
    chunks = tuple(map(_equal_parts, data.shape, preferred))
    reader = _Reader(data)
    meta = np.empty_like(reader.first_sample, shape=(0,) * reader.ndim)
    return da.from_array(reader, chunks, name=False, asarray=False, fancy=False, meta=meta)


def _equal_parts(size: int, most: int) -> tuple[int, ...]:
    count = math.ceil(size / most)
    return tuple(size * (i + 1) // count - size * i // count for i in range(count))


class _Reader:
    """Reads slices of any array as NumPy arrays. Dask would copy a bare NumPy array whole."""

    def __init__(self, data: Any) -> None:
        self.data = data
        self.shape, self.ndim = tuple(data.shape), len(data.shape)
        self.first_sample = self[(slice(0, 1),) * self.ndim]
        self.dtype = self.first_sample.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        part = self.data[key]
        return part if np.ma.isMaskedArray(part) else np.asarray(part)


def compute(
    array: Any, out: np.ndarray, checkpoint: Callable[[], None], advance: Callable[[int], None]
) -> None:
    """Compute a Dask array into `out`, and call `advance` with the size of each finished block.

    `checkpoint` is called before each task. If it raises an exception, no further task starts, and
    the exception is passed on once the running tasks have ended.
    """

    def write(block: np.ndarray, region: tuple[slice, ...]) -> None:
        out[region] = block
        advance(block.size)

    regions = da.core.slices_from_chunks(array.chunks)
    writes = list(map(dask.delayed(write), array.to_delayed().ravel(), regions))
    # The five callbacks are start, start_state, pretask, posttask and finish. Given like this, they
    # do not apply to what napari computes meanwhile.
    callbacks = [(None, None, lambda *_: checkpoint(), None, None)]
    with ThreadPoolExecutor(CPU_COUNT, "pnlm-napari") as pool:
        dask.compute(*writes, scheduler="threads", pool=pool, callbacks=callbacks)
