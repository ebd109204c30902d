"""TIFF directories as raw tags, for TIFF files and for EXIF blocks.

tifffile decodes tag values and writes no EXIF or GPS directory, so it cannot carry every tag over
unchanged. Here a value stays the bytes that it was.
"""

import io
import os
import struct
from dataclasses import dataclass
from typing import IO, Literal, NamedTuple

import numpy as np

BYTE, ASCII, SHORT, LONG, RATIONAL, UNDEFINED, LONG8 = 1, 2, 3, 4, 5, 7, 16
# For each type: the dtype of its numbers, and how many make one value.
_TYPES = {
    **dict.fromkeys((1, 2, 7), ("u1", 1)),
    **{3: ("u2", 1), 4: ("u4", 1), 5: ("u4", 2), 6: ("i1", 1), 8: ("i2", 1), 9: ("i4", 1)},
    **{10: ("i4", 2), 11: ("f4", 1), 12: ("f8", 1), 13: ("u4", 1), 16: ("u8", 1), 17: ("i8", 1)},
    18: ("u8", 1),
}
EXIF, GPS, INTEROPERABILITY = 34665, 34853, 40965

Order = Literal["<", ">"]


class Tag(NamedTuple):
    type: int
    values: np.ndarray  # they know their byte order

    @property
    def text(self) -> str:
        return self.values.tobytes().rstrip(b"\0").decode(errors="replace")


Directory = dict[int, "Tag | Directory"]


def tag(kind: int, *values: int) -> Tag:
    return Tag(kind, np.array(values, _TYPES[kind][0]))


def blob(kind: int, data: bytes) -> Tag:
    return Tag(kind, np.frombuffer(data, np.uint8))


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
        return struct.Struct(self.order + "IQ"[self.big])

    @property
    def count(self) -> struct.Struct:
        return struct.Struct(self.order + "HQ"[self.big])

    @property
    def entry(self) -> struct.Struct:
        return struct.Struct(self.order + ("HHQ8s" if self.big else "HHI4s"))

    def header(self, first: int) -> bytes:
        magic = (
            struct.pack(self.order + "3H", 43, 8, 0)
            if self.big
            else struct.pack(self.order + "H", 42)
        )
        return (b"II" if self.order == "<" else b"MM") + magic + self.word.pack(first)

    def offsets(self, *values: int) -> Tag:
        return tag(LONG8 if self.big else LONG, *values)

    def read(self, file: IO[bytes], offset: int, depth: int = 0) -> tuple[Directory, int]:
        """A directory with its EXIF, GPS and interoperability ones, and the offset of the next."""
        size = file.seek(0, os.SEEK_END)

        def fetch(start: int, length: int) -> bytes:
            if start + length > size:
                raise ValueError("it ends early")
            file.seek(start)
            return file.read(length)

        (count,) = self.count.unpack(fetch(offset, self.count.size))
        table = fetch(offset + self.count.size, count * self.entry.size)
        following = self.word.unpack(file.read(self.word.size).ljust(self.word.size, b"\0"))[0]
        directory: Directory = {}
        budget = 2 * size  # tags that all point at the same bytes must not multiply them
        for code, kind, number, inline in self.entry.iter_unpack(table):
            if kind not in _TYPES:
                continue
            dtype = np.dtype(self.order + _TYPES[kind][0])
            length = number * _TYPES[kind][1] * dtype.itemsize
            if (budget := budget - length) < 0:
                raise ValueError("a tag is larger than the file")
            data = (
                inline[:length]
                if length <= len(inline)
                else fetch(self.word.unpack(inline)[0], length)
            )
            values = np.frombuffer(data, dtype)
            if code not in (EXIF, GPS, INTEROPERABILITY):
                directory[code] = Tag(kind, values)
            elif depth < 2 and values.any():
                directory[code] = self.read(file, int(values[0]), depth + 1)[0]
        return directory, following

    def append(self, file: IO[bytes], directory: Directory, following: int = 0) -> int:
        """Write a directory and its values at the end of `file`. Returns its offset."""

        def put(data: bytes) -> int:
            file.write(b"\0" * (file.seek(0, os.SEEK_END) % 2))
            start = file.tell()
            file.write(data)
            return start

        entries = []
        for code, value in sorted(directory.items()):
            kind, values = (
                value if isinstance(value, Tag) else self.offsets(self.append(file, value))
            )
            data = values.astype(values.dtype.newbyteorder(self.order)).tobytes()
            inline = data if len(data) <= self.word.size else self.word.pack(put(data))
            entries.append(self.entry.pack(code, kind, len(values) // _TYPES[kind][1], inline))
        return put(self.count.pack(len(entries)) + b"".join(entries) + self.word.pack(following))


def parse_exif(data: bytes) -> Directory:
    file = io.BytesIO(data)
    flavour, first = Flavour.of(file)
    return flavour.read(file, first)[0]


def build_exif(directory: Directory, order: Order) -> bytes:
    flavour, file = Flavour(order), io.BytesIO(bytes(8))
    first = flavour.append(file, directory)
    return flavour.header(first) + file.getvalue()[8:]
