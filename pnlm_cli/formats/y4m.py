"""YUV4MPEG2: uncompressed video, as ffmpeg reads and writes it in a pipe."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import IO, NamedTuple

import numpy as np

from ..messages.errors import decoding
from ..picture import Encoding, Frame, Input, Picture, Pixels, Series

LONGEST_LINE = 1024
# How many pixels down and across share one chroma sample.
SUBSAMPLING = {b"420": (2, 2), b"422": (1, 2), b"444": (1, 1), b"411": (1, 4), b"mono": None}
_COLOUR = rb"(420|422|444|411|mono)(?:jpeg|mpeg2|paldv|(alpha)|p?(9|1[0-6]))?"


class VideoFrame(NamedTuple):
    line: bytes
    planes: list[np.ndarray]  # each (y, x, 1)


@dataclass(frozen=True)
class Header:
    line: bytes
    shapes: list[tuple[int, int]]  # of Y, U, V and alpha, as far as it has them
    bits: int
    warnings: list[str]

    @classmethod
    def read(cls, stream: IO[bytes]) -> "Header":
        line = stream.readline(LONGEST_LINE)
        fields = {word[:1]: word[1:] for word in line.split()[1:]}
        colour = re.fullmatch(_COLOUR, fields.get(b"C", b"420"))
        if not line.endswith(b"\n") or not colour or not {b"W", b"H"} <= set(fields):
            raise ValueError("its header is cut short, or names an unknown layout")
        layout, alpha, bits = colour.groups()
        height, width = int(fields[b"H"]), int(fields[b"W"])
        shapes = [(height, width)]
        if shared := SUBSAMPLING[layout]:
            shapes += [(-(-height // shared[0]), -(-width // shared[1]))] * 2
        if alpha:
            shapes.append((height, width))
        warnings = []
        if fields.get(b"I", b"p") in (b"t", b"b", b"m"):
            warnings.append(
                "is interlaced, and its fields were denoised together; "
                "deinterlace it first for a sharper result"
            )
        return cls(line, shapes, int(bits or 8), warnings)

    @property
    def peak(self) -> int:
        return 2**self.bits - 1

    @property
    def colours(self) -> int:
        return min(len(self.shapes), 3)

    @property
    def stored(self) -> np.dtype:
        return np.dtype("<u2" if self.bits > 8 else "u1")

    def bytes_in(self, shape: tuple[int, int]) -> int:
        return shape[0] * shape[1] * self.stored.itemsize

    def plane(self, stream: IO[bytes], shape: tuple[int, int]) -> np.ndarray:
        data = stream.read(self.bytes_in(shape))
        if len(data) < self.bytes_in(shape):
            raise ValueError("it ends in the middle of a frame")
        values = np.frombuffer(data, self.stored).reshape(*shape, 1)
        return values.astype(self.stored.newbyteorder("="), copy=False)

    def frames(self, stream: IO[bytes]) -> Iterator[VideoFrame]:
        for line in _frame_lines(stream):
            yield VideoFrame(line, [self.plane(stream, shape) for shape in self.shapes])

    def write(self, stream: IO[bytes], frame: VideoFrame) -> None:
        stream.write(frame.line)
        for plane in frame.planes:
            stream.write(np.ascontiguousarray(plane, self.stored).data)


def _frame_lines(stream: IO[bytes]) -> Iterator[bytes]:
    while line := stream.readline(LONGEST_LINE):
        if not line.startswith(b"FRAME") or not line.endswith(b"\n"):
            raise ValueError("a frame's header is cut short or wrong")
        yield line


def read(source: Input) -> Picture:
    """For the commands that do not stream. Y, U and V are one series each."""
    file, header = source.file, Header.read(source.file)
    source.admit(*header.shapes[0])

    def plane(start: int, shape: tuple[int, int]) -> np.ndarray:
        with decoding(source.name, "Y4M"):
            file.seek(start)
            return header.plane(file, shape)

    frames = []
    dtype, peak = header.stored.newbyteorder("="), None if header.bits in (8, 16) else header.peak
    for time, line in enumerate(_frame_lines(file)):
        source.admit_planes(time)
        for series, shape in enumerate(header.shapes):
            frame = Frame((*shape, 1), dtype, partial(plane, file.tell(), shape), "grey", peak=peak)
            frame.series, frame.position, frame.native, frame.mosaic = series, (time,), line, False
            frames.append(frame)
            file.seek(header.bytes_in(shape), 1)
    if not frames or file.tell() > file.seek(0, 2):
        raise ValueError("it ends early")
    all_series = {number: Series("T") for number in range(len(header.shapes))}
    return Picture(source.name, "Y4M", frames, series=all_series, native=header)


def write(file: IO[bytes], picture: Picture, pixels: Pixels, encoding: Encoding) -> None:
    header: Header = picture.native
    file.write(header.line)
    for frame, plane in zip(picture.frames, pixels, strict=True):
        header.write(file, VideoFrame(b"" if frame.series else frame.native, [plane]))
