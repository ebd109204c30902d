"""Walk and build the boxes (ISO/IEC 14496-12) that AVIF, HEIC and JPEG XL files consist of."""

import struct
from collections.abc import Iterator

_HEADER = struct.Struct(">I4s")


def walk(data: bytes | memoryview) -> Iterator[tuple[bytes, memoryview]]:
    """Yield the type and the payload of each box. A box that ends early yields what it has."""
    view, position = memoryview(data), 0
    while position + _HEADER.size <= len(view):
        size, kind = _HEADER.unpack_from(view, position)
        start = position + _HEADER.size
        if size == 1:  # A 64-bit size follows. A size of 0 means the rest of the file.
            size, start = int.from_bytes(view[start : start + 8]), start + 8
        stop = position + size if size and position + size >= start else len(view)
        yield kind, view[start:stop]
        position = stop


def build(kind: bytes, *parts: bytes | memoryview) -> bytes:
    """Return a box whose payload is the given parts."""
    return b"".join([_HEADER.pack(_HEADER.size + sum(map(len, parts)), kind), *parts])


class Fields:
    """Reads the fields of a full box in order. Such a box starts with a version and flags."""

    def __init__(self, payload: memoryview) -> None:
        self.rest = payload
        self.version, self.flags = self.number(1), self.number(3)

    def take(self, size: int) -> bytes:
        if size > len(self.rest):
            raise ValueError("a box ends early")
        field, self.rest = self.rest[:size], self.rest[size:]
        return bytes(field)

    def number(self, size: int) -> int:
        return int.from_bytes(self.take(size))
