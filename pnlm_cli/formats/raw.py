"""Read camera raw files, and write them as DNG.

rawpy (LibRaw) decodes the sensor data. A Bayer mosaic is denoised as it is, and any other sensor's
data is developed first. EXIF and XMP are carried over, and `dng` writes the result.
"""

import contextlib
import io
import struct
from dataclasses import replace
from typing import IO, Any

import numpy as np
import rawpy
from PIL import Image

from ..messages.errors import UserError
from ..picture import Development, Encoding, Frame, Input, Metadata, Picture, Pixels, plain_frame
from . import dng, ifd, tags

# This maps LibRaw's flip codes to EXIF orientations.
ORIENTATIONS = {0: 1, 1: 2, 2: 4, 3: 3, 4: 5, 5: 8, 6: 6, 7: 7}
SRGB_CURVE = 2.4, 12.92  # These are the exponent and the slope of the linear part.


def read(source: Input) -> Picture:
    """Return the (height, width, 1) Bayer mosaic, or the developed (height, width, 3) image."""
    raw = source.resources.enter_context(rawpy.RawPy())
    raw.open_file(source.path)
    source.admit(raw.sizes.raw_height, raw.sizes.raw_width)
    raw.unpack()
    variant, main_ifd = dng.read_main_ifd(source.file)
    exif = _collect_exif(raw, main_ifd)
    metadata = Metadata(
        exif=ifd.build_exif(exif, variant.order), xmp=ifd.get_bytes(main_ifd, tags.XMP)
    )
    if not _is_bayer(raw):
        picture = Picture(source.name, "Raw", [plain_frame(_develop(raw))], metadata)
        picture.warnings.append(
            "has no plain Bayer mosaic, so it was developed first and then denoised"
        )
        return picture

    mosaic = np.array(raw.raw_image_visible)[..., None]

    def develop(denoised: np.ndarray) -> np.ndarray:
        raw.raw_image_visible[...] = denoised[..., 0]
        return _develop(raw)

    frame = plain_frame(mosaic, mosaic=True)
    frame.peak = max(raw.white_level, int(mosaic.max()), 2)
    developed = Frame((*mosaic.shape[:2], 3), mosaic.dtype, lambda: develop(mosaic), "rgb")
    is_dng = dng.DNG_VERSION in main_ifd
    return Picture(
        name=source.name,
        format="Raw",
        frames=[frame],
        metadata=metadata,
        native=dng.Sensor(
            raw, variant.order, main_ifd if is_dng else exif | dng.sensor_tags(raw, exif), is_dng
        ),
        development=Development(developed, develop),
    )


def _is_bayer(raw: Any) -> bool:
    """Return whether the sensor is an unrotated 2 × 2 RGB mosaic of square pixels."""
    if raw.raw_type != rawpy.RawType.Flat or raw.num_colors != 3 or raw.sizes.pixel_aspect != 1:
        return False
    with contextlib.suppress(NotImplementedError):
        is_upright = raw.raw_image_visible.shape == (raw.sizes.iheight, raw.sizes.iwidth)
        return raw.raw_pattern.shape == (2, 2) and raw.color_desc == b"RGBG" and is_upright
    return False


def _develop(raw: Any) -> np.ndarray:
    """Demosaic to (height, width, 3) uint16 sRGB, with the camera's white balance.

    The exposure is not changed. The pixels are not rotated, because EXIF holds the orientation.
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
    """Refuse a picture that is not a Bayer mosaic, and name what a DNG leaves out."""
    if picture.native is None:
        raise UserError(
            name, "a DNG can be written only from a Bayer mosaic", "write a .tif instead"
        )
    return replace(
        picture, losses=["the previews, and any data of the maker's that lies outside EXIF"]
    )


def write(file: IO[bytes], picture: Picture, pixels: Pixels, encoding: Encoding) -> None:
    """Write the denoised mosaic as a DNG."""
    dng.write(file, picture.native, next(pixels)[..., 0])
