"""Find the EXIF, the XMP and the claimed image sizes in each maker's kind of raw file.

LibRaw reads these too, but rawpy passes on only a few of the values.
"""

import contextlib
import io
import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import IO

from PIL import JpegImagePlugin

from ..metadata import ifd, tags
from ..metadata.ifd import Directory, Tag, Variant

DATE_TIME_ORIGINAL = 36867
EXIF_DATE_FORMAT = "%Y:%m:%d %H:%M:%S"
_MOST_IFDS, _MOST_CIFF_HEAPS = 64, 64
_OLD_JPEG = 6  # This is a value of the Compression tag.
_JPEG_START, _JPEG_LOSSLESS_FRAME, _MOST_JPEG_SEGMENTS = 0xFFD8, 0xFFC3, 8
_RW2_SENSOR_WIDTH, _RW2_SENSOR_HEIGHT, _RW2_PREVIEW = 2, 3, 46
_CR3_METADATA = bytes.fromhex("85c0b687820f11e08111f4ce462b6a48")
_CR3_XMP = bytes.fromhex("be7acfcb97a942e89c71999491e3afac")
# These boxes lead to the metadata and the image sizes. Each has this many bytes before its boxes.
_CR3_PARENTS = dict.fromkeys((b"moov", b"trak", b"mdia", b"minf", b"stbl", _CR3_METADATA), 0)
_CR3_PARENTS |= {b"stsd": 8, b"CRAW": 82}
_CR3_DEPTH = 8
_RAF_POINTERS, _RAF_SENSOR_SIZE = 84, 0x100
_CIFF_HEAP_TYPES, _CIFF_MAKE_AND_MODEL, _CIFF_CAPTURE_TIME = (0x28, 0x30), 0x080A, 0x180E
_CIFF_SENSOR_INFO = 0x1031
# Pillow raises SyntaxError for data that is not a JPEG.
_DAMAGE = ValueError, OSError, SyntaxError, OverflowError, struct.error


@dataclass
class Container:
    """Holds what a raw file says outside its samples.

    `directory` is its first IFD, with the EXIF and GPS directories nested in it. `sizes` has the
    (height, width) of each image that it claims to hold.
    """

    directory: Directory = field(default_factory=dict)
    sizes: list[tuple[int, int]] = field(default_factory=list)
    issues: ifd.ReadIssues = field(default_factory=ifd.ReadIssues)
    is_panasonic: bool = False
    is_phase_one: bool = False

    def add(self, directory: Directory) -> None:
        """Add the tags that are still missing, in the nested directories too."""
        for code, value in directory.items():
            known = self.directory.setdefault(code, value)
            if isinstance(known, dict) and isinstance(value, dict):
                self.directory[code] = value | known

    def add_preview(self, jpeg: bytes) -> None:
        """Add the EXIF and the XMP of an embedded JPEG, if it has any."""
        with contextlib.suppress(*_DAMAGE):
            found = JpegImagePlugin.JpegImageFile(io.BytesIO(jpeg)).info
            if xmp := found.get("xmp"):
                self.add({tags.XMP: ifd.bytes_tag(ifd.BYTE, xmp)})
            if exif := found.get("exif"):
                self.add(ifd.parse_exif(exif.removeprefix(b"Exif\0\0"), self.issues))


def read(file: IO[bytes]) -> Container:
    """Return what can be read of a raw file's metadata, however damaged it is."""
    file.seek(0)
    head = file.read(32)
    container = Container(
        is_panasonic=head.startswith(b"IIU\0"), is_phase_one=b"IIII" in head or b"MMMM" in head
    )
    try:
        if head[4:12] == b"ftypcrx ":
            _read_cr3(file, container)
        elif head.startswith(b"FUJIFILM"):
            _read_raf(file, container)
        elif head.startswith(b"\0MRM"):
            _read_mrw(file, container)
        elif head[6:14] == b"HEAPCCDR":
            _read_crw(file, container)
        elif head[:2] in (b"II", b"MM") and head[:4] not in (b"IIII", b"MMMM"):
            _read_tiff(file, container)
    except _DAMAGE:
        container.issues.damage["part of its metadata is damaged, and was left out"] = None
    return container


def _fetch(file: IO[bytes], start: int, length: int) -> bytes:
    if not 0 <= start <= start + length <= file.seek(0, os.SEEK_END):
        raise ValueError("it ends early")
    file.seek(start)
    return file.read(length)


def _unpack(file: IO[bytes], start: int, layout: str) -> tuple:
    return struct.unpack(layout, _fetch(file, start, struct.calcsize(layout)))


def _read_tiff(file: IO[bytes], container: Container) -> None:
    """Read a file with TIFF's structure, as DNG, CR2, NEF, ARW, ORF, PEF and RW2 files have."""
    variant, offset = Variant.from_header(file)
    first, following = variant.read(file, offset, container.issues)
    container.add(first)
    if container.is_panasonic:  # Its preview has the lens, the GPS position and the maker's note.
        height, width = (ifd.get_int(first, i) for i in (_RW2_SENSOR_HEIGHT, _RW2_SENSOR_WIDTH))
        container.sizes.append((height, width))
        container.add_preview(ifd.get_bytes(first, _RW2_PREVIEW) or b"")

    pages, offsets = [first], [following, *ifd.get_numbers(first, tags.SUB_IFDS)[:_MOST_IFDS]]
    for _ in range(_MOST_IFDS):
        if offsets and (start := int(offsets.pop())):
            with contextlib.suppress(*_DAMAGE):
                page, following = variant.read(file, start)
                pages.append(page)
                offsets += [following, *ifd.get_numbers(page, tags.SUB_IFDS)[:_MOST_IFDS]]
    for page in pages:
        height, width = (ifd.get_int(page, i) for i in (tags.IMAGE_LENGTH, tags.IMAGE_WIDTH))
        container.sizes.append((height, width))
        if ifd.get_int(page, tags.COMPRESSION) == _OLD_JPEG:  # Only this has the size of a CR2.
            with contextlib.suppress(*_DAMAGE):
                container.sizes.append(_jpeg_size(file, ifd.get_int(page, tags.STRIP_OFFSETS)))
        # The lowest bit marks a preview. The next four mark masks, depth maps and enhanced images.
        if ifd.get_int(page, tags.NEW_SUBFILE_TYPE) & 0b11100:
            container.issues.dropped["its masks, depth maps and enhanced images"] = None


def _jpeg_size(file: IO[bytes], start: int) -> tuple[int, int]:
    """Return the number of rows of a lossless JPEG, and the number of samples in each."""
    if _unpack(file, start, ">H") == (_JPEG_START,):
        position = start + 2
        for _ in range(_MOST_JPEG_SEGMENTS):
            marker, length, height, width, components = _unpack(file, position, ">2Hx2HB")
            if marker == _JPEG_LOSSLESS_FRAME:
                return height, width * components
            position += 2 + length
    raise ValueError("it is not a lossless JPEG")


def _walk_boxes(
    file: IO[bytes], start: int, stop: int, depth: int = 0
) -> Iterator[tuple[bytes, int, int]]:
    """Yield the type or UUID, and the start and end of the content, of a CR3's innermost boxes."""
    while start + 8 <= stop and depth < _CR3_DEPTH:
        (size, kind), content = _unpack(file, start, ">I4s"), start + 8
        if size == 1:
            (size,), content = _unpack(file, content, ">Q"), content + 8
        if kind == b"uuid":
            kind, content = _fetch(file, content, 16), content + 16
        end = min(start + size, stop) if size else stop
        if end < content:
            return
        if kind in _CR3_PARENTS:
            yield from _walk_boxes(file, content + _CR3_PARENTS[kind], end, depth + 1)
        else:
            yield kind, content, end
        start = end


def _read_cr3(file: IO[bytes], container: Container) -> None:
    """Read Canon's CR3, which stores each EXIF directory as a TIFF file in a box of its own."""
    for kind, start, stop in _walk_boxes(file, 0, file.seek(0, os.SEEK_END)):
        if kind == b"CMP1":
            width, height = _unpack(file, start + 8, ">2I")
            container.sizes.append((height, width))
        elif kind == _CR3_XMP:
            container.add({tags.XMP: ifd.bytes_tag(ifd.BYTE, _fetch(file, start, stop - start))})
        elif kind in (b"CMT1", b"CMT2", b"CMT3", b"CMT4"):
            try:
                container.add(_parse_cr3_block(kind, _fetch(file, start, stop - start), container))
            except _DAMAGE:
                damage = f"its EXIF block {kind.decode()} is damaged, and was left out"
                container.issues.damage[damage] = None


def _parse_cr3_block(kind: bytes, data: bytes, container: Container) -> Directory:
    if kind == b"CMT3":
        variant, first = Variant.from_header(io.BytesIO(data))
        note = ifd.maker_note_tag(data[first:], variant.order, first, container.issues)
        return {tags.EXIF: {tags.MAKER_NOTE: note}}
    directory = ifd.parse_exif(data, container.issues)
    return directory if kind == b"CMT1" else {tags.EXIF if kind == b"CMT2" else tags.GPS: directory}


def _read_raf(file: IO[bytes], container: Container) -> None:
    """Read Fujifilm's RAF, whose EXIF is that of its preview."""
    preview, length, position = _unpack(file, _RAF_POINTERS, ">3I")
    container.add_preview(_fetch(file, preview, length))
    (count,), position = _unpack(file, position, ">I"), position + 4
    for _ in range(min(count, 255)):
        code, length = _unpack(file, position, ">2H")
        if code == _RAF_SENSOR_SIZE:
            container.sizes.append(_unpack(file, position + 4, ">2H"))
        position += 4 + length


def _read_mrw(file: IO[bytes], container: Container) -> None:
    """Read Minolta's MRW, which has a TIFF file among the blocks of its header."""
    position, stop = 8, 8 + _unpack(file, 4, ">I")[0]
    while position + 8 <= stop:
        kind, length = _unpack(file, position, ">4sI")
        if kind == b"\0PRD":
            container.sizes.append(_unpack(file, position + 16, ">2H"))
        elif kind == b"\0TTW":
            container.add(ifd.parse_exif(_fetch(file, position + 8, length), container.issues))
        position += 8 + length


def _read_crw(file: IO[bytes], container: Container) -> None:
    """Read Canon's CRW, which has no EXIF but nested heaps of records, each with a table."""
    order = "<" if _fetch(file, 0, 2) == b"II" else ">"
    container.issues.dropped["the CRW's camera settings other than the exposure"] = None
    heaps = [(_unpack(file, 2, order + "I")[0], file.seek(0, os.SEEK_END))]
    for _ in range(_MOST_CIFF_HEAPS):
        if not heaps:
            break
        start, stop = heaps.pop()
        table = start + _unpack(file, stop - 4, order + "I")[0]
        (count,) = _unpack(file, table, order + "H")
        entries = struct.iter_unpack(order + "HII", _fetch(file, table + 2, 10 * count))
        for kind, length, offset in entries:
            position = start + offset
            if kind >> 8 in _CIFF_HEAP_TYPES:
                heaps.append((position, position + length))
            elif kind == _CIFF_MAKE_AND_MODEL:
                make, model, *_ = _fetch(file, position, length).split(b"\0")
                container.add({tags.MAKE: text_tag(make), tags.MODEL: text_tag(model)})
            elif kind == _CIFF_CAPTURE_TIME:  # The camera's clock is counted as if it showed UTC.
                time = datetime.fromtimestamp(_unpack(file, position, order + "I")[0], UTC)
                date = text_tag(time.strftime(EXIF_DATE_FORMAT).encode())
                container.add({tags.EXIF: {DATE_TIME_ORIGINAL: date}})
            elif kind == _CIFF_SENSOR_INFO:
                width, height = _unpack(file, position + 2, order + "2H")
                container.sizes.append((height, width))


def text_tag(text: bytes) -> Tag:
    """Return an ASCII tag, with the null byte that ends it."""
    return ifd.bytes_tag(ifd.ASCII, text + b"\0")
