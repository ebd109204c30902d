"""Read Leica LIF files.

liffile decodes the pixels, and `lif_settings` interprets the hardware settings for an OME-TIFF.
Each step of a wavelength sweep becomes a channel.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import liffile
import numpy as np

from ..interface import Codec
from ..picture import Input, Picture
from . import lif_settings
from .acquisition import Acquisition, Channel, Indices, Plane, number, positive, tolerating_damage
from .microscopes import MicroscopeImage, build_picture

EXCITATION, EMISSION = "Λ", "λ"  # These are liffile's names for the axes of a sweep.
CHANNEL_AXES = "C", EXCITATION, EMISSION


def read(source: Input) -> Picture:
    """Describe every series of the file, except for lifetime (FLIM) data and line scans."""
    file = source.resources.enter_context(liffile.LifFile(source.path))
    images = [each for each in file.images if not each.is_flim]
    _admit(source, images)
    usable = [each for each in images if len(set(each.dims) - {"S", "C"}) >= 2]
    source.admit_planes(sum(len(each.frames) for each in usable))
    warnings: list[str] = []
    if any(each.frames.frame_dims[:2] != ("Y", "X") for each in usable):
        warnings.append("holds scans that are not along x and y; each scan's rows are written as y")
    described = [_describe_series(each, warnings) for each in usable]
    picture = build_picture(source, "LIF", described, warnings)
    if skipped := len(file.images) - len(usable):
        picture.losses.append(f"{skipped} series of photon times or of single lines")
    return picture


def _admit(source: Input, images: Sequence[Any]) -> None:
    """Check the sizes in the XML, before liffile makes an array of coordinates for each axis."""
    planes = 0
    for image in images:
        axes = image.xml_element.findall("Data/Image/ImageDescription/Dimensions/*")
        axes.sort(key=lambda axis: int(axis.get("BytesInc", 0)))
        sizes = [size for axis in axes if (size := int(axis.get("NumberOfElements", 1))) > 1]
        width, height, *others = [*sizes, 1, 1]
        source.admit(height, width)
        planes += math.prod(others)
        source.admit_planes(planes)


def _describe_series(series: Any, warnings: list[str]) -> MicroscopeImage:
    """Describe one liffile series, whose planes are decoded on demand."""
    plane_sizes = series.frames.frame_sizes
    row_axis, column_axis = list(plane_sizes)[:2]
    samples = plane_sizes.get("S", 1)
    stored = {axis: size for axis, size in series.sizes.items() if axis not in plane_sizes}
    merged = {axis: stored[axis] for axis in CHANNEL_AXES if axis in stored}
    # An x-z scan that steps along y is a stack too.
    names = {axis: "Z" if axis == "Y" else axis for axis in stored if axis not in merged}
    z_axis = next((axis for axis, name in names.items() if name == "Z"), "")

    def step(axis: str, unit: float = 1) -> float | None:
        """Return the spacing along an axis times `unit`, or None if it has under two positions."""
        coordinates = series.coords.get(axis, ())
        return number(coordinates[1] - coordinates[0], unit) if len(coordinates) > 1 else None

    def in_file(indices: Indices) -> Indices:
        within_channel = np.unravel_index(indices["C"], list(merged.values())) if merged else ()
        return {axis: indices[name] for axis, name in names.items()} | {
            axis: int(index) for axis, index in zip(merged, within_channel, strict=True)
        }

    channels = lif_settings.read_channels(series.xml_element, samples, warnings)
    date, time_of = _read_times(series, stored, warnings)
    positions = lif_settings.read_positions(series.xml_element)

    def locate(indices: Indices) -> Plane:
        plane = in_file(indices)
        is_known = len(positions) >= stored.get("M", 1)
        position = positions[plane.get("M", 0)] if is_known else Plane()
        if "Z" in series.coords:  # An x-z scan is not at any one height.
            z = number(series.coords["Z"][plane["Z"]], 1e6) if "Z" in plane else None
            position = position._replace(z=z)
        return position._replace(time=time_of(plane))

    return MicroscopeImage(
        name=series.name,
        sizes={name: stored[axis] for axis, name in names.items()}
        | {"C": math.prod(merged.values())},
        shape=(plane_sizes[row_axis], plane_sizes[column_axis], samples),
        dtype=series.dtype,
        read=lambda indices: series.frame(**in_file(indices)),
        locate=locate,
        micrometres={
            name: step(axis, 1e6) if axis in ("X", "Y", "Z") else None
            for name, axis in zip("XYZ", (column_axis, row_axis, z_axis), strict=True)
        },
        acquisition=Acquisition(
            date=date,
            time_step=step("T") if "T" in names else None,
            channels=_expand_sweeps(channels, merged, series.coords),
            objective=lif_settings.read_objective(series.xml_element),
        ),
    )


def _expand_sweeps(
    channels: Sequence[Channel], sizes: Mapping[str, int], coordinates: Mapping[str, np.ndarray]
) -> Sequence[Channel]:
    """Return a channel for each step of the sweeps, with its wavelength also in its name."""

    def at_step(channel: Channel, axis: str, index: int) -> Channel:
        wavelength = positive(coordinates[axis][index], 1e9) if axis in coordinates else None
        label = f"{wavelength:.5g} nm" if wavelength else f"step {index + 1}"
        if axis == EXCITATION:
            return channel._replace(name=f"{channel.name} ex {label}", excitation=wavelength)
        return channel._replace(name=f"{channel.name} em {label}", emission=wavelength)

    for axis in sizes:
        if axis != "C":
            channels = [at_step(each, axis, i) for each in channels for i in range(sizes[axis])]
    return channels


def _read_times(
    series: Any, sizes: Mapping[str, int], warnings: list[str]
) -> tuple[datetime | None, Callable[[Indices], float | None]]:
    """Return the date of the first plane, and a function that gives a plane's seconds since then.

    The time stamps are in the order of the pixels. There is one for each plane, for each set of
    channels, or for each time point. Failing that, the coordinates along T serve.
    """
    date, seconds = None, np.empty(0)
    with tolerating_damage(warnings, "time stamps"):
        if (stamps := series.timestamps) is not None and len(stamps):
            date = stamps.min().item().replace(tzinfo=UTC)
            seconds = (stamps - stamps.min()) / np.timedelta64(1, "s")
    choices = list(sizes), [a for a in sizes if a != "C"], [a for a in sizes if a == "T"]
    for axes in choices:
        shape = [sizes[axis] for axis in axes]
        if math.prod(shape) == len(seconds) and (axes or set(sizes) <= {"C"}):
            times = seconds.reshape(shape)
            break
    else:
        if "T" not in sizes or "T" not in series.coords:
            return date, lambda plane: None
        axes, times = ["T"], series.coords["T"]
    return date, lambda plane: number(times[tuple(plane[axis] for axis in axes)])


CODEC = Codec(read)
