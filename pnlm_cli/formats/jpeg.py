"""JPEG. Pillow does the pixels; application segments and comments are carried over as they are."""

import io
import struct
from collections.abc import Iterator
from typing import IO

from ..picture import Encoding, Input, Metadata, Picture, Pixels
from . import pillow

QUALITY = 95
LARGEST_SEGMENT = 65533 - 29  # less the longest identifier
_APP0, _APP1, _APP2, _APP13, _ADOBE, _COMMENT, _SCAN = 0xE0, 0xE1, 0xE2, 0xED, 0xEE, 0xFE, 0xDA

Segment = tuple[int, bytes]


def _segments(file: IO[bytes]) -> Iterator[Segment]:
    """Those up to the first scan's header, after which the file is left."""
    file.seek(2)
    marker = 0
    while marker != _SCAN:
        previous = 0
        while (marker := file.read(1)[0]) in (0, 0xFF) or previous != 0xFF:
            previous = marker
        if not 0xD0 <= marker <= 0xD8:
            yield marker, file.read(max(int.from_bytes(file.read(2)) - 2, 0))


def _describes(marker: int) -> bool:
    """Adobe's segment tells how the pixels are coded, so it belongs to the encoder."""
    return marker == _COMMENT or (_APP0 <= marker <= 0xEF and marker != _ADOBE)


def read(source: Input) -> Picture:
    frame, metadata = pillow.decode(source, "JPEG")
    picture = Picture(source.name, "JPEG", [frame], metadata, lossy=True, native=[])
    for marker, body in _segments(source.file):
        if marker == _APP2 and body.startswith(b"MPF\0"):
            picture.losses.append("the embedded extra images (previews, gain or depth maps)")
        elif _describes(marker):
            picture.native.append((marker, body))
        if marker == _COMMENT:
            metadata.text["Comment"] = body.rstrip(b"\0").decode(errors="replace")
        elif marker == _APP13:
            metadata.others = ["IPTC"]
    if (
        not picture.losses
        and metadata.xmp
        and (b"MotionPhoto" in metadata.xmp or b"MicroVideo" in metadata.xmp)
    ):
        picture.losses.append("the embedded video")
    return picture


def _segments_for(metadata: Metadata, jfif: bool) -> Iterator[Segment]:
    if jfif or metadata.dpi:
        x, y = (min(max(round(value), 1), 65535) for value in metadata.dpi or (1, 1))
        yield _APP0, struct.pack(">5sBBBHH2x", b"JFIF", 1, 2, bool(metadata.dpi), x, y)
    if metadata.exif:
        yield _APP1, b"Exif\0\0" + metadata.exif
    if metadata.xmp:
        yield _APP1, b"http://ns.adobe.com/xap/1.0/\0" + metadata.xmp
    starts = range(0, len(icc := metadata.icc or b""), LARGEST_SEGMENT)
    for number, start in enumerate(starts, 1):
        yield (
            _APP2,
            b"ICC_PROFILE\0" + bytes([number, len(starts)]) + icc[start : start + LARGEST_SEGMENT],
        )
    for key, text in metadata.text.items():
        comment = (text if key == "Comment" else f"{key}: {text}").encode()
        for start in range(0, len(comment), LARGEST_SEGMENT):
            yield _COMMENT, comment[start : start + LARGEST_SEGMENT]


def write(file: IO[bytes], picture: Picture, pixels: Pixels, encoding: Encoding) -> None:
    frame, stream = picture.frames[0], io.BytesIO()
    image = pillow.as_image(frame, next(pixels))
    image.save(stream, "JPEG", quality=encoding.quality or QUALITY, subsampling=0)
    carried = picture.native
    if carried is None:
        carried = _segments_for(picture.metadata, jfif=frame.colour != "cmyk")
    coding = [segment for segment in _segments(stream) if not _describes(segment[0])]
    file.write(b"\xff\xd8")
    for marker, body in (*carried, *coding):
        file.write(struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body)
    file.write(stream.getbuffer()[stream.tell() :])
