"""Read the tags of a DNG, and write samples as a DNG that a converter treats like the original.

A DNG input keeps its tags, except those that describe the noisy data or its storage. For any other
raw file, the tags are built from what LibRaw reports.
"""

import contextlib
import struct
from fractions import Fraction
from typing import IO, Any

import numpy as np

from ..metadata import ifd, tags
from ..metadata.ifd import ASCII, BYTE, LONG, SHORT, Directory, Tag, Variant, bytes_tag, tag
from ..picture import Input
from . import dng_opcodes

CFA_REPEAT_PATTERN_DIM, CFA_PATTERN = 33421, 33422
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
BLACK_LEVEL_DELTA_H, BLACK_LEVEL_DELTA_V, DEFAULT_SCALE = 50715, 50716, 50718
COLOUR_MATRIX, AS_SHOT_NEUTRAL, CALIBRATION_ILLUMINANT = 50721, 50728, 50778
ACTIVE_AREA, DEFAULT_USER_CROP, ORIGINAL_RAW_FILE_DATA = 50829, 51125, 50828
RAW_DATA_UNIQUE_ID, NOISE_REDUCTION_APPLIED, NOISE_PROFILE = 50781, 50935, 51041
RAW_DIGEST_TAGS = {50972, 51111}
PREVIEW_TAGS = set(range(50966, 50972))
ORIGINAL_RAW_FILE_TAGS = {50827, ORIGINAL_RAW_FILE_DATA, 50973}
JPEG_XL_TAGS = {52553, 52554, 52555}
INTERLEAVE_FACTOR_TAGS = {50975, 52547}
PROFILE_GAIN_TABLE_MAPS = {52525, 52544}
# These tags are dropped, because they describe the noisy data or its encoding.
STALE_TAGS = {
    RAW_DATA_UNIQUE_ID,
    NOISE_REDUCTION_APPLIED,
    NOISE_PROFILE,
    *RAW_DIGEST_TAGS,
    *PREVIEW_TAGS,
    *ORIGINAL_RAW_FILE_TAGS,
    *JPEG_XL_TAGS,
    *tags.SAMPLE_RANGE_TAGS,
}
# These tags say how normalised samples become colours: the filters, the shape of a pixel, the
# matrices and the white balance.
COLOUR_TAGS = {DNG_VERSION, CFA_REPEAT_PATTERN_DIM, CFA_PATTERN, 50710, 50711, DEFAULT_SCALE}
COLOUR_TAGS |= {*range(COLOUR_MATRIX, 50730), CALIBRATION_ILLUMINANT, 50779}
D65 = 21  # This is the illuminant's number in EXIF's LightSource.
XYZ_TO_SRGB = np.array(
    [[3.2406, -1.5372, -0.4986], [-0.9689, 1.8758, 0.0415], [0.0557, -0.2040, 1.0570]]
)
SECOND_GREEN, GREEN = 3, 1  # These are LibRaw's colour indices.
LOSSY_JPEG = 34892  # This is a value of the Compression tag.
STRIP_ROWS = 256  # This many rows are converted at once, to limit the memory used.

Area = tuple[slice, slice]  # These are the rows and the columns of a rectangle.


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


def has_float_samples(directory: Directory) -> bool:
    """Return whether a DNG stores floating-point samples."""
    return ifd.get_int(directory, tags.SAMPLE_FORMAT) == tags.SAMPLE_FORMATS["f"]


def is_lossy(directory: Directory) -> bool:
    """Return whether a DNG is lossy, so that LibRaw decodes it to values that no tag describes."""
    return ifd.get_int(directory, tags.COMPRESSION) == LOSSY_JPEG


def is_interleaved(directory: Directory) -> bool:
    """Return whether a DNG stores its rows or columns out of order, which LibRaw ignores."""
    return any(ifd.get_int(directory, code) > 1 for code in INTERLEAVE_FACTOR_TAGS)


def decode_stored_values(source: Input) -> np.ndarray:
    """Return a DNG's (height, width, samples) values as stored, as uint16 or float32."""
    import tifffile

    with tifffile.TiffFile(source.path) as tiff:
        first = tiff.pages.first
        for page in (first, *(first.pages or ())):
            if page.photometric in (tags.CFA, tags.LINEAR_RAW) and not page.subfiletype:
                values = page.asarray(squeeze=False)[:, 0]  # The axes are plane, y, x and sample.
                values = np.moveaxis(values, 0, -1).reshape(*values.shape[1:3], -1)
                return values.astype(np.float32 if values.dtype.kind == "f" else np.uint16)
    raise ValueError("it has no raw image")


def read_opcodes(directory: Directory, warnings: list[str]) -> list[dng_opcodes.Opcode]:
    """Return a DNG's opcodes in the order of their application. A damaged list adds a warning."""
    opcodes = []
    for stage, code in dng_opcodes.LIST_TAGS.items():
        try:
            if data := ifd.get_bytes(directory, code):
                opcodes += dng_opcodes.parse_list(stage, data)
        except ValueError:
            warnings.append(f"its OpcodeList{stage} is damaged, so those corrections were ignored")
    return opcodes


def stated_noise(directory: Directory, black: float, white: float) -> tuple[float, float] | None:
    """Return a and b in variance = a·x + b by the tag NoiseProfile, or None if it is not valid.

    The tag has a pair for each colour, or one for all, on a scale from 0 at black to 1 at white.
    """
    numbers = ifd.get_numbers(directory, NOISE_PROFILE)
    if not len(numbers) or len(numbers) % 2 or not ((numbers >= 0) & (numbers < 1)).all():
        return None
    scale, offset = numbers.reshape(-1, 2).mean(0).tolist()
    gain = scale * (white - black)
    return gain, offset * (white - black) ** 2 - gain * black


def visible_area(raw: Any) -> Area:
    """Return the part of the sensor that LibRaw develops."""
    top, left = raw.sizes.top_margin, raw.sizes.left_margin
    return slice(top, top + raw.sizes.height), slice(left, left + raw.sizes.width)


def active_area(directory: Directory, shape: tuple[int, ...]) -> Area | None:
    """Return the part of a DNG's sensor that is exposed, or None if no valid tags say so."""
    bounds = ifd.get_numbers(directory, ACTIVE_AREA).astype(int).tolist() or [0, 0, *shape[:2]]
    if not directory or len(bounds) != 4:
        return None
    top, left, bottom, right = bounds
    is_valid = 0 <= top < bottom <= shape[0] and 0 <= left < right <= shape[1]
    return (slice(top, bottom), slice(left, right)) if is_valid else None


def default_crop(directory: Directory, active: Area) -> Area:
    """Return the part of the sensor that a DNG shows by default.

    The default crop counts from the corner of the active area. The user's crop is a fraction of it.
    """
    corner, end = np.array([(part.start, part.stop) for part in active], float).T
    origin, size, user = (
        ifd.get_numbers(directory, code)
        for code in (DEFAULT_CROP_ORIGIN, DEFAULT_CROP_SIZE, DEFAULT_USER_CROP)
    )
    start = np.clip(corner + origin[::-1], corner, end) if origin.size == 2 else corner
    extent = np.minimum(size[::-1], end - start) if size.size == 2 and size.all() else end - start
    if user.size == 4 and 0 <= user.min() <= user.max() <= 1 and (user[:2] < user[2:]).all():
        start, extent = start + user[:2] * extent, (user[2:] - user[:2]) * extent
    (top, left), (height, width) = np.floor(np.array([start, extent]) + 0.5).astype(int).tolist()
    return slice(top, top + height), slice(left, left + width)


def makers_crop(raw: Any) -> Area | None:
    """Return the part of the sensor that the camera shows, if LibRaw reports a valid one."""
    sizes, (rows, columns) = raw.sizes, visible_area(raw)
    top, left = sizes.crop_top_margin, sizes.crop_left_margin
    bottom, right = top + sizes.crop_height, left + sizes.crop_width
    fits = rows.start <= top < bottom <= rows.stop and columns.start <= left < right <= columns.stop
    return (slice(top, bottom), slice(left, right)) if fits else None


def view_samples(image: np.ndarray, colours: int) -> np.ndarray:
    """Return a (height, width, samples) view of LibRaw's image, without its unused channels."""
    return np.atleast_3d(image)[..., :colours]


def read_pattern(raw: Any, side: int, area: Area) -> np.ndarray:
    """Return LibRaw's colour indices for the first (side, side) pixels in an area of a mosaic."""
    top, left = area[0].start + side, area[1].start + side  # LibRaw's margin may lie within it.
    colours = [raw.raw_color(top + y, left + x) for y, x in np.ndindex(side, side)]
    return np.reshape(colours, (side, side))


def colour_planes(raw: Any, pattern: np.ndarray) -> np.ndarray:
    """Return DNG's colour planes for LibRaw's colour indices, which have a second green."""
    return np.where(pattern == SECOND_GREEN, GREEN, pattern) if raw.num_colors == 3 else pattern


def rational_tag(kind: int, values: Any) -> Tag:
    """Return a tag of the rational type `kind` that approximates `values`."""
    fractions = (Fraction(float(value)).limit_denominator(100_000) for value in np.ravel(values))
    return tag(kind, *(part for each in fractions for part in (each.numerator, each.denominator)))


def _xyz_to_camera(raw: Any) -> np.ndarray:
    """Return the (3, 3) matrix from XYZ to the camera's RGB.

    If LibRaw has none, it is derived from the camera-to-sRGB matrix and the daylight white balance.
    """
    if raw.rgb_xyz_matrix[:3].any():
        return raw.rgb_xyz_matrix[:3]
    to_srgb = raw.color_matrix[:, :3] if raw.color_matrix.any() else np.eye(3)
    daylight = np.array(raw.daylight_whitebalance[:3])
    return np.linalg.inv(to_srgb * (daylight if daylight.all() else 1)) @ XYZ_TO_SRGB


def sensor_tags(raw: Any, exif: Directory, white: int) -> Directory:
    """Return the DNG tags for the visible part of an RGB mosaic, from what LibRaw reports."""
    side, visible = len(raw.raw_pattern), visible_area(raw)
    colours = read_pattern(raw, side, visible).ravel()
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
        CFA_PATTERN: tag(BYTE, *colour_planes(raw, colours)),
        BLACK_LEVEL_REPEAT_DIM: tag(SHORT, side, side),
        BLACK_LEVEL: tag(LONG, *(raw.black_level_per_channel[colour] for colour in colours)),
        WHITE_LEVEL: tag(LONG, white),
        COLOUR_MATRIX: rational_tag(ifd.SIGNED_RATIONAL, _xyz_to_camera(raw)),
        CALIBRATION_ILLUMINANT: tag(SHORT, D65),
        AS_SHOT_NEUTRAL: rational_tag(ifd.RATIONAL, balance[1] / np.array(balance)),
    }
    if crop := makers_crop(raw):
        rows, columns = crop
        origin = columns.start - visible[1].start, rows.start - visible[0].start
        directory[DEFAULT_CROP_ORIGIN] = tag(LONG, *origin)
        directory[DEFAULT_CROP_SIZE] = tag(
            LONG, columns.stop - columns.start, rows.stop - rows.start
        )
    return directory


def write(
    file: IO[bytes], order: ifd.ByteOrder, directory: Directory, values: np.ndarray, is_mosaic: bool
) -> None:
    """Write (height, width, count) uint16 or float32 values as one uncompressed strip."""
    variant, (height, width, count) = Variant(order), values.shape
    dtype = values.dtype.newbyteorder(order)
    start = file.write(variant.header(0))
    size = sum(
        file.write(np.ascontiguousarray(values[y : y + STRIP_ROWS], dtype).data)
        for y in range(0, height, STRIP_ROWS)
    )
    directory = {code: value for code, value in directory.items() if code not in tags.STORAGE_TAGS}
    if dtype.kind == "f":
        directory[tags.SAMPLE_FORMAT] = tag(SHORT, *[tags.SAMPLE_FORMATS["f"]] * count)
    directory |= {
        tags.NEW_SUBFILE_TYPE: tag(LONG, 0),
        tags.IMAGE_WIDTH: tag(LONG, width),
        tags.IMAGE_LENGTH: tag(LONG, height),
        tags.BITS_PER_SAMPLE: tag(SHORT, *[8 * dtype.itemsize] * count),
        tags.COMPRESSION: tag(SHORT, tags.UNCOMPRESSED),
        tags.PHOTOMETRIC: tag(SHORT, tags.CFA if is_mosaic else tags.LINEAR_RAW),
        tags.SAMPLES_PER_PIXEL: tag(SHORT, count),
        tags.PLANAR_CONFIGURATION: tag(SHORT, 1),
        tags.ROWS_PER_STRIP: tag(LONG, height),
        tags.STRIP_OFFSETS: tag(LONG, start),
        tags.STRIP_BYTE_COUNTS: tag(LONG, size),
    }
    first = variant.append(file, directory)
    file.seek(0)
    file.write(variant.header(first))
