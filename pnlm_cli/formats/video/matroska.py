"""Store a sample aspect ratio in a finished Matroska or WebM file.

VP9, AV1 and ProRes leave the ratio to the container, and PyAV cannot give it to this muxer. So the
video track's title is written with `PADDING` at its end, and the display size later takes the place
of those bytes. Nothing else in the file moves. The header must have no checksums.
"""

from collections.abc import Iterator
from fractions import Fraction
from typing import IO

PADDING = "<room for the display size, to be replaced>"
MOST_HEADER_BYTES = 1 << 20
SEGMENT, TRACKS, TRACK, NAME, VIDEO, VOID = 0x18538067, 0x1654AE6B, 0xAE, 0x536E, 0xE0, 0xEC
DISPLAY_WIDTH, DISPLAY_HEIGHT, DISPLAY_UNIT = 0x54B0, 0x54BA, 0x54B2
LENGTH_BYTES = 3  # The elements that are written here state their length in this many bytes.


def _children(data: bytes, start: int, stop: int) -> Iterator[tuple[int, int, int, int]]:
    """Yield each element's ID, its start, the start of its body, and its end."""
    while start < min(stop, len(data)):
        # The number of leading zeros gives the width of an ID, and of a length.
        length_start = start + 9 - data[start].bit_length()
        width = 9 - data[length_start].bit_length()
        body = length_start + width
        end = body + (int.from_bytes(data[length_start:body]) & (1 << 7 * width) - 1)
        yield int.from_bytes(data[start:length_start]), start, body, end
        start = end


def _element(identifier: int, body: bytes) -> bytes:
    length = (1 << 7 * LENGTH_BYTES | len(body)).to_bytes(LENGTH_BYTES)
    return identifier.to_bytes((identifier.bit_length() + 7) // 8) + length + body


def store_aspect_ratio(file: IO[bytes], width: int, height: int, ratio: Fraction) -> None:
    """Rewrite the entry of the track whose title ends in `PADDING`."""
    file.seek(0)
    data = file.read(MOST_HEADER_BYTES)
    padding, start, stop = data.index(PADDING.encode()), 0, len(data)
    for wanted in SEGMENT, TRACKS, TRACK:
        start, stop = next(
            (body, end)
            for identifier, _, body, end in _children(data, start, stop)
            if identifier == wanted and body <= padding < end
        )
    # Only the quotient of the two sizes matters, and these keep it exact.
    shape = ratio * width / height
    scale = max(height // shape.denominator, 1)
    display = _element(DISPLAY_WIDTH, (shape.numerator * scale).to_bytes(4))
    display += _element(DISPLAY_HEIGHT, (shape.denominator * scale).to_bytes(4))
    entry = b""
    for identifier, first, body, end in _children(data, start, stop):
        if identifier == NAME:
            title = data[body:end].removesuffix(PADDING.encode())
            entry += _element(NAME, title) if title else b""
        elif identifier == VIDEO:
            parts = _children(data, body, end)
            kept = b"".join(data[a:b] for part, a, _, b in parts if part != DISPLAY_UNIT)
            entry += _element(VIDEO, kept + display)
        else:
            entry += data[first:end]
    file.seek(start)
    file.write(entry + _element(VOID, bytes(stop - start - len(entry) - 1 - LENGTH_BYTES)))
