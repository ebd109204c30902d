"""Read and write what surrounds a JPEG XL image: its boxes, and the size that it claims."""

import contextlib
from collections.abc import Iterator

import imagecodecs

from ..picture import LARGEST_METADATA, Metadata
from . import xmp
from .heif_boxes import build, walk
from .motion_photo import VIDEO, has_video

_SIGNATURE = b"\0\0\0\x0cJXL \r\n\x87\n"
_CODESTREAM_SIGNATURE = b"\xff\x0a"
_SIZE_HEADER_BYTES = 11  # This is the longest that the signature and the size can be.
_SIDE_BITS = 9, 13, 18, 30
_ASPECT_RATIOS = (1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1)
_KNOWN_BOXES = {b"JXL ", b"ftyp", b"jxll", b"jxli", b"jxlc", b"jxlp", b"jbrd", b"Exif", b"xml "}
_LOST_BOXES = {b"jhgm": "the gain map", b"jumb": "JUMBF metadata", b"mpvd": VIDEO, b"moov": VIDEO}


def _boxes(data: bytes) -> Iterator[tuple[bytes, memoryview]]:
    """Yield the type and payload of each box of a container. A bare codestream has none."""
    return walk(data if data.startswith(_SIGNATURE) else b"")


def claimed_size(data: bytes) -> tuple[int, int]:
    """Return the (height, width) in the codestream's header, whatever a decoder makes of them."""
    head = b"" if data.startswith(_SIGNATURE) else data[:_SIZE_HEADER_BYTES]
    for kind, body in _boxes(data):
        if kind in (b"jxlc", b"jxlp") and len(head) < _SIZE_HEADER_BYTES:
            head += body[4 if kind == b"jxlp" else 0 :][:_SIZE_HEADER_BYTES]  # A part has an index.
    if not head.startswith(_CODESTREAM_SIGNATURE):
        raise ValueError("it has no codestream")
    bits = int.from_bytes(head[len(_CODESTREAM_SIGNATURE) :], "little")

    def take(count: int) -> int:
        nonlocal bits
        bits, value = divmod(bits, 1 << count)
        return value

    def side() -> int:
        return 8 * (take(5) + 1) if is_small else take(_SIDE_BITS[take(2)]) + 1

    is_small = take(1)
    height = side()
    if ratio := take(3):
        across, down = _ASPECT_RATIOS[ratio - 1]
        return height, height * across // down
    return height, side()


def is_recompressed_jpeg(data: bytes) -> bool:
    return any(kind == b"jbrd" for kind, _ in _boxes(data))


def _original_jpeg(data: bytes) -> bytes:
    """Return the JPEG file that was recompressed, with whatever followed its image, if any."""
    if is_recompressed_jpeg(data):
        with contextlib.suppress(imagecodecs.JpegxlError, RuntimeError, ValueError):
            return bytes(imagecodecs.jpegxl_decode_jpeg(data, numthreads=1))
    return b""


def read_metadata(data: bytes) -> tuple[Metadata, list[str]]:
    """Return the first EXIF and XMP boxes, and the names of the contents that are not kept."""
    found: dict[bytes, bytes] = {}
    losses = []
    for kind, body in _boxes(data):
        name = bytes(body[:4]) if kind == b"brob" else kind
        if name in (b"Exif", b"xml ") and name not in found:
            if kind == b"brob":
                body = imagecodecs.brotli_decode(body[4:], out=LARGEST_METADATA // 2)
            found[name] = bytes(body)
        elif name not in _KNOWN_BOXES and name not in (b"free", b"skip", b"mdat"):
            losses.append(_LOST_BOXES.get(name, "a vendor's data beside the image"))
    exif, packet = found.get(b"Exif", b""), found.get(b"xml ", b"")
    if has_video(data) or has_video(_original_jpeg(data)):
        losses.append(VIDEO)
    metadata = Metadata(
        exif=exif[4 + int.from_bytes(exif[:4]) :] or None, xmp=xmp.strip_references(packet) or None
    )
    return metadata, list(dict.fromkeys(losses))


def with_metadata(stream: bytes, exif: bytes | None, packet: bytes | None) -> bytes:
    """Add EXIF and XMP to an encoded image, and put it in a container if they need one."""
    boxes = [(b"Exif", exif and bytes(4) + exif), (b"xml ", packet)]
    metadata = b"".join(build(kind, body) for kind, body in boxes if body)
    if stream.startswith(_SIGNATURE):  # libjxl makes a container for deep samples.
        return b"".join(build(*box) for box in _boxes(stream)) + metadata
    if metadata:
        return _SIGNATURE + build(b"ftyp", b"jxl \0\0\0\0jxl ") + metadata + build(b"jxlc", stream)
    return stream
