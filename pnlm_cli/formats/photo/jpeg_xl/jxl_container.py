"""Read and write what surrounds a JPEG XL image: its boxes, and the size that it claims."""

import contextlib
from collections.abc import Callable, Iterator

import imagecodecs

from ...metadata import xmp
from ...picture import LARGEST_METADATA, Metadata
from ..heif.heif_boxes import build, walk
from ..motion_photo import VIDEO, has_video
from . import jxl_header

_SIGNATURE = b"\0\0\0\x0cJXL \r\n\x87\n"
_KNOWN_BOXES = {b"JXL ", b"ftyp", b"jxll", b"jxli", b"jxlc", b"jxlp", b"jbrd", b"Exif", b"xml "}
_LOST_BOXES = {b"jhgm": "the gain map", b"jumb": "JUMBF metadata", b"mpvd": VIDEO, b"moov": VIDEO}


def _boxes(data: bytes) -> Iterator[tuple[bytes, memoryview]]:
    """Yield the type and payload of each box of a container. A bare codestream has none."""
    return walk(data if data.startswith(_SIGNATURE) else b"")


def _codestream_parts(data: bytes) -> Iterator[memoryview]:
    """Yield the codestream in pieces. In a container, each partial box starts with an index."""
    if not data.startswith(_SIGNATURE):
        yield memoryview(data)
    for kind, body in _boxes(data):
        if kind in (b"jxlc", b"jxlp"):
            yield body[4 if kind == b"jxlp" else 0 :]


def codestream_head(data: bytes) -> bytes:
    """Return enough of the codestream to hold its header."""
    head = b""
    for part in _codestream_parts(data):
        head += part[: jxl_header.LONGEST_HEADER - len(head)]
    return head


def claimed_size(data: bytes) -> tuple[int, int]:
    """Return the (height, width) in the codestream's header, whatever a decoder makes of them."""
    return jxl_header.read_size(codestream_head(data))


def edit_codestream(data: bytes, edit: Callable[[bytes], bytes]) -> bytes:
    """Apply a function to the codestream of an encoded image, within any container."""
    stream = edit(b"".join(_codestream_parts(data)))
    others = b"".join(build(*box) for box in _boxes(data) if box[0] not in (b"jxlc", b"jxlp"))
    return others + build(b"jxlc", stream) if others else stream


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
