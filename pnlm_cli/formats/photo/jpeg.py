"""Read and write JPEG.

Pillow reads the header, and imagecodecs or Pillow decodes and encodes the pixels. From JPEG to
JPEG, application segments, comments and trailing data are carried over unchanged, except for
further embedded images and the metadata that refers to them.

A large image is encoded in strips, which become the restart intervals of one scan. A restart marker
resets all the state that passes from block to block, so the strips can be encoded independently.
The file decodes to the same pixels as if it had been encoded at once.
"""

import contextlib
import io
import re
import struct
from collections.abc import Iterator
from functools import partial
from typing import IO, Any, NamedTuple

import imagecodecs
import numpy as np
from PIL import Image

from ..interface import Codec
from ..metadata import c2pa, record, xmp
from ..picture import Encoding, Frame, Input, Metadata, Picture, Pixels, plain_frame
from ..strips import map_on_threads, take_strips
from . import pillow

QUALITY = 95
MAX_PAYLOAD_BYTES = 65533 - 29  # This leaves room for XMP's identifier, which is the longest.
_APP0, _APP1, _APP2, _APP11, _APP13, _APP14, _APP15 = 0xE0, 0xE1, 0xE2, 0xEB, 0xED, 0xEE, 0xEF
_RST0, _SOI, _EOI, _SOS, _COM = 0xD0, 0xD8, 0xD9, 0xDA, 0xFE
_RESTART_MARKER_COUNT = 8
_DHT, _DAC, _DQT, _DNL, _DRI = 0xC4, 0xCC, 0xDB, 0xDC, 0xDD
# These markers may come between scans, and each is followed by the length of its segment.
_BETWEEN_SCANS = {_DHT, _DAC, _SOS, _DQT, _DNL, _DRI, _COM, *range(_APP0, _APP15 + 1)}
_MARKER = re.compile(rb"\xff[^\x00\xff]")
_XMP, _EXTENDED_XMP = b"http://ns.adobe.com/xap/1.0/\0", b"http://ns.adobe.com/xmp/extension/\0"
_GAIN_MAP = b"urn:iso:std:iso:ts:21496"
_MID_GREY = 128
_SOF0 = 0xC0
_BLOCK_SIDE = 8  # Without chroma subsampling, a minimum coded unit is one block of each component.
STRIP_BLOCKS = 1 << 15  # A strip has at most this many. A restart interval can hold 65,535.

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


def _decode(image: Image.Image, data: bytes, is_valid: bool) -> Frame:
    """Decode the opened `image`, whose file holds `data`.

    imagecodecs decodes straight into an array, where Pillow first fills an image of four bytes a
    pixel. Pillow gets CMYK, whose inversion it knows, and damaged files, which it is stricter with.
    """
    if is_valid and image.mode in ("L", "RGB"):
        shape = (image.height, image.width, 3)[: 2 if image.mode == "L" else 3]
        with contextlib.suppress(imagecodecs.Jpeg8Error, ValueError):
            return plain_frame(imagecodecs.jpeg8_decode(data, out=np.empty(shape, np.uint8)))
    return pillow.as_frame(image)


def read(source: Input) -> Picture:
    """Decode the image, warn of a damaged scan, and collect the segments to carry over."""
    source.file.seek(0)
    data = source.file.read()
    with pillow.open_image(source, "JPEG") as image:
        segments = [segment for segment in _read_segments(source.file) if _is_metadata(segment[0])]
        end, is_valid = _find_eoi(data, source.file.tell())
        frame, metadata = _decode(image, data, is_valid), pillow.read_metadata(image)
    picture = Picture(source.name, "JPEG", [frame], metadata, lossy=True)
    if not is_valid or _is_scan_truncated(data, end, frame.read()):
        picture.warnings.append(
            "its scan is damaged, so part of the picture may be wrong; "
            "look at it, and restore it from a good copy"
        )
    trailer = data[end + 2 :] if data[end + 2 :].strip(b"\0\xff\r\n ") else b""

    for marker, body in segments:
        if marker == _COM and body.startswith(record.START.encode()):
            metadata.records.append(body.decode(errors="replace"))
        elif marker == _COM:
            metadata.text["Comment"] = body.rstrip(b"\0").decode(errors="replace")
        elif marker == _APP13 and "IPTC" not in metadata.others:
            metadata.others.append("IPTC")
        elif body.startswith(_EXTENDED_XMP) and "extended XMP" not in metadata.others:
            metadata.others.append("extended XMP")
    # The segments of one JUMBF box begin alike, with "JP" and the box's number.
    if seals := {body[:4] for marker, body in segments if marker == _APP11 and c2pa.is_in(body)}:
        segments = [
            (marker, body) for marker, body in segments if marker != _APP11 or body[:4] not in seals
        ]
        picture.losses.append(c2pa.LOSS)
    # Further images are dropped: they would stay noisy, and the offsets in their multi-picture
    # (MPF) index would be wrong in the new file.
    has_index = any(marker == _APP2 and body.startswith(b"MPF\0") for marker, body in segments)
    if has_index or trailer.startswith(b"\xff\xd8\xff"):
        from . import motion_photo

        picture.losses.append(
            "what is embedded after the image (previews, gain or depth maps)"
            if has_index
            else "the further JPEG images that follow the first"
        )
        if motion_photo.has_video(trailer):
            picture.losses.append(motion_photo.VIDEO)
        segments, trailer = list(_strip_embedded_references(segments)), b""
    elif trailer:
        from . import motion_photo

        metadata.others.append(motion_photo.name_trailer(trailer))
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


def _encode(frame: Frame, quality: int, strip: np.ndarray) -> tuple[list[Segment], memoryview]:
    """Encode (rows, width, samples) uint8 pixels without chroma subsampling.

    Return the segments that describe the coding, and the entropy-coded data. The Huffman tables are
    the standard ones, so they are the same for every strip.
    """
    if frame.colour == "rgb":  # Pillow would first copy it, at four bytes a pixel.
        pixels = np.ascontiguousarray(strip)
        data = imagecodecs.jpeg8_encode(pixels, quality, subsampling="444", optimize=False)
    else:
        image = pillow.as_image(frame, strip)
        image.save(stream := io.BytesIO(), "JPEG", quality=quality, subsampling=0)
        data = stream.getvalue()
    stream = io.BytesIO(data)
    segments = [segment for segment in _read_segments(stream) if not _is_metadata(segment[0])]
    return segments, memoryview(data)[stream.tell() : -2]  # The last two bytes are the EOI marker.


def _with_height(segments: list[Segment], height: int) -> list[Segment]:
    """Return a strip's segments with the height of the whole image in the frame header."""
    return [
        (marker, body[:1] + height.to_bytes(2) + body[3:] if marker == _SOF0 else body)
        for marker, body in segments
    ]


def _with_record(segments: list[Segment], text: str) -> list[Segment]:
    """Add the record as a comment. Programs show the last comment, so it precedes the user's."""
    is_users = (m == _COM and not body.startswith(record.START.encode()) for m, body in segments)
    place = [*is_users, True].index(True)
    added = [(_COM, piece) for piece in _split_payload(text.encode())]
    return [*segments[:place], *added, *segments[place:]]


def write(file: IO[bytes], picture: Picture, pixels: Pixels, encoding: Encoding) -> None:
    """Encode one frame, and replace the encoder's metadata segments with the picture's."""
    frame = picture.frames[0]
    height, width, _ = frame.shape
    original = picture.native
    if original is None:
        original = Original(
            list(_metadata_segments(picture.metadata, jfif=frame.colour != "cmyk")), b""
        )
    blocks_across = -(-width // _BLOCK_SIDE)
    blocks_down = max(STRIP_BLOCKS // blocks_across, 1)
    rows = blocks_down * _BLOCK_SIDE
    has_restarts = height > rows
    restart_interval = [(_DRI, (blocks_across * blocks_down).to_bytes(2))] if has_restarts else []

    encode = partial(_encode, frame, encoding.quality or QUALITY)
    threads = encoding.threads if has_restarts else 1
    with map_on_threads(encode, take_strips(pixels, rows), threads) as strips:
        segments, data = next(strips)
        *tables, scan_header = coding = _with_height(segments, height)
        file.write(bytes([0xFF, _SOI]))
        metadata = _with_record(original.segments, encoding.record)
        for marker, body in (*metadata, *tables, *restart_interval, scan_header):
            file.write(struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body)
        file.write(data)
        for number, (segments, data) in enumerate(strips):
            if _with_height(segments, height) != coding:
                raise RuntimeError("the JPEG encoder changed its tables between strips")
            file.write(bytes([0xFF, _RST0 + number % _RESTART_MARKER_COUNT]))
            file.write(data)
    file.write(bytes([0xFF, _EOI]) + original.trailer)


CODEC = Codec(read, write, accepts_metadata=accepts_metadata)
