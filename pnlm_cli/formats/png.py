"""PNG. imagecodecs does the pixels, at any depth; every other chunk is carried over as it is."""

import struct
import zlib
from collections.abc import Iterable, Iterator
from typing import IO

import imagecodecs
import numpy as np

from ..messages.errors import UserError
from ..picture import (
    LARGEST_METADATA,
    Cicp,
    Encoding,
    Input,
    Metadata,
    Picture,
    Pixels,
    plain_frame,
)
from .packing import pack

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_XMP = "XML:com.adobe.xmp"
_COLOUR_SPACE = {b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI"}
# The standard says to drop other chunks that are marked "unsafe to copy" when pixels change.
_KNOWN = _COLOUR_SPACE | set(b"IDAT PLTE tRNS iCCP sBIT bKGD hIST sPLT tIME sCAL pCAL sTER".split())
_IDAT_SIZE = 1 << 18
_PALETTE = 3
_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}  # by the number of samples
_FILTER_UP = 2

Chunk = tuple[bytes, bytes]


def _chunks(data: bytes) -> tuple[list[Chunk], list[bytes], bytes]:
    """The sound chunks, the names of damaged ones that the pixels do not need, and what follows."""
    chunks, damaged = [], []
    position, kind = len(SIGNATURE), b""
    while kind != b"IEND":
        end = position + 8 + int.from_bytes(data[position : position + 4])
        if end + 4 > len(data):
            raise ValueError("it ends early")
        kind, body = data[position + 4 : position + 8], data[position + 8 : end]
        if zlib.crc32(body, zlib.crc32(kind)) == int.from_bytes(data[end : end + 4]):
            chunks.append((kind, body))
        elif kind[:1].islower():
            damaged.append(kind)
        else:
            raise ValueError(f"bad checksum at byte {position}")
        position = end + 4
    return chunks, damaged, data[position:]


def _encoded(kind: bytes, body: bytes) -> bytes:
    return len(body).to_bytes(4) + kind + body + zlib.crc32(body, zlib.crc32(kind)).to_bytes(4)


def read(source: Input) -> Picture:
    width, height, depth, colour_type = struct.unpack(">16xIIBB", source.file.read(26))
    source.admit(height, width)
    source.file.seek(0)
    chunks, damaged, rest = _chunks(source.file.read())
    if rest.startswith(SIGNATURE):
        remedy = "send a video as ffmpeg's yuv4mpegpipe, or one image at a time"
        raise UserError(source.name, "holds several PNG images in a row", remedy)
    named, palette = dict(chunks), colour_type == _PALETTE
    if b"acTL" in named:
        source.refuse_animation()
    needed = {b"IHDR", b"IDAT", b"IEND"} | ({b"PLTE", b"tRNS"} if palette else set())
    stream = b"".join([SIGNATURE, *(_encoded(*chunk) for chunk in chunks if chunk[0] in needed)])
    chunks = [(kind, b"" if kind == b"IDAT" else body) for kind, body in chunks]
    frame = plain_frame(imagecodecs.png_decode(stream))

    kept = [(kind, body) for kind, body in chunks if kind in _KNOWN or kind[3:].islower()]
    if palette:
        kept = list(_without_palette(kept, named[b"PLTE"], frame.alpha))
    else:
        if depth < 8:  # the decoder has stretched these to 8 bits
            frame = plain_frame(frame.read() >> (8 - depth), peak=2**depth - 1)
        if len(named.get(b"tRNS", b"")) == 2 * frame.shape[2] and not frame.alpha:
            frame.key = struct.unpack(f">{frame.shape[2]}H", named[b"tRNS"])
    picture = Picture(source.name, "PNG", [frame], _metadata(chunks), native=kept)
    if damaged:
        picture.warnings.append(f"its {_names(damaged)} chunk has a bad checksum, and was left out")
    if unsafe := set(named) - needed - _KNOWN - {kind for kind, _ in kept}:
        picture.losses.append(f"the {_names(unsafe)} chunk, which describes the old pixels")
    if rest.strip(b"\0\r\n"):
        picture.losses.append(f"{len(rest):,} bytes after the image's end")
    return picture


def _names(kinds: Iterable[bytes]) -> str:
    return ", ".join(sorted({kind.decode("latin-1") for kind in kinds}))


def _without_palette(chunks: list[Chunk], palette: bytes, alpha: bool) -> Iterator[Chunk]:
    for kind, body in chunks:
        if kind == b"bKGD":
            yield kind, struct.pack(">3H", *palette[3 * body[0] : 3 * body[0] + 3].ljust(3, b"\0"))
        elif kind == b"sBIT":
            yield kind, body + b"\x08" * alpha
        elif kind not in (b"PLTE", b"tRNS", b"hIST"):
            yield kind, body


class _Inflater:
    """Holds all of a file's compressed metadata to one limit."""

    def __init__(self) -> None:
        self.left = LARGEST_METADATA

    def __call__(self, data: bytes) -> bytes:
        plain = zlib.decompressobj().decompress(data, self.left + 1)
        if len(plain) > self.left:
            self.left = 0
            raise ValueError("it is too large")
        self.left -= len(plain)
        return plain


def _metadata(chunks: list[Chunk]) -> Metadata:
    found, inflate, unread = Metadata(), _Inflater(), set()
    for kind, body in chunks:
        name, _, rest = body.partition(b"\0")
        key = name.decode("latin-1")
        try:
            if kind == b"iCCP":
                found.icc = inflate(rest[1:])
            elif kind == b"cICP" and not (cicp := Cicp(body[0], body[1])).is_like_srgb:
                found.cicp = cicp
            elif kind == b"eXIf":
                found.exif = body.removeprefix(b"Exif\0\0")
            elif kind == b"pHYs" and body[8] == 1:
                x, y = struct.unpack(">II", body[:8])
                found.dpi = x * 0.0254, y * 0.0254
            elif kind in (b"tEXt", b"zTXt"):
                found.text[key] = (inflate(rest[1:]) if kind == b"zTXt" else rest).decode("latin-1")
            elif kind == b"iTXt":
                text = rest[2:].split(b"\0", 2)[2]
                found.text[key] = (inflate(text) if rest[0] else text).decode()
        except (zlib.error, ValueError, IndexError, struct.error):
            unread.add(kind)
    if unread:
        found.others.append(f"{_names(unread)} that is damaged or over {LARGEST_METADATA >> 20} MB")
    if _XMP in found.text:
        found.xmp = found.text.pop(_XMP).encode()
    kinds = {kind for kind, _ in chunks}
    if kinds & _COLOUR_SPACE and not kinds & {b"sRGB", b"iCCP", b"cICP"}:
        found.others.append("gamma")
    return found


def _chunks_for(metadata: Metadata) -> Iterator[Chunk]:
    if metadata.icc:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc)
    if metadata.cicp:
        yield b"cICP", bytes([*metadata.cicp, 0, 1])  # RGB, at full range
    if metadata.exif:
        yield b"eXIf", metadata.exif
    if metadata.dpi:
        x, y = (min(round(value / 0.0254), 2**31 - 1) for value in metadata.dpi)
        yield b"pHYs", struct.pack(">IIB", x, y, 1)
    texts = {key: text.encode() for key, text in metadata.text.items()}
    for key, text in (texts | ({_XMP: metadata.xmp} if metadata.xmp else {})).items():
        yield b"iTXt", key.encode("latin-1") + b"\0" * 5 + text
    yield b"IDAT", b""


def _compressed(image: np.ndarray, small: bool) -> bytes:
    """The stream that the IDAT chunks hold."""
    if small:  # libpng picks a filter for each row
        stream = imagecodecs.png_encode(np.ascontiguousarray(image), level=9)
        return b"".join(body for kind, body in _chunks(stream)[0] if kind == b"IDAT")
    # One filter for all rows and libdeflate take half the time of libpng's fastest setting.
    rows = np.ascontiguousarray(image, image.dtype.newbyteorder(">"))
    rows = rows.reshape(len(rows), -1).view(np.uint8)
    filtered = np.empty((len(rows), 1 + rows.shape[1]), np.uint8)
    filtered[:, 0], filtered[0, 1:] = _FILTER_UP, rows[0]
    np.subtract(rows[1:], rows[:-1], out=filtered[1:, 1:])
    return imagecodecs.deflate_encode(filtered.ravel(), level=1)


def write(file: IO[bytes], picture: Picture, pixels: Pixels, encoding: Encoding) -> None:
    frame, image = picture.frames[0], next(pixels)
    height, width, samples = frame.shape
    depth = frame.peak.bit_length() if frame.peak else 8 * frame.dtype.itemsize
    if depth < 8:  # PNG filters work on bytes, so packed rows encode just as 8-bit grey does
        image = pack(image[..., 0], depth)
    data = _compressed(image, encoding.small)
    header = struct.pack(">IIBB3x", width, height, depth, _COLOUR_TYPES[samples])
    file.write(SIGNATURE + _encoded(b"IHDR", header))
    for kind, body in picture.native or _chunks_for(picture.metadata):
        if kind == b"IDAT":
            for start in range(0, len(data), _IDAT_SIZE):
                file.write(_encoded(kind, data[start : start + _IDAT_SIZE]))
            data = b""
        else:
            file.write(_encoded(kind, body))
    file.write(_encoded(b"IEND", b""))
