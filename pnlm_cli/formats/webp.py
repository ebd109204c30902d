"""WebP. Its lossy mode always subsamples chroma, so it is used only when the input was lossy WebP
too, or a quality is asked for.
"""

import struct
from typing import IO, Any

from ..picture import Encoding, Frame, Input, Picture, Pixels
from . import pillow
from .jpeg import QUALITY


def read(source: Input) -> Picture:
    file, kinds = source.file, set()
    file.seek(12)
    while len(header := file.read(18)) == 18:
        kind, size = struct.unpack_from("<4sI", header)
        if kind == b"VP8X":  # Pillow allocates this canvas as it opens the file
            source.admit(*(1 + int.from_bytes(header[i : i + 3], "little") for i in (15, 12)))
        kinds.add(kind)
        file.seek(size + size % 2 - 10, 1)
    frame, metadata = pillow.decode(source, "WEBP")
    lossy = b"VP8 " in kinds
    return Picture(source.name, "WebP", [frame], metadata, lossy=lossy, native=lossy)


def takes(field: str, value: Any, frame: Frame) -> bool:
    """WebP has no grey, so a grey profile would not fit its pixels."""
    return field != "icc" or frame.colour != "grey"


def write(file: IO[bytes], picture: Picture, pixels: Pixels, encoding: Encoding) -> None:
    frame, metadata = picture.frames[0], picture.metadata
    lossy = bool(encoding.quality or picture.native)
    effort = {"quality": 80, "method": 4} if encoding.small else {"quality": 20, "method": 0}
    pillow.as_image(frame, next(pixels)).convert("RGBA" if frame.alpha else "RGB").save(
        file,
        "WEBP",
        lossless=not lossy,
        exact=True,  # keeps the colour of transparent pixels
        icc_profile=metadata.icc or b"",
        exif=metadata.exif or b"",
        xmp=metadata.xmp or b"",
        **({"quality": encoding.quality or QUALITY} if lossy else effort),
    )
