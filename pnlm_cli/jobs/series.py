"""Denoises a folder of single frames as one stack, so that each draws on its neighbours."""

import contextlib
import os
import re
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..formats.picture import Frame, Picture, Series
from ..messages.errors import UserError
from ..messages.outcome import Outcome
from ..read.folders import FileTask
from ..read.opening import open_picture
from ..read.settings import Settings
from ..write.atomic import replacing
from ..write.conversion import Conversion
from ..write.residual import Residual
from .frames import PictureDenoiser


def natural_order(task: FileTask) -> list[tuple[int, str]]:
    """Return a sort key that puts frame 9 before frame 10."""
    parts = re.split(r"([0-9]+)", task.source.name.casefold())
    return [(int(part), "") if index % 2 else (0, part) for index, part in enumerate(parts)]


def group_into_series(tasks: Sequence[FileTask], settings: Settings) -> list[list[FileTask]]:
    """Join the single-frame files of one folder and one kind. Any other file stands alone."""
    groups: dict[object, list[FileTask]] = {}
    for task in tasks:
        frame = _only_frame(task, settings)
        key = (task.source.parent, frame.describe(), frame.bottom_up) if frame else task
        groups.setdefault(key, []).append(task)
    return [sorted(group, key=natural_order) for group in groups.values()]


def _only_frame(task: FileTask, settings: Settings) -> Frame | None:
    try:
        with open_picture(str(task.source), settings.max_pixels) as picture:
            frame, *others = picture.frames
            if others:
                return None
            frame.read()
            return replace(frame, read=partial(_read_pixels, task, settings), read_rows=None)
    except UserError:  # The file will fail again on its own, and will be reported then.
        return None


def _read_pixels(task: FileTask, settings: Settings) -> np.ndarray:
    with open_picture(str(task.source), settings.max_pixels) as picture:
        return picture.frames[0].read()


def denoise_series(
    members: Sequence[FileTask],
    wanted: Collection[FileTask],
    settings: Settings,
    progress: Callable[[float], None],
) -> Iterator[tuple[FileTask, Outcome]]:
    """Denoise one series. Every member serves as a neighbour, but only the `wanted` are written."""
    start, folder = time.perf_counter(), str(members[0].source.parent)
    if any(os.path.realpath(task.source) == os.path.realpath(task.target) for task in members):
        cause = "cannot be denoised in place, as each frame needs its noisy neighbours"
        raise UserError(folder, cause, "choose another output folder")
    with open_picture(str(members[0].source), settings.max_pixels) as first:
        like, spacing = first.frames[0], first.series_of(first.frames[0]).spacing
        options = settings.options_for(None, first)
    like = replace(like, read_rows=None)
    frames = [
        replace(like, read=partial(_read_pixels, task, settings), series=0, position=(index,))
        for index, task in enumerate(members)
    ]
    options = replace(options, axes=None)  # The files' order is the stack axis.
    denoiser = PictureDenoiser(
        Picture(folder, "", frames, series={0: Series("Q", spacing)}), options
    )
    indices = [index for index, task in enumerate(members) if task in wanted]
    pipeline, encoding = denoiser.pipeline, settings.encoding_for(denoiser.pipeline.models)
    for index, pixels in zip(indices, denoiser.pixels(progress, indices), strict=True):
        task = members[index]
        task.make_folders()
        with contextlib.ExitStack() as resources:
            file = resources.enter_context(replacing(task.target))
            picture = resources.enter_context(open_picture(str(task.source), settings.max_pixels))
            conversion = Conversion(
                picture, task.format, str(task.target), options.dtype, depth=settings.options.depth
            )
            conversion.write(file, iter([pixels]), encoding)
            if task.residual:
                recorder = Residual(picture, str(task.residual), resources)
                list(recorder.record(iter([pixels])))
                recorder.write(resources.enter_context(replacing(task.residual)))
        outcome = Outcome.of(
            pipeline, picture.warnings + conversion.warnings, time.perf_counter() - start
        )
        # The diagnostics hold for the whole series, so they are said once.
        yield task, outcome if index == indices[0] else replace(outcome, diagnostics=[])
        start = time.perf_counter()
