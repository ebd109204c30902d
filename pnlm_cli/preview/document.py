"""Lists the channels and planes of a file, and connects each one to the pipeline."""

import functools
import math
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pnlm.options import Options
from pnlm.pipeline import (
    ChannelGroup,
    ImageSource,
    NoiseCache,
    Pipeline,
    Region,
    ResolvedImage,
    Selection,
    resolve_images,
    video_segment,
)

from ..formats import row_order
from ..formats.picture import Frame, Picture
from ..messages.errors import UserError, checking_options
from ..read.frame_sources import FrameSource, frame_sources
from ..read.noise_region import Ends
from .planes import Developed, Plane, Rectangle, Run, Upright, VideoColours, Woven

CACHED_BYTES = 1 << 29  # The decoded frames may take this much memory.
CACHED_PLANS = 32
AXIS_NAMES = {"T": "Time", "Z": "Z"}


class Settings(NamedTuple):
    """The options that the page can change."""

    preset: str
    strength: float
    chroma: float
    keep_grain: float
    noise_region: Ends | None = None  # This counts in the stored pixels.

    @classmethod
    def of(cls, options: Options) -> "Settings":
        return cls(*(getattr(options, name) for name in cls._fields))


class Channel(NamedTuple):
    """One choice of what to show. Each part is an image's number, and a channel group of it."""

    name: str
    parts: tuple[tuple[int, ChannelGroup], ...]
    axes: dict[str, int]  # These are the lengths of the axes that count its planes, slowest first.

    @property
    def plane_count(self) -> int:
        return math.prod(self.axes.values())

    @property
    def middle_plane(self) -> int:
        """The number of the plane that lies in the middle of every axis."""
        return functools.reduce(
            lambda number, size: number * size + size // 2, self.axes.values(), 0
        )


class Document:
    """An opened file, whose planes can be denoised with any of the page's settings.

    Frames, noise models and plans are kept for the next request.
    """

    def __init__(self, picture: Picture, options: Options) -> None:
        _cache_frames(picture)
        # The page shows the input's values, whatever depth the command is to write.
        self.picture, self.options = picture, (options := replace(options, depth=None))
        self._components = frame_sources(picture, options.axes is not None)
        self._sources: list[ImageSource] = list(self._components)
        if picture.video and (options.dtype or options.has_sigma_map or options.axes):
            cause = "is a video, which takes no --dtype, --axes or --sigma-map"
            raise UserError(picture.name, cause, "leave it out")
        heights = [source.info.size_of("Y") for source in self._components]
        self._has_fields = bool(picture.video and picture.video.is_interlaced and min(heights) > 1)
        if self._has_fields:
            self._sources = [_Field(each, first) for first in (0, 1) for each in self._components]
        with checking_options(picture.name):
            self._images = resolve_images([source.info for source in self._sources], options)
        self.channels = self._list_channels()
        self._noise = NoiseCache()
        self._cached_plan = functools.lru_cache(CACHED_PLANS)(self._plan)

    def _list_channels(self) -> list[Channel]:
        images = self._images[: len(self._components)]
        parts = [(index, group) for index, image in enumerate(images) for group in image.groups]
        if not parts:
            cause = "is a 1-bit image, which has no noise"
            raise UserError(self.picture.name, cause, "give a grey or colour one")
        if self.picture.video and len(parts) == 3:
            axes = self._axes_of(images[0])
            singles = [
                Channel(name, (part,), axes) for name, part in zip("YUV", parts, strict=True)
            ]
            return [Channel("Colour", tuple(parts), axes), *singles]
        channels = []
        for index, image in enumerate(images):
            series = self.picture.series_of(self._first_frame(index))
            names = series.channel_names if len(series.channel_names) == len(image.groups) else ()
            for number, group in enumerate(image.groups):
                words = [f"Image {index + 1}"] if len(images) > 1 else []
                if len(image.groups) > 1 or not words:
                    words.append((names[number] if names else "") or f"Channel {number + 1}")
                channels.append(Channel(", ".join(words), ((index, group),), self._axes_of(image)))
        return channels

    def _axes_of(self, image: ResolvedImage) -> dict[str, int]:
        axes = [axis for axis in image.layout.leading_axes if image.info.shape[axis] > 1]
        names = {"T": "Frame"} if self.picture.video else AXIS_NAMES
        return {
            names.get(
                image.info.axes[axis], f"Axis {axis + 1}" if len(axes) > 1 else "Plane"
            ): image.info.shape[axis]
            for axis in axes
        }

    def _first_frame(self, index: int) -> Frame:
        return self.picture.frames[self._components[index].frame_indices.flat[0]]

    def pixel_aspect(self, channel: Channel) -> float:
        """Return the width of a channel's pixels over their height, as they are shown."""
        picture, (index, _) = self.picture, channel.parts[0]
        _, height, width = self.options.spacing or self._images[index].info.spacing or (1, 1, 1)
        aspect = picture.video.pixel_aspect if picture.video else width / height
        turn = row_order.turn_for_display(picture, self._first_frame(index))
        return 1 / aspect if turn in row_order.TRANSPOSING else aspect

    def with_settings(self, settings: Settings) -> Options:
        return replace(self.options, **settings._asdict())

    def plane(self, channel: Channel, number: int) -> Plane:
        """Return a plane as it is meant to be seen: developed, in RGB if it is a video, upright."""
        picture = self.picture
        if not 0 <= number < channel.plane_count:
            remedy = f"give --plane from 0 to {channel.plane_count - 1}"
            raise UserError(picture.name, f"has no plane {number}", remedy)
        planes = [self._whole_plane(index, group, number) for index, group in channel.parts]
        plane = planes[0]
        if picture.video and len(planes) > 1:
            plane = VideoColours(planes, picture.video)
        if picture.development:
            plane = Developed(plane, picture.development)
        return Upright(plane, row_order.turn_for_display(picture, plane.frame))

    def _whole_plane(self, index: int, group: ChannelGroup, number: int) -> Plane:
        frame = self._first_frame(index)

        def stored(index: int) -> Plane:
            plan = functools.partial(self._cached_plan, index, self._segment_of(number))
            image = _Image(index, self._sources[index], self._images[index], frame)
            return _StoredPlane(image, group, number, plan)

        if self._has_fields:
            return Woven(stored(index), stored(index + len(self._components)))
        return stored(index)

    def _segment_of(self, number: int) -> range | None:
        """Return the frames on which `denoise` models the noise of a video's frame."""
        if not self.picture.video:
            return None
        info = self._components[0].info
        return video_segment(number, info.size_of("T"), info.size_of("Y") * info.size_of("X"))

    def _plan(
        self, index: int, segment: range | None, settings: Settings, threads: int
    ) -> Pipeline:
        options = replace(self.with_settings(settings), threads=threads)
        with checking_options(self.picture.name):
            return Pipeline(
                self._sources, options, only=[index], segment=segment, noise_cache=self._noise
            )


class _Image(NamedTuple):
    """One of the pipeline's images, with its number there, and its first frame in the file."""

    number: int
    source: ImageSource
    resolved: ResolvedImage
    frame: Frame


class _StoredPlane:
    """One plane of one channel group, with the samples as the file stores them.

    `plan` takes the settings and a number of threads.
    """

    def __init__(
        self,
        image: _Image,
        group: ChannelGroup,
        number: int,
        plan: Callable[[Settings, int], Pipeline],
    ) -> None:
        self._index, self._source, resolved, stored = image
        self._plan, self._layout = plan, resolved.layout
        self._group_number = list(resolved.groups).index(group)
        self._region = resolved.plane_region(number, group)
        noisy = self._layout.as_plane(self._source.read(self._region))
        self._selector = group.selector if noisy.shape[2] > len(group.channels) else slice(None)
        self.noisy = np.asarray(noisy)[..., self._selector]
        count = self.noisy.shape[2]
        colour = stored.colour if count == stored.colours else {1: "grey", 3: "rgb"}.get(count)
        self.frame = replace(stored, shape=self.noisy.shape, colour=colour or "other", alphas=())

    def denoise(self, run: Run, part: Rectangle) -> np.ndarray:
        pipeline = self._plan(Settings.of(run.options), run.options.thread_count)
        run.noise.append((pipeline.models[self._group_number], self.frame.limits))
        run.diagnostics += pipeline.diagnostics
        run.checkpoint()
        crop = {self._layout.y: part[0], self._layout.x: part[1]}
        region: Region = tuple(
            span[crop.get(axis, slice(None))] for axis, span in enumerate(self._region)
        )
        result = pipeline.images[self._index].denoise(
            self._source, region, progress=lambda _: run.checkpoint()
        )
        return np.asarray(self._layout.as_plane(result))[..., self._selector]


class _Field(ImageSource):
    """Every second row of a video's component, from the row `first` on. Its axes are T, Y, ..."""

    def __init__(self, whole: FrameSource, first: int) -> None:
        self._whole, self._first = whole, first
        count, height, *rest = whole.info.shape
        self.info = replace(
            whole.info, shape=(count, (height + 1 - first) // 2, *rest), is_field=True
        )

    def read(self, selection: Selection) -> np.ndarray:
        frames, rows, *rest = selection
        return self._whole.read((frames, tuple(2 * row + self._first for row in rows), *rest))


def _cache_frames(picture: Picture) -> None:
    """Keep the most recent frames decoded. The lock keeps threads from reading the file at once."""
    lock, reads = threading.RLock(), [frame.read for frame in picture.frames]
    largest = max(int(np.prod(frame.shape)) * frame.dtype.itemsize for frame in picture.frames)
    read_frame = functools.lru_cache(max(CACHED_BYTES // largest, 1))(lambda index: reads[index]())

    def locked(read: Callable[..., np.ndarray], *arguments: object) -> np.ndarray:
        with lock:
            return read(*arguments)

    for index, frame in enumerate(picture.frames):
        frame.read = functools.partial(locked, read_frame, index)
        if frame.read_rows:
            frame.read_rows = functools.partial(locked, frame.read_rows)
