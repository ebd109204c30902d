"""Read the parts of a CZI file that pylibCZIrw does not give.

It reports every axis as starting at 0, and has no access to the subblocks' tags or to attachments.
A subblock is one tile of one plane.
"""

import os
import re
import struct
from typing import IO, Any, NamedTuple

import numpy as np

# The offsets are from the start of a segment, and include its header of 32 bytes.
_FILE_HEADER = "<84xq12xq"  # These are the positions of the two directories.
_SUBBLOCK_DIRECTORY = "<16s16xi124x"
_SUBBLOCK_ENTRY = "<2siq14xi"
_DIMENSION = "<4sii4xi"
_SUBBLOCK_HEADER = "<32xi40xi"  # These are the length of the XML and the number of dimensions.
_SHORTEST_SUBBLOCK_HEADER = 32 + 256
_ATTACHMENT_DIRECTORY = "<32xi252x"
_ATTACHMENT_ENTRY = "<12xq20x8s80x"
_TIME_STAMPS = "<292xi"
_TAG = re.compile(rb"<(AcquisitionTime|Stage[XY]Position|FocusPosition)>([^<]*)<")


class Subblock(NamedTuple):
    """Describes a subblock. `start` has its first pixel along X and Y, and its other indices."""

    offset: int
    pixel_type: int
    start: dict[str, int]
    shape: tuple[int, int]
    stored_shape: tuple[int, int]  # In a pyramid's smaller levels, this is less than `shape`.


def _read(file: IO[bytes], length: int) -> bytes:
    """Read `length` bytes, but allocate nothing for a length that the file does not have."""
    if not 0 <= length <= os.fstat(file.fileno()).st_size - file.tell():
        raise ValueError("it ends early")
    return file.read(length)


def _unpack(file: IO[bytes], layout: str, offset: int | None = None) -> tuple[Any, ...]:
    if offset is not None:
        file.seek(max(offset, 0))
    return struct.unpack(layout, _read(file, struct.calcsize(layout)))


def read_subblocks(file: IO[bytes]) -> list[Subblock]:
    """Return the entries of the subblock directory."""
    kind, count = _unpack(file, _SUBBLOCK_DIRECTORY, _unpack(file, _FILE_HEADER, 0)[0])
    if not kind.startswith(b"ZISRAWDIRECTORY"):
        raise ValueError("its directory is missing")
    subblocks = []
    for _ in range(count):
        schema, pixel_type, offset, rank = _unpack(file, _SUBBLOCK_ENTRY)
        if schema != b"DV":
            raise ValueError("its directory has an unknown kind of entry")
        start, size, stored = {}, {}, {}
        dimensions = _read(file, rank * struct.calcsize(_DIMENSION))
        for name, *values in struct.iter_unpack(_DIMENSION, dimensions):
            axis = chr(name[0])
            start[axis], size[axis], stored[axis] = values
        if any(length > 1 for axis, length in size.items() if axis not in "XYM"):
            raise ValueError("one of its subblocks holds several planes")
        shape = size["Y"], size["X"]
        stored_shape = stored["Y"] or size["Y"], stored["X"] or size["X"]
        subblocks.append(Subblock(offset, pixel_type, start, shape, stored_shape))
    return subblocks


def read_tags(file: IO[bytes], subblock: Subblock) -> dict[str, str]:
    """Return the tags of a subblock that give its time and the position of the stage."""
    length, rank = _unpack(file, _SUBBLOCK_HEADER, subblock.offset)
    header = struct.calcsize(_SUBBLOCK_HEADER) + rank * struct.calcsize(_DIMENSION)
    file.seek(subblock.offset + max(header, _SHORTEST_SUBBLOCK_HEADER))
    found = _TAG.findall(_read(file, length))
    return {name.decode(): text.decode(errors="replace") for name, text in found}


def read_time_stamps(file: IO[bytes]) -> list[float]:
    """Return the seconds from the first time point to each, if an attachment lists them."""
    if directory := _unpack(file, _FILE_HEADER, 0)[1]:
        for _ in range(*_unpack(file, _ATTACHMENT_DIRECTORY, directory)):
            offset, kind = _unpack(file, _ATTACHMENT_ENTRY)
            if kind.startswith(b"CZTIMS"):
                (count,) = _unpack(file, _TIME_STAMPS, offset)
                stamps = np.frombuffer(_read(file, 8 * count), "<f8").tolist()
                return [stamp - stamps[0] for stamp in stamps]
    return []
