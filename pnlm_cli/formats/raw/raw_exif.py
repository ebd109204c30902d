"""Assemble a raw file's EXIF from its container, its preview and what LibRaw reports."""

import contextlib
from typing import Any

import rawpy

from ..metadata import ifd, tags
from ..metadata.ifd import Directory, Tag
from . import dng
from .raw_containers import DATE_TIME_ORIGINAL, EXIF_DATE_FORMAT, Container, text_tag

EXPOSURE_TIME, F_NUMBER, ISO, FOCAL_LENGTH = 33434, 33437, 34855, 37386
COLOUR_SPACE, PIXEL_WIDTH, PIXEL_HEIGHT, LENS_MODEL = 40961, 40962, 40963, 42036
SRGB = 1  # This is a value of the ColorSpace tag.
# TIFF/EP has the capture settings in the first IFD, under the codes that EXIF gives them.
_SETTINGS = (EXPOSURE_TIME, F_NUMBER, 34850, 34852, ISO, DATE_TIME_ORIGINAL, *range(37377, 37387))
# This maps tags of the first IFD to those of EXIF. DNG adds the serial number and the lens's range.
MOVED_TAGS = {code: code for code in _SETTINGS} | {50735: 42033, 50736: 42034}
# This maps LibRaw's flip codes to EXIF orientations.
ORIENTATIONS = {0: 1, 1: 2, 2: 4, 3: 3, 4: 5, 5: 8, 6: 6, 7: 7}
EARLIEST_YEAR = 1971  # LibRaw reports a missing date as the start of 1970.


def collect(raw: Any, container: Container, is_dng: bool) -> Directory:
    """Return the tags that describe the capture. Losses are added to the container's issues."""
    with contextlib.suppress(rawpy.LibRawError, OSError):
        preview = raw.extract_thumb()
        if preview.format == rawpy.ThumbFormat.JPEG:
            container.add_preview(bytes(preview.data))
    found = container.directory
    if not is_dng and not found.keys() & {tags.EXIF, *MOVED_TAGS}:
        loss = "any capture data that LibRaw does not report, as the file has no readable EXIF"
        container.issues.dropped[loss] = None

    kept = {*tags.EXIF_TAGS, tags.IMAGE_DESCRIPTION}
    exif = {code: value for code, value in found.items() if code in kept}
    moved = {new: found[old] for old, new in MOVED_TAGS.items() if old in found}
    if settings := _reported_settings(raw) | moved | _nested(found):
        exif[tags.EXIF] = settings
    exif[tags.ORIENTATION] = ifd.tag(ifd.SHORT, ORIENTATIONS.get(raw.sizes.flip, 1))
    return exif


def _nested(directory: Directory) -> Directory:
    """Return the EXIF directory within a first IFD, or an empty one."""
    return nested if isinstance(nested := directory.get(tags.EXIF), dict) else {}


def _reported_settings(raw: Any) -> Directory:
    """Return EXIF tags for the exposure, the date and the lens that LibRaw found."""
    directory: Directory = {}
    if (lens := getattr(raw, "lens", None)) and lens.model:
        directory[LENS_MODEL] = text_tag(lens.model.encode())
    with contextlib.suppress(AttributeError, ValueError, OverflowError, OSError):
        capture = raw.other  # Older versions of rawpy lack it, and an absurd date makes it fail.
        for code, value in (
            (EXPOSURE_TIME, capture.shutter_speed),
            (F_NUMBER, capture.aperture),
            (FOCAL_LENGTH, capture.focal_length),
        ):
            if 0 < value < 1e4:
                directory[code] = dng.rational_tag(ifd.RATIONAL, value)
        if capture.iso_speed > 0:
            directory[ISO] = ifd.tag(ifd.SHORT, min(round(capture.iso_speed), 65535))
        if capture.timestamp.year >= EARLIEST_YEAR:
            date = capture.timestamp.strftime(EXIF_DATE_FORMAT)
            directory[DATE_TIME_ORIGINAL] = text_tag(date.encode())
    return directory


def byte_order(exif: Directory, default: ifd.ByteOrder) -> ifd.ByteOrder:
    """Return the byte order for these tags. A maker's note is readable only in its own."""
    note = _nested(exif).get(tags.MAKER_NOTE)
    return note.origin[0] if isinstance(note, Tag) and note.origin else default


def describe_picture(exif: Directory, height: int, width: int) -> Directory:
    """Return the tags for a developed sRGB picture, in place of those for the camera's preview."""
    settings = {k: v for k, v in _nested(exif).items() if k != tags.INTEROPERABILITY}
    for code, value in (PIXEL_HEIGHT, height), (PIXEL_WIDTH, width):
        if code in settings:
            settings[code] = ifd.tag(ifd.LONG, value)
    return exif | {tags.EXIF: settings | {COLOUR_SPACE: ifd.tag(ifd.SHORT, SRGB)}}
