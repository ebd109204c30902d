"""Encodes (y, x, channels) samples for the browser, where `samples.js` decodes them."""

import base64
import json
import struct
import zlib
from typing import Any

import numpy as np
from PIL import Image

BROWSER_TYPES = "uint8", "uint16", "int16", "float32"
STEPS_PER_DIFFERENCE = 8  # A saved page rounds deep samples to this fraction of a small difference.
OVERVIEW_SIDE = 640


def reduce(samples: np.ndarray, factor: int) -> np.ndarray:
    """Return the means of blocks of `factor` × `factor` pixels, in the samples' own type."""
    if factor == 1:
        return samples
    planes = (np.ascontiguousarray(plane, np.float32) for plane in np.moveaxis(samples, -1, 0))
    means = np.dstack([np.asarray(Image.fromarray(plane).reduce(factor)) for plane in planes])
    return np.rint(means).astype(samples.dtype) if samples.dtype.itemsize <= 2 else means


def overview_factor(shape: tuple[int, ...]) -> int:
    """Return the factor that reduces an image of this shape to a thumbnail."""
    return -(-max(shape[:2]) // OVERVIEW_SIDE)


def pack(samples: np.ndarray, least_step: float = 0) -> dict[str, Any]:
    """Compress samples for a JSON document. 8-bit samples stay exact.

    The samples are rounded to multiples of a step far below their noise, or of `least_step`. Their
    differences from the previous pixel are split into planes of bytes, which are deflated.
    """
    is_integer = samples.dtype.kind in "iu"
    if samples.dtype == np.uint8:
        offset, step, levels = 0.0, 1.0, np.ascontiguousarray(samples)
    else:
        values = samples.astype(float)
        offset, step = float(np.median(values[::4, ::4])), max(_step(values), least_step)
        if is_integer:
            offset, step = round(offset), max(step, 1.0)
        levels = np.rint((values - offset) / step).clip(-(2**30), 2**30).astype(np.int64)
        offset += step * int(levels.min())
        levels -= levels.min()
        levels = levels.astype(np.min_scalar_type(levels.max()).newbyteorder("<"))
    pixels = levels.reshape(-1, levels.shape[2])
    differences = np.diff(pixels, axis=0, prepend=np.zeros_like(pixels[:1]))  # These wrap around.
    planes = differences.view(np.uint8).reshape(-1, levels.itemsize).T.tobytes()
    return {
        "shape": samples.shape,
        "isInteger": is_integer,
        "offset": offset,
        "step": step,
        "data": base64.b64encode(zlib.compress(planes, 1)).decode(),
    }


def _step(values: np.ndarray) -> float:
    """Return a power of two that is far below the typical difference between neighbours."""
    differences = abs(np.diff(values[::4].ravel()[:: values.shape[2]]))
    if not (differences := differences[differences > 0]).size:
        return 1.0
    return float(2 ** np.floor(np.log2(np.quantile(differences, 0.25) / STEPS_PER_DIFFERENCE)))


def as_message(facts: dict[str, Any], arrays: list[np.ndarray]) -> list[bytes | memoryview]:
    """Return the parts of a binary message, which is quick to make and to read.

    It has the length of a JSON header, the header with the `facts`, and the arrays, which have one
    shape. Each part is padded to a multiple of four bytes.
    """
    types = [each.dtype.name if each.dtype.name in BROWSER_TYPES else "float32" for each in arrays]
    header = json.dumps(facts | {"shape": arrays[0].shape, "types": types}).encode()
    header += b" " * (-len(header) % 4)
    parts: list[bytes | memoryview] = [struct.pack("<I", len(header)) + header]
    for array, name in zip(arrays, types, strict=True):
        data = np.ascontiguousarray(array, np.dtype(name).newbyteorder("<")).data.cast("B")
        parts += [data, bytes(-len(data) % 4)]
    return parts
