"""Read and write TIFF image file directories (IFDs) as raw tags, for TIFF files and EXIF blocks.

tifffile decodes tag values and writes no EXIF or GPS directory, so it cannot carry every tag over
unchanged. Here each value keeps its original bytes.
"""

import contextlib
import io
import os
import struct
from dataclasses import dataclass, field
from typing import IO, Literal, NamedTuple

import numpy as np

from . import maker_notes, tags

BYTE, ASCII, SHORT, LONG, RATIONAL, UNDEFINED, SIGNED_RATIONAL = 1, 2, 3, 4, 5, 7, 10
IFD, LONG8, IFD8 = 13, 16, 18
SBYTE, SSHORT, SLONG, FLOAT, DOUBLE, SLONG8 = 6, 8, 9, 11, 12, 17
# This gives the dtype of each field type's numbers, and how many of them make one value.
_FIELD_TYPES = {
    **dict.fromkeys((BYTE, ASCII, UNDEFINED), ("u1", 1)),
    **dict.fromkeys((LONG, IFD), ("u4", 1)),
    **dict.fromkeys((LONG8, IFD8), ("u8", 1)),
    **{SHORT: ("u2", 1), RATIONAL: ("u4", 2), SIGNED_RATIONAL: ("i4", 2)},
    **{SBYTE: ("i1", 1), SSHORT: ("i2", 1), SLONG: ("i4", 1), SLONG8: ("i8", 1)},
    **{FLOAT: ("f4", 1), DOUBLE: ("f8", 1)},
}
_NESTED_IFDS = {tags.EXIF: "EXIF", tags.GPS: "GPS", tags.INTEROPERABILITY: "interoperability"}
_MAX_DEPTH = 2
_CLASSIC_VERSION, _BIGTIFF_VERSION = 42, 43

ByteOrder = Literal["<", ">"]


class Tag(NamedTuple):
    """Holds one field's type and values.

    `values` is a flat array whose dtype has the byte order; a rational takes two of its numbers.
    `origin` is set only for a MakerNote, and gives its file's byte order and its offset there.
    """

    type: int
    values: np.ndarray
    origin: tuple[ByteOrder, int] | None = None


Directory = dict[int, "Tag | Directory"]


@dataclass
class ReadIssues:
    """Collects messages about what reading had to skip.

    `damage` describes broken tags, and `dropped` names sound data that cannot be carried over. Both
    dictionaries serve as ordered sets.
    """

    damage: dict[str, None] = field(default_factory=dict)
    dropped: dict[str, None] = field(default_factory=dict)


def tag(kind: int, *values: int) -> Tag:
    """Return a tag of the field type `kind` that holds these numbers."""
    return Tag(kind, np.array(values, _FIELD_TYPES[kind][0]))


def bytes_tag(kind: int, data: bytes) -> Tag:
    """Return a tag of a one-byte field type that holds `data`."""
    return Tag(kind, np.frombuffer(data, np.uint8))


def get_bytes(directory: Directory, code: int) -> bytes | None:
    """Return a tag's bytes, or None if the directory lacks it."""
    value = directory.get(code)
    return value.values.tobytes() if isinstance(value, Tag) else None


def get_text(directory: Directory, code: int) -> str:
    """Return a tag's text, or an empty string if the directory lacks it."""
    return (get_bytes(directory, code) or b"").rstrip(b"\0").decode(errors="replace")


def with_history(directory: Directory, record: str) -> Directory:
    """Return the directory with a record at the end of its tag ImageHistory."""
    if not record:
        return directory
    earlier = (get_bytes(directory, tags.IMAGE_HISTORY) or b"").rstrip(b"\0")
    text = b"\n".join(filter(None, [earlier, record.encode()]))
    return directory | {tags.IMAGE_HISTORY: bytes_tag(ASCII, text + b"\0")}


def get_int(directory: Directory, code: int, default: int = 0) -> int:
    """Return a tag's first integer, or `default` if it has none."""
    value = directory.get(code)
    is_integer = isinstance(value, Tag) and value.values.dtype.kind in "iu" and len(value.values)
    return int(value.values[0]) if isinstance(value, Tag) and is_integer else default


def get_rational(directory: Directory, code: int) -> float:
    """Return a tag's first rational as a float, or 0 if it has no valid one."""
    value = directory.get(code)
    if isinstance(value, Tag) and value.type == RATIONAL and len(value.values) and value.values[1]:
        return float(value.values[0] / value.values[1])
    return 0.0


def get_numbers(directory: Directory, code: int) -> np.ndarray:
    """Return a tag's values as floats, with 0 for an undefined one. A missing tag has none."""
    value = directory.get(code)
    if not isinstance(value, Tag):
        return np.zeros(0)
    with np.errstate(divide="ignore", invalid="ignore"):
        numbers = value.values.astype(float)
        if value.type in (RATIONAL, SIGNED_RATIONAL):
            numbers = numbers[::2] / numbers[1::2]
    return np.where(np.isfinite(numbers), numbers, 0)


def maker_note_tag(data: bytes, order: ByteOrder, start: int, issues: ReadIssues) -> Tag:
    """Return the tag for a MakerNote that lay at `start`. One that cannot be moved is recorded."""
    if not maker_notes.is_relocatable(data, order, start):
        issues.dropped["the place of the maker's note, so parts of it may no longer read"] = None
    return Tag(UNDEFINED, np.frombuffer(data, np.uint8), (order, start))


@dataclass(frozen=True)
class Variant:
    """Describes a file's byte order and whether it is BigTIFF, and reads and writes its IFDs."""

    order: ByteOrder = "<"
    big: bool = False

    @classmethod
    def from_header(cls, file: IO[bytes]) -> tuple["Variant", int]:
        """Read the file's header, and return its variant and the offset of its first IFD."""
        file.seek(0)
        header = file.read(16)
        variant = cls("<" if header[:2] == b"II" else ">", b"+" in header[2:4])
        return variant, variant.offset_struct.unpack_from(header, variant.offset_struct.size)[0]

    @property
    def offset_struct(self) -> struct.Struct:
        """The struct of an offset, which is also the size of a value stored within its entry."""
        return struct.Struct(self.order + ("Q" if self.big else "I"))

    @property
    def count(self) -> struct.Struct:
        """The struct of the number of entries at the start of an IFD."""
        return struct.Struct(self.order + ("Q" if self.big else "H"))

    @property
    def entry(self) -> struct.Struct:
        """The struct of an entry: its tag code, field type, count, and value or offset."""
        return struct.Struct(self.order + ("HHQ8s" if self.big else "HHI4s"))

    def header(self, first: int) -> bytes:
        """Return a file header that points to an IFD at the offset `first`."""
        words = (_BIGTIFF_VERSION, self.offset_struct.size, 0) if self.big else (_CLASSIC_VERSION,)
        magic = struct.pack(f"{self.order}{len(words)}H", *words)
        return (b"II" if self.order == "<" else b"MM") + magic + self.offset_struct.pack(first)

    def offsets(self, *values: int) -> Tag:
        """Return a tag that holds offsets or byte counts, at this variant's width."""
        return tag(LONG8 if self.big else LONG, *values)

    def read(
        self, file: IO[bytes], offset: int, issues: ReadIssues | None = None
    ) -> tuple[Directory, int]:
        """Read the IFD at `offset`, and return it with the offset of the next one.

        Its EXIF, GPS and interoperability IFDs are nested in it as dictionaries.
        """
        return _Reader(self, file, issues or ReadIssues()).directory(offset, depth=0)

    def has_loop(self, file: IO[bytes], offset: int) -> bool:
        """Return whether the chain of IFDs from `offset` is circular, however damaged they are."""
        seen, size = set(), file.seek(0, os.SEEK_END)

        def number_at(position: int, layout: struct.Struct) -> int:
            file.seek(min(position, size))
            return layout.unpack(file.read(layout.size).ljust(layout.size, b"\0"))[0]

        while offset and offset not in seen:
            seen.add(offset)
            table = self.count.size + number_at(offset, self.count) * self.entry.size
            offset = number_at(offset + table, self.offset_struct)
        return offset != 0

    def append(self, file: IO[bytes], directory: Directory, next_offset: int = 0) -> int:
        """Write an IFD and its values at the end of `file`, and return its offset.

        `next_offset` is the offset of the IFD that follows it in the chain, or 0.
        """

        def align_end() -> int:
            """Pad the file to a word boundary, as TIFF requires, and return its length."""
            file.write(b"\0" * (file.seek(0, os.SEEK_END) % 2))
            return file.tell()

        entries = []
        for code, value in sorted(directory.items()):
            if not isinstance(value, Tag):
                value = self.offsets(self.append(file, value))
            data = value.values.astype(value.values.dtype.newbyteorder(self.order)).tobytes()
            inline = data
            if len(data) > self.offset_struct.size:
                start = align_end()
                file.write(
                    maker_notes.relocate(data, *value.origin, start) if value.origin else data
                )
                inline = self.offset_struct.pack(start)
            count = len(value.values) // _FIELD_TYPES[value.type][1]
            entries.append(self.entry.pack(code, value.type, count, inline))
        start = align_end()
        file.write(
            self.count.pack(len(entries)) + b"".join(entries) + self.offset_struct.pack(next_offset)
        )
        return start


class _Reader:
    """Parses one IFD and those nested in it, and checks every offset against the file's size."""

    def __init__(self, variant: Variant, file: IO[bytes], issues: ReadIssues) -> None:
        self.variant = variant
        self.file = file
        self.issues = issues
        self.size = file.seek(0, os.SEEK_END)
        # The budget stops many tags that point at the same bytes from exhausting memory.
        self.budget = 2 * self.size

    def fetch(self, start: int, length: int) -> bytes:
        """Read `length` bytes at `start`, or raise ValueError if the file or the budget ends."""
        if start + length > self.size or length > self.budget:
            raise ValueError("it ends early")
        self.budget -= length
        self.file.seek(start)
        return self.file.read(length)

    def directory(self, offset: int, depth: int) -> tuple[Directory, int]:
        """Return the IFD at `offset` and the offset of the next one.

        A damaged tag is skipped and recorded, unless the pixels cannot be read without it.
        """
        variant, offset_struct = self.variant, self.variant.offset_struct
        (count,) = variant.count.unpack(self.fetch(offset, variant.count.size))
        table = self.fetch(offset + variant.count.size, count * variant.entry.size)
        (next_offset,) = offset_struct.unpack(
            self.file.read(offset_struct.size).ljust(offset_struct.size, b"\0")
        )
        directory: Directory = {}
        for code, kind, value_count, inline in variant.entry.iter_unpack(table):
            is_private_pointer = kind in (IFD, IFD8) and code not in (
                *_NESTED_IFDS,
                tags.SUB_IFDS,
            )
            if code in tags.NOT_COPIED or is_private_pointer:
                self.issues.dropped[
                    tags.NOT_COPIED.get(code, f"the private block of tag {code}")
                ] = None
            elif kind in _FIELD_TYPES:
                try:
                    directory |= self.entry(code, kind, value_count, inline, depth)
                except ValueError:
                    if depth == 0 and code in tags.STORAGE_TAGS:
                        raise
                    name = (
                        f"its {_NESTED_IFDS[code]} directory"
                        if code in _NESTED_IFDS
                        else f"tag {code}"
                    )
                    self.issues.damage[f"{name} points beyond the file, and was left out"] = None
        return directory, next_offset

    def entry(self, code: int, kind: int, value_count: int, inline: bytes, depth: int) -> Directory:
        """Return one entry as a dictionary, which is empty for a nested IFD that is skipped."""
        order, (type_code, numbers_per_value) = self.variant.order, _FIELD_TYPES[kind]
        dtype = np.dtype(order + type_code)
        length, (start,) = (
            value_count * numbers_per_value * dtype.itemsize,
            self.variant.offset_struct.unpack(inline),
        )
        data = inline[:length] if length <= len(inline) else self.fetch(start, length)
        values = np.frombuffer(data, dtype)
        if code in _NESTED_IFDS:
            is_valid = depth < _MAX_DEPTH and dtype.kind == "u" and values.any()
            return {code: self.directory(int(values[0]), depth + 1)[0]} if is_valid else {}
        if code != tags.MAKER_NOTE or length <= len(inline):
            return {code: Tag(kind, values)}
        note = maker_note_tag(data, order, start, self.issues)
        return {code: note._replace(type=kind, values=values)}


def parse_exif(data: bytes, issues: ReadIssues | None = None) -> Directory:
    """Parse an EXIF block, which begins with a TIFF header, into its first IFD."""
    file = io.BytesIO(data)
    variant, first = Variant.from_header(file)
    return variant.read(file, first, issues)[0]


def build_exif(directory: Directory, order: ByteOrder) -> bytes:
    """Serialise an IFD as an EXIF block in the given byte order."""
    variant = Variant(order)
    file = io.BytesIO(variant.header(0))
    first = variant.append(file, directory)
    file.seek(0)
    file.write(variant.header(first))
    return file.getvalue()


def without_maker_note(exif: bytes) -> bytes:
    """Return an EXIF block without its MakerNote, or unchanged if it has none or is damaged."""
    with contextlib.suppress(ValueError, struct.error):
        directory = parse_exif(exif)
        settings = directory.get(tags.EXIF)
        if isinstance(settings, dict) and tags.MAKER_NOTE in settings:
            del settings[tags.MAKER_NOTE]
            return build_exif(directory, Variant.from_header(io.BytesIO(exif))[0].order)
    return exif
