"""Convert between Pillow images and frames, for the formats that Pillow decodes or encodes."""

import contextlib
from collections.abc import Iterator

import numpy as np
from PIL import Image

from ..picture import Frame, Input, Metadata, plain_frame

Image.MAX_IMAGE_PIXELS = None  # `Input.admit` enforces the limit instead.
STRIP_ROWS = 256


def decode(source: Input, kind: str) -> tuple[Frame, Metadata]:
    """Decode a file of the Pillow format `kind`, and return its frame and its metadata."""
    with open_image(source, kind) as image:
        return as_frame(image), read_metadata(image)


@contextlib.contextmanager
def open_image(source: Input, kind: str) -> Iterator[Image.Image]:
    """Read the header of a file of the Pillow format `kind`. Refuse a huge or animated image."""
    source.file.seek(0)
    with Image.open(source.file, formats=[kind]) as image:
        source.admit(image.height, image.width)
        if kind == "WEBP" and getattr(image, "n_frames", 1) > 1:
            source.refuse_animation()
        yield image


def as_frame(image: Image.Image) -> Frame:
    """Decode an opened image. A palette is expanded to RGB or RGBA."""
    if image.mode == "P":
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    pixels = _as_array(image)
    if image.mode == "1":
        return plain_frame((pixels != 0).astype(np.uint8), peak=1)
    if image.mode == "CMYK":
        return plain_frame(pixels, colour="cmyk", alphas=())
    return plain_frame(pixels)


def read_metadata(image: Image.Image) -> Metadata:
    """Return the metadata that Pillow has found in an opened image."""
    info = image.info
    # For a JPEG with EXIF but no density, Pillow makes up 72 dpi.
    # JFIF's units 1 and 2 are dots per inch and per centimetre.
    has_density = image.format not in ("JPEG", "MPO") or info.get("jfif_unit") in (1, 2)
    dpi = info.get("dpi") if has_density and min(info.get("dpi", (0,))) > 0 else None
    exif = (info.get("exif") or b"").removeprefix(b"Exif\0\0")
    return Metadata(info.get("icc_profile"), exif or None, info.get("xmp"), dpi)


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
