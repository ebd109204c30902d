"""Carry over what FFmpeg drops or moves in MP4 and MOV: XMP, Apple's keys, and the fast start.

They are read from the input's boxes, and put into the finished output as they were.
"""

import os
import struct
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

from ..metadata import c2pa
from ..photo.heif.heif_boxes import build, walk
from ..picture import LARGEST_METADATA

XMP_UUID = bytes.fromhex("be7acfcb97a942e89c71999491e3afac")
LARGEST_INDEX = 1 << 30
COPY_BYTES = 1 << 22
_TO_SAMPLE_TABLE = b"trak", b"mdia", b"minf", b"stbl"
_VISUAL_ENTRY_BYTES = 78  # A video's sample entry has this many bytes before its own boxes.


class Extras(NamedTuple):
    """What one file holds. The byte strings are whole boxes, or are empty."""

    xmp_at_top: bytes = b""
    xmp_in_user_data: bytes = b""
    apple_keys: bytes = b""  # This is the box `meta` that lies directly in `moov`.
    starts_fast: bool = False  # True if the index precedes the media, as streaming needs.
    has_colour_box: bool = False
    gamma: float | None = None
    has_c2pa: bool = False

    def lost_in(self, container: str) -> list[str]:
        """Name what an output in this container does not get."""
        has_xmp = self.xmp_at_top or self.xmp_in_user_data
        lost = {
            "XMP": has_xmp and container not in ("MP4", "MOV"),
            "the gamma tag": self.gamma and container != "MOV",
            c2pa.LOSS: self.has_c2pa,
        }
        return [name for name, is_lost in lost.items() if is_lost]


def _top_level(file: IO[bytes]) -> Iterator[tuple[bytes, int, int]]:
    """Yield the type, the start and the length of each box in a file."""
    end, start = file.seek(0, os.SEEK_END), 0
    while start + 8 <= end:
        file.seek(start)
        length, kind, long_length = struct.unpack(">I4sQ", file.read(16).ljust(16))
        length = long_length if length == 1 else length or end - start
        if length < 8:
            return
        yield kind, start, min(length, end - start)
        start += length


def _read_at(file: IO[bytes], start: int, length: int) -> bytes:
    file.seek(start)
    return file.read(length)


def _find(data: bytes | memoryview, *path: bytes) -> Iterator[memoryview]:
    """Yield the payload of every box at the end of a path of types."""
    for kind, payload in walk(data):
        if kind == path[0]:
            yield from _find(payload, *path[1:]) if path[1:] else [payload]


def read(file: IO[bytes]) -> Extras:
    extras, boxes = Extras(), list(_top_level(file))
    for kind, start, length in boxes:
        if kind == b"uuid" and length <= LARGEST_METADATA:
            box = _read_at(file, start, length)
            is_xmp = box[8:24] == XMP_UUID
            extras = (
                extras._replace(xmp_at_top=box)
                if is_xmp
                else extras._replace(has_c2pa=extras.has_c2pa or c2pa.is_in(box))
            )
        elif kind == b"moov" and length <= LARGEST_INDEX:
            index = _read_at(file, start, length)
            tables = _find(index, b"moov", *_TO_SAMPLE_TABLE, b"stsd")
            entries = [entry for table in tables for _, entry in walk(table[8:])]
            details = {
                name: box for each in entries for name, box in walk(each[_VISUAL_ENTRY_BYTES:])
            }
            keys = [build(b"meta", each) for each in _find(index, b"moov", b"meta")]
            extras = extras._replace(
                xmp_in_user_data=b"".join(
                    build(b"XMP_", each) for each in _find(index, b"moov", b"udta", b"XMP_")
                ),
                apple_keys=next((box for box in keys if b"mdta" in box), b""),
                starts_fast=all(other > start for name, other, _ in boxes if name == b"mdat"),
                has_colour_box=b"colr" in details,
                gamma=int.from_bytes(details.get(b"gama", b"")[:4]) / 65536 or None,
            )
    return extras


def restore(file: IO[bytes], extras: Extras) -> None:
    """Put the extras into a file that FFmpeg has finished, whose last box is its index."""
    *others, (kind, start, length) = _top_level(file)
    assert kind == b"moov"
    children = list(walk(next(_find(_read_at(file, start, length), b"moov"))))
    user_data = b"".join(
        [*(bytes(box) for name, box in children if name == b"udta"), extras.xmp_in_user_data]
    )
    kept = b"".join(build(name, box) for name, box in children if name != b"udta")
    added = (build(b"udta", user_data) if user_data else b"") + extras.apple_keys
    index, media = build(b"moov", kept, added), others[1][1]  # Only `ftyp` precedes the media.
    if extras.starts_fast:
        # The offsets in the index grow by its own length, which depends on their width.
        wide = start + 2 * len(index) >= 2**32
        shift = len(build(b"moov", _with_offsets_moved(kept, 0, wide), added))
        for stop in range(start, media, -COPY_BYTES):
            block = _read_at(file, first := max(stop - COPY_BYTES, media), stop - first)
            file.seek(first + shift)
            file.write(block)
        file.seek(media)
        file.write(build(b"moov", _with_offsets_moved(kept, shift, wide), added))
        file.seek(start + shift)
    else:
        file.seek(start)
        file.write(index)
    file.write(extras.xmp_at_top)
    file.truncate()


def _with_offsets_moved(boxes: bytes | memoryview, shift: int, wide: bool) -> bytes:
    """Return the boxes with `shift` added to each chunk's offset, in 64 bits if `wide`."""
    parts = []
    for kind, payload in walk(boxes):
        if kind in _TO_SAMPLE_TABLE:
            parts.append(build(kind, _with_offsets_moved(payload, shift, wide)))
        elif kind in (b"stco", b"co64"):
            offsets = (
                np.frombuffer(payload[8:], ">u4" if kind == b"stco" else ">u8").astype(np.uint64)
                + shift
            )
            stored = offsets.astype(">u8" if wide else ">u4").tobytes()
            parts.append(build(b"co64" if wide else b"stco", payload[:8], stored))
        else:
            parts.append(build(kind, payload))
    return b"".join(parts)
