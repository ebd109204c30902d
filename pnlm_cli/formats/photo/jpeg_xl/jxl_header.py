"""Read the header of a JPEG XL codestream, and put an ICC profile into one (ISO/IEC 18181-1).

The header is a sequence of bit fields, with the least significant bit first. An ICC profile follows
it at once, and the first frame starts at the next whole byte.
"""

import struct
from dataclasses import dataclass, field

SIGNATURE = b"\xff\x0a"
LONGEST_HEADER = 4096  # These bytes leave room for the names of a few extra channels.
_ASPECT_RATIOS = (1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1)
ALPHA, DEPTH, _SPOT_COLOUR, _MOSAIC = 0, 1, 2, 5  # These are types of extra channel.
_RGB, _GREY, _XYB, _CUSTOM = 0, 1, 2, 2
_ICC_HEADER_BYTES = 128


class _Bits:
    """Reads bit fields. `position` counts the bits that have been read."""

    def __init__(self, codestream: bytes) -> None:
        if not codestream.startswith(SIGNATURE):
            raise ValueError("it has no codestream")
        self._value = int.from_bytes(codestream[:LONGEST_HEADER], "little")
        self.position = 8 * len(SIGNATURE)

    def take(self, count: int) -> int:
        self.position += count
        return self._value >> (self.position - count) & ((1 << count) - 1)

    def choose(self, *forms: tuple[int, int]) -> int:
        """Read the standard's U32: two bits select an (offset, width) for the bits that follow."""
        offset, width = forms[self.take(2)]
        return offset + self.take(width)

    def enumeration(self) -> int:
        return self.choose((0, 0), (1, 0), (2, 4), (18, 6))


@dataclass
class Layout:
    """Holds the fields of a header that pnlm needs, with their defaults, and where some lie."""

    start: int  # The fields after the size begin at this bit.
    end: int = 0
    colour: tuple[int, int] | None = None  # This range of bits holds the colour encoding.
    bits: int = 8
    extra_channels: list[int] = field(default_factory=list)  # These are their types.
    is_premultiplied: bool = False
    is_animation: bool = False  # If it is one, the rest of the header is not read.
    has_preview: bool = False
    is_xyb: bool = True  # Lossy images are stored in this absolute colour space.
    is_default_colour: bool = True  # The default is sRGB.
    is_grey: bool = False
    has_profile: bool = False  # This is False for an enumerated colour encoding.
    intensity_target: float | None = None


def read_size(codestream: bytes) -> tuple[int, int]:
    """Return the (height, width) that the header claims."""
    return _size(_Bits(codestream))


def read_layout(codestream: bytes) -> Layout:
    """Walk through the header's fields in their order."""
    bits = _Bits(codestream)
    _size(bits)
    layout = Layout(bits.position)
    if bits.take(1):  # Every field has its default. One more bit says so of the colour transform.
        layout.end = bits.position + 1
        return layout
    if has_extra_fields := bits.take(1):
        bits.take(3)  # This is the orientation.
        if bits.take(1):
            _size(bits)
        if bits.take(1):
            layout.has_preview = True
            _skip_preview_size(bits)
        if bits.take(1):
            layout.is_animation = True
            return layout
    layout.bits = _bit_depth(bits)
    bits.take(1)  # This says whether a decoder can work in 16 bits.
    count = bits.choose((0, 0), (1, 0), (2, 4), (1, 12))
    layout.extra_channels = [_extra_channel(bits, layout) for _ in range(count)]
    layout.is_xyb = bool(bits.take(1))
    _read_colour_encoding(bits, layout)
    if has_extra_fields and not bits.take(1):
        (layout.intensity_target,) = struct.unpack("<e", bits.take(16).to_bytes(2, "little"))
        bits.take(16 + 1 + 16)  # These are the other fields of the tone mapping.
    # libjxl writes no extensions (two bits), and the default colour transform (one bit).
    layout.end = bits.position + 3
    return layout


def _size(bits: _Bits) -> tuple[int, int]:
    def side() -> int:
        return 8 * (bits.take(5) + 1) if small else bits.choose((1, 9), (1, 13), (1, 18), (1, 30))

    small = bits.take(1)
    height = side()
    if ratio := bits.take(3):
        across, down = _ASPECT_RATIOS[ratio - 1]
        return height, height * across // down
    return height, side()


def _skip_preview_size(bits: _Bits) -> None:
    in_eighths = (16, 0), (32, 0), (1, 5), (33, 9)
    forms = in_eighths if bits.take(1) else ((1, 6), (65, 8), (321, 10), (1345, 12))
    bits.choose(*forms)
    if not bits.take(3):
        bits.choose(*forms)


def _bit_depth(bits: _Bits) -> int:
    if not bits.take(1):
        return bits.choose((8, 0), (10, 0), (12, 0), (1, 6))
    depth = bits.choose((32, 0), (16, 0), (24, 0), (1, 6))
    bits.take(4)  # This is the width of a float's exponent.
    return depth


def _extra_channel(bits: _Bits, layout: Layout) -> int:
    """Read the description of an extra channel, and return its type."""
    if bits.take(1):
        return ALPHA
    kind = bits.enumeration()
    _bit_depth(bits)
    bits.choose((0, 0), (3, 0), (4, 0), (1, 3))  # This is its subsampling.
    bits.take(8 * bits.choose((0, 0), (0, 4), (16, 5), (48, 10)))  # This is its name.
    if kind == ALPHA:
        layout.is_premultiplied = bool(bits.take(1))
    elif kind == _SPOT_COLOUR:
        bits.take(4 * 16)
    elif kind == _MOSAIC:
        bits.choose((1, 0), (0, 2), (3, 4), (19, 8))
    return kind


def _read_colour_encoding(bits: _Bits, layout: Layout) -> None:
    def skip_chromaticities(count: int) -> None:
        for _ in range(2 * count if bits.enumeration() == _CUSTOM else 0):
            bits.choose((0, 19), (0, 19), (0, 20), (0, 21))

    start = bits.position
    layout.is_default_colour = bool(bits.take(1))
    if not layout.is_default_colour:
        layout.has_profile, space = bool(bits.take(1)), bits.enumeration()
        layout.is_grey = space == _GREY
        if not layout.has_profile:
            if space != _XYB:
                skip_chromaticities(1)  # This is the white point, and the primaries follow.
                if not layout.is_grey:
                    skip_chromaticities(3)
                _ = bits.take(24) if bits.take(1) else bits.enumeration()  # This is the tone curve.
            bits.enumeration()  # This is the rendering intent.
    layout.colour = start, bits.position


def with_profile(codestream: bytes, icc: bytes, is_grey: bool) -> bytes:
    """Replace the enumerated colour encoding that libjxl wrote by an ICC profile."""
    layout = read_layout(codestream)
    frames = -(-layout.end // 8)
    old = "".join(_stored(byte, 8) for byte in codestream[:frames])[: layout.end]
    colour = "01" + _stored(_GREY if is_grey else _RGB, 2)
    if layout.colour:
        header = old[: layout.colour[0]] + colour + old[layout.colour[1] :]
    else:  # The defaults are spelled out: 8 bits, no extra channel, XYB, and no extensions.
        header = old[: layout.start] + "00" + "000" + "1" + "00" + "1" + colour + "00" + "1"
    bits = header + _profile_bits(icc)
    return int(bits[::-1], 2).to_bytes(-(-len(bits) // 8), "little") + codestream[frames:]


def _stored(value: int, width: int) -> str:
    """Return a field's bits in the order in which they are stored."""
    return f"{value:0{width}b}"[::-1]


def _profile_bits(icc: bytes) -> str:
    """Store a profile without compression, as a prefix code in which every byte has 8 bits."""
    head, rest = icc[:_ICC_HEADER_BYTES], icc[_ICC_HEADER_BYTES:]
    commands = b"\0\x01" + _varint(len(rest))  # There is no table of tags, and one plain run.
    residuals = bytes((a - b) % 256 for a, b in zip(head, _predicted_header(icc), strict=True))
    stream = _varint(len(icc)) + _varint(len(commands)) + commands + residuals + rest
    length, more = "11" + _stored(len(stream) % 4096, 12), len(stream) >> 12
    while more:
        length, more = length + "1" + _stored(more % 256, 8), more >> 8
    no_lz77_and_one_prefix_code = "0" + "100" + "1"
    tokens_are_bytes = _stored(8, 4) + _stored(0, 8) + "1" + _stored(7, 4) + _stored(127, 7)
    # Of the 18 possible code lengths, only the eleventh in the standard's order occurs, which is 8.
    code_lengths = "00" + "00" * 10 + "1110" + "00" * 7
    code = no_lz77_and_one_prefix_code + tokens_are_bytes + code_lengths
    return length + "0" + code + "".join(f"{byte:08b}" for byte in stream)


def _predicted_header(icc: bytes) -> bytes:
    """Return the bytes that a decoder expects at the start of a profile."""
    header = bytearray(_ICC_HEADER_BYTES)
    header[:4], header[8] = len(icc).to_bytes(4), 4
    header[12:24], header[36:40] = b"mntrRGB XYZ ", b"acsp"
    header[70:84] = b"\xf6\xd6\0\x01\0\0\0\0\xd3\x2d" + icc[4:8]
    for start, rest in (b"A", b"PPL"), (b"M", b"SFT"), (b"SG", b"I "), (b"SU", b"NW"):
        if icc.startswith(start, 40):
            header[40 + len(start) : 44] = rest
    return bytes(header)


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value % 128 + 128]) + _varint(value >> 7)
