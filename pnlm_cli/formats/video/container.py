"""Read MP4, MOV, MKV, WebM and AVI in any order of frames, for `estimate` and `preview`.

`pnlm denoise` streams these files instead, through the package `video`.
"""

import bisect
import functools
import struct
import threading
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...messages.errors import decoding
from ..interface import Codec
from ..metadata import tags
from ..metadata.orientation import UPRIGHT
from ..picture import Input, Metadata, Picture, Series, VideoSignal
from ..table import recognise
from .reader import ContainerReader

CACHED_FRAMES = 8
FULL_RANGE = 2  # This is FFmpeg's AVCOL_RANGE_JPEG.
# The signs of the display matrix's upper left 2 × 2 entries give the EXIF orientation.
ORIENTATIONS = {
    (-1, 0, 0, 1): 2,
    (-1, 0, 0, -1): 3,
    (1, 0, 0, -1): 4,
    (0, 1, 1, 0): 5,
    (0, 1, -1, 0): 6,
    (0, -1, -1, 0): 7,
    (0, -1, 1, 0): 8,
}


class _FrameIndex:
    """Lists the frames of a video without decoding them, and then decodes any one on demand."""

    def __init__(self, reader: ContainerReader) -> None:
        self._reader, self._lock = reader, threading.Lock()
        self._start = start = min(reader.stream.start_time or 0, reader.first.pts, 0)
        reader.container.seek(start, stream=reader.stream)
        times, keys = {reader.first.pts}, []
        for packet in reader.packets():
            time = reader.timestamp_of(packet)
            if time is not None and packet.is_keyframe:
                keys.append(time)
            if time is not None and time > reader.first.pts and not packet.is_discard:
                times.add(time)
        self.times, self._keys = sorted(times), sorted(keys)
        self._frames: Iterator[Any] = iter(())
        self._current: Any = None
        self._components = functools.lru_cache(CACHED_FRAMES)(self._decode)

    def read(self, time: int, component: int) -> np.ndarray:
        """Return one component of the frame at `time`, as (height, width, channels)."""
        with self._lock, decoding(self._reader.name, self._reader.format.name):
            return self._components(time)[component]

    def _decode(self, time: int) -> list[np.ndarray]:
        """Decode onwards from the current frame, unless seeking to a key frame is quicker."""
        key = bisect.bisect_right(self._keys, time) - 1
        current = self._current
        if current is None or current.pts > time or (key >= 0 and current.pts < self._keys[key]):
            self._seek(time, key)
        while self._current.pts < time and (frame := next(self._frames, None)) is not None:
            self._current = frame
        return self._reader.layout.read(self._reader.to_planar(self._current))

    def _seek(self, time: int, key: int) -> None:
        """Go to the key frame of this number, or to an earlier one if the frame needs that."""
        for number in range(key, -2, -1):
            start = self._keys[number] if number >= 0 else self._start
            self._frames = self._reader.frames_from(start)
            self._current = next(self._frames, None)
            if self._current is not None and self._current.pts <= time:
                return
        if self._current is None:
            raise ValueError("a frame cannot be found")


def orientation_of(display_matrix: bytes | None) -> int:
    """Return the EXIF orientation with which the frames are shown."""
    if display_matrix is None:
        return UPRIGHT
    a, b, _, c, d = np.sign(struct.unpack_from("5i", display_matrix)).tolist()
    return ORIENTATIONS.get((a, b, c, d), UPRIGHT)


def _orientation_as_exif(display_matrix: bytes | None) -> bytes | None:
    """Return an EXIF block that holds only the orientation, if the frames are shown turned."""
    if (turn := orientation_of(display_matrix)) == UPRIGHT:
        return None
    return struct.pack("<4sIHHHIII", b"II*\0", 8, 1, tags.ORIENTATION, 3, 1, turn, 0)


def read(source: Input) -> Picture:
    """Index the main video track. Each component, such as Y, U or V, is a series."""
    own = recognise(source.file)
    assert own is not None
    reader = ContainerReader(source.name, source.file, own, source.max_pixels, source.resources)
    index = _FrameIndex(reader)
    source.admit_planes(len(index.times))
    frames = [
        replace(like, read=functools.partial(index.read, time, like.series), position=(number,))
        for number, time in enumerate(index.times)
        for like in reader.components
    ]
    return Picture(
        source.name,
        own.name,
        frames,
        Metadata(exif=_orientation_as_exif(reader.side_data.get("DISPLAYMATRIX"))),
        series={like.series: Series("T") for like in reader.components},
        losses=["the other tracks"] * bool(reader.other_tracks),
        video=VideoSignal.of(
            reader.is_interlaced,
            reader.first.color_range == FULL_RANGE,
            reader.first.colorspace,
            reader.first.height,
        )._replace(
            rate=float(reader.rate), pixel_aspect=float(reader.stream.sample_aspect_ratio or 1)
        ),
    )


CODEC = Codec(read)
