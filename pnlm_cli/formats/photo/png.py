"""Read and write PNG.

imagecodecs decodes the pixels, at any depth. From PNG to PNG, the other chunks are carried over
unchanged, except for unknown ones that are unsafe to copy. A palette is expanded to true colour.
"""

import math
import struct
import zlib
from collections.abc import Iterable, Iterator
from typing import IO

import imagecodecs
import numpy as np

from ...messages.errors import UserError
from ..interface import Codec
from ..metadata import c2pa, record
from ..picture import (
    LARGEST_METADATA,
    Cicp,
    Encoding,
    Frame,
    Input,
    Metadata,
    Picture,
    Pixels,
    plain_frame,
)
from ..strips import Strips, map_on_threads, take_strips
from .packing import pack

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_C2PA = b"caBX"
_XMP = "XML:com.adobe.xmp"
_COLOUR_SPACE_CHUNKS = {b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI"}
# The standard says to drop other chunks that are marked "unsafe to copy" when pixels change.
_KNOWN_CHUNKS = _COLOUR_SPACE_CHUNKS | set(
    b"IDAT PLTE tRNS iCCP sBIT bKGD hIST sPLT tIME sCAL pCAL sTER".split()
)
_IDAT_SIZE = 1 << 18
# libdeflate compresses only whole streams. zlib takes about twice the CPU time, but it can work on
# strips, and so on all threads and with little memory. It gets the images above this many bytes.
LARGEST_WHOLE_IMAGE = 1 << 24
STRIP_BYTES = 1 << 20
_ZLIB_HEADER, _EMPTY_FINAL_BLOCK = b"\x78\x01", b"\x03\x00"
_PALETTE = 3
_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}  # The key is the number of samples.
_FILTER_UP = 2
_UNIT_METRE = 1  # This is the unit of a pHYs chunk.
_METRES_PER_INCH = 0.0254

Chunk = tuple[bytes, bytes]  # A chunk is a type and its data.


def _parse_chunks(data: bytes) -> tuple[list[Chunk], list[bytes], bytes]:
    """Split a file into its valid chunks, the types of its damaged ones, and the bytes after IEND.

    Only ancillary chunks may be damaged. A bad CRC in a critical chunk raises ValueError.
    """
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


def _build_chunk(kind: bytes, body: bytes) -> bytes:
    """Return a chunk as it is stored, with its length and CRC."""
    return len(body).to_bytes(4) + kind + body + zlib.crc32(body, zlib.crc32(kind)).to_bytes(4)


def read(source: Input) -> Picture:
    """Decode the image, and collect the chunks to carry over. Refuse an animation."""
    width, height, depth, colour_type = struct.unpack(">16xIIBB", source.file.read(26))
    source.admit(height, width)
    source.file.seek(0)
    chunks, damaged, rest = _parse_chunks(source.file.read())
    if rest.startswith(SIGNATURE):
        remedy = "send a video as ffmpeg's yuv4mpegpipe, or one image at a time"
        raise UserError(source.name, "holds several PNG images in a row", remedy)
    by_type, palette = dict(chunks), colour_type == _PALETTE
    if b"acTL" in by_type:
        source.refuse_animation()
    needed = {b"IHDR", b"IDAT", b"IEND"} | ({b"PLTE", b"tRNS"} if palette else set())
    stream = b"".join(
        [SIGNATURE, *(_build_chunk(*chunk) for chunk in chunks if chunk[0] in needed)]
    )
    chunks = [(kind, b"" if kind == b"IDAT" else body) for kind, body in chunks]
    frame = plain_frame(imagecodecs.png_decode(stream))

    # A chunk is safe to copy if the last letter of its type is in lower case.
    kept = [(kind, body) for kind, body in chunks if kind in _KNOWN_CHUNKS or kind[3:].islower()]
    if palette:
        kept = list(_expand_palette_chunks(kept, by_type[b"PLTE"], frame.alpha))
    else:
        if depth < 8:  # The decoder has scaled these samples to 8 bits.
            frame = plain_frame(frame.read() >> (8 - depth), peak=2**depth - 1)
        if len(by_type.get(b"tRNS", b"")) == 2 * frame.shape[2] and not frame.alpha:
            frame.key = struct.unpack(f">{frame.shape[2]}H", by_type[b"tRNS"])
    picture = Picture(source.name, "PNG", [frame], _read_metadata(chunks), native=kept)
    if damaged:
        picture.warnings.append(
            f"its {_format_types(damaged)} chunk has a bad checksum, and was left out"
        )
    picture.losses += [c2pa.LOSS] * (_C2PA in by_type)
    if unsafe := set(by_type) - needed - {_C2PA} - _KNOWN_CHUNKS - {kind for kind, _ in kept}:
        picture.losses.append(f"the {_format_types(unsafe)} chunk, which describes the old pixels")
    if rest.strip(b"\0\r\n"):
        from . import motion_photo

        picture.losses.append(motion_photo.name_trailer(rest))
    return picture


def _format_types(kinds: Iterable[bytes]) -> str:
    return ", ".join(sorted({kind.decode("latin-1") for kind in kinds}))


def _expand_palette_chunks(chunks: list[Chunk], palette: bytes, alpha: bool) -> Iterator[Chunk]:
    """Yield the chunks of an indexed-colour image as they apply to its true-colour expansion."""
    for kind, body in chunks:
        if kind == b"bKGD":
            yield kind, struct.pack(">3H", *palette[3 * body[0] : 3 * body[0] + 3].ljust(3, b"\0"))
        elif kind == b"sBIT":
            yield kind, body + b"\x08" * alpha
        elif kind not in (b"PLTE", b"tRNS", b"hIST"):
            yield kind, body


class _Inflater:
    """Decompresses a file's metadata chunks, and holds their total size to one limit."""

    def __init__(self) -> None:
        self.remaining = LARGEST_METADATA

    def __call__(self, data: bytes) -> bytes:
        inflated = zlib.decompressobj().decompress(data, self.remaining + 1)
        if len(inflated) > self.remaining:
            self.remaining = 0
            raise ValueError("it is too large")
        self.remaining -= len(inflated)
        return inflated


def _read_metadata(chunks: list[Chunk]) -> Metadata:
    """Extract the metadata that other formats can hold, and name what they cannot."""
    metadata, inflate, unreadable = Metadata(), _Inflater(), set()
    for kind, body in chunks:
        name, _, rest = body.partition(b"\0")
        key = name.decode("latin-1")
        try:
            if kind == b"iCCP":
                metadata.icc = inflate(rest[1:])
            elif kind == b"cICP" and not (cicp := Cicp(body[0], body[1])).is_like_srgb:
                metadata.cicp = cicp
            elif kind == b"cLLI":
                metadata.light_level = struct.unpack(">2I", body)
            elif kind == b"mDCV":
                metadata.mastering_display = struct.unpack(">8H2I", body)
            elif kind == b"eXIf":
                metadata.exif = body.removeprefix(b"Exif\0\0")
            elif kind == b"pHYs" and body[8] == _UNIT_METRE:
                x, y = struct.unpack(">II", body[:8])
                metadata.dpi = x * _METRES_PER_INCH, y * _METRES_PER_INCH
            elif kind == b"tEXt" and key == record.KEY:
                metadata.records.append(rest.decode("latin-1"))
            elif kind in (b"tEXt", b"zTXt"):
                metadata.text[key] = (inflate(rest[1:]) if kind == b"zTXt" else rest).decode(
                    "latin-1"
                )
            elif kind == b"iTXt":
                text = rest[2:].split(b"\0", 2)[2]
                metadata.text[key] = (inflate(text) if rest[0] else text).decode()
        except (zlib.error, ValueError, IndexError, struct.error):
            unreadable.add(kind)
    if unreadable:
        metadata.others.append(
            f"{_format_types(unreadable)} that is damaged or over {LARGEST_METADATA >> 20} MB"
        )
    if _XMP in metadata.text:
        metadata.xmp = metadata.text.pop(_XMP).encode()
    kinds = {kind for kind, _ in chunks}
    if kinds & {b"gAMA", b"cHRM"} and not kinds & {b"sRGB", b"iCCP", b"cICP"}:
        metadata.others.append("gamma")
    return metadata


def _metadata_chunks(metadata: Metadata) -> Iterator[Chunk]:
    """Yield the chunks for a picture from another format. An empty IDAT stands for the pixels."""
    if metadata.icc:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc)
    if metadata.cicp:
        yield b"cICP", bytes([*metadata.cicp, 0, 1])  # The last two mean RGB at full range.
    if metadata.light_level:
        yield b"cLLI", struct.pack(">2I", *metadata.light_level)
    if metadata.mastering_display:
        yield b"mDCV", struct.pack(">8H2I", *metadata.mastering_display)
    if metadata.exif:
        yield b"eXIf", metadata.exif
    if metadata.dpi:
        x, y = (min(round(value / _METRES_PER_INCH), 2**31 - 1) for value in metadata.dpi)
        yield b"pHYs", struct.pack(">IIB", x, y, _UNIT_METRE)
    texts = {key: text.encode() for key, text in metadata.text.items()}
    for key, text in (texts | ({_XMP: metadata.xmp} if metadata.xmp else {})).items():
        yield b"iTXt", key.encode("latin-1") + b"\0" * 5 + text
    yield b"IDAT", b""


def _filter_rows(image: np.ndarray, above: np.ndarray | None = None) -> np.ndarray:
    """Apply the filter Up to (rows, width, samples) pixels, and return their bytes as one array.

    `above` is the (1, width, samples) row above the first, unless that is the top of the image.
    """

    def as_bytes(pixels: np.ndarray) -> np.ndarray:
        big_endian = np.ascontiguousarray(pixels, pixels.dtype.newbyteorder(">"))
        return big_endian.reshape(len(pixels), -1).view(np.uint8)

    rows = as_bytes(image)
    filtered = np.empty((len(rows), 1 + rows.shape[1]), np.uint8)
    filtered[:, 0] = _FILTER_UP
    filtered[:1, 1:] = rows[:1] if above is None else rows[:1] - as_bytes(above)
    np.subtract(rows[1:], rows[:-1], out=filtered[1:, 1:])
    return filtered.ravel()


def _compress_pixels(image: np.ndarray, small: bool) -> bytes:
    """Filter and compress (height, width, samples) pixels into the zlib stream for IDAT."""
    if small:  # libpng picks a filter for each row.
        stream = imagecodecs.png_encode(np.ascontiguousarray(image), level=9)
        return b"".join(body for kind, body in _parse_chunks(stream)[0] if kind == b"IDAT")
    # One filter for all rows and libdeflate take half the time of libpng's fastest setting.
    return imagecodecs.deflate_encode(_filter_rows(image), level=1)


def _write_in_strips(file: IO[bytes], strips: Strips, threads: int) -> None:
    """Write an image's strips as IDAT chunks, which together hold one zlib stream.

    Each strip is compressed on its own into Deflate blocks that end at a whole byte, of which none
    is marked as final. They can therefore be joined as they are.
    """
    checksum = zlib.adler32(b"")

    def filter_strips() -> Iterator[np.ndarray]:
        nonlocal checksum
        above = None
        for strip in strips:
            filtered, above = _filter_rows(strip, above), strip[-1:]
            checksum = zlib.adler32(filtered.data, checksum)
            yield filtered

    def compress(filtered: np.ndarray) -> bytes:
        compressor = zlib.compressobj(1, wbits=-zlib.MAX_WBITS)
        data = compressor.compress(filtered.data) + compressor.flush(zlib.Z_SYNC_FLUSH)
        return _build_chunk(b"IDAT", data)

    file.write(_build_chunk(b"IDAT", _ZLIB_HEADER))
    with map_on_threads(compress, filter_strips(), threads) as chunks:
        file.writelines(chunks)
    file.write(_build_chunk(b"IDAT", _EMPTY_FINAL_BLOCK + checksum.to_bytes(4)))


def _write_pixels(
    file: IO[bytes], frame: Frame, depth: int, pixels: Pixels, encoding: Encoding
) -> None:
    """Write the next frame as IDAT chunks, with `depth` bits for each sample."""
    row_bytes = math.prod(frame.shape[1:]) * frame.dtype.itemsize
    if depth >= 8 and not encoding.small and frame.shape[0] * row_bytes > LARGEST_WHOLE_IMAGE:
        strips = take_strips(pixels, max(STRIP_BYTES // row_bytes, 1))
        _write_in_strips(file, strips, encoding.threads)
        return
    image = next(pixels)
    if depth < 8:  # PNG filters work on bytes, so packed rows encode just as 8-bit grey does.
        image = pack(image[..., 0], depth)
    data = _compress_pixels(image, encoding.small)
    for start in range(0, len(data), _IDAT_SIZE):
        file.write(_build_chunk(b"IDAT", data[start : start + _IDAT_SIZE]))


def write(file: IO[bytes], picture: Picture, pixels: Pixels, encoding: Encoding) -> None:
    """Encode one frame, and write it among the picture's other chunks in their original order."""
    frame, has_pixels = picture.frames[0], False
    height, width, samples = frame.shape
    depth = frame.peak.bit_length() if frame.peak else 8 * frame.dtype.itemsize
    header = struct.pack(">IIBB3x", width, height, depth, _COLOUR_TYPES[samples])
    file.write(SIGNATURE + _build_chunk(b"IHDR", header))
    for kind, body in picture.native or _metadata_chunks(picture.metadata):
        if kind != b"IDAT":
            file.write(_build_chunk(kind, body))
        elif not has_pixels:
            if encoding.record:
                file.write(_build_chunk(b"tEXt", f"{record.KEY}\0{encoding.record}".encode()))
            _write_pixels(file, frame, depth, pixels, encoding)
            has_pixels = True
    file.write(_build_chunk(b"IEND", b""))


CODEC = Codec(read, write)
