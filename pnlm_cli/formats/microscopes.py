"""Turn the images of a microscope file (CZI, LIF or ND2) into the series of an OME-TIFF."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..messages.errors import decoding
from ..picture import Frame, Input, Picture, Series

Indices = dict[str, int]
OME_AXES = "TZC"


class MicroscopeImage(NamedTuple):
    """Describes one multidimensional image, independently of its vendor.

    `shape` is a plane's (height, width, samples), with 1 or 3 samples, and `sizes` gives the length
    of every other axis. `read` decodes the plane at the given index along each of those.
    `micrometres` is the voxel size along X, Y and Z, and `seconds` is the time step.
    """

    name: str
    sizes: Mapping[str, int]
    shape: tuple[int, int, int]
    dtype: Any
    read: Callable[[Indices], np.ndarray]
    micrometres: Mapping[str, float | None]
    channel_names: Sequence[str]
    seconds: float | None = None


def build_picture(source: Input, format_name: str, images: Sequence[MicroscopeImage]) -> Picture:
    """Return a picture with one frame for each plane of the images.

    Each index along an axis that OME lacks, such as the stage position, gets its own series.
    """
    picture = Picture(source.name, format_name, [], losses=["the vendor's own metadata"])
    picture.metadata.others = ["axes, calibration and channel names"]
    source.admit_planes(sum(math.prod(image.sizes.values()) for image in images))

    def read_plane(image: MicroscopeImage, indices: Indices) -> np.ndarray:
        with decoding(source.name, format_name):
            return np.array(image.read(indices), image.dtype).reshape(image.shape)

    for image in images:
        source.admit(*image.shape)
        axes = [axis for axis in OME_AXES if image.sizes.get(axis, 1) > 1]
        other_axes = [
            axis for axis, size in image.sizes.items() if axis not in OME_AXES and size > 1
        ]
        for other_position in np.ndindex(*(image.sizes[axis] for axis in other_axes)):
            outer, number = dict(zip(other_axes, other_position, strict=True)), len(picture.series)
            picture.series[number] = _describe_series(image, "".join(axes), outer)
            for position in np.ndindex(*(image.sizes[axis] for axis in axes)):
                indices = (
                    dict.fromkeys(image.sizes, 0) | outer | dict(zip(axes, position, strict=True))
                )
                colour = "rgb" if image.shape[2] == 3 else "grey"
                read = partial(read_plane, image, indices)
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
    picture.frames[-1].read()  # A truncated file then fails now, and not after a long run.
    return picture


def _describe_series(image: MicroscopeImage, axes: str, outer: Indices) -> Series:
    """Return the OME description of an image at the indices `outer` along its non-OME axes."""
    sizes = {axis: abs(float(size)) for axis, size in image.micrometres.items() if size}
    ome: dict[str, Any] = {f"PhysicalSize{axis}": size for axis, size in sizes.items()}
    ome["Name"] = " ".join([image.name, *(f"{axis}{index}" for axis, index in outer.items())])
    if image.seconds:
        ome["TimeIncrement"] = float(image.seconds)
    if len(image.channel_names) == image.sizes.get("C", 1):
        ome["Channel"] = {"Name": list(image.channel_names)}
    spacing = (sizes["Z"], sizes["Y"], sizes["X"]) if len(sizes) == 3 else None
    return Series(axes, spacing, ome)
