"""Leica's LIF, through liffile."""

from typing import Any

import liffile
import numpy as np

from ..picture import Input, Picture
from .microscopes import Image, Indices, picture_of


def read(source: Input) -> Picture:
    file = source.resources.enter_context(liffile.LifFile(source.path))
    pictures = [
        each for each in file.images if not each.is_flim and len(set(each.dims) - {"S", "C"}) >= 2
    ]
    picture = picture_of(source, "LIF", [_image(each) for each in pictures])
    if skipped := len(file.images) - len(pictures):
        picture.losses.append(f"{skipped} series of photon times or of single lines")
    if any(each.frames.frame_dims[:2] != ("Y", "X") for each in pictures):
        picture.warnings.append(
            "holds scans that are not along x and y; each scan's rows are written as y"
        )
    return picture


def _image(series: Any) -> Image:
    within = series.frames.frame_sizes
    down, across = list(within)[:2]
    # An x-z scan that steps along y is a stack too.
    names = {axis: "Z" if axis == "Y" else axis for axis in series.sizes if axis not in within}

    def step(axis: str, unit: float = 1) -> float | None:
        places = series.coords.get(axis, ())
        return float(places[1] - places[0]) * unit if len(places) > 1 else None

    def plane(indices: Indices) -> np.ndarray:
        return series.frame(**{axis: indices[name] for axis, name in names.items()})

    along = next((axis for axis, name in names.items() if name == "Z"), "")
    channels = series.xml_element.findall(
        "./Data/Image/ImageDescription/Channels/ChannelDescription"
    )
    return Image(
        name=series.name,
        sizes={name: series.sizes[axis] for axis, name in names.items()},
        shape=(within[down], within[across], within.get("S", 1)),
        dtype=series.dtype,
        read=plane,
        micrometres={
            "X": step(across, 1e6),
            "Y": None if down == "T" else step(down, 1e6),
            "Z": step(along, 1e6),
        },
        channel_names=[
            each.get("NameOfMeasuredQuantity") or each.get("LUTName", "") for each in channels
        ],
        seconds=step("T") if "T" in names else None,
    )
