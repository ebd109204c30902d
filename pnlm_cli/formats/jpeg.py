"""JPEG. Libraries do the pixels; application segments and comments are carried over as they are."""

import io
import re
import struct
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import imagecodecs
import numpy as np
from PIL import Image

from ..picture import Encoding, Frame, Input, Metadata, Picture, Pixels
from . import pillow, xmp

QUALITY = 95
LARGEST_SEGMENT = 65533 - 29  # less the longest identifier
_APP0, _APP1, _APP2, _APP13, _ADOBE, _LAST_APP = 0xE0, 0xE1, 0xE2, 0xED, 0xEE, 0xEF
_FIRST_RESTART, _START, _END, _SCAN, _COMMENT = 0xD0, 0xD8, 0xD9, 0xDA, 0xFE
_RESTARTS = 8
_BETWEEN_SCANS = {0xC4, 0xCC, _SCAN, 0xDB, 0xDC, 0xDD, _COMMENT, *range(_APP0, _LAST_APP + 1)}
_MARKER = re.compile(rb"\xff[^\x00\xff]")
_XMP, _EXTENDED_XMP = b"http://ns.adobe.com/xap/1.0/\0", b"http://ns.adobe.com/xmp/extension/\0"
_MID_GREY = 128

Segment = tuple[int, bytes]


class Carried(NamedTuple):
    segments: list[Segment]
    trailer: bytes  # what follows the image's end, such as a motion photo's video


def _segments(file: IO[bytes]) -> Iterator[Segment]:
    """Those up to the first scan's header, after which the file is left."""
    file.seek(2)
    marker = 0
    while marker != _SCAN:
        previous = 0
        while (marker := file.read(1)[0]) in (0, 0xFF) or previous != 0xFF:
            previous = marker
        if not _FIRST_RESTART <= marker <= _START:
            yield marker, file.read(max(int.from_bytes(file.read(2)) - 2, 0))


def _describes(marker: int) -> bool:
    """Adobe's segment tells how the pixels are coded, so it belongs to the encoder."""
    return marker == _COMMENT or (_APP0 <= marker <= _LAST_APP and marker != _ADOBE)


def _end_of_scans(data: bytes, position: int) -> tuple[int, bool]:
    """Where the end marker is, and whether the markers before it were in order."""
    is_sound, restarts = True, 0
    while found := _MARKER.search(data, position):
        marker, position = found[0][1], found.end()
        if marker == _END:
            return found.start(), is_sound
        if marker in _BETWEEN_SCANS:
            position += int.from_bytes(data[position : position + 2])
            restarts = 0
        else:
            is_sound &= marker == _FIRST_RESTART + restarts % _RESTARTS
            restarts += 1
    return len(data), False


def _runs_dry(data: bytes, end: int, pixels: np.ndarray) -> bool:
    """libjpeg fills a scan that ends early with grey. Only then does more data change it."""
    if (abs(pixels[-1, -1].astype(int) - _MID_GREY) > 1).any() and pixels.shape[2] < 4:
        return False

    def thumbnail(padding: bytes) -> bytes:
        with Image.open(io.BytesIO(data[:end] + padding + data[end:]), formats=["JPEG"]) as image:
            image.draft(None, (1, 1))
            return image.tobytes()

    return thumbnail(b"") != thumbnail(bytes(range(1, 250)))


def read(source: Input) -> Picture:
    frame, metadata = pillow.decode(source, "JPEG")
    picture = Picture(source.name, "JPEG", [frame], metadata, lossy=True)
    segments = [segment for segment in _segments(source.file) if _describes(segment[0])]
    scan = source.file.tell()
    source.file.seek(0)
    data = source.file.read()
    end, is_sound = _end_of_scans(data, scan)
    if not is_sound or _runs_dry(data, end, frame.read()):
        picture.warnings.append(
            "its scan is damaged, so part of the picture may be wrong; "
            "look at it, and restore it from a good copy"
        )
    trailer = data[end + 2 :] if data[end + 2 :].strip(b"\0\xff\r\n ") else b""

    for marker, body in segments:
        if marker == _COMMENT:
            metadata.text["Comment"] = body.rstrip(b"\0").decode(errors="replace")
        elif marker == _APP13 and "IPTC" not in metadata.others:
            metadata.others.append("IPTC")
        elif body.startswith(_EXTENDED_XMP) and "extended XMP" not in metadata.others:
            metadata.others.append("extended XMP")
    # An index of further images counts from the file's start, and they would stay noisy.
    if any(marker == _APP2 and body.startswith(b"MPF\0") for marker, body in segments):
        picture.losses.append(
            "what is embedded after the image (previews, gain or depth maps, video)"
        )
        segments, trailer = list(_for_the_main_image_alone(segments)), b""
    elif trailer.startswith(b"\xff\xd8\xff"):
        picture.losses.append("the further JPEG images that follow the first")
        segments, trailer = list(_for_the_main_image_alone(segments)), b""
    elif trailer:
        metadata.others.append(f"{len(trailer):,} bytes after the image's end (perhaps a video)")
    picture.native = Carried(segments, trailer)
    return picture


def _for_the_main_image_alone(segments: list[Segment]) -> Iterator[Segment]:
    for marker, body in segments:
        if marker == _APP1 and body.startswith(_XMP):
            yield marker, xmp.without_promises(body, keep=b"HasExtendedXMP")
        elif marker != _APP2 or not body.startswith((b"MPF\0", b"urn:iso:std:iso:ts:21496")):
            yield marker, body


def takes(field: str, value: Any, frame: Frame) -> bool:
    return field not in ("exif", "xmp") or len(value) <= LARGEST_SEGMENT


def _pieces(data: bytes) -> list[bytes]:
    return [data[start : start + LARGEST_SEGMENT] for start in range(0, len(data), LARGEST_SEGMENT)]


def _segments_for(metadata: Metadata, jfif: bool) -> Iterator[Segment]:
    if jfif or metadata.dpi:
        x, y = (min(max(round(value), 1), 65535) for value in metadata.dpi or (1, 1))
        yield _APP0, struct.pack(">5sBBBHH2x", b"JFIF", 1, 2, bool(metadata.dpi), x, y)
    if metadata.exif:
        yield _APP1, b"Exif\0\0" + metadata.exif
    if metadata.xmp:
        yield _APP1, _XMP + metadata.xmp
    pieces = _pieces(metadata.icc or b"")
    for number, piece in enumerate(pieces, 1):
        yield _APP2, b"ICC_PROFILE\0" + bytes([number, len(pieces)]) + piece
    for key, text in metadata.text.items():
        for piece in _pieces((text if key == "Comment" else f"{key}: {text}").encode()):
            yield _COMMENT, piece


def _encoded(frame: Frame, image: np.ndarray, quality: int) -> io.BytesIO:
    if frame.colour == "rgb":  # Pillow would first copy it, at four bytes a pixel
        return io.BytesIO(
            imagecodecs.jpeg8_encode(np.ascontiguousarray(image), quality, subsampling="444")
        )
    pillow.as_image(frame, image).save(
        stream := io.BytesIO(), "JPEG", quality=quality, subsampling=0
    )
    return stream


def write(file: IO[bytes], picture: Picture, pixels: Pixels, encoding: Encoding) -> None:
    frame = picture.frames[0]
    stream = _encoded(frame, next(pixels), encoding.quality or QUALITY)
    carried = picture.native
    if carried is None:
        carried = Carried(list(_segments_for(picture.metadata, jfif=frame.colour != "cmyk")), b"")
    coding = [segment for segment in _segments(stream) if not _describes(segment[0])]
    file.write(b"\xff\xd8")
    for marker, body in (*carried.segments, *coding):
        file.write(struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body)
    file.write(stream.getbuffer()[stream.tell() :])
    file.write(carried.trailer)
