"""Denoises a video as a stream of frames, from and to Y4M or a container.

Reading, denoising and writing run at the same time, and only a window of frames is in memory.
"""

import contextlib
import math
import shutil
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from pnlm.options import Options
from pnlm.pipeline import VideoPipeline

from ..allocator import reuse_all_memory
from ..formats.picture import Frame, VideoFrame
from ..formats.table import Y4M, Format
from ..formats.video import y4m
from ..messages.errors import UserError, checking_options, decoding
from ..messages.outcome import Outcome
from ..read.noise_region import undo_turn
from ..read.opening import OpenedInput
from ..read.settings import Settings
from ..write.atomic import is_stream, replacing, streaming_output
from .background import read_ahead, write_behind

# The pipeline takes and returns several frames at a time, so this many wait on each side of it,
# as long as they hold no more than this many samples.
MOST_QUEUED_FRAMES = 8
MOST_QUEUED_SAMPLES = 1 << 23

Progress = Callable[[float], None]


class VideoReader(Protocol):
    """The source of a video's frames. `frame_count` is an estimate, or 0 if there is none."""

    components: list[Frame]
    is_interlaced: bool
    frame_count: int

    @property
    def warnings(self) -> list[str]: ...

    def frames(self) -> Iterator[VideoFrame]: ...


class VideoWriter(Protocol):
    """The destination of a video's frames. Its `warnings` are complete after `finish`."""

    warnings: list[str]

    def write(self, frame: VideoFrame) -> None: ...

    def finish(self) -> None: ...


def denoise_stream(
    opened: OpenedInput, target: str, output_format: Format, settings: Settings, progress: Progress
) -> Outcome:
    """Denoise the video `opened` into the file or pipe `target`."""
    options = settings.options_for(opened.format)
    if options.dtype or options.has_sigma_map or options.axes:
        cause = "is a video, which takes no --dtype, --axes or --sigma-map"
        raise UserError(
            opened.name,
            cause,
            "leave it out; --depth chooses its bits" if options.dtype else "leave it out",
        )
    reuse_all_memory()
    with checking_options(opened.name):
        if opened.format is output_format is Y4M:
            outcome = _denoise_y4m(opened, target, settings, progress)
        else:
            outcome = _denoise_container(opened, target, output_format, settings, progress)
    outcome.file_warnings += settings.encoding.ignored_by(output_format, target)
    return outcome


def _denoise_y4m(
    opened: OpenedInput, target: str, settings: Settings, progress: Progress
) -> Outcome:
    """Denoise Y4M into Y4M. If the input is damaged, a pipe still gets the frames before that."""
    reader = y4m.Reader(opened.name, opened.stream(), opened.size(), settings.max_pixels)
    failures: list[UserError] = []
    count = 0

    def whole_frames() -> Iterator[VideoFrame]:
        nonlocal count
        try:
            for frame in reader.frames():
                count += 1
                yield frame
        except UserError as error:
            failures.append(error)

    with streaming_output(target) as file, contextlib.closing(opened):
        options = settings.options_for(Y4M)
        writer = y4m.Writer(file, reader.header.with_depth(options.depth))
        outcome = _denoise_frames(reader, whole_frames(), writer, options, progress)
        if failures and not count:
            raise failures[0]
        if failures:
            remedy = f"its {count} whole frames were written; get a complete copy for the rest"
            if not is_stream(target):
                remedy = f"get a complete copy, or write its {count} whole frames to stdout, with -"
            raise UserError(opened.name, failures[0].args[1], remedy)
    return outcome


def _denoise_container(
    opened: OpenedInput, target: str, output_format: Format, settings: Settings, progress: Progress
) -> Outcome:
    """Denoise a video from or into a container. A failure leaves no output file."""
    name, own = opened.name, opened.format
    own.load(name)  # These report a missing extra.
    output_format.load(target)

    from ..formats.video.container import orientation_of
    from ..formats.video.reader import ContainerReader, open_container
    from ..formats.video.writer import ContainerWriter, Y4mWriter

    options = settings.options_for(own)
    source, path = (opened.stream(), None) if own is Y4M else opened.seekable()
    open_output = streaming_output if output_format is Y4M else replacing
    # The input is closed first, as Windows does not replace a file that is open.
    with open_output(target) as file, contextlib.closing(opened), contextlib.ExitStack() as stack:
        threads = options.thread_count
        reader = ContainerReader(
            name, source, own, settings.max_pixels, stack, threads, options.depth
        )
        if options.noise_region:
            turn = orientation_of(reader.side_data.get("DISPLAYMATRIX"))
            stored = undo_turn(options.noise_region, reader.components[0].shape, turn)
            options = replace(options, noise_region=stored)
        writer: VideoWriter
        if output_format is Y4M:
            writer = Y4mWriter(target, file, reader)
        else:
            second = None
            if path:
                with decoding(name, own.name):
                    second_file = stack.enter_context(open(path, "rb"))
                    second = stack.enter_context(open_container(second_file, own))
            recording = replace(settings, encoding=settings.encoding_for(None))
            writer = ContainerWriter(target, file, output_format, reader, second, recording)
            stack.callback(writer.close)
        outcome = _denoise_frames(reader, reader.frames(), writer, options, progress)
        # Encoding an unchanged video again has only damaged it.
        if outcome.is_unchanged and own is output_format and not settings.encoding.quality:
            source.seek(0)
            file.seek(0)
            file.truncate()
            shutil.copyfileobj(source, file)
            outcome.file_warnings = reader.warnings
    return outcome


def _denoise_frames(
    reader: VideoReader,
    frames: Iterator[VideoFrame],
    writer: VideoWriter,
    options: Options,
    progress: Progress,
) -> Outcome:
    """Send `frames`, which come from `reader`, through the pipeline to `writer`."""
    components = [component.describe() for component in reader.components]
    video = VideoPipeline(components, options, interlaced=reader.is_interlaced)
    samples = sum(math.prod(component.shape) for component in components)
    depth = max(min(MOST_QUEUED_SAMPLES // samples, MOST_QUEUED_FRAMES), 1)
    natives: deque[Any] = deque()  # These belong to the frames that are in the pipeline.

    def planes_of(incoming: Iterator[VideoFrame]) -> Iterator[Sequence[np.ndarray]]:
        for frame in incoming:
            natives.append(frame.native)
            yield frame.planes

    with read_ahead(frames, depth) as incoming, write_behind(writer.write, depth) as write:
        for planes in video.denoise(planes_of(incoming)):
            write(VideoFrame(natives.popleft(), planes))
            if reader.frame_count:
                progress(1 / reader.frame_count)
    writer.finish()
    warnings = reader.warnings + writer.warnings
    return Outcome.of(video, warnings)
