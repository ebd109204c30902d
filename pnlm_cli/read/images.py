"""Opens a file or a Zarr store as the pipeline's images, for the commands that only read."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from pnlm.options import Options
from pnlm.pipeline import ImageSource

from ..formats.table import FORMATS
from .frame_sources import frame_sources
from .opening import open_picture
from .settings import Settings
from .stores import is_store, open_store


class OpenedImages(NamedTuple):
    """The images of one input, the options that apply to its format, and its reader's warnings."""

    sources: Sequence[ImageSource]
    options: Options
    warnings: list[str]


@contextlib.contextmanager
def open_images(name: str, settings: Settings) -> Iterator[OpenedImages]:
    """Open an input. Its sources can be read until the block ends."""
    if os.path.isdir(name) and is_store(Path(name)):
        yield OpenedImages(open_store(name, settings.max_pixels), settings.options_for(None), [])
        return
    with open_picture(name, settings.max_pixels) as picture:
        options = settings.options_for(FORMATS[picture.format], picture)
        sources = frame_sources(picture, options.axes is not None)
        yield OpenedImages(sources, options, picture.warnings)
