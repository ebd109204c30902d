"""Read camera raw files, and write them as DNG.

rawpy (LibRaw) decodes the sensor data. A 2 × 2 mosaic, an X-Trans mosaic, and the samples of a
linear DNG or of a monochrome sensor are denoised as they are stored. Any other layout is developed
first. `raw_sensor` prepares the samples, `raw_exif` collects the metadata, and the result goes
either to `dng` or to `raw_development`.
"""

import contextlib
from dataclasses import replace
from typing import IO, Any, NamedTuple

import rawpy

from pnlm.pipeline import find_x_trans_shift

from ...messages.errors import UserError
from ..interface import Codec
from ..metadata import ifd, tags
from ..picture import Encoding, Frame, Input, Metadata, Picture, Pixels, plain_frame
from . import dng, raw_containers, raw_development, raw_exif
from .dng_opcodes import PER_LINE
from .raw_containers import Container
from .raw_sensor import Sensor


class Original(NamedTuple):
    """Holds what the DNG writer needs besides the denoised samples."""

    sensor: Sensor
    order: ifd.ByteOrder
    directory: ifd.Directory


def read(source: Input) -> Picture:
    """Return a picture that holds the stored samples and can develop them, or else is developed."""
    container = raw_containers.read(source.file)
    variant, main_ifd = dng.read_main_ifd(source.file)
    directory = main_ifd if dng.DNG_VERSION in main_ifd else {}
    raw = _decode(source, container, directory)
    exif = raw_exif.collect(raw, container, is_dng=bool(directory))
    order = variant.order if directory else raw_exif.byte_order(exif, variant.order)

    picture = _read_samples(source, raw, container, directory)
    if isinstance(sensor := picture.native, Sensor):
        described = _describe_for_dng(sensor, container, exif)
        picture.native = described and Original(sensor, order, described)
    developed = picture.development.frame if picture.development else picture.frames[0]
    metadata = picture.metadata
    metadata.exif = ifd.build_exif(raw_exif.describe_picture(exif, *developed.shape[:2]), order)
    metadata.xmp = ifd.get_bytes(container.directory, tags.XMP)
    if tags.IPTC in container.directory:
        metadata.others.append("IPTC")
    picture.losses += container.issues.dropped
    picture.warnings += container.issues.damage
    return picture


def _decode(source: Input, container: Container, directory: ifd.Directory) -> Any:
    """Return the file as LibRaw has decoded it. `directory` has its tags if it is a DNG."""
    # LibRaw keeps only 16 bits of a size, and takes the largest sizes for an unknown format.
    for height, width in container.sizes:
        if min(height, width) > 0:
            source.admit(height, width)
    if dng.is_interleaved(directory):
        cause = "is a DNG with interleaved rows or columns, which pnlm does not read"
        raise UserError(source.name, cause, "save it again with Adobe's DNG Converter")
    raw = source.resources.enter_context(rawpy.RawPy())
    raw.open_file(source.path)
    source.admit(raw.sizes.raw_height, raw.sizes.raw_width)
    raw.unpack()
    return raw


def _read_samples(
    source: Input, raw: Any, container: Container, directory: ifd.Directory
) -> Picture:
    """Return the picture without EXIF. Its `native` is its sensor, unless it is developed."""
    # The sensor's grid is rotated in Fujifilm's Super CCD.
    is_rotated = raw.raw_image_visible.shape[:2] != (raw.sizes.iheight, raw.sizes.iwidth)
    is_mosaic = raw.raw_type == rawpy.RawType.Flat and raw.num_colors > 1
    side = _pattern_side(raw) if is_mosaic else None
    if is_rotated or (is_mosaic and not side):
        return _read_developed(source, raw, directory, is_rotated)

    sensor = Sensor(source, raw, directory, side, zero_is_bad=container.is_panasonic)
    development = raw_development.SensorDevelopment(source.name, sensor, container.is_phase_one)
    omissions = raw_development.name_omissions(directory, sensor.skipped_opcodes)
    stated = dng.stated_noise(
        directory, float(sensor.levels.mean_black.mean()), float(sensor.levels.white.mean())
    )
    return Picture(
        name=source.name,
        format="Raw",
        frames=[
            replace(_describe_samples(sensor), neutral=development.neutral, stated_noise=stated)
        ],
        metadata=Metadata(others=[f"{name} (write a .dng to keep that)" for name in omissions]),
        native=sensor,
        warnings=sensor.warnings + development.warnings,
        development=development,
    )


def _read_developed(source: Input, raw: Any, directory: ifd.Directory, is_rotated: bool) -> Picture:
    """Return the developed picture. A linear one would be worse, as LibRaw clips noise at black."""
    warnings = ["has an unusual sensor layout, so it was developed first and then denoised"]
    omissions = raw_development.name_omissions(directory, dng.read_opcodes(directory, warnings))
    if is_rotated and dng.DEFAULT_CROP_SIZE in directory:
        omissions.append("the DNG's default crop")
    frame = raw_development.develop_unknown_layout(raw, directory, is_rotated)
    return Picture(source.name, "Raw", [frame], Metadata(others=omissions), warnings=warnings)


def _pattern_side(raw: Any) -> int | None:
    """Return the period of the colour filters in pixels, if they are 2 × 2 or X-Trans."""
    with contextlib.suppress(NotImplementedError):
        side = len(raw.raw_pattern)
        if side == 2:
            return side
        if side == 6 and find_x_trans_shift(dng.read_pattern(raw, side, dng.visible_area(raw))):
            return side
    return None


def _describe_samples(sensor: Sensor) -> Frame:
    """Return the frame that is denoised. It includes the black level, so no noise is clipped."""
    samples, pattern = sensor.samples, sensor.pattern
    shift = find_x_trans_shift(pattern) if pattern is not None and len(pattern) == 6 else None
    frame = plain_frame(samples, mosaic=pattern is not None, x_trans_shift=shift, alphas=())
    if samples.shape[2] not in (1, 3):
        frame.colour = "other"
    if samples.dtype.kind == "u":
        frame.peak = min(max(int(sensor.levels.white.max()), int(samples.max()), 2), 65535)
    return frame


def _describe_for_dng(
    sensor: Sensor, container: Container, exif: ifd.Directory
) -> ifd.Directory | None:
    """Return the tags of the DNG to write, or None if none are known to describe the samples."""
    raw, white = sensor.raw, int(sensor.levels.white.max())
    if directory := sensor.directory:
        count = sensor.stored.shape[2]
        if dng.is_lossy(directory) or ifd.get_int(directory, tags.SAMPLES_PER_PIXEL, 1) != count:
            return None
        stale = dng.STALE_TAGS | (set() if sensor.keeps_table else {dng.LINEARISATION_TABLE})
        kept = {code: value for code, value in directory.items() if code not in stale}
        if sensor.stored.dtype.kind == "u":  # Readers would derive the level from the new depth.
            kept.setdefault(dng.WHITE_LEVEL, ifd.tag(ifd.LONG, *[white] * count))
        return exif | kept

    # LibRaw applies Phase One's black levels and calibration only while it develops.
    if not sensor.is_rgb_mosaic or raw.sizes.pixel_aspect != 1 or container.is_phase_one:
        return None
    notes = {k: v for k, v in container.directory.items() if k in (tags.XMP, tags.IPTC)}
    return exif | notes | dng.sensor_tags(raw, exif, white)


def adapt(picture: Picture, name: str) -> Picture:
    """Refuse a picture that a DNG cannot describe, and name what a DNG leaves out."""
    if picture.native is None:
        cause = (
            "a DNG can be written only from a plain Bayer or X-Trans mosaic other than "
            "Phase One's, or from a lossless linear DNG"
        )
        raise UserError(name, cause, "write a .tif instead")
    sensor = picture.native.sensor
    if stripes := [each.name for each in sensor.skipped_opcodes if each.code in PER_LINE]:
        cause = f"the input's opcode {stripes[0]} would not fit the denoised samples"
        raise UserError(name, cause, "write a .tif instead")
    losses = ["the previews, and any data of the maker's that lies outside EXIF", *picture.losses]
    if dng.ORIGINAL_RAW_FILE_DATA in sensor.directory:
        losses.append("the embedded original raw file")
    return replace(picture, losses=losses)


def write(file: IO[bytes], picture: Picture, pixels: Pixels, encoding: Encoding) -> None:
    """Write the denoised samples as a DNG."""
    sensor, order, directory = picture.native
    values = sensor.values_to_store(next(pixels))
    directory = ifd.with_history(directory, encoding.record)
    dng.write(file, order, directory, values, is_mosaic=sensor.pattern is not None)


CODEC = Codec(read, write, adapt=adapt)
