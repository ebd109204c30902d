"""Read and write AVIF.

imagecodecs decodes the pixels, at 8, 10 or 12 bits, and Pillow reads the metadata. The ICC profile,
EXIF and XMP are carried over when Pillow can encode the result. Deeper samples and colour encodings
other than sRGB need the encoder of imagecodecs, which writes none of the three.
"""

import re
from dataclasses import replace
from typing import IO

import imagecodecs
import numpy as np
from PIL import Image

from ..picture import Cicp, Encoding, Input, Metadata, Picture, Pixels, plain_frame
from . import orientation, pillow
from .jpeg import QUALITY

# This matches the colour box, and captures its primaries and its transfer function.
_NCLX = re.compile(rb"colrnclx\0(.)\0(.)", re.DOTALL)
# This matches an AV1 configuration box with the flags high_bitdepth and twelve_bit set.
_TWELVE_BITS = re.compile(rb"av1C\x81.[\x60-\x7f\xe0-\xff]", re.DOTALL)
SPEED, SMALL_FILE_SPEED = 8, 5
BT601_MATRIX = 6


def read(source: Input) -> Picture:
    """Decode the file's one image, and refuse an animation."""
    with Image.open(source.file, formats=["AVIF"]) as image:
        source.admit(image.height, image.width)
        if getattr(image, "n_frames", 1) > 1:
            source.refuse_animation()
        info = image.info  # Pillow has put the file's rotation into its EXIF
    source.file.seek(0)
    data = source.file.read()
    boxes = data.partition(b"mdat")[0]
    frame = plain_frame(imagecodecs.avif_decode(data))
    if frame.dtype != np.uint8:
        frame.peak = 2 ** (12 if _TWELVE_BITS.search(boxes) else 10) - 1
    exif = (info.get("exif") or b"").removeprefix(b"Exif\0\0")
    metadata = Metadata(icc=info.get("icc_profile"), exif=exif or None, xmp=info.get("xmp"))
    if (found := _NCLX.search(boxes)) and not metadata.icc:
        cicp = Cicp(*map(ord, found.groups()))
        metadata.cicp = None if cicp.is_like_srgb else cicp
    losses = ["the gain map"] if b"tmap" in boxes else []
    return Picture(source.name, "AVIF", [frame], metadata, lossy=True, losses=losses)


def _needs_imagecodecs(picture: Picture) -> bool:
    """Return whether the depth or the colour encoding is one that Pillow cannot write."""
    return picture.frames[0].dtype != np.uint8 or picture.metadata.cicp is not None


def adapt(picture: Picture, name: str) -> Picture:
    """Add to the picture's losses the metadata that the encoder of imagecodecs cannot write."""
    metadata = picture.metadata
    fields = {"the ICC profile": metadata.icc, "EXIF": metadata.exif, "XMP": metadata.xmp}
    lost = [label for label, value in fields.items() if value and _needs_imagecodecs(picture)]
    losses = [f"{', '.join(lost)} (a deep or HDR .png keeps them)"] if lost else []
    return replace(picture, losses=picture.losses + losses)


def write(file: IO[bytes], picture: Picture, pixels: Pixels, encoding: Encoding) -> None:
    """Encode one (height, width, samples) frame without chroma subsampling."""
    frame, metadata, image = picture.frames[0], picture.metadata, next(pixels)
    quality, speed = encoding.quality or QUALITY, SMALL_FILE_SPEED if encoding.small else SPEED
    if _needs_imagecodecs(picture):
        colours = metadata.cicp._asdict() | {"matrix": BT601_MATRIX} if metadata.cicp else {}
        bits = (frame.peak or 255).bit_length()
        image = np.ascontiguousarray(
            orientation.upright(image, orientation.from_exif(metadata.exif))
        )
        file.write(
            imagecodecs.avif_encode(
                image, quality, speed=speed, bitspersample=bits, pixelformat="444", **colours
            )
        )
        return
    pillow.as_image(frame, image).save(
        file,
        "AVIF",
        quality=quality,
        speed=speed,
        subsampling="4:0:0" if frame.shape[2] == 1 else "4:4:4",
        icc_profile=metadata.icc,
        exif=metadata.exif and b"Exif\0\0" + metadata.exif,
        xmp=metadata.xmp,
    )
