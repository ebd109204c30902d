"""Carry a container's other tracks over to the output: sound, subtitles, covers and data."""

import io
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import av
from av.stream import Discard

from .reader import ContainerReader, codec_name, is_cover

MUXERS = {"MP4": "mp4", "MOV": "mov", "MKV": "matroska", "WebM": "webm", "AVI": "avi"}
KINDS = {"audio": "sound", "subtitle": "subtitle", "video": "video"}
# Sound that a container cannot hold is encoded with these, and else with AAC.
SOUND_ENCODERS = {"WebM": "libopus", "AVI": "pcm_s16le", "MKV": "flac"}
SOUND_BITS_PER_CHANNEL = 128_000
OPUS_SAMPLE_RATE = 48_000
# The AVI muxer accepts these, but no player could decode the result.
SOUND_UNFIT_FOR_AVI = "vorbis", "opus", "flac", "alac"
COVER_TYPES = {"mjpeg": ("cover.jpg", "image/jpeg"), "png": ("cover.png", "image/png")}


def describe_track(stream: Any) -> str:
    """Return a name such as "subtitle track 2 (subrip, fra)"."""
    if stream.type == "attachment":
        return f"the attachment {stream.name}"
    if is_cover(stream):
        return "the cover art"
    details = [codec_name(stream), *[stream.language] * (stream.language not in (None, "und"))]
    return f"{KINDS.get(stream.type, 'data')} track {stream.index} ({', '.join(details)})"


def is_timecode(stream: Any) -> bool:
    """Return whether this is a timecode track, which the muxer builds from the video's tag."""
    return stream.type == "data" and "timecode" in stream.metadata


def copy_labels(source: Any, target: Any) -> None:
    """Give a track the tags, such as the language, and the dispositions of another."""
    target.metadata.update(source.metadata)
    target.disposition = source.disposition
    if "name" in source.metadata:  # FFmpeg reads an MP4 track's title as its name.
        target.metadata.setdefault("title", target.metadata.pop("name"))


class TrackCopier:
    """Copies tracks from `source`, which is the input opened a second time, to `output`.

    With a demuxer of its own, the copy keeps pace with the encoded video, and no packet has to wait
    in memory while frames are denoised. `dropped` and `changes` name what could not be copied.
    """

    def __init__(self, reader: ContainerReader, source: Any, output: Any, container: str) -> None:
        self._source, self._output, self._container = source, output, container
        self._is_from_iso = reader.format.name in ("MP4", "MOV")
        self._start = reader.start if container == "AVI" else None
        self.dropped: list[str] = []
        self.changes: list[str] = []
        self.pairs: list[tuple[int, int]] = []  # These are a track's input and output indices.
        self._targets: dict[int, Any] = {}
        self._encoded: set[int] = set()
        self._earliest: dict[int, int] = {}  # This is the least time of each track's next packet.
        self._covers: dict[int, Any] = {}
        wanted = {stream.index for stream in reader.other_tracks}
        for stream in source.streams:
            if stream.index not in wanted:
                stream.discard = Discard.all
        self._packets = self._demux()
        self._next = next(self._packets, None)

    def add(self, index: int) -> None:
        """Add the input's track of this index to the output, or record why that is impossible."""
        stream = self._source.streams[index]
        if is_timecode(stream):
            return
        if is_cover(stream) or stream.type == "attachment":
            self._add_attachment(stream)
            return
        if self._fits(stream):
            target = self._output.add_stream_from_template(stream, opaque=True)
            if stream.type == "video":
                self.changes.append(f"copies {describe_track(stream)} without denoising it")
        elif stream.type == "audio" and stream.codec_context is not None:
            target = self._add_sound_encoder(stream)
        else:
            self.dropped.append(describe_track(stream))
            return
        copy_labels(stream, target)
        self._targets[index] = target
        self.pairs.append((index, target.index))

    def copy_until(self, seconds: Fraction | float) -> None:
        """Write the packets that are due by this time."""
        while self._covers:
            index, packet = self._covers.popitem()
            if index in self._targets:
                self._write(packet)
        while (packet := self._next) is not None:
            if packet.stream.index in self._targets:
                due = (packet.dts or 0) * packet.time_base - (self._start or 0)
                if due > seconds:
                    return
                self._write(packet)
            self._next = next(self._packets, None)

    def finish(self) -> None:
        """Write all remaining packets, and whatever the sound encoders still hold."""
        self.copy_until(float("inf"))
        for index in self._encoded:
            for frame in [*self._source.streams[index].decode(None), None]:
                self._output.mux(self._targets[index].encode(frame))

    def _demux(self) -> Iterator[Any]:
        """Yield the timed packets. Covers come before all of them, and are set aside."""
        for packet in self._source.demux():
            if packet.size and is_cover(packet.stream):
                self._covers[packet.stream.index] = packet
            elif packet.size:
                yield packet

    def _write(self, packet: Any) -> None:
        index = packet.stream.index
        target = self._targets[index]
        if self._start is not None and packet.dts is not None:
            # Every track of an AVI starts at zero, so what precedes the first frame is left out.
            packet.pts = packet.dts = packet.dts - round(self._start / packet.time_base)
            if packet.dts < 0:
                return
        if index in self._encoded:
            for frame in packet.decode():
                self._output.mux(target.encode(frame))
            return
        if packet.dts is not None:
            # A recorder's clock may step back, which muxers refuse. MP4 refuses a repeat too.
            packet.dts = max(packet.dts, self._earliest.get(index, packet.dts))
            packet.pts = packet.dts if packet.pts is None else max(packet.pts, packet.dts)
            self._earliest[index] = packet.dts + (self._container not in ("MKV", "WebM"))
        packet.stream = target
        self._output.mux(packet)

    def _fits(self, stream: Any) -> bool:
        """Return whether the container can hold a track as it is, by writing a trial header."""
        if stream.type == "data":  # Of the timed metadata, FFmpeg can write only GoPro's.
            is_iso = self._is_from_iso and self._container in ("MP4", "MOV")
            return is_iso and codec_name(stream) == "bin_data"
        if self._container == "AVI" and (
            stream.type == "subtitle" or codec_name(stream) in SOUND_UNFIT_FOR_AVI
        ):
            return False
        try:
            with av.open(io.BytesIO(), "w", format=MUXERS[self._container]) as trial:
                trial.add_stream_from_template(stream, opaque=True)
                trial.start_encoding()
        except (av.FFmpegError, ValueError):
            return False
        return True

    def _add_sound_encoder(self, stream: Any) -> Any:
        name = SOUND_ENCODERS.get(self._container, "aac")
        rates = av.Codec(name, "w").audio_rates
        sound = stream.codec_context
        rate = sound.rate if not rates or sound.rate in rates else OPUS_SAMPLE_RATE
        # The encoders know only the usual layout for each number of channels.
        target = self._output.add_stream(name, rate, layout=f"{sound.channels}c")
        target.codec_context.bit_rate = SOUND_BITS_PER_CHANNEL * sound.channels
        self._encoded.add(stream.index)
        self.changes.append(f"re-encodes {describe_track(stream)} as {codec_name(target)}")
        return target

    def _add_attachment(self, stream: Any) -> None:
        """Add a cover or a font. Matroska holds both as attachments, and MP4 holds covers."""
        cover = self._covers.get(stream.index)
        known = COVER_TYPES.get(codec_name(stream))
        if self._container == "MKV" and stream.type == "attachment":
            self._output.add_stream_from_template(stream)
        elif self._container == "MKV" and cover and (known or "mimetype" in stream.metadata):
            name, mime = known or ("cover", "")
            tags = {"filename": name, "mimetype": mime} | stream.metadata
            self._output.add_attachment(tags["filename"], tags["mimetype"], bytes(cover))
        elif self._container == "MP4" and cover and known:
            target = self._output.add_stream_from_template(stream, opaque=True)
            target.disposition = stream.disposition
            self._targets[stream.index] = target
        else:
            self.dropped.append(describe_track(stream))
