"""Chooses the plane that a preview shows, and denoises parts of it as `pnlm denoise` would."""

import functools
import threading
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pnlm.options import Options
from pnlm.pipeline import Pipeline, Region, resolve_images, video_segment

from .. import formats
from ..messages.errors import UserError, checking_options
from ..picture import Picture
from ..read.frame_sources import frame_sources


class PreviewPlane:
    """One plane of the first channel of a picture's first image. By default it is the middle one.

    `noisy` is the plane as (y, x, channels), `frame` describes it, and `note` says which it is.
    """

    def __init__(self, picture: Picture, options: Options, number: int | None) -> None:
        _cache_frames(picture)
        self.name = picture.name
        self.sources = frame_sources(picture, options.axes is not None)
        with checking_options(self.name):
            images = resolve_images([source.info for source in self.sources], options)
        if not (with_noise := [index for index, image in enumerate(images) if image.groups]):
            cause = "is a 1-bit image, which has no noise"
            raise UserError(self.name, cause, "give a grey or colour one")
        self.index = with_noise[0]
        self.source, self.image = self.sources[self.index], images[self.index]

        count = self.image.plane_count
        number = count // 2 if number is None else number
        if number >= count:
            remedy = f"give --plane from 0 to {count - 1}"
            raise UserError(self.name, f"has no plane {number}", remedy)
        self.region = self.image.plane_region(number, next(iter(self.image.groups)))
        self.noisy = self.image.layout.as_plane(self.source.read(self.region))
        self.segment = None
        if formats.FORMATS[picture.format].is_video:  # `denoise` takes it as a stream.
            self.segment = video_segment(number, count, self.noisy.size)

        self.frame = picture.frames[self.source.frame_indices.flat[0]]
        if self.frame.shape != self.noisy.shape:  # The plane runs across the file's own frames.
            colour = {1: "grey", 3: "rgb"}.get(self.noisy.shape[2], "other")
            self.frame = replace(self.frame, shape=self.noisy.shape, colour=colour, alphas=())
        notes = [f"This is plane {number} of 0 to {count - 1}."] if count > 1 else []
        if len(with_noise) > 1 or len(self.image.groups) > 1:
            notes.append("The first channel is shown.")
        self.note = " ".join(notes)

    def plan(self, options: Options) -> Pipeline:
        with checking_options(self.name):
            return Pipeline(self.sources, options, only=[self.index], segment=self.segment)

    def denoise(self, pipeline: Pipeline, rows: slice, columns: slice) -> np.ndarray:
        """Return a rectangle of the denoised plane, as (y, x, channels)."""
        layout = self.image.layout
        crop = {layout.y: rows, layout.x: columns}
        region: Region = tuple(
            part[crop.get(axis, slice(None))] for axis, part in enumerate(self.region)
        )
        return layout.as_plane(pipeline.images[self.index].denoise(self.source, region))


def _cache_frames(picture: Picture) -> None:
    """Decode each frame only once. The lock keeps threads from reading the file at once."""
    lock = threading.Lock()

    def cached(read: Callable[[], np.ndarray]) -> Callable[[], np.ndarray]:
        read_once = functools.cache(read)

        def read_with_lock() -> np.ndarray:
            with lock:
                return read_once()

        return read_with_lock

    for frame in picture.frames:
        frame.read = cached(frame.read)
