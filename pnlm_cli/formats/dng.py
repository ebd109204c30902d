"""Write a mosaic or linear samples as a DNG that a raw converter treats like the original file.

A DNG input keeps its tags, except those that describe the noisy data or its storage. For any other
raw file, the tags are built from what LibRaw reports.
"""

import contextlib
import struct
from fractions import Fraction
from typing import IO, Any, NamedTuple

import numpy as np

from . import ifd, tags
from .ifd import ASCII, BYTE, LONG, SHORT, Directory, Tag, Variant, bytes_tag, tag

CFA_REPEAT_PATTERN_DIM, CFA_PATTERN = 33421, 33422
EXPOSURE_TIME, F_NUMBER, ISO, FOCAL_LENGTH = 33434, 33437, 34855, 37386
DNG_VERSION, DNG_BACKWARD_VERSION, UNIQUE_CAMERA_MODEL, LINEARISATION_TABLE = (
    50706,
    50707,
    50708,
    50712,
)
BLACK_LEVEL_REPEAT_DIM, BLACK_LEVEL, WHITE_LEVEL, DEFAULT_CROP_ORIGIN, DEFAULT_CROP_SIZE = (
    50713,
    50714,
    50717,
    50719,
    50720,
)
COLOUR_MATRIX, AS_SHOT_NEUTRAL, CALIBRATION_ILLUMINANT = 50721, 50728, 50778
RAW_DATA_UNIQUE_ID, NOISE_PROFILE = 50781, 51041
RAW_DIGEST_TAGS = {50972, 51111}
PREVIEW_TAGS = set(range(50966, 50972))
ORIGINAL_RAW_FILE_TAGS = {50827, 50828, 50973}
# These tags are dropped. LibRaw has applied the table, and the others describe the noisy data.
STALE_TAGS = {
    LINEARISATION_TABLE,
    RAW_DATA_UNIQUE_ID,
    NOISE_PROFILE,
    *RAW_DIGEST_TAGS,
    *PREVIEW_TAGS,
    *ORIGINAL_RAW_FILE_TAGS,
}
D65 = 21  # This is the illuminant's number in EXIF's LightSource.
XYZ_TO_SRGB = np.array(
    [[3.2406, -1.5372, -0.4986], [-0.9689, 1.8758, 0.0415], [0.0557, -0.2040, 1.0570]]
)
SECOND_GREEN, GREEN = 3, 1  # These are LibRaw's colour indices.
LOSSY_JPEG = 34892  # This is a value of the Compression tag.
STRIP_ROWS = 256  # This many rows are converted at once, to limit the memory used.


class Sensor(NamedTuple):
    """Holds what the writer needs besides the samples: the open rawpy file and the DNG's tags."""

    raw: Any
    order: ifd.ByteOrder
    tags: Directory
    has_margins: (
        bool  # It is true if the tags describe the whole sensor, not just the visible part.
    )


def read_main_ifd(file: IO[bytes]) -> tuple[Variant, Directory]:
    """Return the variant and the first IFD of a TIFF-based raw file, or else an empty IFD.

    For a DNG, the tags of the sub-IFD that holds the full-size samples are merged in.
    """
    file.seek(0)
    with contextlib.suppress(ValueError, struct.error):
        if file.read(2) in (b"II", b"MM"):
            variant, offset = Variant.from_header(file)
            first = variant.read(file, offset)[0]
            children = first.get(tags.SUB_IFDS)
            for child in (
                children.values.tolist()
                if isinstance(children, Tag) and DNG_VERSION in first
                else ()
            ):
                page = variant.read(file, child)[0]
                is_raw = ifd.get_int(page, tags.PHOTOMETRIC) in (tags.CFA, tags.LINEAR_RAW)
                if is_raw and not ifd.get_int(page, tags.NEW_SUBFILE_TYPE):
                    first |= page
            return Variant(variant.order), first
    return Variant(), {}


def is_rescaled_by_libraw(main_ifd: Directory) -> bool:
    """Return whether LibRaw decodes a DNG to other values than those that its tags describe.

    It scales floating-point samples to integers, and it applies the curves of a lossy DNG.
    """
    is_float = ifd.get_int(main_ifd, tags.SAMPLE_FORMAT) == tags.SAMPLE_FORMATS["f"]
    return is_float or ifd.get_int(main_ifd, tags.COMPRESSION) == LOSSY_JPEG


def view_samples(image: np.ndarray, colours: int) -> np.ndarray:
    """Return a (height, width, samples) view of LibRaw's image, without its unused channels."""
    return np.atleast_3d(image)[..., :colours]


def read_pattern(raw: Any, side: int) -> np.ndarray:
    """Return LibRaw's colour indices for the first (side, side) visible pixels of a mosaic."""
    top, left = raw.sizes.top_margin, raw.sizes.left_margin
    colours = [raw.raw_color(top + y, left + x) for y, x in np.ndindex(side, side)]
    return np.reshape(colours, (side, side))


def _rational_tag(kind: int, values: Any) -> Tag:
    """Return a tag of the rational type `kind` that approximates `values`."""
    fractions = (Fraction(float(value)).limit_denominator(100_000) for value in np.ravel(values))
    return tag(kind, *(part for each in fractions for part in (each.numerator, each.denominator)))


def exposure_tags(raw: Any) -> Directory:
    """Return EXIF tags for the exposure time, aperture, focal length and ISO that LibRaw found."""
    if not (capture := getattr(raw, "other", None)):
        return {}
    settings = {
        EXPOSURE_TIME: capture.shutter_speed,
        F_NUMBER: capture.aperture,
        FOCAL_LENGTH: capture.focal_length,
    }
    directory: Directory = {
        code: _rational_tag(ifd.RATIONAL, value)
        for code, value in settings.items()
        if 0 < value < 1e4
    }
    return directory | (
        {ISO: tag(SHORT, min(round(capture.iso_speed), 65535))} if capture.iso_speed > 0 else {}
    )


def _xyz_to_camera(raw: Any) -> np.ndarray:
    """Return the (3, 3) matrix from XYZ to the camera's RGB.

    If LibRaw has none, it is derived from the camera-to-sRGB matrix and the daylight white balance.
    """
    if raw.rgb_xyz_matrix[:3].any():
        return raw.rgb_xyz_matrix[:3]
    to_srgb = raw.color_matrix[:, :3] if raw.color_matrix.any() else np.eye(3)
    daylight = np.array(raw.daylight_whitebalance[:3])
    return np.linalg.inv(to_srgb * (daylight if daylight.all() else 1)) @ XYZ_TO_SRGB


def sensor_tags(raw: Any, exif: Directory) -> Directory:
    """Return the DNG tags for the visible part of an RGB mosaic, from what LibRaw reports."""
    side, sizes = len(raw.raw_pattern), raw.sizes
    colours = read_pattern(raw, side).ravel()
    balance = next(
        (b for b in (raw.camera_whitebalance[:3], raw.daylight_whitebalance[:3]) if min(b) > 0),
        [1] * 3,
    )
    name = (
        f"{ifd.get_text(exif, tags.MAKE)} {ifd.get_text(exif, tags.MODEL)}".strip()
        or "Unknown camera"
    )
    directory: Directory = {
        DNG_VERSION: tag(BYTE, 1, 4, 0, 0),
        DNG_BACKWARD_VERSION: tag(BYTE, 1, 1, 0, 0),
        UNIQUE_CAMERA_MODEL: bytes_tag(ASCII, name.encode() + b"\0"),
        CFA_REPEAT_PATTERN_DIM: tag(SHORT, side, side),
        CFA_PATTERN: tag(BYTE, *np.where(colours == SECOND_GREEN, GREEN, colours)),
        BLACK_LEVEL_REPEAT_DIM: tag(SHORT, side, side),
        BLACK_LEVEL: tag(LONG, *(raw.black_level_per_channel[colour] for colour in colours)),
        WHITE_LEVEL: tag(LONG, raw.white_level),
        COLOUR_MATRIX: _rational_tag(ifd.SIGNED_RATIONAL, _xyz_to_camera(raw)),
        CALIBRATION_ILLUMINANT: tag(SHORT, D65),
        AS_SHOT_NEUTRAL: _rational_tag(ifd.RATIONAL, balance[1] / np.array(balance)),
    }
    left, top = sizes.crop_left_margin - sizes.left_margin, sizes.crop_top_margin - sizes.top_margin
    fits = left + sizes.crop_width <= sizes.width and top + sizes.crop_height <= sizes.height
    if sizes.crop_width and min(left, top) >= 0 and fits:
        directory[DEFAULT_CROP_ORIGIN] = tag(LONG, left, top)
        directory[DEFAULT_CROP_SIZE] = tag(LONG, sizes.crop_width, sizes.crop_height)
    return directory


def write(file: IO[bytes], sensor: Sensor, samples: np.ndarray) -> None:
    """Write the visible (height, width, count) samples as one uncompressed 16-bit strip."""
    colours = sensor.raw.num_colors
    if sensor.has_margins:
        view_samples(sensor.raw.raw_image_visible, colours)[...] = samples
        samples = view_samples(sensor.raw.raw_image, colours)
    variant, (height, width, count) = Variant(sensor.order), samples.shape
    start = file.write(variant.header(0))
    size = sum(
        file.write(np.ascontiguousarray(samples[y : y + STRIP_ROWS], sensor.order + "u2").data)
        for y in range(0, height, STRIP_ROWS)
    )
    directory = {
        code: value
        for code, value in sensor.tags.items()
        if code not in tags.STORAGE_TAGS | STALE_TAGS
    }
    # Without this tag, readers would derive the white level from the bit depth.
    directory.setdefault(WHITE_LEVEL, tag(LONG, *[sensor.raw.white_level] * count))
    directory |= {
        tags.NEW_SUBFILE_TYPE: tag(LONG, 0),
        tags.IMAGE_WIDTH: tag(LONG, width),
        tags.IMAGE_LENGTH: tag(LONG, height),
        tags.BITS_PER_SAMPLE: tag(SHORT, *[16] * count),
        tags.COMPRESSION: tag(SHORT, tags.UNCOMPRESSED),
        tags.PHOTOMETRIC: tag(SHORT, tags.LINEAR_RAW if count == colours else tags.CFA),
        tags.SAMPLES_PER_PIXEL: tag(SHORT, count),
        tags.PLANAR_CONFIGURATION: tag(SHORT, 1),
        tags.ROWS_PER_STRIP: tag(LONG, height),
        tags.STRIP_OFFSETS: tag(LONG, start),
        tags.STRIP_BYTE_COUNTS: tag(LONG, size),
    }
    first = variant.append(file, directory)
    file.seek(0)
    file.write(variant.header(first))
