"""Relocate the MakerNote, which is a camera maker's private block in EXIF.

Many MakerNotes hold offsets that count from the start of the file, so these must be adjusted when
the block moves.
"""

import struct

# This gives the length of the header before the IFD, in notes that use offsets into the file.
_HEADER_BYTES = {b"SONY": 12, b"Panasonic\0": 12, b"OLYMP\0": 8, b"EPSON\0": 8, b"SANYO\0": 8}
_HEADER_BYTES |= {b"Nikon\0\1": 8, b"QVC\0": 6, b"AOC\0": 6, b"SIGMA\0": 10, b"LEICA\0\0\0": 8}
# Notes with these signatures count offsets from within themselves, and can move unchanged.
_SELF_CONTAINED = (b"Nikon\0\2", b"Apple iOS", b"OLYMPUS\0", b"OM SYSTEM", b"FUJIFILM", b"PENTAX ")
_TYPE_BYTES = (0, 1, 1, 2, 4, 8, 1, 1, 2, 4, 8, 4, 8, 4)  # It is indexed by TIFF field type.
_ENTRY_BYTES, _VALUE_OFFSET = 12, 8


def _find_offsets(note: bytes, order: str, origin: int) -> list[int] | None:
    """Return the positions of the offsets within `note`, or None if its layout is unknown.

    `origin` is the note's offset in its file, and `order` is that file's byte order.
    """
    if note.startswith(_SELF_CONTAINED):
        return []
    start = next((size for header, size in _HEADER_BYTES.items() if note.startswith(header)), 0)
    positions = []
    try:
        (count,) = struct.unpack_from(order + "H", note, start)
        for entry in range(start + 2, start + 2 + count * _ENTRY_BYTES, _ENTRY_BYTES):
            _, kind, value_count, offset = struct.unpack_from(order + "HHII", note, entry)
            if _TYPE_BYTES[kind] * value_count > 4:
                if not origin <= offset <= origin + len(note):
                    return None
                positions.append(entry + _VALUE_OFFSET)
    except (struct.error, IndexError):
        return None
    return positions if count else None


def is_relocatable(note: bytes, order: str, origin: int) -> bool:
    """Return whether the note's layout is known, so that it stays readable when it is moved."""
    return _find_offsets(note, order, origin) is not None


def relocate(note: bytes, order: str, origin: int, destination: int) -> bytes:
    """Return the note with its offsets adjusted for a move from `origin` to `destination`."""
    result = bytearray(note)
    for position in _find_offsets(note, order, origin) or ():
        (offset,) = struct.unpack_from(order + "I", note, position)
        struct.pack_into(order + "I", result, position, (offset - origin + destination) % 2**32)
    return bytes(result)
