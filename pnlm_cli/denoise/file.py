"""One file in, one file out: `denoise`, and each file of a batch."""

import contextlib
import shutil
import time
from collections.abc import Callable
from typing import IO

from .. import formats
from ..formats import Format
from ..messages.advice import about_result
from ..messages.errors import UserError, accessing
from ..messages.outcome import Outcome
from ..picture import Picture
from ..read import axes
from ..read.opening import Opened
from ..read.settings import Settings
from ..write.atomic import replacing
from ..write.conversion import Conversion
from ..write.residual import Residual
from .frames import Denoising


def denoise_file(
    source: str,
    target: str,
    chosen: Format | None,
    settings: Settings,
    advance: Callable[[float], None] = lambda share: None,
    residual: str | None = None,
) -> Outcome:
    """`chosen` is the output's format, or None for the input's own."""
    start = time.perf_counter()
    with contextlib.ExitStack() as resources:
        opened = Opened(source, resources)
        if opened.format is formats.Y4M and chosen in (None, formats.Y4M):
            from .stream import denoise_stream

            if residual:
                raise UserError(residual, "a video has no residual file", "leave --residual out")
            outcome = denoise_stream(opened, target, settings)
        else:
            file = resources.enter_context(replacing(target))
            removed = resources.enter_context(replacing(residual)) if residual else None
            with accessing(target, "write"), contextlib.ExitStack() as spools:
                picture = opened.picture(settings.max_pixels)
                conversion = Conversion(picture, chosen, target, settings.options.dtype)
                recorder = Residual(conversion.source, residual, spools) if residual else None
                outcome = _denoise(conversion, file, settings, advance, recorder)
                if recorder and removed:
                    recorder.write(removed)
            opened.close()  # Windows does not replace a file that is open
    outcome.seconds = time.perf_counter() - start
    return outcome


def _denoise(
    conversion: Conversion,
    file: IO[bytes],
    settings: Settings,
    advance: Callable[[float], None],
    recorder: Residual | None,
) -> Outcome:
    picture = conversion.source
    options = settings.options_for(picture.format)
    regrouped, back = axes.regrouped(picture, options.axes)
    job = Denoising(regrouped, options)
    warnings = picture.warnings + job.warnings
    if options.axes is None and (doubt := axes.doubt(picture)):
        warnings.append(doubt)

    is_as_it_was = job.changes_nothing and conversion.keeps_the_format and not recorder
    could_only_lose = (picture.lossy or not job.plans) and not settings.encoding.quality
    if is_as_it_was and could_only_lose:
        _copy(picture, file)
    else:
        pixels = back(job.pixels(advance))
        conversion.write(
            file, recorder.recording(pixels) if recorder else pixels, settings.encoding
        )
        warnings += conversion.warnings
    return Outcome(job.models, warnings + about_result(job.models, job.removal, options))


def _copy(picture: Picture, file: IO[bytes]) -> None:
    assert picture.file is not None
    picture.file.seek(0)
    shutil.copyfileobj(picture.file, file)
