"""Find out whether a container is cut short or has a gap, from the lengths that its parts claim.

FFmpeg reads such a file to its end without an error. These checks only seek and read headers, so
the user learns of the damage before any frame is denoised.
"""

import os
from typing import IO

HEADER_BYTES = 16
UNKNOWN_RIFF_LENGTHS = 0, 0xFFFFFFFF  # A program that wrote to a pipe leaves one of these.
ISO_BOXES_WITH_MEDIA = b"mdat", b"moov", b"moof"
# These are the IDs of the EBML header and the segment, and of the segment's children.
MATROSKA_ELEMENTS = {
    *(0x1A45DFA3, 0x18538067, 0x114D9B74, 0x1549A966, 0x1654AE6B),
    *(0x1F43B675, 0x1C53BB6B, 0x1941A469, 0x1043A770, 0x1254C367),
}
MATROSKA_SEGMENT, MATROSKA_CLUSTER = 0x18538067, 0x1F43B675
# These are the IDs of padding, a checksum, and of what a cluster holds.
MATROSKA_SHORT_ELEMENTS = 0xEC, 0xBF, 0xE7, 0xA3, 0xA0, 0xA7, 0xAB, 0xAF


def missing_bytes(file: IO[bytes], demuxer: str) -> int:
    """Return the least number of bytes that the file lacks. `demuxer` is FFmpeg's name for it."""
    part_length = {"mov": _box_length, "avi": _riff_length, "matroska": _element_length}[demuxer]
    size, position = file.seek(0, os.SEEK_END), 0
    while position < size:
        file.seek(position)
        header = file.read(HEADER_BYTES)
        length = part_length(header)
        if not length:  # The part runs to the end of the file, or is a camera's own trailer.
            return 0
        position += length
        if demuxer == "mov" and position > size and header[4:8] not in ISO_BOXES_WITH_MEDIA:
            return 0
        if demuxer == "matroska" and _is_whole_segment(header):
            break
    return max(position - size, 0)


def first_gap_in_matroska(file: IO[bytes]) -> int | None:
    """Return the offset at which the chain of clusters and blocks breaks, or None if it is whole.

    FFmpeg skips from there to the next cluster, and so drops frames.
    """
    end, position, has_clusters = file.seek(0, os.SEEK_END), 0, False
    while position < end:
        file.seek(position)
        header = file.read(HEADER_BYTES)
        (header_length, body_length), kind = _parse_element(header), int.from_bytes(header[:4])
        if not header_length:  # Before the clusters, this may be an element that is not listed.
            return position if has_clusters else None
        if kind == MATROSKA_SEGMENT and body_length is not None:
            end = min(position + header_length + body_length, end)
        has_clusters |= kind == MATROSKA_CLUSTER
        is_entered = kind in (MATROSKA_SEGMENT, MATROSKA_CLUSTER)
        position += header_length + (0 if is_entered else body_length or 0)
    return None


def _box_length(header: bytes) -> int:
    """Return the length of a box in MP4 or MOV. A length of 1 announces one of 64 bits."""
    length = int.from_bytes(header[:4])
    return int.from_bytes(header[8:]) if length == 1 else length


def _riff_length(header: bytes) -> int:
    """Return the length of a RIFF chunk. An AVI file has one for each gigabyte."""
    length = int.from_bytes(header[4:8], "little")
    return 8 + length if header[:4] == b"RIFF" and length not in UNKNOWN_RIFF_LENGTHS else 0


def _parse_element(header: bytes) -> tuple[int, int | None]:
    """Return the lengths of a Matroska element's header and body, or (0, 0) if it is none.

    The body's length is None if the file does not state it, as in a live recording.
    """
    if int.from_bytes(header[:4]) in MATROSKA_ELEMENTS:
        start = 4
    elif header[0] in MATROSKA_SHORT_ELEMENTS:
        start = 1
    else:
        return 0, 0
    width = 9 - header[start].bit_length() if len(header) > start else 1
    all_ones = (1 << 7 * width) - 1
    length = int.from_bytes(header[start : start + width]) & all_ones
    return start + width, None if length == all_ones else length


def _element_length(header: bytes) -> int:
    """Return how far to skip. An element of unknown length is entered instead."""
    header_length, body_length = _parse_element(header)
    return header_length + (body_length or 0)


def _is_whole_segment(header: bytes) -> bool:
    return int.from_bytes(header[:4]) == MATROSKA_SEGMENT and _parse_element(header)[1] is not None
