"""Convert between Pillow images and frames, for the formats that Pillow decodes or encodes."""

import numpy as np
from PIL import Image

from ..picture import Frame, Input, Metadata, plain_frame

Image.MAX_IMAGE_PIXELS = None  # `Input.admit` enforces the limit instead.
STRIP_ROWS = 256


def decode(source: Input, kind: str) -> tuple[Frame, Metadata]:
    """Decode a file of the Pillow format `kind`, and return its frame and its metadata.

    A palette is expanded to RGB or RGBA.
    """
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
    # JFIF's units 1 and 2 are dots per inch and per centimetre.
    has_density = kind != "JPEG" or info.get("jfif_unit") in (1, 2)
    dpi = info.get("dpi") if has_density and min(info.get("dpi", (0,))) > 0 else None
    exif = (info.get("exif") or b"").removeprefix(b"Exif\0\0")
    return frame, Metadata(info.get("icc_profile"), exif or None, info.get("xmp"), dpi)


def _as_array(image: Image.Image) -> np.ndarray:
    """Return the image as a (height, width, samples) uint8 array.

    It is copied in strips, because `np.asarray` makes two temporary copies of its argument.
    """
    width, height = image.size
    pixels = np.empty((height, width, len(image.getbands())), np.uint8)
    for top in range(0, height, STRIP_ROWS):
        strip = image.crop((0, top, width, min(top + STRIP_ROWS, height)))
        pixels[top : top + STRIP_ROWS] = np.atleast_3d(np.asarray(strip))
    return pixels


def as_image(frame: Frame, pixels: np.ndarray) -> Image.Image:
    """Return (height, width, samples) uint8 pixels as a Pillow image of the matching mode."""
    mode = "CMYK" if frame.colour == "cmyk" else ("L", "LA", "RGB", "RGBA")[pixels.shape[2] - 1]
    return Image.frombuffer(
        mode, pixels.shape[1::-1], np.ascontiguousarray(pixels), "raw", mode, 0, 1
    )
