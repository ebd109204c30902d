"""Choose the tags of a TIFF output: those copied from a TIFF input, or those built anew."""

import contextlib
import json
import math
import os
import re
import struct
from dataclasses import replace
from fractions import Fraction
from itertools import groupby
from pathlib import PurePath
from typing import IO, Any, NamedTuple

import numpy as np

from ...messages.errors import UserError
from ..metadata import ifd, tags
from ..metadata.ifd import Directory, Variant, bytes_tag, tag
from ..picture import Frame, Picture
from ..science.npy import array_shape
from . import ome

IMAGEJ_TYPES = "uint8", "uint16", "int16", "float32"
MAX_DPI = 4e6  # The numerator of its rational must fit in 32 bits.


class Original(NamedTuple):
    """Holds what the writer needs from a TIFF input.

    `description` is the first page's ImageDescription as it is to be written. `preamble` is what
    lies between the header and the pixels, and `dtype` is that of the first frame.
    """

    file: IO[bytes]
    variant: Variant
    description: str
    preamble: bytes
    dtype: np.dtype

    @property
    def is_imagej(self) -> bool:
        return self.description.startswith("ImageJ=")

    @property
    def is_ome(self) -> bool:
        return self.description.rstrip().endswith("OME>")


class Page(NamedTuple):
    """Holds the offset of a frame's IFD in the input (0 if it has none), and that of its parent."""

    offset: int
    parent: int | None


def accepts_metadata(field: str, value: Any, frame: Frame) -> bool:
    """Return whether a metadata field can be written. EXIF must parse, as it becomes tags."""
    try:
        return field != "exif" or bool(ifd.parse_exif(value))
    except (ValueError, struct.error):
        return False


def adapt(picture: Picture, name: str) -> Picture:
    """Prepare the picture for a TIFF called `name`, and add to its losses and warnings.

    This refuses a dtype that ImageJ or OME cannot hold, and rewrites OME-XML for the new file.
    """
    if (
        _is_named_ome(name)
        and not _is_named_ome(picture.name)
        and not (picture.native and picture.native.is_ome)
    ):
        picture = _as_ome(picture)
    original, first = picture.native, picture.frames[0]
    if original is None:
        issues = ifd.ReadIssues()
        if picture.metadata.exif:
            ifd.parse_exif(picture.metadata.exif, issues)
        return replace(picture, losses=[*picture.losses, *issues.dropped])
    if first.dtype != original.dtype:
        types = (
            (*ome.PIXEL_TYPES,) if original.is_ome else IMAGEJ_TYPES if original.is_imagej else ()
        )
        if original.is_imagej and first.colour == "rgb":
            types = ("uint8",)
        if types and first.dtype.name not in types:
            cause = f"{'OME' if original.is_ome else 'ImageJ'} cannot hold {first.dtype} here"
            raise UserError(name, cause, f"write a .npy, or give --dtype {', '.join(types)}")
        if "the lookup table" in picture.metadata.others:
            picture = replace(picture, losses=[*picture.losses, "the lookup table"])
    if not original.is_ome:
        return picture
    xml, warning = ome.rewrite_references(
        original.description, os.path.basename(picture.name), os.path.basename(name)
    )
    if first.dtype != original.dtype:
        xml = ome.set_pixel_type(xml, first.dtype)
    warnings = [*picture.warnings, *filter(None, [warning])]
    return replace(picture, native=original._replace(description=xml), warnings=warnings)


def _is_named_ome(name: str) -> bool:
    return ".ome" in PurePath(name.lower()).suffixes[-2:-1]


def _as_ome(picture: Picture) -> Picture:
    """Describe a picture in OME's terms, or else warn that the output is plain TIFF."""
    frames, series = picture.frames, picture.series_of(picture.frames[0])
    if series.ome:
        return picture
    # A stack whose axes are not named runs along z, and then along time.
    unused = (letter for letter in "ZTC" if letter not in series.axes)
    axes = "".join(each if each in "TZC" else next(unused, "?") for each in series.axes[::-1])[::-1]
    lengths = [index + 1 for index in frames[-1].position]
    is_one_array = len({(each.shape, each.dtype) for each in frames}) == 1 and [
        each.position for each in frames
    ] == list(np.ndindex(*lengths))
    if "?" in axes or not is_one_array or frames[0].dtype.name not in ome.PIXEL_TYPES:
        warning = "OME cannot describe these pages, so the output is a plain TIFF despite its name"
        return replace(picture, warnings=[*picture.warnings, warning])
    fields: dict[str, Any] = {"Name": "Image"}
    if text := "\n".join(picture.metadata.text.values()):
        fields["Description"] = "".join(c for c in text if c.isprintable() or c == "\n")
    for axis, size in zip("ZYX", (series.unit and series.spacing) or (), strict=False):
        fields |= {f"PhysicalSize{axis}": size, f"PhysicalSize{axis}Unit": series.unit}
    frames = [replace(each, series=0) for each in frames]
    picture = replace(picture, frames=frames, series={0: replace(series, axes=axes, ome=fields)})
    if (original := picture.native) is None:
        return picture
    losses = [*picture.losses, *["ImageJ's display settings and time step"] * original.is_imagej]
    return replace(
        picture, native=original._replace(description=_build_ome_xml(picture)), losses=losses
    )


def copy_directory(original: Original, page: Page, is_first: bool) -> Directory:
    """Return a page's tags from the input. Only the first page keeps OME-XML, as rewritten."""
    directory = original.variant.read(original.file, page.offset)[0]
    if original.is_ome or ifd.get_text(directory, tags.IMAGE_DESCRIPTION).rstrip().endswith("OME>"):
        own = ifd.get_text(directory, tags.IMAGE_DESCRIPTION)
        if is_first or own.rstrip().endswith("OME>"):
            directory.pop(tags.IMAGE_DESCRIPTION, None)
        if is_first and original.description:
            directory[tags.IMAGE_DESCRIPTION] = _ascii_tag(original.description)
    return directory


def new_directory(picture: Picture) -> Directory:
    """Return the tags for the first page of a picture from another format."""
    metadata = picture.metadata
    directory: Directory = {}
    if metadata.exif:
        with contextlib.suppress(ValueError, struct.error):
            exif = ifd.parse_exif(metadata.exif)
            directory = {
                code: value for code, value in exif.items() if code not in tags.STORAGE_TAGS
            }
    if metadata.icc:
        directory[tags.ICC] = bytes_tag(ifd.UNDEFINED, metadata.icc)
    if metadata.xmp:
        directory[tags.XMP] = bytes_tag(ifd.BYTE, metadata.xmp)
    if metadata.dpi:
        for code, value in zip((tags.X_RESOLUTION, tags.Y_RESOLUTION), metadata.dpi, strict=True):
            ratio = Fraction(min(value, MAX_DPI)).limit_denominator(1000)
            directory[code] = tag(ifd.RATIONAL, ratio.numerator, ratio.denominator)
        directory[tags.RESOLUTION_UNIT] = tag(ifd.SHORT, tags.INCH)
    if description := _build_description(picture):
        directory[tags.IMAGE_DESCRIPTION] = _ascii_tag(description)
    return directory


def _ascii_tag(text: str) -> ifd.Tag:
    return bytes_tag(ifd.ASCII, text.encode() + b"\0")


def _build_description(picture: Picture) -> str:
    """Return a new ImageDescription: OME-XML, a stack's shape as JSON, or the picture's text."""
    if picture.series_of(picture.frames[0]).ome:
        return _build_ome_xml(picture)
    if len(picture.frames) > 1:  # tifffile restores the array's shape from this.
        shape, first = array_shape(picture), picture.frames[0]
        axes = picture.series_of(first).axes + ("YXS" if first.shape[2] > 1 else "YX")
        named = {"axes": axes} if "Z" in axes and len(axes) == len(shape) else {}
        return json.dumps({"shape": shape, **named, **picture.metadata.text})
    entries = picture.metadata.text.items()
    return "\n".join(
        text if key in ("Comment", "Description") else f"{key}: {text}" for key, text in entries
    )


def _build_ome_xml(picture: Picture) -> str:
    """Return OME-XML with one image for each series of a microscope file."""
    import tifffile

    from .ome_fields import add_objectives

    xml = tifffile.OmeXml(Creator="pnlm", UUID="none")
    for number, members in groupby(picture.frames, lambda frame: frame.series):
        *_, last = members
        series, (height, width, samples) = picture.series[number], last.shape
        leading = tuple(index + 1 for index in last.position)
        leading_axes = "YXS" if samples > 1 else "YX"
        xml.addimage(
            last.dtype,
            leading + last.shape[: len(leading_axes)],
            (math.prod(leading), 1, 1, height, width, samples),
            axes=series.axes + leading_axes,
            **(series.ome or {}),
        )
    images = [series.ome or {} for series in picture.series.values()]
    # One file needs no UUID, and a random one would make each run's bytes differ.
    text = re.sub(r' UUID="[^"]*"', "", xml.tostring(declaration=True), count=1)
    return add_objectives(text, images)
