"""Read and write YUV4MPEG2, the uncompressed video that ffmpeg sends through a pipe.

It is parsed here, without a library. The stream header and each frame's header are carried over
unchanged.
"""

import io
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import IO

import numpy as np

from pnlm.options import OptionError

from ...messages.errors import decoding
from ..interface import Codec
from ..picture import (
    Encoding,
    Frame,
    Input,
    Picture,
    Pixels,
    Series,
    VideoFrame,
    VideoSignal,
    admit,
    unreadable,
)

MAX_LINE_BYTES = 1024
# This gives the number of rows and columns that share one chroma sample.
SUBSAMPLING = {b"420": (2, 2), b"422": (1, 2), b"444": (1, 1), b"411": (1, 4), b"mono": None}
CHROMA_PLANES, ALPHA_PLANE = (1, 2), 3
_COLOUR = rb"(420|422|444|411|mono)(?:jpeg|mpeg2|paldv|(alpha)|p?(9|1[0-6]))?"


@dataclass(frozen=True)
class Header:
    """Describes a stream, and reads and writes its frames.

    `line` is the stream header as it was read. `shapes` gives the (height, width) of the Y, U, V
    and alpha planes, as far as the stream has them.
    """

    line: bytes
    shapes: list[tuple[int, int]]
    bits: int
    is_interlaced: bool

    @classmethod
    def read(cls, stream: IO[bytes]) -> "Header":
        """Read and parse the stream header."""
        line = stream.readline(MAX_LINE_BYTES)
        fields = {word[:1]: word[1:] for word in line.split()[1:]}
        colour = re.fullmatch(_COLOUR, fields.get(b"C", b"420"))
        if not line.endswith(b"\n") or not colour or not {b"W", b"H"} <= set(fields):
            raise ValueError("its header is cut short, or names an unknown layout")
        layout, alpha, bits = colour.groups()
        height, width = int(fields[b"H"]), int(fields[b"W"])
        shapes = [(height, width)]
        if factors := SUBSAMPLING[layout]:
            shapes += [(-(-height // factors[0]), -(-width // factors[1]))] * 2
        if alpha:
            shapes.append((height, width))
        is_interlaced = fields.get(b"I", b"p") in (b"t", b"b", b"m")
        return cls(line, shapes, int(bits or 8), is_interlaced)

    @property
    def is_full_range(self) -> bool:
        """Grey has the full range unless it says otherwise, and colour has the limited one."""
        stated = re.search(rb" XCOLORRANGE=(FULL|LIMITED)", self.line)
        return stated[1] == b"FULL" if stated else len(self.shapes) == 1

    def ratio(self, letter: bytes) -> float | None:
        """Return the value of a field such as F30000:1001, or None if it is unknown."""
        found = re.search(rb" " + letter + rb"(\d{1,12}):(\d{1,12})", self.line)
        return int(found[1]) / int(found[2]) if found and int(found[1]) * int(found[2]) else None

    def with_depth(self, bits: int | None) -> "Header":
        """Return the header for the same frames with this many bits. None keeps their own."""
        if bits in (None, self.bits):
            return self
        if len(self.shapes) > ALPHA_PLANE:
            raise OptionError("depth", "cannot be changed in Y4M with alpha; write a .mkv instead")
        found = re.search(rb" C(420|422|444|411|mono)", self.line)
        layout = found[1].decode() if found else "420"
        deep = "" if bits == 8 else f"{'p' * (layout != 'mono')}{bits}"
        words = [word for word in self.line.split() if not word.startswith((b"C", b"XYSCSS="))]
        colour = "420mpeg2" if layout + deep == "420" else layout + deep
        return Header.read(io.BytesIO(b" ".join(words) + f" C{colour}\n".encode()))

    @property
    def peak(self) -> int:
        return 2**self.bits - 1

    @property
    def stored(self) -> np.dtype:
        """The dtype of the samples in the stream."""
        return np.dtype("<u2" if self.bits > 8 else "u1")

    def describe_plane(self, index: int, read: Callable[[], np.ndarray] = unreadable) -> Frame:
        """Return a frame for the Y, U, V or alpha plane. Each of them is a series of its own."""
        return Frame(
            shape=(*self.shapes[index], 1),
            dtype=self.stored.newbyteorder("="),
            read=read,
            colour="grey",
            masks=(0,) if index == ALPHA_PLANE else (),
            peak=None if self.bits in (8, 16) else self.peak,
            mosaic=False,
            is_chroma=index in CHROMA_PLANES,
            is_limited_range=not self.is_full_range and index != ALPHA_PLANE,
            series=index,
        )

    def plane_bytes(self, shape: tuple[int, int]) -> int:
        return shape[0] * shape[1] * self.stored.itemsize

    def read_plane(self, stream: IO[bytes], shape: tuple[int, int]) -> np.ndarray:
        """Read the next plane, and return it as (height, width, 1) in native byte order."""
        data = stream.read(self.plane_bytes(shape))
        if len(data) < self.plane_bytes(shape):
            raise ValueError("it ends in the middle of a frame")
        values = np.frombuffer(data, self.stored).reshape(*shape, 1)
        return values.astype(self.stored.newbyteorder("="), copy=False)

    def frames(self, stream: IO[bytes]) -> Iterator[VideoFrame]:
        """Yield the frames that follow the stream header, reading each on demand."""
        for line in _frame_lines(stream):
            yield VideoFrame(line, [self.read_plane(stream, shape) for shape in self.shapes])

    def write(self, stream: IO[bytes], frame: VideoFrame) -> None:
        """Write one frame's header line and planes."""
        stream.write(frame.native)
        for plane in frame.planes:
            stream.write(np.ascontiguousarray(plane, self.stored).data)


def _frame_lines(stream: IO[bytes]) -> Iterator[bytes]:
    """Yield each FRAME line. The caller must read or skip the planes before taking the next."""
    while line := stream.readline(MAX_LINE_BYTES):
        if not line.startswith(b"FRAME") or not line.endswith(b"\n"):
            raise ValueError("a frame's header is cut short or wrong")
        yield line


def colour_tag(pixel_format: str, chroma_location: str | None) -> str | None:
    """Return the header's name for one of FFmpeg's planar pixel formats, if Y4M has one."""
    if pixel_format == "yuva444p":
        return "444alpha"
    parts = re.fullmatch(r"(?:yuvj?(420|422|444|411)p|gray)(\d*)(?:le)?", pixel_format)
    if parts is None:
        return None
    layout, bits = parts.groups()
    if layout == "420" and not bits:
        return layout + {"center": "jpeg", "topleft": "paldv"}.get(chroma_location or "", "mpeg2")
    return f"{layout}{'p' * bool(bits)}{bits}" if layout else f"mono{bits}"


class Reader:
    """Reads a stream's frames in order. `size` is its length in bytes, or 0 for a pipe."""

    def __init__(self, name: str, stream: IO[bytes], size: int, max_pixels: int) -> None:
        self._name, self._stream = name, stream
        with decoding(name, "Y4M"):
            self.header = header = Header.read(stream)
            admit(name, max_pixels, *header.shapes[0])
        self.components = [header.describe_plane(index) for index in range(len(header.shapes))]
        self.is_interlaced = header.is_interlaced
        self.frame_count = size // (len(b"FRAME\n") + sum(map(header.plane_bytes, header.shapes)))
        self.warnings: list[str] = []

    def frames(self) -> Iterator[VideoFrame]:
        with decoding(self._name, "Y4M"):
            yield from self.header.frames(self._stream)


class Writer:
    """Writes the stream header at once, and passes each frame on as soon as it is given."""

    def __init__(self, file: IO[bytes], header: Header) -> None:
        self._file, self._header = file, header
        self.warnings: list[str] = []
        file.write(header.line)

    def write(self, frame: VideoFrame) -> None:
        self._header.write(self._file, frame)
        self._file.flush()

    def finish(self) -> None:
        self._file.flush()


def read(source: Input) -> Picture:
    """Index a seekable file, for the commands that do not stream. Y, U and V are a series each."""
    file, header = source.file, Header.read(source.file)
    source.admit(*header.shapes[0])

    def read_plane_at(start: int, shape: tuple[int, int]) -> np.ndarray:
        with decoding(source.name, "Y4M"):
            file.seek(start)
            return header.read_plane(file, shape)

    frames = []
    for time, line in enumerate(_frame_lines(file)):
        source.admit_planes(time)
        for series, shape in enumerate(header.shapes):
            frame = header.describe_plane(series, partial(read_plane_at, file.tell(), shape))
            frame.position, frame.native = (time,), line
            frames.append(frame)
            file.seek(header.plane_bytes(shape), os.SEEK_CUR)
    if not frames or file.tell() > file.seek(0, os.SEEK_END):
        raise ValueError("it ends early")
    all_series = {number: Series("T") for number in range(len(header.shapes))}
    signal = VideoSignal.of(header.is_interlaced, header.is_full_range, None, header.shapes[0][0])
    signal = signal._replace(rate=header.ratio(b"F"), pixel_aspect=header.ratio(b"A") or 1.0)
    return Picture(source.name, "Y4M", frames, series=all_series, native=header, video=signal)


def write(file: IO[bytes], picture: Picture, pixels: Pixels, encoding: Encoding) -> None:
    """Write the planes in their original order, with a FRAME line before each Y plane."""
    header: Header = picture.native
    file.write(header.line)
    for frame, plane in zip(picture.frames, pixels, strict=True):
        header.write(file, VideoFrame(b"" if frame.series else frame.native, [plane]))


CODEC = Codec(read, write)
