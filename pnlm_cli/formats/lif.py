"""Read Leica LIF files.

liffile decodes the pixels. The axes, voxel size, time step and channel names are carried over into
an OME-TIFF.
"""

from typing import Any

import liffile
import numpy as np

from ..picture import Input, Picture
from .microscopes import Indices, MicroscopeImage, build_picture


def read(source: Input) -> Picture:
    """Describe every series of the file, except for lifetime (FLIM) data and line scans."""
    file = source.resources.enter_context(liffile.LifFile(source.path))
    usable = [
        each for each in file.images if not each.is_flim and len(set(each.dims) - {"S", "C"}) >= 2
    ]
    picture = build_picture(source, "LIF", [_describe_series(each) for each in usable])
    if skipped := len(file.images) - len(usable):
        picture.losses.append(f"{skipped} series of photon times or of single lines")
    if any(each.frames.frame_dims[:2] != ("Y", "X") for each in usable):
        picture.warnings.append(
            "holds scans that are not along x and y; each scan's rows are written as y"
        )
    return picture


def _describe_series(series: Any) -> MicroscopeImage:
    """Describe one liffile series, whose planes are decoded on demand."""
    plane_sizes = series.frames.frame_sizes
    row_axis, column_axis = list(plane_sizes)[:2]
    # An x-z scan that steps along y is a stack too.
    names = {axis: "Z" if axis == "Y" else axis for axis in series.sizes if axis not in plane_sizes}

    def step(axis: str, unit: float = 1) -> float | None:
        """Return the spacing along an axis times `unit`, or None if it has under two positions."""
        coordinates = series.coords.get(axis, ())
        return float(coordinates[1] - coordinates[0]) * unit if len(coordinates) > 1 else None

    def read_plane(indices: Indices) -> np.ndarray:
        return series.frame(**{axis: indices[name] for axis, name in names.items()})

    z_axis = next((axis for axis, name in names.items() if name == "Z"), "")
    channels = series.xml_element.findall(
        "./Data/Image/ImageDescription/Channels/ChannelDescription"
    )
    return MicroscopeImage(
        name=series.name,
        sizes={name: series.sizes[axis] for axis, name in names.items()},
        shape=(plane_sizes[row_axis], plane_sizes[column_axis], plane_sizes.get("S", 1)),
        dtype=series.dtype,
        read=read_plane,
        micrometres={
            "X": step(column_axis, 1e6),
            "Y": None if row_axis == "T" else step(row_axis, 1e6),
            "Z": step(z_axis, 1e6),
        },
        channel_names=[
            each.get("NameOfMeasuredQuantity") or each.get("LUTName", "") for each in channels
        ],
        seconds=step("T") if "T" in names else None,
    )
