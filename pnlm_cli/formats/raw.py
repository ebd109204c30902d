"""Read camera raw files, and write them as DNG.

rawpy (LibRaw) decodes the sensor data. A 2 × 2 mosaic, an X-Trans mosaic, and the samples of a
linear DNG or of a monochrome sensor are denoised as they are stored. Any other layout is developed
first. EXIF and XMP are carried over, and `dng` writes the result.
"""

import contextlib
import io
import struct
from collections.abc import Callable
from dataclasses import replace
from typing import IO, Any

import numpy as np
import rawpy
from PIL import Image

from pnlm.pipeline import find_x_trans_shift

from ..messages.errors import UserError
from ..picture import Development, Encoding, Frame, Input, Metadata, Picture, Pixels, plain_frame
from . import dng, ifd, tags

# This maps LibRaw's flip codes to EXIF orientations.
ORIENTATIONS = {0: 1, 1: 2, 2: 4, 3: 3, 4: 5, 5: 8, 6: 6, 7: 7}
SRGB_CURVE = 2.4, 12.92  # These are the exponent and the slope of the linear part.


def read(source: Input) -> Picture:
    """Return a picture that holds the stored samples and can develop them, or else is developed."""
    raw = source.resources.enter_context(rawpy.RawPy())
    raw.open_file(source.path)
    source.admit(raw.sizes.raw_height, raw.sizes.raw_width)
    raw.unpack()
    variant, main_ifd = dng.read_main_ifd(source.file)
    exif = _collect_exif(raw, main_ifd)
    metadata = Metadata(
        exif=ifd.build_exif(exif, variant.order), xmp=ifd.get_bytes(main_ifd, tags.XMP)
    )
    frame = _read_stored_samples(raw)
    if frame is None:
        # A linear development would be worse, as LibRaw clips its noise at black.
        picture = Picture(source.name, "Raw", [plain_frame(_develop(raw))], metadata)
        picture.warnings.append(
            "has an unusual sensor layout, so it was developed first and then denoised"
        )
        return picture

    def develop(denoised: np.ndarray) -> np.ndarray:
        dng.view_samples(raw.raw_image_visible, raw.num_colors)[...] = denoised
        return _develop(raw)

    developed = _describe_developed(raw, lambda: develop(frame.read()))
    return Picture(
        name=source.name,
        format="Raw",
        frames=[frame],
        metadata=metadata,
        native=_describe_for_dng(raw, frame, variant.order, main_ifd, exif),
        development=Development(developed, develop),
    )


def _read_stored_samples(raw: Any) -> Frame | None:
    """Return the visible samples as they are stored, or None if pnlm does not know their layout.

    A mosaic or a monochrome image is (height, width, 1), and any other (height, width, colours).
    The samples include the black level, so the noise in the shadows is not clipped.
    """
    if raw.raw_image_visible.shape[:2] != (raw.sizes.iheight, raw.sizes.iwidth):
        return None  # The sensor's grid is rotated, as in Fujifilm's Super CCD.
    is_mosaic = raw.raw_type == rawpy.RawType.Flat and raw.num_colors > 1
    shift = None
    if is_mosaic:
        side = _pattern_side(raw)
        shift = find_x_trans_shift(dng.read_pattern(raw, side)) if side == 6 else None
        if side != 2 and shift is None:
            return None
    samples = np.array(dng.view_samples(raw.raw_image_visible, raw.num_colors))
    frame = plain_frame(samples, mosaic=is_mosaic, x_trans_shift=shift, alphas=())
    if samples.shape[2] not in (1, 3):
        frame.colour = "other"
    frame.peak = max(raw.white_level, int(samples.max()), 2)
    return frame


def _pattern_side(raw: Any) -> int | None:
    """Return the period of a mosaic's colour filters in pixels, if rawpy can describe them."""
    with contextlib.suppress(NotImplementedError):
        return len(raw.raw_pattern)
    return None


def _describe_developed(raw: Any, read: Callable[[], np.ndarray]) -> Frame:
    """Return the frame that `_develop` gives. LibRaw stretches the image to square pixels."""
    height, width, aspect = raw.sizes.height, raw.sizes.width, raw.sizes.pixel_aspect
    size = int(height / min(aspect, 1) + 0.5), int(width * max(aspect, 1) + 0.5)
    channels, colour = (1, "grey") if raw.num_colors == 1 else (3, "rgb")
    return Frame((*size, channels), np.dtype(np.uint16), read, colour)


def _describe_for_dng(
    raw: Any, frame: Frame, order: ifd.ByteOrder, main_ifd: ifd.Directory, exif: ifd.Directory
) -> dng.Sensor | None:
    """Return what the DNG writer needs, or None if no tags are known to describe the samples."""
    is_rgb_mosaic = frame.mosaic and raw.num_colors == 3 and raw.color_desc == b"RGBG"
    if dng.DNG_VERSION in main_ifd:
        is_bayer = is_rgb_mosaic and not frame.x_trans_shift
        tags_fit = is_bayer or not dng.is_rescaled_by_libraw(main_ifd)
        return dng.Sensor(raw, order, main_ifd, has_margins=True) if tags_fit else None
    if is_rgb_mosaic and raw.sizes.pixel_aspect == 1:
        return dng.Sensor(raw, order, exif | dng.sensor_tags(raw, exif), has_margins=False)
    return None


def _develop(raw: Any) -> np.ndarray:
    """Demosaic to (height, width, 3) uint16 sRGB, with the camera's white balance.

    A monochrome sensor gives (height, width, 1). The exposure is not changed. The pixels are not
    rotated, because EXIF holds the orientation.
    """
    return raw.postprocess(
        use_camera_wb=True,
        no_auto_bright=True,
        adjust_maximum_thr=0,
        gamma=SRGB_CURVE,
        output_bps=16,
        user_flip=0,
    )


def _collect_exif(raw: Any, main_ifd: ifd.Directory) -> ifd.Directory:
    """Return the EXIF tags from the file's own IFD if it has them, or from its JPEG preview."""
    if tags.EXIF not in main_ifd:
        with contextlib.suppress(rawpy.LibRawError, OSError, ValueError, KeyError, struct.error):
            preview = Image.open(io.BytesIO(bytes(raw.extract_thumb().data)), formats=["JPEG"])
            main_ifd = ifd.parse_exif(preview.info["exif"].removeprefix(b"Exif\0\0")) | main_ifd
    exif = {code: value for code, value in main_ifd.items() if code in tags.EXIF_TAGS}
    exif_ifd = exif.get(tags.EXIF)
    exif[tags.EXIF] = dng.exposure_tags(raw) | (exif_ifd if isinstance(exif_ifd, dict) else {})
    return exif | {tags.ORIENTATION: ifd.tag(ifd.SHORT, ORIENTATIONS.get(raw.sizes.flip, 1))}


def adapt(picture: Picture, name: str) -> Picture:
    """Refuse a picture that a DNG cannot describe, and name what a DNG leaves out."""
    if picture.native is None:
        cause = (
            "a DNG can be written only from a plain Bayer or X-Trans mosaic, "
            "or from a lossless linear DNG with integer samples"
        )
        raise UserError(name, cause, "write a .tif instead")
    return replace(
        picture, losses=["the previews, and any data of the maker's that lies outside EXIF"]
    )


def write(file: IO[bytes], picture: Picture, pixels: Pixels, encoding: Encoding) -> None:
    """Write the denoised samples as a DNG."""
    dng.write(file, picture.native, next(pixels))
