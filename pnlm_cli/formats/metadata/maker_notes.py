"""Relocate the MakerNote, which is a camera maker's private block in EXIF.

Many MakerNotes hold offsets that count from the start of the file, so these must be adjusted when
the block moves.
"""

import contextlib
import struct

# This gives the length of the header before the IFD, in notes that use offsets into the file.
_HEADER_BYTES = {b"SONY": 12, b"Panasonic\0": 12, b"OLYMP\0": 8, b"EPSON\0": 8, b"SANYO\0": 8}
_HEADER_BYTES |= {b"Nikon\0\1": 8, b"QVC\0": 6, b"AOC\0": 6, b"SIGMA\0": 10, b"LEICA\0\0\0": 8}
# Notes with these signatures count offsets from within themselves, and can move unchanged.
_SELF_CONTAINED = (b"Nikon\0\2", b"Apple iOS", b"OLYMPUS\0", b"OM SYSTEM", b"FUJIFILM", b"PENTAX ")
_TYPE_BYTES = (0, 1, 1, 2, 4, 8, 1, 1, 2, 4, 8, 4, 8, 4)  # It is indexed by TIFF field type.
_ENTRY_BYTES, _VALUE_OFFSET = 12, 8
# In Olympus's older notes, these tags hold further IFDs, one of which names the lens.
_OLYMPUS_IFDS = {0x2010, 0x2020, 0x2030, 0x2031, 0x2040, 0x2050, 0x3000}
_TIFF_MAGIC = b"II*\0", b"MM\0*"


def _find_offsets(note: bytes, order: str, origin: int) -> list[int] | None:
    """Return the positions of the offsets within `note`, or None if its layout is unknown.

    `origin` is the note's offset in its file, and `order` is that file's byte order.
    """
    if note.startswith(_SELF_CONTAINED):
        return []
    start = next((size for header, size in _HEADER_BYTES.items() if note.startswith(header)), 0)
    try:
        nested = _OLYMPUS_IFDS if note.startswith(b"OLYMP\0") else set()
        positions = _find_offsets_in_ifd(note, order, origin, start, nested)
    except (struct.error, IndexError, ValueError):
        return None
    # Canon ends its note with the note's own offset, by which readers correct the others.
    if note[-8:-4] in _TIFF_MAGIC and note[-4:] == struct.pack(order + "I", origin % 2**32):
        positions.append(len(note) - 4)
    return sorted(set(positions))


def _find_offsets_in_ifd(
    note: bytes, order: str, origin: int, start: int, nested: set[int]
) -> list[int]:
    """Return the positions of the offsets in the IFD at `start`, and in its `nested` IFDs."""
    (count,) = struct.unpack_from(order + "H", note, start)
    if not count:
        raise ValueError("the note has no IFD")
    positions = []
    for entry in range(start + 2, start + 2 + count * _ENTRY_BYTES, _ENTRY_BYTES):
        code, kind, value_count, offset = struct.unpack_from(order + "HHII", note, entry)
        if _TYPE_BYTES[kind] * value_count > 4 or code in nested:
            if not origin <= offset <= origin + len(note):
                raise ValueError("a value lies outside the note")
            positions.append(entry + _VALUE_OFFSET)
        if code in nested:
            nested = nested - {code}
            # Some cameras store plain data under these tags.
            with contextlib.suppress(struct.error, IndexError, ValueError):
                positions += _find_offsets_in_ifd(note, order, origin, offset - origin, set())
    return positions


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
