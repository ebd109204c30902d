"""A camera maker's own block in EXIF. Many hold offsets from the start of the file."""

import struct

# What comes before the directory, in notes whose offsets count from the file's start.
_HEADERS = {b"SONY": 12, b"Panasonic\0": 12, b"OLYMP\0": 8, b"EPSON\0": 8, b"SANYO\0": 8}
_HEADERS |= {b"Nikon\0\1": 8, b"QVC\0": 6, b"AOC\0": 6, b"SIGMA\0": 10, b"LEICA\0\0\0": 8}
_SELF_CONTAINED = (b"Nikon\0\2", b"Apple iOS", b"OLYMPUS\0", b"OM SYSTEM", b"FUJIFILM", b"PENTAX ")
_SIZES = (0, 1, 1, 2, 4, 8, 1, 1, 2, 4, 8, 4, 8, 4)  # of one value of each type
_ENTRY_BYTES, _VALUE_AT = 12, 8


def _pointers(note: bytes, order: str, origin: int) -> list[int] | None:
    """Where its offsets are, or None if it is not laid out in a way that is known."""
    if note.startswith(_SELF_CONTAINED):
        return []
    start = next((size for header, size in _HEADERS.items() if note.startswith(header)), 0)
    pointers = []
    try:
        (count,) = struct.unpack_from(order + "H", note, start)
        for entry in range(start + 2, start + 2 + count * _ENTRY_BYTES, _ENTRY_BYTES):
            _, kind, number, offset = struct.unpack_from(order + "HHII", note, entry)
            if _SIZES[kind] * number > 4:
                if not origin <= offset <= origin + len(note):
                    return None
                pointers.append(entry + _VALUE_AT)
    except (struct.error, IndexError):
        return None
    return pointers if count else None


def is_movable(note: bytes, order: str, origin: int) -> bool:
    return _pointers(note, order, origin) is not None


def moved(note: bytes, order: str, origin: int, destination: int) -> bytes:
    """The note as it must be at `destination`, if it was at `origin`."""
    result = bytearray(note)
    for at in _pointers(note, order, origin) or ():
        (offset,) = struct.unpack_from(order + "I", note, at)
        struct.pack_into(order + "I", result, at, (offset - origin + destination) % 2**32)
    return bytes(result)
