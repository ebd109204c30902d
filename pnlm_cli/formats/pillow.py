"""What the formats that go through Pillow share."""

import numpy as np
from PIL import Image

from ..picture import Frame, Input, Metadata, plain_frame

Image.MAX_IMAGE_PIXELS = None  # `Input.admit` has the limit


def decode(source: Input, kind: str) -> tuple[Frame, Metadata]:
    source.file.seek(0)
    with Image.open(source.file, formats=[kind]) as opened:
        source.admit(opened.height, opened.width)
        if kind == "WEBP" and getattr(opened, "n_frames", 1) > 1:
            source.refuse_animation()
        image = (
            opened.convert("RGBA" if opened.has_transparency_data else "RGB")
            if opened.mode == "P"
            else opened
        )
        pixels, info = _as_array(image), opened.info
        if image.mode == "1":
            frame = plain_frame((pixels != 0).astype(np.uint8), peak=1)
        elif image.mode == "CMYK":
            frame = plain_frame(pixels, colour="cmyk", alphas=())
        else:
            frame = plain_frame(pixels)
    # For a JPEG with EXIF but no density, Pillow makes up 72 dpi.
    stated = kind != "JPEG" or info.get("jfif_unit") in (1, 2)
    dpi = info.get("dpi") if stated and min(info.get("dpi", (0,))) > 0 else None
    exif = (info.get("exif") or b"").removeprefix(b"Exif\0\0")
    return frame, Metadata(info.get("icc_profile"), exif or None, info.get("xmp"), dpi)


def _as_array(image: Image.Image) -> np.ndarray:
    """In bands, because `np.asarray` makes two passing copies of what it is given."""
    width, height = image.size
    pixels = np.empty((height, width, len(image.getbands())), np.uint8)
    for top in range(0, height, 256):
        band = image.crop((0, top, width, min(top + 256, height)))
        pixels[top : top + 256] = np.atleast_3d(np.asarray(band))
    return pixels


def as_image(frame: Frame, pixels: np.ndarray) -> Image.Image:
    mode = "CMYK" if frame.colour == "cmyk" else ("L", "LA", "RGB", "RGBA")[pixels.shape[2] - 1]
    return Image.frombuffer(
        mode, pixels.shape[1::-1], np.ascontiguousarray(pixels), "raw", mode, 0, 1
    )
