"""Read and write JPEG.

Pillow decodes the pixels, and imagecodecs or Pillow encodes them. From JPEG to JPEG, application
segments, comments and trailing data are carried over unchanged, except for further embedded images
and the metadata that refers to them.
"""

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
MAX_PAYLOAD_BYTES = 65533 - 29  # This leaves room for XMP's identifier, which is the longest.
_APP0, _APP1, _APP2, _APP13, _APP14, _APP15 = 0xE0, 0xE1, 0xE2, 0xED, 0xEE, 0xEF
_RST0, _SOI, _EOI, _SOS, _COM = 0xD0, 0xD8, 0xD9, 0xDA, 0xFE
_RESTART_MARKER_COUNT = 8
_DHT, _DAC, _DQT, _DNL, _DRI = 0xC4, 0xCC, 0xDB, 0xDC, 0xDD
# These markers may come between scans, and each is followed by the length of its segment.
_BETWEEN_SCANS = {_DHT, _DAC, _SOS, _DQT, _DNL, _DRI, _COM, *range(_APP0, _APP15 + 1)}
_MARKER = re.compile(rb"\xff[^\x00\xff]")
_XMP, _EXTENDED_XMP = b"http://ns.adobe.com/xap/1.0/\0", b"http://ns.adobe.com/xmp/extension/\0"
_GAIN_MAP = b"urn:iso:std:iso:ts:21496"
_MID_GREY = 128

Segment = tuple[int, bytes]  # A segment is a marker and its payload.


class Original(NamedTuple):
    """Holds the parts of a JPEG file that are copied to a JPEG output."""

    segments: list[Segment]
    trailer: bytes  # This follows the EOI marker, and may be a motion photo's video.


def _read_segments(file: IO[bytes]) -> Iterator[Segment]:
    """Yield the segments up to and including the first scan's header.

    The file is left at the start of the entropy-coded data.
    """
    file.seek(2)
    marker = 0
    while marker != _SOS:
        previous = 0
        while (marker := file.read(1)[0]) in (0, 0xFF) or previous != 0xFF:
            previous = marker
        if not _RST0 <= marker <= _SOI:
            yield marker, file.read(max(int.from_bytes(file.read(2)) - 2, 0))


def _is_metadata(marker: int) -> bool:
    """Return whether a marker starts a comment or an application segment that can be copied.

    Adobe's segment says how the pixels are coded, so the encoder writes its own.
    """
    return marker == _COM or (_APP0 <= marker <= _APP15 and marker != _APP14)


def _find_eoi(data: bytes, position: int) -> tuple[int, bool]:
    """Return the offset of the EOI marker, and whether the markers before it were in order."""
    is_valid, restarts = True, 0
    while found := _MARKER.search(data, position):
        marker, position = found[0][1], found.end()
        if marker == _EOI:
            return found.start(), is_valid
        if marker in _BETWEEN_SCANS:
            position += int.from_bytes(data[position : position + 2])
            restarts = 0
        else:
            is_valid &= marker == _RST0 + restarts % _RESTART_MARKER_COUNT
            restarts += 1
    return len(data), False


def _is_scan_truncated(data: bytes, end: int, pixels: np.ndarray) -> bool:
    """Return whether the scan ends before all (height, width, samples) `pixels` are coded.

    libjpeg fills the rest of such an image with grey. To tell that from an image that really ends
    in grey, this inserts bytes before the EOI marker at `end`. They change the decoded image only
    if the scan was incomplete.
    """
    if (abs(pixels[-1, -1].astype(int) - _MID_GREY) > 1).any() and pixels.shape[2] < 4:
        return False

    def thumbnail(padding: bytes) -> bytes:
        with Image.open(io.BytesIO(data[:end] + padding + data[end:]), formats=["JPEG"]) as image:
            image.draft(None, (1, 1))
            return image.tobytes()

    return thumbnail(b"") != thumbnail(bytes(range(1, 250)))


def read(source: Input) -> Picture:
    """Decode the image, warn of a damaged scan, and collect the segments to carry over."""
    frame, metadata = pillow.decode(source, "JPEG")
    picture = Picture(source.name, "JPEG", [frame], metadata, lossy=True)
    segments = [segment for segment in _read_segments(source.file) if _is_metadata(segment[0])]
    scan = source.file.tell()
    source.file.seek(0)
    data = source.file.read()
    end, is_valid = _find_eoi(data, scan)
    if not is_valid or _is_scan_truncated(data, end, frame.read()):
        picture.warnings.append(
            "its scan is damaged, so part of the picture may be wrong; "
            "look at it, and restore it from a good copy"
        )
    trailer = data[end + 2 :] if data[end + 2 :].strip(b"\0\xff\r\n ") else b""

    for marker, body in segments:
        if marker == _COM:
            metadata.text["Comment"] = body.rstrip(b"\0").decode(errors="replace")
        elif marker == _APP13 and "IPTC" not in metadata.others:
            metadata.others.append("IPTC")
        elif body.startswith(_EXTENDED_XMP) and "extended XMP" not in metadata.others:
            metadata.others.append("extended XMP")
    # Further images are dropped: they would stay noisy, and the offsets in their multi-picture
    # (MPF) index would be wrong in the new file.
    if any(marker == _APP2 and body.startswith(b"MPF\0") for marker, body in segments):
        picture.losses.append(
            "what is embedded after the image (previews, gain or depth maps, video)"
        )
        segments, trailer = list(_strip_embedded_references(segments)), b""
    elif trailer.startswith(b"\xff\xd8\xff"):
        picture.losses.append("the further JPEG images that follow the first")
        segments, trailer = list(_strip_embedded_references(segments)), b""
    elif trailer:
        metadata.others.append(f"{len(trailer):,} bytes after the image's end (perhaps a video)")
    picture.native = Original(segments, trailer)
    return picture


def _strip_embedded_references(segments: list[Segment]) -> Iterator[Segment]:
    """Yield the segments without the MPF index and the metadata of embedded images or video."""
    for marker, body in segments:
        if marker == _APP1 and body.startswith(_XMP):
            yield marker, xmp.strip_references(body, keep=b"HasExtendedXMP")
        elif marker != _APP2 or not body.startswith((b"MPF\0", _GAIN_MAP)):
            yield marker, body


def accepts_metadata(field: str, value: Any, frame: Frame) -> bool:
    """Return whether a metadata field can be written. EXIF and XMP must each fit one segment."""
    return field not in ("exif", "xmp") or len(value) <= MAX_PAYLOAD_BYTES


def _split_payload(data: bytes) -> list[bytes]:
    """Split `data` into payloads that each fit one segment."""
    return [
        data[start : start + MAX_PAYLOAD_BYTES] for start in range(0, len(data), MAX_PAYLOAD_BYTES)
    ]


def _metadata_segments(metadata: Metadata, jfif: bool) -> Iterator[Segment]:
    """Yield the segments that hold the metadata of a picture from another format."""
    if jfif or metadata.dpi:
        x, y = (min(max(round(value), 1), 65535) for value in metadata.dpi or (1, 1))
        yield _APP0, struct.pack(">5sBBBHH2x", b"JFIF", 1, 2, bool(metadata.dpi), x, y)
    if metadata.exif:
        yield _APP1, b"Exif\0\0" + metadata.exif
    if metadata.xmp:
        yield _APP1, _XMP + metadata.xmp
    pieces = _split_payload(metadata.icc or b"")
    for number, piece in enumerate(pieces, 1):
        yield _APP2, b"ICC_PROFILE\0" + bytes([number, len(pieces)]) + piece
    for key, text in metadata.text.items():
        for piece in _split_payload((text if key == "Comment" else f"{key}: {text}").encode()):
            yield _COM, piece


def _encode(frame: Frame, image: np.ndarray, quality: int) -> io.BytesIO:
    """Encode (height, width, samples) uint8 pixels as a JPEG without chroma subsampling."""
    if frame.colour == "rgb":  # Pillow would first copy it, at four bytes a pixel.
        return io.BytesIO(
            imagecodecs.jpeg8_encode(np.ascontiguousarray(image), quality, subsampling="444")
        )
    pillow.as_image(frame, image).save(
        stream := io.BytesIO(), "JPEG", quality=quality, subsampling=0
    )
    return stream


def write(file: IO[bytes], picture: Picture, pixels: Pixels, encoding: Encoding) -> None:
    """Encode one frame, and replace the encoder's metadata segments with the picture's."""
    frame = picture.frames[0]
    stream = _encode(frame, next(pixels), encoding.quality or QUALITY)
    original = picture.native
    if original is None:
        original = Original(
            list(_metadata_segments(picture.metadata, jfif=frame.colour != "cmyk")), b""
        )
    coding_segments = [
        segment for segment in _read_segments(stream) if not _is_metadata(segment[0])
    ]
    file.write(b"\xff\xd8")
    for marker, body in (*original.segments, *coding_segments):
        file.write(struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body)
    file.write(stream.getbuffer()[stream.tell() :])
    file.write(original.trailer)
