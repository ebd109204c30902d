"""What a TIFF that is being written takes over from its source, or is given anew."""

import contextlib
import json
import math
import os
import struct
import uuid
from dataclasses import replace
from fractions import Fraction
from itertools import groupby
from typing import IO, Any, NamedTuple

import numpy as np

from ..messages.errors import UserError
from ..picture import Frame, Picture
from . import ifd, ome, tags
from .ifd import Directory, Flavour, blob, tag
from .npy import array_shape

IMAGEJ_TYPES = "uint8", "uint16", "int16", "float32"
LARGEST_DPI = 4e6  # as a fraction, it must fit 32 bits


class Original(NamedTuple):
    file: IO[bytes]
    flavour: Flavour
    description: str  # of the first page, as it is to be written
    preamble: bytes  # what lies between the header and the pixels
    dtype: np.dtype

    @property
    def is_imagej(self) -> bool:
        return self.description.startswith("ImageJ=")

    @property
    def is_ome(self) -> bool:
        return self.description.rstrip().endswith("OME>")


class Page(NamedTuple):
    """Where a frame's directory is in the original (0 if it has none), and its parent's."""

    offset: int
    parent: int | None


def takes(field: str, value: Any, frame: Frame) -> bool:
    try:
        return field != "exif" or bool(ifd.parse_exif(value))
    except (ValueError, struct.error):
        return False


def adapt(picture: Picture, name: str) -> Picture:
    original, first = picture.native, picture.frames[0]
    if original is None:
        findings = ifd.Findings()
        if picture.metadata.exif:
            ifd.parse_exif(picture.metadata.exif, findings)
        return replace(picture, losses=[*picture.losses, *findings.left_behind])
    if first.dtype != original.dtype:
        types = (*ome.TYPES,) if original.is_ome else IMAGEJ_TYPES if original.is_imagej else ()
        if original.is_imagej and first.colour == "rgb":
            types = ("uint8",)
        if types and first.dtype.name not in types:
            cause = f"{'OME' if original.is_ome else 'ImageJ'} cannot hold {first.dtype} here"
            raise UserError(name, cause, f"write a .npy, or give --dtype {', '.join(types)}")
        if "the lookup table" in picture.metadata.others:
            picture = replace(picture, losses=[*picture.losses, "the lookup table"])
    if not original.is_ome:
        return picture
    xml, warning = ome.for_output(
        original.description, os.path.basename(picture.name), os.path.basename(name)
    )
    if first.dtype != original.dtype:
        xml = ome.with_type(xml, first.dtype)
    warnings = [*picture.warnings, *filter(None, [warning])]
    return replace(picture, native=original._replace(description=xml), warnings=warnings)


def carried(original: Original, page: Page, is_first: bool) -> Directory:
    directory = original.flavour.read(original.file, page.offset)[0]
    if ifd.text(directory, tags.DESCRIPTION).rstrip().endswith("OME>"):
        del directory[tags.DESCRIPTION]
        if is_first and original.description:
            directory[tags.DESCRIPTION] = _text(original.description)
    return directory


def new_directory(picture: Picture) -> Directory:
    """For the first page of a picture from another format."""
    metadata = picture.metadata
    directory: Directory = {}
    if metadata.exif:
        with contextlib.suppress(ValueError, struct.error):
            exif = ifd.parse_exif(metadata.exif)
            directory = {code: value for code, value in exif.items() if code not in tags.STORAGE}
    if metadata.icc:
        directory[tags.ICC] = blob(ifd.UNDEFINED, metadata.icc)
    if metadata.xmp:
        directory[tags.XMP] = blob(ifd.BYTE, metadata.xmp)
    if metadata.dpi:
        for code, value in zip((tags.X_RESOLUTION, tags.Y_RESOLUTION), metadata.dpi, strict=True):
            ratio = Fraction(min(value, LARGEST_DPI)).limit_denominator(1000)
            directory[code] = tag(ifd.RATIONAL, ratio.numerator, ratio.denominator)
        directory[tags.RESOLUTION_UNIT] = tag(ifd.SHORT, tags.INCH)
    if description := _description(picture):
        directory[tags.DESCRIPTION] = _text(description)
    return directory


def _text(text: str) -> ifd.Tag:
    return blob(ifd.ASCII, text.encode() + b"\0")


def _description(picture: Picture) -> str:
    if picture.series_of(picture.frames[0]).ome:
        return _ome_xml(picture)
    if len(picture.frames) > 1:  # so that tifffile gives back the array's shape
        return json.dumps({"shape": array_shape(picture), **picture.metadata.text})
    entries = picture.metadata.text.items()
    return "\n".join(
        text if key in ("Comment", "Description") else f"{key}: {text}" for key, text in entries
    )


def _ome_xml(picture: Picture) -> str:
    import tifffile

    xml = tifffile.OmeXml(Creator="pnlm", UUID=str(uuid.uuid4()))
    for number, members in groupby(picture.frames, lambda frame: frame.series):
        *_, last = members
        series, (height, width, samples) = picture.series[number], last.shape
        leading = tuple(index + 1 for index in last.position)
        within = "YXS" if samples > 1 else "YX"
        xml.addimage(
            last.dtype,
            leading + last.shape[: len(within)],
            (math.prod(leading), 1, 1, height, width, samples),
            axes=series.axes + within,
            **(series.ome or {}),
        )
    return xml.tostring(declaration=True)
