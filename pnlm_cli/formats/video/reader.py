"""Open a video container, and decode the frames of its main video track."""

import contextlib
import heapq
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import IO, Any

import av
import av.filter
import av.logging
from av.stream import Discard, Disposition

from ...messages import shell
from ...messages.errors import UserError, decoding
from ..picture import VideoFrame, admit
from ..table import Format
from . import iso_extras
from .pixels import PixelLayout
from .truncation import first_gap_in_matroska, missing_bytes

DEMUXERS = {
    "MP4": "mov",
    "MOV": "mov",
    "MKV": "matroska",
    "WebM": "matroska",
    "AVI": "avi",
    "Y4M": "yuv4mpegpipe",
}
# These are FFmpeg's field orders, by the field that is shown first. 0 and 1 mean no fields.
TOP_FIELD_FIRST, BOTTOM_FIELD_FIRST = (2, 4), (3, 5)
# A tag need not be valid UTF-8. From version 19, PyAV keeps such bytes without being asked to.
KEEP_INVALID_TEXT = (
    {"metadata_errors": "surrogateescape"} if int(av.__version__.partition(".")[0]) < 19 else {}
)
# These attributes of a frame have these values if its bitstream does not state them.
UNSTATED_COLOURS = {"color_primaries": 2, "color_trc": 2, "colorspace": 2, "color_range": 0}
# A track may end this many frames, or this many seconds, before its container says that it does.
MOST_MISSING_FRAMES, MOST_MISSING_SECONDS = 3, 0.25
DEFAULT_RATE = Fraction(25)
MOST_DECODER_THREADS = 4  # Each holds frames of its own, and decoding is never the slow part.
# Matroska states the chroma location as a horizontal and a vertical siting.
_CHROMA_SITING = re.compile(rb"\x55\xb7\x81(.)\x55\xb8\x81(.)", re.DOTALL)
CHROMA_LOCATIONS = {(1, 2): "left", (2, 2): "center", (1, 1): "topleft", (2, 1): "top"}


def open_container(file: Any, container_format: Format) -> Any:
    """Open a file object with the format's own demuxer, so that nothing else is ever opened."""
    demuxer = DEMUXERS[container_format.name]
    return av.open(file, "r", format=demuxer, **KEEP_INVALID_TEXT)


def _check_is_whole(name: str, file: IO[bytes], demuxer: str) -> None:
    if missing := missing_bytes(file, demuxer):
        cause = f"is truncated, and lacks at least {missing:,} bytes"
        raise UserError(name, cause, "get a complete copy")
    if demuxer == "matroska" and (gap := first_gap_in_matroska(file)) is not None:
        command = f"ffmpeg -i {shell.quote(shell.file_argument(name))} -c copy rest.mkv"
        remedy = f"get a sound copy, or keep the other frames with: {command}"
        raise UserError(name, f"is damaged at byte {gap:,}, so frames are missing", remedy)


def _check_rejected_size(
    name: str, file: IO[bytes], container_format: Format, max_pixels: int
) -> None:
    """Refuse a frame size that FFmpeg has replaced by 0. Only its log has the size as claimed."""
    level = av.logging.get_level()
    av.logging.set_level(av.logging.ERROR)
    try:
        with av.logging.Capture() as records:
            file.seek(0)
            open_container(file, container_format).close()
    finally:
        av.logging.set_level(level)
    for _, _, message in records:
        if size := re.search(r"Picture size (\d+)x(\d+) is invalid", message):
            width, height = map(int, size.groups())
            admit(name, max_pixels, height, width)
            cause = f"claims {width} × {height} pixels, which is more than FFmpeg decodes"
            raise UserError(name, cause, "if that is right, export its frames as a TIFF stack")


def is_cover(stream: Any) -> bool:
    return bool(stream.disposition & Disposition.attached_pic)


def codec_name(stream: Any) -> str:
    """Return the name of a track's codec, such as "av1", rather than that of its decoder."""
    if stream.codec_context is not None:
        return stream.codec_context.codec.canonical_name
    return getattr(stream, "name", None) or "an unknown codec"


class _CountedStream:
    """Counts the bytes that are read from a stream which cannot seek."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        self.count = 0

    def read(self, size: int) -> bytes:
        data = self._stream.read(size)
        self.count += len(data)
        return data


class ContainerReader:
    """Decodes the main video track of a file, which is its largest.

    `file` must be seekable unless it is Y4M. `first` is the first frame, `side_data` maps the names
    of its side data to their bytes, and `frame_count` is an estimate, or 0 if there is none. The
    container stays open until `resources` is closed. The result is to have the pixel format
    `result_format` and the layout `result_layout`, which differ from its own if `depth` does.
    """

    def __init__(
        self,
        name: str,
        file: IO[bytes],
        container_format: Format,
        max_pixels: int,
        resources: contextlib.ExitStack,
        threads: int = 1,
        depth: int | None = None,
    ) -> None:
        self.name, self.format = name, container_format
        self._concealed, self._shortfall = 0, 0.0
        self.extras = iso_extras.Extras()
        self._counted = _CountedStream(file) if container_format.name == "Y4M" else None
        with decoding(name, container_format.name):
            if not self._counted:
                _check_is_whole(name, file, DEMUXERS[container_format.name])
                self.extras = (
                    iso_extras.read(file)
                    if DEMUXERS[container_format.name] == "mov"
                    else self.extras
                )
                file.seek(0)
            self.container = open_container(self._counted or file, container_format)
            resources.enter_context(self.container)
            self.stream = self._choose_track()
            stated = self.stream.codec_context
            if not (self._counted or stated.width):
                _check_rejected_size(name, file, container_format, max_pixels)
            admit(name, max_pixels, stated.height, stated.width)
            self.rate = self.stream.guessed_rate or self.stream.average_rate or DEFAULT_RATE
            # A decoder replaces these by what the frames state, even if that is nothing.
            self._stated_colours = {key: getattr(stated, key) for key in UNSTATED_COLOURS}
            self._decoder = self._make_decoder(threads)
            self._rest = self._decode(self.packets())
            self.first: Any = next(self._rest, None)
            if self.first is None:
                raise ValueError("it has no frames")
            self.layout = PixelLayout(self.first)
            self.field_order = self._find_field_order()
        self.result_layout, self.result_format = self.layout, self.first.format.name
        if depth not in (None, self.layout.bits):
            try:
                self.result_layout = PixelLayout(self.first, depth)
            except ValueError:
                cause = (
                    f"has the pixel format {self.result_format}, of which no form has {depth} bits"
                )
                raise UserError(name, cause, "leave --depth out") from None
            self.result_format = self.result_layout.planar_name
        self.side_data = {kind.name: bytes(data) for kind, data in self.first.side_data.items()}
        self.start: Fraction = self.first.pts * self.stream.time_base  # This is in seconds.
        self.components = self.layout.components
        self.is_interlaced = self.field_order in TOP_FIELD_FIRST + BOTTOM_FIELD_FIRST
        seconds = (self.container.duration or 0) / av.time_base
        rate = self.stream.average_rate or self.rate
        self.frame_count = self.stream.frames or round(seconds * rate)

    @property
    def warnings(self) -> list[str]:
        concealed = (
            f"is damaged, and the decoder concealed errors in {self._concealed} of its frames"
        )
        short = (
            f"its frames end {self._shortfall:.2f} s before its stated length, so some may be "
            "missing; compare it with another copy"
        )
        is_short = self._shortfall > max(MOST_MISSING_FRAMES / self.rate, MOST_MISSING_SECONDS)
        return [concealed] * bool(self._concealed) + [short] * is_short

    def _stated_seconds(self) -> float:
        """Return the video track's length as the container states it, or else 0."""
        stream = self.stream
        if self.format.name == "AVI":
            return float(stream.frames * stream.time_base)
        if DEMUXERS[self.format.name] == "mov":
            return float((stream.duration or 0) * stream.time_base)
        if found := re.fullmatch(r"(\d+):(\d+):(\d+\.?\d*)", stream.metadata.get("DURATION", "")):
            return 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3]) - float(self.start)
        seconds = (self.container.duration or 0) / av.time_base - float(self.start)
        return 0 if self.other_tracks else seconds

    def frames(self) -> Iterator[VideoFrame]:
        """Yield every frame in the order of display. Its `native` is the planar FFmpeg frame."""
        with decoding(self.name, self.format.name):
            for frame in itertools.chain([self.first], self._rest):
                self._concealed += frame.is_corrupt
                end, planar = (frame.pts + frame.duration) * frame.time_base, self.to_planar(frame)
                yield VideoFrame(planar, self.layout.read(planar))
            self._shortfall = self._stated_seconds() - float(end - self.start)

    def frames_from(self, timestamp: int) -> Iterator[Any]:
        """Yield FFmpeg's frames from the last key frame at or before `timestamp`."""
        self.container.seek(timestamp, stream=self.stream)
        self._decoder.flush_buffers()
        return self._decode(self.packets())

    def to_planar(self, frame: Any) -> Any:
        """Return a frame in the planar format. Refuse it if it is unlike the first frame."""
        before, now = (f"{f.width} × {f.height} {f.format.name}" for f in (self.first, frame))
        if now != before:
            cause = f"changes from {before} to {now} at {float(frame.time or 0):.2f} s"
            raise UserError(self.name, cause, "split it there, and denoise each part")
        return self.layout.to_planar(frame)

    def packets(self) -> Iterator[Any]:
        """Yield the video track's packets, from the current position in the file."""
        end = 0
        for packet in self.container.demux(self.stream):
            if packet.size:
                end = (packet.pos or 0) + packet.size
                yield packet
        if self._counted and self._counted.count > end:  # FFmpeg ignores half a frame of Y4M.
            raise ValueError("it ends in the middle of a frame")

    def timestamp_of(self, packet: Any) -> int | None:
        """Return a packet's time. AVI stores only the order of decoding."""
        return packet.dts if self.format.name == "AVI" or packet.pts is None else packet.pts

    def chroma_location(self) -> str | None:
        """Return FFmpeg's name for the position of the chroma samples, if the file states it.

        PyAV has no attribute for it, so it is read from a Matroska header written for the track.
        """
        header = io.BytesIO()
        with (
            contextlib.suppress(av.FFmpegError, ValueError),
            av.open(header, "w", format="matroska", options={"allow_raw_vfw": "1"}) as muxer,
        ):
            muxer.add_stream_from_template(self.stream, opaque=True)
            muxer.start_encoding()
        siting = _CHROMA_SITING.search(header.getvalue())
        return CHROMA_LOCATIONS.get((ord(siting[1]), ord(siting[2]))) if siting else None

    def _choose_track(self) -> Any:
        tracks = [stream for stream in self.container.streams.video if not is_cover(stream)]
        if not tracks:
            raise UserError(self.name, "has no video track", "give a file with pictures")
        tracks = [stream for stream in tracks if stream.codec_context is not None]
        if not tracks:
            cause = "has video in a codec that PyAV cannot decode"
            raise UserError(self.name, cause, "export it again as H.264, ProRes or FFV1")
        main = max(tracks, key=lambda track: track.codec_context.width * track.codec_context.height)
        # The demuxer marks a track of chapter titles as one to discard. The others get that mark
        # here, so that their packets are not read.
        self.other_tracks = [
            stream
            for stream in self.container.streams
            if stream is not main and stream.discard != Discard.all
        ]
        for stream in self.other_tracks:
            stream.discard = Discard.all
        return main

    def _find_field_order(self) -> int:
        """Return the track's field order, unless its first frame contradicts that.

        PyAV has no attribute for a frame's order, so a filter selects the frame by it.
        """
        stated, first = self.stream.codec_context.field_order, self.first
        if not first.interlaced_frame:
            return stated
        graph = av.filter.Graph()
        graph.link_nodes(
            graph.add_buffer(
                width=first.width,
                height=first.height,
                format=first.format,
                time_base=first.time_base,
            ),
            graph.add("select", "eq(interlace_type,BOTTOMFIRST)"),
            graph.add("buffersink"),
        ).configure()
        graph.push(first)
        try:
            graph.pull()
        except BlockingIOError:
            return stated if stated in TOP_FIELD_FIRST else TOP_FIELD_FIRST[0]
        return stated if stated in BOTTOM_FIELD_FIRST else BOTTOM_FIELD_FIRST[0]

    def _make_decoder(self, threads: int) -> Any:
        decoder = self.stream.codec_context
        tags = {key.lower(): value for key, value in self.stream.metadata.items()}
        with_alpha = {"vp8": "libvpx", "vp9": "libvpx-vp9"}.get(codec_name(self.stream))
        if with_alpha and tags.get("alpha_mode") == "1":  # FFmpeg's own decoders ignore alpha.
            decoder = av.CodecContext.create(with_alpha, "r")
        # Threads share the slices of one frame. With a thread for each frame, errors get lost.
        decoder.thread_count = min(threads, MOST_DECODER_THREADS)
        return decoder

    def _decode(self, packets: Iterable[Any]) -> Iterator[Any]:
        """Yield the frames of `packets`, each with a timestamp later than the one before."""
        time_base = self.stream.time_base
        step = max(round(1 / (self.rate * time_base)), 1)
        pending: list[int] = []  # In AVI, the frames take these times in ascending order.
        previous = None
        for packet in itertools.chain(packets, [None]):
            if packet is not None and self.format.name == "AVI" and packet.dts is not None:
                heapq.heappush(pending, packet.dts)
            try:
                frames = self._decoder.decode(packet)
            except av.InvalidDataError:
                # A clip that was cut from a longer one may begin before its first key frame.
                if previous is None and packet is not None and not packet.is_keyframe:
                    pending.clear()
                    continue
                raise
            # The decoder holds back only this many frames. Any others were skipped, such as
            # placeholders, or those that refer to a frame before the start.
            held = self._decoder.reorder_depth + len(frames)
            while frames and packet is not None and len(pending) > held:
                heapq.heappop(pending)
            for frame in frames:
                pts = heapq.heappop(pending) if pending else frame.pts
                if previous is not None and (pts is None or self.format.name == "AVI"):
                    pts = pts if pts is not None and pts > previous else previous + step
                previous = (pts or 0) if previous is None else max(pts, previous + 1)
                frame.pts, frame.time_base = previous, time_base
                frame.duration = frame.duration or step
                for key, unstated in UNSTATED_COLOURS.items():
                    if getattr(frame, key) == unstated:
                        setattr(frame, key, self._stated_colours[key])
                yield frame
