"""Camera raw, through rawpy. A Bayer mosaic is denoised as it is; any other is developed first."""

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

ORIENTATIONS = {0: 1, 1: 2, 2: 4, 3: 3, 4: 5, 5: 8, 6: 6, 7: 7}  # from LibRaw's flips
SRGB_CURVE = 2.4, 12.92


def read(source: Input) -> Picture:
    raw = source.resources.enter_context(rawpy.RawPy())
    raw.open_file(source.path)
    source.admit(raw.sizes.raw_height, raw.sizes.raw_width)
    raw.unpack()
    flavour, own = dng.directory_of(source.file)
    exif = _exif(raw, own)
    metadata = Metadata(exif=ifd.build_exif(exif, flavour.order), xmp=ifd.raw(own, tags.XMP))
    if not _is_bayer(raw):
        picture = Picture(source.name, "Raw", [plain_frame(_developed(raw))], metadata)
        picture.warnings.append(
            "has no plain Bayer mosaic, so it was developed first and then denoised"
        )
        return picture

    mosaic = np.array(raw.raw_image_visible)[..., None]

    def develop(denoised: np.ndarray) -> np.ndarray:
        raw.raw_image_visible[...] = denoised[..., 0]
        return _developed(raw)

    frame = plain_frame(mosaic, mosaic=True)
    frame.peak = max(raw.white_level, int(mosaic.max()), 2)
    developed = Frame((*mosaic.shape[:2], 3), mosaic.dtype, lambda: develop(mosaic), "rgb")
    is_dng = dng.VERSION in own
    return Picture(
        name=source.name,
        format="Raw",
        frames=[frame],
        metadata=metadata,
        native=dng.Sensor(
            raw, flavour.order, own if is_dng else exif | dng.described(raw, exif), is_dng
        ),
        development=Development(developed, develop),
    )


def _is_bayer(raw: Any) -> bool:
    if raw.raw_type != rawpy.RawType.Flat or raw.num_colors != 3 or raw.sizes.pixel_aspect != 1:
        return False
    with contextlib.suppress(NotImplementedError):
        is_upright = raw.raw_image_visible.shape == (raw.sizes.iheight, raw.sizes.iwidth)
        return raw.raw_pattern.shape == (2, 2) and raw.color_desc == b"RGBG" and is_upright
    return False


def _developed(raw: Any) -> np.ndarray:
    """Plainly: the camera's white balance, sRGB, and no change of exposure. EXIF has the turn."""
    return raw.postprocess(
        use_camera_wb=True,
        no_auto_bright=True,
        adjust_maximum_thr=0,
        gamma=SRGB_CURVE,
        output_bps=16,
        user_flip=0,
    )


def _exif(raw: Any, own: ifd.Directory) -> ifd.Directory:
    """From the file if it is a TIFF inside, and else from its JPEG preview."""
    if tags.EXIF not in own:
        with contextlib.suppress(rawpy.LibRawError, OSError, ValueError, KeyError, struct.error):
            preview = Image.open(io.BytesIO(bytes(raw.extract_thumb().data)), formats=["JPEG"])
            own = ifd.parse_exif(preview.info["exif"].removeprefix(b"Exif\0\0")) | own
    exif = {code: value for code, value in own.items() if code in tags.EXIF_TAGS}
    shot = exif.get(tags.EXIF)
    exif[tags.EXIF] = dng.exposure(raw) | (shot if isinstance(shot, dict) else {})
    return exif | {tags.ORIENTATION: ifd.tag(ifd.SHORT, ORIENTATIONS.get(raw.sizes.flip, 1))}


def adapt(picture: Picture, name: str) -> Picture:
    if picture.native is None:
        raise UserError(
            name, "a DNG can be written only from a Bayer mosaic", "write a .tif instead"
        )
    return replace(
        picture, losses=["the previews, and any data of the maker's that lies outside EXIF"]
    )


def write(file: IO[bytes], picture: Picture, pixels: Pixels, encoding: Encoding) -> None:
    dng.write(file, picture.native, next(pixels)[..., 0])
