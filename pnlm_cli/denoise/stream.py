"""Denoises a Y4M stream, and writes each frame as soon as it is finished."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from pnlm.pipeline import VideoPipeline

from ..formats import y4m
from ..messages.errors import UserError, checking_options, decoding
from ..messages.outcome import Outcome
from ..picture import admit
from ..read.opening import OpenedInput
from ..read.settings import Settings
from ..write.atomic import streaming_output


def denoise_stream(opened: OpenedInput, target: str, settings: Settings) -> Outcome:
    """Denoise a video. One that is cut off still gives its whole frames, and then an error."""
    name, options, stream = opened.name, settings.options_for(opened.format.name), opened.stream()
    if options.dtype or options.has_sigma_map or options.axes:
        cause = "is a video, which takes no --dtype, --axes or --sigma-map"
        raise UserError(name, cause, "leave it out")
    with decoding(name, "Y4M"):
        header = y4m.Header.read(stream)
        admit(name, settings.max_pixels, *header.shapes[0])
    frame_lines: deque[bytes] = deque()  # These are the headers of the frames in the pipeline.
    failures: list[UserError] = []

    def read_frames() -> Iterator[list[np.ndarray]]:
        try:
            with decoding(name, "Y4M"):
                for frame in header.frames(stream):
                    frame_lines.append(frame.line)
                    yield frame.planes
        except UserError as error:
            failures.append(error)

    components = [header.describe_plane(index).describe() for index in range(len(header.shapes))]
    written = 0
    with checking_options(name), streaming_output(target) as out:
        video = VideoPipeline(components, options)
        out.write(header.line)
        for planes in video.denoise(read_frames()):
            header.write(out, y4m.VideoFrame(frame_lines.popleft(), list(planes)))
            out.flush()
            written += 1
        if failures and not written:
            raise failures[0]
    if failures:
        remedy = f"its {written} whole frames were written; get a complete copy for the rest"
        raise UserError(name, failures[0].args[1], remedy)
    return Outcome(video.models, video.diagnostics, header.warnings, video.changes_nothing)
