"""Encode denoised frames into a container or Y4M, with all else that the input holds."""

import contextlib
import io
import struct
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import IO, Any

import av
from av.video.frame import PictureType

from ...messages.errors import UserError
from ...messages.faults import summarise_error
from ...read.settings import Settings
from ..metadata import record
from ..picture import VideoFrame
from ..table import Format
from . import iso_extras, matroska, y4m
from .encoders import FULL_RANGE, EncoderChoice, configure, encoder_choices, nominal_rate
from .losses import as_warnings, find_losses, is_technical, picture_properties
from .reader import BOTTOM_FIELD_FIRST, KEEP_INVALID_TEXT, ContainerReader, codec_name, is_cover
from .tracks import MUXERS, TrackCopier, copy_labels, describe_track, is_timecode

# Matroska rounds times to a millisecond, so a smaller error is not reported.
TIMESTAMP_TOLERANCE = Fraction(1, 1000)
MOST_MOVIE_TIMESCALE = 1_000_000
# A copy of the input's track takes these from the encoder.
TRACK_PARAMETERS = (
    *("extradata", "framerate", "reorder_depth", "field_order"),
    *("color_range", "color_primaries", "color_trc", "colorspace"),
)
# These tags of the video track describe the input's encoding.
STALE_TAGS = "encoder", "duration", "bps", "number_of_", "_statistics_", "alpha_mode"


class _GuardedFile:
    """Keeps the first failure of a file for `check`, and ignores all writing after it.

    FFmpeg goes on writing after an error, and PyAV would print a traceback for each further one.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._failure: OSError | None = None

    def write(self, data: bytes) -> int:
        self._attempt(self._file.write, data)
        return len(data)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._attempt(self._file.seek, offset, whence)  # Seeking flushes the buffer.

    def tell(self) -> int:
        return self._attempt(self._file.tell)

    def check(self) -> None:
        if self._failure:
            raise self._failure

    def _attempt(self, action: Callable[..., int], *arguments: Any) -> int:
        if self._failure is None:
            try:
                return action(*arguments)
            except OSError as error:
                self._failure = error
        return 0


class ContainerWriter:
    """Writes the frames of `reader` to the seekable `file`, which messages call `name`.

    `source` is the input opened a second time, from which the other tracks are copied. It is None
    for Y4M. After `finish`, `warnings` names whatever was dropped or changed.

    The encoder sees frames numbered at a constant rate, which every codec accepts. Its packets then
    get the input's timestamps back.
    """

    def __init__(
        self,
        name: str,
        file: IO[bytes],
        container_format: Format,
        reader: ContainerReader,
        source: Any,
        settings: Settings,
    ) -> None:
        self._name, self._file, self._format, self._reader = name, file, container_format, reader
        self._settings, self._guarded = settings, _GuardedFile(file)
        self._container = container = container_format.name
        self._rate = nominal_rate(reader)
        self._time_base = 1 / self._rate if container == "AVI" else reader.stream.time_base
        self._times: dict[int, tuple[int, int]] = {}  # A frame's number gives its pts and duration.
        self._count, self._first_pts, self._last_pts = 0, 0, 0
        self._moves_frames = False
        self._aspect = Fraction(reader.stream.sample_aspect_ratio or 1)
        self._patches_aspect = self._aspect != 1 and container in ("MKV", "WebM")
        self.warnings: list[str] = []
        with self._encoding():
            self._output = av.open(
                self._guarded,
                "w",
                format=MUXERS[container],
                container_options=self._muxer_options(),
                **KEEP_INVALID_TEXT,
            )
            self._copier = source and TrackCopier(reader, source, self._output, container)
            for stream in sorted([reader.stream, *reader.other_tracks], key=_track_order):
                if stream is reader.stream:
                    self._add_video()
                elif self._copier:
                    self._copier.add(stream.index)
            tags = reader.container.metadata
            self._output.metadata.update({k: v for k, v in tags.items() if not is_technical(k)})
            self._add_record(self._output.metadata, settings.encoding.record)
            self._output.set_chapters(reader.container.chapters())
            self._output.start_encoding()

    def write(self, frame: VideoFrame) -> None:
        """Encode one frame, and copy the other tracks as far as the video has come."""
        native = self._reader.result_layout.to_planar(frame.native)
        self._reader.result_layout.write(native, frame.planes)
        self._record_time(native)
        native.pts, native.time_base, native.duration = self._count, 1 / self._rate, 1
        native.pict_type = PictureType.NONE  # Otherwise the encoder repeats the input's choices.
        self._count += 1
        with self._encoding():
            self._mux(self._encoder.encode(self._convert(native)))

    def finish(self) -> None:
        """Complete the file, and read it back to see what it lacks."""
        with self._encoding():
            self._mux(self._encoder.encode(None))
            if self._copier:
                self._copier.finish()
            pairs = [(self._reader.stream.index, self._stream.index)]
            self._output.close()
        if self._patches_aspect:
            first = self._reader.first
            matroska.store_aspect_ratio(self._file, first.width, first.height, self._aspect)
        if self._container in ("MP4", "MOV"):
            iso_extras.restore(self._file, self._reader.extras)
        dropped, changes = self._reader.extras.lost_in(self._container), []
        if self._copier:
            pairs += self._copier.pairs
            dropped, changes = self._copier.dropped + dropped, self._copier.changes
        self._file.flush()
        with contextlib.ExitStack() as resources:
            limit = self._settings.max_pixels
            written = ContainerReader(self._name, self._file, self._format, limit, resources)
            lost, changed = find_losses(self._reader, written, pairs)
            changed += self._changes_of_timing(written)
        self.warnings = as_warnings(self._container, dropped + lost, changed + changes)

    def close(self) -> None:
        """Release the muxer while its file is still open. After a failure, it may fail again."""
        with contextlib.suppress(av.FFmpegError):
            self._output.close()

    @contextlib.contextmanager
    def _encoding(self) -> Iterator[None]:
        """Turn FFmpeg's refusals into a UserError. A failure of the disk passes through."""
        try:
            yield
        except av.FFmpegError as error:
            self._guarded.check()
            if isinstance(error, MemoryError):
                raise
            cause = f"cannot write this video as {self._container} ({summarise_error(error)})"
            remedy = "check the input" if self._container == "MKV" else "write a .mkv instead"
            raise UserError(self._name, cause, remedy) from None
        self._guarded.check()

    def _add_record(self, tags: dict[str, str], text: str) -> None:
        """Store the record in a tag that is free, or that holds only earlier records."""
        has_own_names = self._container in ("MKV", "WebM")
        for name in [record.KEY] if has_own_names else ["comment", "description"]:
            key = next((key for key in tags if key.lower() == name), name)
            if tags.get(key, record.START).startswith(record.START):
                tags[key] = f"{tags.get(key, '')} {text}".strip()
                return

    def _muxer_options(self) -> dict[str, str]:
        if self._container not in ("MP4", "MOV"):
            return {"write_crc32": "0"} if self._patches_aspect else {}
        # An edit list holds each track's start, in the movie's timescale.
        timescale = min(self._time_base.denominator, MOST_MOVIE_TIMESCALE)
        options = {"movie_timescale": str(timescale * -(-1000 // timescale))}
        # Phones store the place and the camera under keys such as com.apple.quicktime.model. The
        # muxer puts those elsewhere than Apple does, so Apple's own box is copied if there is one.
        extras, tags = self._reader.extras, self._reader.container.metadata
        flags = {
            "use_metadata_tags": any("." in key for key in tags) and not extras.apple_keys,
            "write_colr": extras.has_colour_box,  # Otherwise one with an unspecified part is lost.
            "write_gama": extras.gamma and self._container == "MOV",
        }
        if any(flags.values()):
            options["movflags"] = "+".join(flag for flag, is_set in flags.items() if is_set)
        if flags["write_gama"]:
            options["mov_gamma"] = f"{extras.gamma:.5f}"
        # The muxer writes the boxes for 360° and 3-D video only if it is allowed unofficial ones.
        if {"SPHERICAL", "STEREO3D"} & set(self._reader.side_data):
            options["strict"] = "unofficial"
        return options

    def _configure(self, context: Any, choice: EncoderChoice) -> None:
        configure(context, choice, self._reader, self._container, self._settings.encoding)

    def _open_encoder(self) -> tuple[Any, EncoderChoice]:
        """Return the best encoder that opens. H.264 and HEVC refuse odd sizes, for example."""
        quality = self._settings.encoding.quality
        for choice in encoder_choices(self._reader, self._container, quality):
            context = av.CodecContext.create(choice.encoder.name, "w")
            self._configure(context, choice)
            with contextlib.suppress(av.FFmpegError, ValueError):
                with av.open(io.BytesIO(), "w", format=MUXERS[self._container]) as trial:
                    trial.add_mux_stream(choice.encoder.name)  # This fails for an unknown codec.
                context.open()
                return context, choice
        cause = f"no encoder for {self._container} takes this video's size and pixel format"
        raise UserError(self._name, cause, "write a .mkv instead")

    def _add_video(self) -> None:
        """Add the video track, and open its encoder."""
        reader, own = self._reader, self._reader.stream
        self._encoder, choice = self._open_encoder()
        has_dolby_vision = any(kind.startswith("DOVI") for kind in reader.side_data)
        is_same = choice.encoder.codec == codec_name(own) and choice.encoder.scale is not None
        if is_same and choice.pixel_format == own.codec_context.pix_fmt and not has_dolby_vision:
            # Only a copy of the input's track keeps what the container states about it, such as
            # HDR metadata, a 360° projection or a crop. A copy would also claim Dolby Vision.
            self._stream = self._output.add_stream_from_template(own, opaque=True)
            track = self._stream.codec_context
            for key in TRACK_PARAMETERS:
                setattr(track, key, getattr(self._encoder, key))
            track.bit_rate = 0
            if aspect := own.sample_aspect_ratio:
                track.sample_aspect_ratio = aspect
            if choice.encoder.codec == "prores" and self._container == "MOV":
                track.codec_tag = self._encoder.codec_tag
        else:
            self._stream = self._output.add_stream(choice.encoder.name, self._rate)
            self._encoder = self._stream.codec_context
            self._configure(self._encoder, choice)
            self._encoder.open()
        self._stream.time_base = self._time_base
        if choice.encoder.codec == "hevc" and self._container in ("MP4", "MOV"):
            self._stream.codec_context.codec_tag = "hvc1"  # Apple's players take no other tag.
        if matrix := reader.side_data.get("DISPLAYMATRIX"):
            self._stream.set_display_matrix(struct.unpack("9i", matrix))
        copy_labels(own, self._stream)
        for key in [key for key in own.metadata if key.lower().startswith(STALE_TAGS)]:
            del self._stream.metadata[key]
        for track in filter(
            is_timecode, reader.other_tracks
        ):  # The muxer builds it from the video's tags.
            self._stream.metadata.update(
                {k: v for k, v in track.metadata.items() if k == "reel_name"}
            )
        if self._patches_aspect:
            tags = self._stream.metadata
            titles = [tags.pop(key) for key in list(tags) if key.lower() == "title"]
            tags["title"] = "".join(titles[:1]) + matroska.PADDING

    def _convert(self, frame: Any) -> Any:
        """Return a planar frame in the encoder's pixel format, range and matrix."""
        encoder = self._encoder
        if frame.format.name == encoder.pix_fmt:
            return frame
        if frame.format.is_rgb and not encoder.format.is_rgb:
            return frame.reformat(
                format=encoder.pix_fmt, dst_colorspace="ITU709", dst_color_range="MPEG"
            )
        if len(frame.planes) == 1:
            frame.color_range = frame.color_range or FULL_RANGE
        return frame.reformat(format=encoder.pix_fmt, dst_color_range=encoder.color_range or None)

    def _record_time(self, frame: Any) -> None:
        """Remember a frame's timestamp and duration, in the output's time base."""
        pts, duration = frame.pts, frame.duration
        if self._container == "AVI":  # Its frames lie on a grid that starts at zero.
            exact = (frame.pts * frame.time_base - self._reader.start) * self._rate
            pts = max(round(exact), self._last_pts + 1) if self._count else 0
            self._moves_frames |= abs(pts - exact) > TIMESTAMP_TOLERANCE * self._rate
            duration = 1
        if not self._count:
            self._first_pts = pts
        self._times[self._count], self._last_pts = (pts, duration), pts

    def _mux(self, packets: list[Any]) -> None:
        """Give the encoder's packets the input's timestamps, and write them."""
        step = max(round(1 / (self._rate * self._time_base)), 1)
        for packet in packets:
            # x265 leaves the decoding time uninitialised in a clip of one or two frames.
            is_unset = packet.dts is None or (self._encoder.name == "libx265" and self._count <= 2)
            number = packet.pts if is_unset else packet.dts
            packet.pts, packet.duration = self._times[packet.pts]
            # Where frames are reordered, decoding begins a few frames before the first is shown.
            is_early = number < 0
            packet.dts = self._first_pts + number * step if is_early else self._times[number][0]
            self._times.pop(number - 1, None)
            packet.stream, packet.time_base = self._stream, self._time_base
            if self._copier:
                self._copier.copy_until(packet.dts * self._time_base)
            self._output.mux(packet)

    def _changes_of_timing(self, written: ContainerReader) -> list[str]:
        """Name the changes to the frames' times, and any shift of more than one frame."""
        reader = self._reader
        changes = [_constant_rate(self._rate)] * self._moves_frames
        if self._container == "AVI":
            sounds = [stream for stream in reader.other_tracks if stream.type == "audio"]
            starts = [(stream.start_time or 0) * stream.time_base for stream in sounds]
            if (lead := max(starts, default=reader.start) - reader.start) * self._rate > 1:
                changes.append(f"starts the sound {float(lead):.3f} s too early")
        if abs(shift := written.start - reader.start) * self._rate > 1:
            changes.append(f"shifts all tracks by {float(shift):.3f} s")
        return changes


def _constant_rate(rate: Fraction) -> str:
    return f"moves the frames to a constant {float(rate):.4g} a second"


def _track_order(stream: Any) -> tuple[bool, int]:
    """Keep the tracks' order, but put last those that containers store apart from the rest."""
    is_timed = stream.type in ("audio", "subtitle", "video") and not is_cover(stream)
    return not is_timed, stream.index


class Y4mWriter:
    """Writes the frames of a container as Y4M, which holds little but the samples."""

    def __init__(self, name: str, file: IO[bytes], reader: ContainerReader) -> None:
        self._file, self._reader, self._rate = file, reader, nominal_rate(reader)
        self._count = 0
        self._moves_frames = False
        self._properties = picture_properties(reader)
        first, aspect = reader.first, reader.stream.sample_aspect_ratio
        colour = y4m.colour_tag(reader.result_layout.planar_name, reader.chroma_location())
        if colour is None:
            raise UserError(name, f"Y4M cannot hold {first.format.name}", "write a .mkv instead")
        order = "b" if reader.field_order in BOTTOM_FIELD_FIRST else "t"
        words = [
            f"YUV4MPEG2 W{first.width} H{first.height}",
            f"F{self._rate.numerator}:{self._rate.denominator}",
            f"I{order if reader.is_interlaced else 'p'}",
            f"A{aspect.numerator}:{aspect.denominator}" if aspect else "A0:0",
            f"C{colour}",
            f"XCOLORRANGE={'FULL' if first.color_range == FULL_RANGE else 'LIMITED'}",
        ]
        line = " ".join(words).encode() + b"\n"
        self._stream = y4m.Writer(file, y4m.Header.read(io.BytesIO(line)))
        for label in "the sample aspect ratio", "the field order", "the tag for full range":
            self._properties.pop(label, None)
        if reader.result_layout.bits == 8:
            self._properties.pop("the chroma location", None)
        self.warnings: list[str] = []

    def write(self, frame: VideoFrame) -> None:
        error = frame.native.time - self._reader.start - self._count / self._rate
        self._moves_frames |= abs(error) * self._rate > 0.5
        self._count += 1
        self._stream.write(VideoFrame(b"FRAME\n", frame.planes))

    def finish(self) -> None:
        reader = self._reader
        dropped = [describe_track(each) for each in reader.other_tracks if not is_timecode(each)]
        dropped += reader.extras.lost_in("Y4M")
        dropped += [*self._properties, *["the chapters"] * bool(reader.container.chapters())]
        if not all(map(is_technical, reader.container.metadata)):
            dropped.append("the tags")
        changes = [_constant_rate(self._rate)] * self._moves_frames
        self.warnings = as_warnings("Y4M", dropped, changes)
