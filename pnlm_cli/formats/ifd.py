"""TIFF directories as raw tags, for TIFF files and for EXIF blocks.

tifffile decodes tag values and writes no EXIF or GPS directory, so it cannot carry every tag over
unchanged. Here a value stays the bytes that it was.
"""

import io
import os
import struct
from dataclasses import dataclass, field
from typing import IO, Literal, NamedTuple

import numpy as np

from . import maker_notes, tags

BYTE, ASCII, SHORT, LONG, RATIONAL, UNDEFINED, SIGNED_RATIONAL = 1, 2, 3, 4, 5, 7, 10
POINTER, LONG8, POINTER8 = 13, 16, 18
# For each type: the dtype of its numbers, and how many make one value.
_TYPES = {
    **dict.fromkeys((BYTE, ASCII, UNDEFINED), ("u1", 1)),
    **dict.fromkeys((LONG, POINTER), ("u4", 1)),
    **dict.fromkeys((LONG8, POINTER8), ("u8", 1)),
    **{SHORT: ("u2", 1), RATIONAL: ("u4", 2), SIGNED_RATIONAL: ("i4", 2)},
    **{6: ("i1", 1), 8: ("i2", 1), 9: ("i4", 1), 17: ("i8", 1), 11: ("f4", 1), 12: ("f8", 1)},
}
_NESTED = {tags.EXIF: "EXIF", tags.GPS: "GPS", tags.INTEROPERABILITY: "interoperability"}
_DEEPEST = 2
_CLASSIC, _BIG = 42, 43

Order = Literal["<", ">"]


class Tag(NamedTuple):
    type: int
    values: np.ndarray  # they know their byte order
    origin: tuple[Order, int] | None = None  # a maker's note: its file's byte order, and its place


Directory = dict[int, "Tag | Directory"]


@dataclass
class Findings:
    """What reading had to skip. Both are sets that keep their order."""

    damage: dict[str, None] = field(default_factory=dict)
    left_behind: dict[str, None] = field(default_factory=dict)


def tag(kind: int, *values: int) -> Tag:
    return Tag(kind, np.array(values, _TYPES[kind][0]))


def blob(kind: int, data: bytes) -> Tag:
    return Tag(kind, np.frombuffer(data, np.uint8))


def raw(directory: Directory, code: int) -> bytes | None:
    value = directory.get(code)
    return value.values.tobytes() if isinstance(value, Tag) else None


def text(directory: Directory, code: int) -> str:
    return (raw(directory, code) or b"").rstrip(b"\0").decode(errors="replace")


def number(directory: Directory, code: int, default: int = 0) -> int:
    value = directory.get(code)
    is_whole = isinstance(value, Tag) and value.values.dtype.kind in "iu" and len(value.values)
    return int(value.values[0]) if isinstance(value, Tag) and is_whole else default


def ratio(directory: Directory, code: int) -> float:
    value = directory.get(code)
    if isinstance(value, Tag) and value.type == RATIONAL and len(value.values) and value.values[1]:
        return float(value.values[0] / value.values[1])
    return 0.0


@dataclass(frozen=True)
class Flavour:
    order: Order = "<"
    big: bool = False

    @classmethod
    def of(cls, file: IO[bytes]) -> tuple["Flavour", int]:
        """From the header; also the offset of the first directory."""
        file.seek(0)
        header = file.read(16)
        flavour = cls("<" if header[:2] == b"II" else ">", b"+" in header[2:4])
        return flavour, flavour.word.unpack_from(header, flavour.word.size)[0]

    @property
    def word(self) -> struct.Struct:
        return struct.Struct(self.order + ("Q" if self.big else "I"))

    @property
    def count(self) -> struct.Struct:
        return struct.Struct(self.order + ("Q" if self.big else "H"))

    @property
    def entry(self) -> struct.Struct:
        return struct.Struct(self.order + ("HHQ8s" if self.big else "HHI4s"))

    def header(self, first: int) -> bytes:
        words = (_BIG, self.word.size, 0) if self.big else (_CLASSIC,)
        magic = struct.pack(f"{self.order}{len(words)}H", *words)
        return (b"II" if self.order == "<" else b"MM") + magic + self.word.pack(first)

    def offsets(self, *values: int) -> Tag:
        return tag(LONG8 if self.big else LONG, *values)

    def read(
        self, file: IO[bytes], offset: int, findings: Findings | None = None
    ) -> tuple[Directory, int]:
        """A directory with its EXIF, GPS and interoperability ones, and the offset of the next."""
        return _Reader(self, file, findings or Findings()).directory(offset, depth=0)

    def has_a_loop(self, file: IO[bytes], offset: int) -> bool:
        """Whether the links from this directory on never end, however damaged the rest is."""
        seen, size = set(), file.seek(0, os.SEEK_END)

        def number_at(place: int, layout: struct.Struct) -> int:
            file.seek(min(place, size))
            return layout.unpack(file.read(layout.size).ljust(layout.size, b"\0"))[0]

        while offset and offset not in seen:
            seen.add(offset)
            table = self.count.size + number_at(offset, self.count) * self.entry.size
            offset = number_at(offset + table, self.word)
        return offset != 0

    def append(self, file: IO[bytes], directory: Directory, following: int = 0) -> int:
        """Write a directory and its values at the end of `file`. Returns its offset."""

        def even_end() -> int:
            file.write(b"\0" * (file.seek(0, os.SEEK_END) % 2))
            return file.tell()

        entries = []
        for code, value in sorted(directory.items()):
            if not isinstance(value, Tag):
                value = self.offsets(self.append(file, value))
            data = value.values.astype(value.values.dtype.newbyteorder(self.order)).tobytes()
            inline = data
            if len(data) > self.word.size:
                start = even_end()
                file.write(maker_notes.moved(data, *value.origin, start) if value.origin else data)
                inline = self.word.pack(start)
            count = len(value.values) // _TYPES[value.type][1]
            entries.append(self.entry.pack(code, value.type, count, inline))
        start = even_end()
        file.write(self.count.pack(len(entries)) + b"".join(entries) + self.word.pack(following))
        return start


class _Reader:
    def __init__(self, flavour: Flavour, file: IO[bytes], findings: Findings) -> None:
        self.flavour = flavour
        self.file = file
        self.findings = findings
        self.size = file.seek(0, os.SEEK_END)
        self.budget = 2 * self.size  # tags that all point at the same bytes must not multiply them

    def fetch(self, start: int, length: int) -> bytes:
        if start + length > self.size or length > self.budget:
            raise ValueError("it ends early")
        self.budget -= length
        self.file.seek(start)
        return self.file.read(length)

    def directory(self, offset: int, depth: int) -> tuple[Directory, int]:
        flavour, word = self.flavour, self.flavour.word
        (count,) = flavour.count.unpack(self.fetch(offset, flavour.count.size))
        table = self.fetch(offset + flavour.count.size, count * flavour.entry.size)
        (following,) = word.unpack(self.file.read(word.size).ljust(word.size, b"\0"))
        directory: Directory = {}
        for code, kind, number, inline in flavour.entry.iter_unpack(table):
            is_private_pointer = kind in (POINTER, POINTER8) and code not in (
                *_NESTED,
                tags.SUBPAGES,
            )
            if code in tags.LEFT_BEHIND or is_private_pointer:
                self.findings.left_behind[
                    tags.LEFT_BEHIND.get(code, f"the private block of tag {code}")
                ] = None
            elif kind in _TYPES:
                try:
                    directory |= self.entry(code, kind, number, inline, depth)
                except ValueError:
                    if depth == 0 and code in tags.STORAGE:
                        raise
                    name = f"its {_NESTED[code]} directory" if code in _NESTED else f"tag {code}"
                    self.findings.damage[f"{name} points beyond the file, and was left out"] = None
        return directory, following

    def entry(self, code: int, kind: int, number: int, inline: bytes, depth: int) -> Directory:
        order, (letters, parts) = self.flavour.order, _TYPES[kind]
        dtype = np.dtype(order + letters)
        length, (start,) = number * parts * dtype.itemsize, self.flavour.word.unpack(inline)
        data = inline[:length] if length <= len(inline) else self.fetch(start, length)
        values = np.frombuffer(data, dtype)
        if code in _NESTED:
            is_there = depth < _DEEPEST and dtype.kind == "u" and values.any()
            return {code: self.directory(int(values[0]), depth + 1)[0]} if is_there else {}
        if code != tags.MAKER_NOTE or length <= len(inline):
            return {code: Tag(kind, values)}
        if not maker_notes.is_movable(data, order, start):
            self.findings.left_behind[
                "the place of the maker's note, so parts of it may no longer read"
            ] = None
        return {code: Tag(kind, values, (order, start))}


def parse_exif(data: bytes, findings: Findings | None = None) -> Directory:
    file = io.BytesIO(data)
    flavour, first = Flavour.of(file)
    return flavour.read(file, first, findings)[0]


def build_exif(directory: Directory, order: Order) -> bytes:
    flavour = Flavour(order)
    file = io.BytesIO(flavour.header(0))
    first = flavour.append(file, directory)
    file.seek(0)
    file.write(flavour.header(first))
    return file.getvalue()
