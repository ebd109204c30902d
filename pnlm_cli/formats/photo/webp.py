"""Read and write WebP.

Pillow decodes and encodes the pixels. Alpha, the ICC profile, EXIF and XMP are carried over. The
lossy mode always subsamples chroma, so it is used only when the input was lossy WebP too, or a
quality is given.
"""

import os
import struct
from typing import IO, Any

from ..interface import Codec
from ..metadata import c2pa, xmp
from ..picture import Encoding, Frame, Input, Picture, Pixels
from . import motion_photo, pillow
from .jpeg import QUALITY

RIFF_HEADER_BYTES, CHUNK_HEADER_BYTES = 12, 8
VP8X_BYTES = 10  # The chunk holds four bytes of flags, then width − 1 and height − 1 in three each.


def read(source: Input) -> Picture:
    """Check the canvas size in the RIFF chunks, note whether the file is lossy, and decode it."""
    file, kinds = source.file, set()
    end = CHUNK_HEADER_BYTES + int.from_bytes(file.read(RIFF_HEADER_BYTES)[4:8], "little")
    peek_bytes = CHUNK_HEADER_BYTES + VP8X_BYTES
    while file.tell() < end and len(header := file.read(peek_bytes)) == peek_bytes:
        kind, size = struct.unpack_from("<4sI", header)
        if kind == b"VP8X":  # Pillow allocates this canvas as it opens the file.
            source.admit(*(1 + int.from_bytes(header[i : i + 3], "little") for i in (15, 12)))
        kinds.add(kind)
        file.seek(size + size % 2 - VP8X_BYTES, os.SEEK_CUR)
    frame, metadata = pillow.decode(source, "WEBP")
    lossy = b"VP8 " in kinds
    picture = Picture(source.name, "WebP", [frame], metadata, lossy=lossy, native=lossy)
    picture.losses += [c2pa.LOSS] * (b"C2PA" in kinds)
    file.seek(end)
    if (trailer := file.read()).strip(b"\0\r\n"):
        picture.losses.append(motion_photo.name_trailer(trailer))
        metadata.xmp = metadata.xmp and xmp.strip_references(metadata.xmp)
    return picture


def accepts_metadata(field: str, value: Any, frame: Frame) -> bool:
    """Return whether a metadata field can be written.

    WebP has no grey mode, so a grey ICC profile would not fit its pixels.
    """
    return field != "icc" or frame.colour != "grey"


def write(file: IO[bytes], picture: Picture, pixels: Pixels, encoding: Encoding) -> None:
    """Encode one (height, width, samples) frame as RGB or RGBA."""
    frame, metadata = picture.frames[0], picture.metadata
    lossy = bool(encoding.quality or picture.native)
    effort = {"quality": 80, "method": 4} if encoding.small else {"quality": 20, "method": 0}
    pillow.as_image(frame, next(pixels)).convert("RGBA" if frame.alpha else "RGB").save(
        file,
        "WEBP",
        lossless=not lossy,
        exact=True,  # This keeps the colour of transparent pixels.
        icc_profile=metadata.icc or b"",
        exif=metadata.exif or b"",
        xmp=xmp.with_record(metadata.xmp, encoding.record) or b"",
        **({"quality": encoding.quality or QUALITY} if lossy else effort),
    )


CODEC = Codec(read, write, accepts_metadata=accepts_metadata)
