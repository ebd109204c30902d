"""Read and write the data unit of an uncompressed FITS image in strips of rows.

A data unit holds planes of rows of big-endian samples, without gaps. It is not mapped into memory,
because every page that had been touched would stay in the process.
"""

import math
import threading
from collections.abc import Callable
from typing import IO, NamedTuple

import numpy as np

from ..picture import Frame, Pixels
from ..strips import take_strips
from .scaling import flip_sign_bit

BLOCK_BYTES = 2880  # Every header and data unit is padded to a multiple of this.
CARD_BYTES = 80
STRIP_SAMPLES = 1 << 19
BYTES_PER_READ = 1 << 20
_ALL_ONES = 2**32 - 1
_PUNCTUATION = b":;<=>?@[\\]^_`"  # An encoded checksum avoids these characters.

_reading = threading.Lock()  # The frames of a file share its position.


class DataUnit(NamedTuple):
    """Describes an image's data unit, which begins `offset` bytes into its file."""

    offset: int
    stored: np.dtype
    height: int
    width: int

    def offset_of(self, plane: int, row: int) -> int:
        return self.offset + (plane * self.height + row) * self.width * self.stored.itemsize

    def read_rows(self, file: IO[bytes], planes: range, rows: range) -> np.ndarray:
        """Return some rows of some planes as stored, with the shape (planes, rows, width)."""
        samples = np.empty((len(planes), len(rows), self.width), self.stored)
        with _reading:
            for plane, part in zip(planes, samples, strict=True):
                file.seek(self.offset_of(plane, rows.start))
                if file.readinto(part.view(np.uint8)) < part.nbytes:  # type: ignore[attr-defined]
                    raise ValueError("it ends early")
        return samples


def write_hdu(
    file: IO[bytes],
    template: bytes,
    shape: tuple[int, ...],
    frames: list[Frame],
    pixels: Pixels,
    to_stored: Callable[[np.ndarray], np.ndarray],
    has_checksums: bool,
) -> None:
    """Append an HDU of the given `shape` to a file that can also be read and is seekable.

    `template` is its header, in which only the lengths of the axes and the checksums are wrong.
    `pixels` yields the `frames`, and `to_stored` applies the header's scaling to them.
    """
    header, start = bytearray(template), file.tell()
    for axis, length in enumerate(reversed(shape), 1):
        _set_value(header, f"NAXIS{axis}", f"{length:20}")
    file.write(header)
    height, width, samples = frames[0].shape
    for index in range(len(frames)):
        top = 0
        for strip in take_strips(pixels, max(STRIP_SAMPLES // (width * samples), 1)):
            planes = _to_big_endian(to_stored(np.moveaxis(strip, -1, 0)))
            unit = DataUnit(start + len(header), planes.dtype, height, width)
            for plane, rows in enumerate(planes, index * samples):
                file.seek(unit.offset_of(plane, top))
                file.write(rows.data)
            top += len(strip)
    size = math.prod(shape) * unit.stored.itemsize
    file.write(bytes(-size % BLOCK_BYTES))
    if has_checksums:
        end = file.tell()
        file.seek(unit.offset)
        data_sum = 0
        while file.tell() < end:
            data_sum = _add_words(data_sum, file.read(min(BYTES_PER_READ, end - file.tell())))
        _set_value(header, "DATASUM", f"'{data_sum:<8}'".ljust(20))
        _set_value(header, "CHECKSUM", f"'{'0' * 16}'")
        _set_value(header, "CHECKSUM", f"'{_encode_checksum(_add_words(data_sum, header))}'")
        file.seek(start)
        file.write(header)
        file.seek(end)


def copy_bytes(source: IO[bytes], target: IO[bytes], count: int) -> None:
    """Copy the next `count` bytes of one file to another."""
    for done in range(0, count, BYTES_PER_READ):
        target.write(source.read(min(BYTES_PER_READ, count - done)))


def _to_big_endian(samples: np.ndarray) -> np.ndarray:
    """Return samples as a contiguous array of one of the types that FITS has.

    Its bytes are unsigned and its wider integers are signed. For any other integers, astropy has
    put an offset of half their range into the header.
    """
    size = samples.dtype.itemsize
    if samples.dtype.kind == ("i" if size == 1 else "u"):
        samples = flip_sign_bit(samples, np.dtype("u1" if size == 1 else f"i{size}"))
    return np.ascontiguousarray(samples, samples.dtype.newbyteorder(">"))


def _set_value(header: bytearray, keyword: str, value: str) -> None:
    """Overwrite the start of a card's value field, and leave the rest of the card as it is."""
    name = f"{keyword:8}= ".encode()
    cards = range(0, len(header), CARD_BYTES)
    start = len(name) + next(card for card in cards if header.startswith(name, card))
    header[start : start + len(value)] = value.encode()


def _add_words(total: int, data: bytes | bytearray) -> int:
    """Add the big-endian 32-bit words of `data` to a sum, in ones' complement arithmetic."""
    total += int(np.frombuffer(data, ">u4").sum(dtype=np.uint64))
    while total > _ALL_ONES:
        total = (total & _ALL_ONES) + (total >> 32)
    return total


def _encode_checksum(total: int) -> str:
    """Return the 16 characters that replace the zeros in the CHECKSUM card of an HDU.

    They bring the HDU's sum from `total` to all ones. As the FITS standard prescribes, each byte of
    the difference is spread over four letters or digits, which lie in four successive words.
    """
    columns = []
    for byte in (_ALL_ONES - total).to_bytes(4):
        parts = [ord("0") + byte // 4] * 4
        parts[0] += byte % 4
        for i in 0, 2:
            while parts[i] in _PUNCTUATION or parts[i + 1] in _PUNCTUATION:
                parts[i], parts[i + 1] = parts[i] + 1, parts[i + 1] - 1
        columns.append(parts)
    text = "".join(chr(part) for word in zip(*columns, strict=True) for part in word)
    return text[-1] + text[:-1]  # The value begins at the last byte of a word.
