"""Writes a mosaic as a DNG, with all that a developer needs to treat it as the camera's own."""

import contextlib
import struct
from fractions import Fraction
from typing import IO, Any, NamedTuple

import numpy as np

from . import ifd, tags
from .ifd import ASCII, BYTE, LONG, SHORT, Directory, Flavour, Tag, blob, tag

PATTERN_SIZE, PATTERN = 33421, 33422
EXPOSURE_TIME, F_NUMBER, ISO, FOCAL_LENGTH = 33434, 33437, 34855, 37386
VERSION, BACKWARD_VERSION, CAMERA_NAME, LINEARISATION = 50706, 50707, 50708, 50712
BLACK_SIZE, BLACK, WHITE, CROP_ORIGIN, CROP_SIZE = 50713, 50714, 50717, 50719, 50720
COLOUR_MATRIX, NEUTRAL, ILLUMINANT = 50721, 50728, 50778
# LibRaw has applied the table. Digests, identity, noise profile and previews are of the noisy data.
STALE = {LINEARISATION, 50781, 50972, 51111, 51041, *range(50966, 50972), 50827, 50828, 50973}
D65 = 21
XYZ_TO_SRGB = np.array(
    [[3.2406, -1.5372, -0.4986], [-0.9689, 1.8758, 0.0415], [0.0557, -0.2040, 1.0570]]
)
SECOND_GREEN, GREEN = 3, 1


class Sensor(NamedTuple):
    raw: Any
    order: ifd.Order
    tags: Directory
    has_margins: bool  # whether the tags describe the whole sensor, and not just its visible part


def directory_of(file: IO[bytes]) -> tuple[Flavour, Directory]:
    """A raw file's first directory, if it is a TIFF inside. A DNG's is merged with its mosaic's."""
    file.seek(0)
    with contextlib.suppress(ValueError, struct.error):
        if file.read(2) in (b"II", b"MM"):
            flavour, offset = Flavour.of(file)
            first = flavour.read(file, offset)[0]
            children = first.get(tags.SUBPAGES)
            for child in (
                children.values.tolist() if isinstance(children, Tag) and VERSION in first else ()
            ):
                page = flavour.read(file, child)[0]
                if ifd.number(page, tags.PHOTOMETRIC) == tags.CFA and not ifd.number(
                    page, tags.NEW_SUBFILE_TYPE
                ):
                    first |= page
            return Flavour(flavour.order), first
    return Flavour(), {}


def _ratios(kind: int, values: Any) -> Tag:
    fractions = (Fraction(float(value)).limit_denominator(100_000) for value in np.ravel(values))
    return tag(kind, *(part for each in fractions for part in (each.numerator, each.denominator)))


def exposure(raw: Any) -> Directory:
    if not (shot := getattr(raw, "other", None)):
        return {}
    facts = {
        EXPOSURE_TIME: shot.shutter_speed,
        F_NUMBER: shot.aperture,
        FOCAL_LENGTH: shot.focal_length,
    }
    found: Directory = {
        code: _ratios(ifd.RATIONAL, value) for code, value in facts.items() if 0 < value < 1e4
    }
    return found | (
        {ISO: tag(SHORT, min(round(shot.iso_speed), 65535))} if shot.iso_speed > 0 else {}
    )


def _xyz_to_camera(raw: Any) -> np.ndarray:
    if raw.rgb_xyz_matrix[:3].any():
        return raw.rgb_xyz_matrix[:3]
    to_srgb = raw.color_matrix[:, :3] if raw.color_matrix.any() else np.eye(3)
    daylight = np.array(raw.daylight_whitebalance[:3])
    return np.linalg.inv(to_srgb * (daylight if daylight.all() else 1)) @ XYZ_TO_SRGB


def described(raw: Any, exif: Directory) -> Directory:
    """DNG's tags for the visible part of a sensor, from what LibRaw knows of it."""
    colours, sizes = raw.raw_colors_visible[:2, :2].ravel(), raw.sizes
    balance = next(
        (b for b in (raw.camera_whitebalance[:3], raw.daylight_whitebalance[:3]) if min(b) > 0),
        [1] * 3,
    )
    name = f"{ifd.text(exif, tags.MAKE)} {ifd.text(exif, tags.MODEL)}".strip() or "Unknown camera"
    directory: Directory = {
        VERSION: tag(BYTE, 1, 4, 0, 0),
        BACKWARD_VERSION: tag(BYTE, 1, 1, 0, 0),
        CAMERA_NAME: blob(ASCII, name.encode() + b"\0"),
        PATTERN_SIZE: tag(SHORT, 2, 2),
        PATTERN: tag(BYTE, *np.where(colours == SECOND_GREEN, GREEN, colours)),
        BLACK_SIZE: tag(SHORT, 2, 2),
        BLACK: tag(LONG, *(raw.black_level_per_channel[colour] for colour in colours)),
        WHITE: tag(LONG, raw.white_level),
        COLOUR_MATRIX: _ratios(ifd.SIGNED_RATIONAL, _xyz_to_camera(raw)),
        ILLUMINANT: tag(SHORT, D65),
        NEUTRAL: _ratios(ifd.RATIONAL, balance[1] / np.array(balance)),
    }
    left, top = sizes.crop_left_margin - sizes.left_margin, sizes.crop_top_margin - sizes.top_margin
    fits = left + sizes.crop_width <= sizes.width and top + sizes.crop_height <= sizes.height
    if sizes.crop_width and min(left, top) >= 0 and fits:
        directory[CROP_ORIGIN] = tag(LONG, left, top)
        directory[CROP_SIZE] = tag(LONG, sizes.crop_width, sizes.crop_height)
    return directory


def write(file: IO[bytes], sensor: Sensor, mosaic: np.ndarray) -> None:
    if sensor.has_margins:
        sensor.raw.raw_image_visible[...] = mosaic
        mosaic = sensor.raw.raw_image
    flavour, (height, width) = Flavour(sensor.order), mosaic.shape
    start = file.write(flavour.header(0))
    size = file.write(np.ascontiguousarray(mosaic, sensor.order + "u2").data)
    directory = {
        code: value for code, value in sensor.tags.items() if code not in tags.STORAGE | STALE
    }
    directory.setdefault(WHITE, tag(LONG, sensor.raw.white_level))  # else it follows from the depth
    directory |= {
        tags.NEW_SUBFILE_TYPE: tag(LONG, 0),
        tags.WIDTH: tag(LONG, width),
        tags.HEIGHT: tag(LONG, height),
        tags.BITS: tag(SHORT, 16),
        tags.COMPRESSION: tag(SHORT, tags.UNCOMPRESSED),
        tags.PHOTOMETRIC: tag(SHORT, tags.CFA),
        tags.SAMPLES: tag(SHORT, 1),
        tags.PLANAR: tag(SHORT, 1),
        tags.STRIP_ROWS: tag(LONG, height),
        tags.STRIP_OFFSETS: tag(LONG, start),
        tags.STRIP_SIZES: tag(LONG, size),
    }
    first = flavour.append(file, directory)
    file.seek(0)
    file.write(flavour.header(first))
