"""Denoises one file into another. Both `pnlm denoise` and `pnlm batch` come through here."""

import contextlib
import shutil
import time
from collections.abc import Callable
from dataclasses import replace
from typing import IO

from ..formats.picture import Picture
from ..formats.table import FORMATS, Format
from ..messages.errors import UserError, accessing
from ..messages.outcome import Outcome
from ..read.opening import OpenedInput
from ..read.settings import Settings
from ..write.atomic import replacing
from ..write.conversion import Conversion
from ..write.residual import Residual
from .frames import PictureDenoiser


def denoise_file(
    source: str,
    target: str,
    output_format: Format | None,
    settings: Settings,
    progress: Callable[[float], None] = lambda fraction: None,
    residual: str | None = None,
) -> Outcome:
    """Denoise the file `source` into `target`, which is replaced only once it is complete.

    An `output_format` of None means the input's own. `residual` names a file for what was removed.
    """
    start = time.perf_counter()
    with contextlib.ExitStack() as resources:
        opened = OpenedInput(source, resources)
        if opened.format.is_video and (output_format or opened.format).is_video:
            from .stream import denoise_stream

            if residual:
                raise UserError(residual, "a video has no residual file", "leave --residual out")
            outcome = denoise_stream(
                opened, target, output_format or opened.format, settings, progress
            )
            return replace(outcome, seconds=time.perf_counter() - start)

        file = resources.enter_context(replacing(target))
        residual_file = resources.enter_context(replacing(residual)) if residual else None
        resources.callback(opened.close)  # Windows does not replace a file that is open.
        resources.enter_context(accessing(target, "write"))
        picture = opened.picture(settings.max_pixels)
        options = settings.options_for(FORMATS[picture.format], picture)
        conversion = Conversion(
            picture, output_format, target, options.dtype, depth=settings.options.depth
        )
        recorder = Residual(conversion.source, residual, resources) if residual else None
        denoiser = PictureDenoiser(conversion.source, options)
        pipeline, warnings = denoiser.pipeline, list(picture.warnings)

        # Encoding an unchanged picture again would damage a lossy file, or enlarge a 1-bit one.
        is_unchanged = pipeline.changes_nothing and conversion.keeps_format and not recorder
        copy_is_better = (picture.lossy or not pipeline.models) and not settings.encoding.quality
        if is_unchanged and copy_is_better:
            _copy(picture, file)
        else:
            pixels = denoiser.pixels(progress)  # A frame is denoised when the writer asks for it.
            encoding = settings.encoding_for(pipeline.models)
            conversion.write(file, recorder.record(pixels) if recorder else pixels, encoding)
            warnings += conversion.warnings
        if recorder and residual_file:
            recorder.write(residual_file)
    return Outcome.of(pipeline, warnings, time.perf_counter() - start)


def _copy(picture: Picture, file: IO[bytes]) -> None:
    assert picture.file is not None
    picture.file.seek(0)
    shutil.copyfileobj(picture.file, file)
