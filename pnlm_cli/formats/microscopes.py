"""What the microscopes' formats share: each becomes the series of an OME-TIFF."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..messages.errors import decoding
from ..picture import Frame, Input, Picture, Series

Indices = dict[str, int]
OME_AXES = "TZC"


class Image(NamedTuple):
    name: str
    sizes: Mapping[str, int]  # of the axes besides the plane's own
    shape: tuple[int, int, int]  # of a plane, with 1 or 3 samples
    dtype: Any
    read: Callable[[Indices], np.ndarray]
    micrometres: Mapping[str, float | None]  # a voxel's size along X, Y and Z
    channel_names: Sequence[str]
    seconds: float | None = None  # between time points


def picture_of(source: Input, format_name: str, images: Sequence[Image]) -> Picture:
    """Axes that OME lacks, such as the stage's position, make series of their own."""
    picture = Picture(source.name, format_name, [], losses=["the vendor's own metadata"])
    picture.metadata.others = ["axes, calibration and channel names"]
    source.admit_planes(sum(math.prod(image.sizes.values()) for image in images))

    def plane(image: Image, indices: Indices) -> np.ndarray:
        with decoding(source.name, format_name):
            return np.array(image.read(indices), image.dtype).reshape(image.shape)

    for image in images:
        source.admit(*image.shape)
        axes = [axis for axis in OME_AXES if image.sizes.get(axis, 1) > 1]
        further = [axis for axis, size in image.sizes.items() if axis not in OME_AXES and size > 1]
        for place in np.ndindex(*(image.sizes[axis] for axis in further)):
            outer, number = dict(zip(further, place, strict=True)), len(picture.series)
            picture.series[number] = _series(image, "".join(axes), outer)
            for position in np.ndindex(*(image.sizes[axis] for axis in axes)):
                indices = (
                    dict.fromkeys(image.sizes, 0) | outer | dict(zip(axes, position, strict=True))
                )
                colour = "rgb" if image.shape[2] == 3 else "grey"
                read = partial(plane, image, indices)
                picture.frames.append(
                    Frame(
                        image.shape,
                        np.dtype(image.dtype),
                        read,
                        colour,
                        series=number,
                        position=position,
                    )
                )
    if not picture.frames:
        raise ValueError("it holds no image")
    picture.frames[-1].read()  # a file that is cut short fails now, and not after long work
    return picture


def _series(image: Image, axes: str, outer: Indices) -> Series:
    sizes = {axis: abs(float(size)) for axis, size in image.micrometres.items() if size}
    ome: dict[str, Any] = {f"PhysicalSize{axis}": size for axis, size in sizes.items()}
    ome["Name"] = " ".join([image.name, *(f"{axis}{index}" for axis, index in outer.items())])
    if image.seconds:
        ome["TimeIncrement"] = float(image.seconds)
    if len(image.channel_names) == image.sizes.get("C", 1):
        ome["Channel"] = {"Name": list(image.channel_names)}
    spacing = (sizes["Z"], sizes["Y"], sizes["X"]) if len(sizes) == 3 else None
    return Series(axes, spacing, ome)
