"""Turn the images of a microscope file (CZI, LIF or ND2) into the series of an OME-TIFF."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...messages.errors import decoding
from ..picture import Frame, Input, Picture, Series
from ..tiff import ome_fields
from .acquisition import STEP_TOLERANCE, Acquisition, Indices, Plane, even_step, positive

OME_AXES = "T", "Z", "C"


class MicroscopeImage(NamedTuple):
    """Describes one multidimensional image, independently of its vendor.

    `shape` is a plane's (height, width, samples), with 1 or 3 samples, and `sizes` gives the length
    of every other axis. `read` decodes the plane at the given index along each of those, and
    `locate` says when and where it was taken. `micrometres` is the voxel size along X, Y and Z.
    `position_names` has the user's names for the stage positions along the axis P.
    """

    name: str
    sizes: Mapping[str, int]
    shape: tuple[int, int, int]
    dtype: Any
    read: Callable[[Indices], np.ndarray]
    locate: Callable[[Indices], Plane]
    micrometres: Mapping[str, float | None]
    acquisition: Acquisition
    position_names: Sequence[str] = ()


def build_picture(
    source: Input, format_name: str, images: Sequence[MicroscopeImage], warnings: Sequence[str]
) -> Picture:
    """Return a picture with one frame for each plane of the images.

    Each index along an axis that OME lacks, such as the stage position, gets its own series.
    """
    picture = Picture(source.name, format_name, [], losses=["the vendor's own metadata"])
    picture.metadata.others = ["axes, calibration, times, stage positions and channel settings"]
    picture.warnings = list(dict.fromkeys(warnings))
    for image in images:
        source.admit(*image.shape)
    source.admit_planes(sum(math.prod(image.sizes.values()) for image in images))

    def read_plane(image: MicroscopeImage, indices: Indices) -> np.ndarray:
        with decoding(source.name, format_name):
            return np.array(image.read(indices), image.dtype).reshape(image.shape)

    for image in images:
        axes = [axis for axis in OME_AXES if image.sizes.get(axis, 1) > 1]
        other_axes = [
            axis for axis, size in image.sizes.items() if axis not in OME_AXES and size > 1
        ]
        colour = "rgb" if image.shape[2] == 3 else "grey"
        positions = list(np.ndindex(*(image.sizes[axis] for axis in axes)))
        for other_position in np.ndindex(*(image.sizes[axis] for axis in other_axes)):
            outer, number = dict(zip(other_axes, other_position, strict=True)), len(picture.series)
            origin = dict.fromkeys(image.sizes, 0) | outer
            planes = [origin | dict(zip(axes, position, strict=True)) for position in positions]
            picture.series[number] = _describe_series(image, "".join(axes), outer, planes)
            picture.frames += [
                Frame(
                    image.shape,
                    np.dtype(image.dtype),
                    partial(read_plane, image, indices),
                    colour,
                    series=number,
                    position=position,
                )
                for position, indices in zip(positions, planes, strict=True)
            ]
    if not picture.frames:
        raise ValueError("it holds no image")
    picture.frames[-1].read()  # A truncated file then fails now, and not after a long run.
    return picture


def _describe_series(
    image: MicroscopeImage, axes: str, outer: Indices, planes: Sequence[Indices]
) -> Series:
    """Return the description of the `planes` at the indices `outer` along the non-OME axes."""
    sizes = {
        axis: size for axis, step in image.micrometres.items() if (size := positive(abs(step or 0)))
    }
    words = [image.name, *(f"{axis}{index}" for axis, index in outer.items())]
    words += image.position_names[outer.get("P", 0) :][:1]
    acquisition = image.acquisition
    if len(acquisition.channels) != image.sizes.get("C", 1):
        acquisition = acquisition._replace(channels=())
    located = [image.locate(indices) for indices in planes]
    first_at_each_time = located[:: len(planes) // image.sizes.get("T", 1)]
    time_step = _choose_time_step(acquisition.time_step, [each.time for each in first_at_each_time])
    ome = ome_fields.describe_image(
        " ".join(filter(None, words)),
        sizes,
        acquisition._replace(time_step=time_step),
        located,
        is_rgb=image.shape[2] == 3,
    )
    spacing = (sizes["Z"], sizes["Y"], sizes["X"]) if len(sizes) == 3 else None
    return Series(axes, spacing, ome, [each.name for each in acquisition.channels], "µm")


def _choose_time_step(stated: float | None, times: Sequence[float | None]) -> float | None:
    """Return the stated step, or the measured one if the microscope ran at another steady rate."""
    stated, measured = positive(stated), even_step(times)
    if stated and measured and math.isclose(stated, measured, rel_tol=STEP_TOLERANCE):
        return stated
    return measured or stated
