"""A folder of single frames as one stack: each is denoised with its neighbours."""

import os
import re
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..messages.advice import about_result
from ..messages.errors import UserError, accessing
from ..messages.outcome import Outcome
from ..picture import Frame, Picture, Series
from ..read.folders import Task
from ..read.opening import open_picture
from ..read.settings import Settings
from ..write.atomic import replacing
from ..write.conversion import Conversion
from .frames import Denoising


def natural_order(task: Task) -> list[tuple[int, str]]:
    """So that frame 9 comes before frame 10."""
    parts = re.split(r"([0-9]+)", task.source.name.casefold())
    return [(int(part), "") if index % 2 else (0, part) for index, part in enumerate(parts)]


def joined(tasks: Sequence[Task], settings: Settings) -> list[list[Task]]:
    """The single-frame files of one folder and one size come together. Any other stands alone."""
    groups: dict[object, list[Task]] = {}
    for task in tasks:
        frame = _only_frame(task, settings)
        key = (
            (task.source.parent, frame.shape, frame.dtype, frame.colour, frame.peak)
            if frame
            else task
        )
        groups.setdefault(key, []).append(task)
    return [sorted(group, key=natural_order) for group in groups.values()]


def _only_frame(task: Task, settings: Settings) -> Frame | None:
    try:
        with open_picture(str(task.source), settings.max_pixels) as picture:
            frame, *others = picture.frames
            if others:
                return None
            frame.read()
            return replace(frame, read=partial(_pixels, task, settings))
    except UserError:  # it will fail again on its own, and be reported then
        return None


def _pixels(task: Task, settings: Settings) -> np.ndarray:
    with open_picture(str(task.source), settings.max_pixels) as picture:
        return picture.frames[0].read()


def denoise_series(
    members: Sequence[Task],
    wanted: Collection[Task],
    settings: Settings,
    advance: Callable[[float], None],
) -> Iterator[tuple[Task, Outcome]]:
    """Every member is a neighbour, but only those that are `wanted` are written."""
    start, folder = time.perf_counter(), str(members[0].source.parent)
    if any(os.path.realpath(task.source) == os.path.realpath(task.target) for task in members):
        cause = "cannot be denoised in place, as each frame needs its noisy neighbours"
        raise UserError(folder, cause, "choose another output folder")
    with open_picture(str(members[0].source), settings.max_pixels) as first:
        like, spacing = first.frames[0], first.series_of(first.frames[0]).spacing
    frames = [
        replace(like, read=partial(_pixels, task, settings), series=0, position=(index,))
        for index, task in enumerate(members)
    ]
    options = settings.options
    job = Denoising(Picture(folder, "", frames, series={0: Series("Q", spacing)}), options)
    indices = [index for index, task in enumerate(members) if task in wanted]
    for index, pixels in zip(indices, job.pixels(advance, indices), strict=True):
        task = members[index]
        with accessing(task.target, "write"):
            task.target.parent.mkdir(parents=True, exist_ok=True)
        with (
            replacing(task.target) as file,
            open_picture(str(task.source), settings.max_pixels) as picture,
        ):
            conversion = Conversion(picture, task.format, str(task.target), options.dtype)
            conversion.write(file, iter([pixels]), settings.encoding)
        warnings = picture.warnings + conversion.warnings
        if index == indices[0]:
            warnings += job.warnings + about_result(job.models, job.removal, options)
        yield task, Outcome(job.models, warnings, time.perf_counter() - start)
        start = time.perf_counter()
