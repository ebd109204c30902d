"""The adapter and scheduler for a stream of video frames, whose length is not known in advance.

The stream is cut into short segments, and the pipeline models the noise on each segment alone. So
the model follows a change of scene, and only a window of frames is ever in memory.

A short clip gives the same result as the same frames in an array. In a longer one, the faster
recursive average replaces the windowed one wherever the plans allow it.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...diagnostics import Diagnostic, Kind, first_of_each_kind
from ...noise.model import NoiseModel
from ...options import OptionError, Options
from ...presets.description import StageDescription
from ...presets.means import as_recursive
from ..core import Pipeline
from ..plan.group_plan import stack_halo
from ..source.image import ImageInfo, ImageSource, Selection, select
from ..source.resolve import load_profile
from .frame_queue import FrameQueue
from .planned_image import PlannedImage

SEGMENT_FRAMES = 16
SHORTEST_SEGMENT = 3  # Fewer frames at the end join the segment before, as they show too little.
LARGE_FRAME_PIXELS = 1 << 22  # Larger frames get segments of half the length, to save memory.
BATCH_PIXELS = 1 << 23  # The frames that are denoised at once hold about this many pixels.
SHORTEST_BATCH_FOR_BM3D = 8  # pbm3d also denoises the frames in a batch's halo.
SHORT_CLIP_PIXELS = 20e6  # A short clip is one segment of at most this many pixels.

Frame = Sequence[np.ndarray]  # It has a (y, x, 1) array for each component, such as Y, U and V.


def _segment_length(pixels: int) -> int:
    return SEGMENT_FRAMES // 2 if pixels > LARGE_FRAME_PIXELS else SEGMENT_FRAMES


def video_segment(frame: int, frame_count: int, pixels: int) -> range:
    """Return the frames that share a noise model with `frame`, where a frame has `pixels`."""
    length = _segment_length(pixels)
    last = max(frame_count - SHORTEST_SEGMENT, 0) // length * length
    start = min(frame // length * length, last)
    return range(start, frame_count if start == last else start + length)


class _FrameWindow:
    """Holds the frames of a stream that are still needed, by their numbers."""

    def __init__(self, frames: Iterable[Frame]) -> None:
        self.incoming = iter(frames)
        self.frames: dict[int, Frame] = {}
        self.count = 0  # This many frames have been read so far.

    def read_until(self, stop: int) -> None:
        for frame in itertools.islice(self.incoming, max(stop - self.count, 0)):
            self.frames[self.count] = frame
            self.count += 1

    def drop_before(self, start: int) -> None:
        self.frames = {number: frame for number, frame in self.frames.items() if number >= start}


class _ComponentSource(ImageSource):
    """One component of the frames that have been read so far, with time as the first axis."""

    def __init__(self, window: _FrameWindow, component: int, frame_info: ImageInfo) -> None:
        self.planes = {number: frame[component] for number, frame in window.frames.items()}
        self.info = replace(
            frame_info, shape=(window.count, *frame_info.shape), axes="T" + frame_info.axes
        )

    def read(self, selection: Selection) -> np.ndarray:
        planes = [select(self.planes[number], selection[1:]) for number in selection[0]]
        return planes[0][None] if len(planes) == 1 else np.stack(planes)


def _fields_of(components: Sequence[ImageInfo]) -> list[ImageInfo]:
    """Describe the upper field of each component, and then the lower ones."""
    return [
        replace(info, shape=((info.shape[0] + 1 - first) // 2, *info.shape[1:]), is_field=True)
        for first in (0, 1)
        for info in components
    ]


def _weave(fields: Frame) -> Frame:
    """Join the upper and the lower fields, in the order of `_fields_of`, into whole components."""
    count, woven = len(fields) // 2, []
    for upper, lower in zip(fields[:count], fields[count:], strict=True):
        woven.append(
            whole := np.empty_like(upper, shape=(len(upper) + len(lower), *upper.shape[1:]))
        )
        whole[::2], whole[1::2] = upper, lower
    return woven


class VideoPipeline:
    """Denoises a stream of frames. `components` describes each array of a frame.

    The two fields of `interlaced` frames show different moments, so they are denoised as two
    videos.

    After the stream has ended, `models` and `stages` are those of its noisiest segment, and
    `diagnostics` those of the whole stream.
    """

    def __init__(
        self, components: Sequence[ImageInfo], options: Options, *, interlaced: bool = False
    ) -> None:
        if options.mask and len(options.mask.values.info.shape) > 2:
            raise OptionError("mask", "has several planes; give one, which serves every frame")
        self.interlaced = interlaced and min(info.shape[0] for info in components) > 1
        self._component_count = len(components)
        self.components = _fields_of(components) if self.interlaced else components
        self.options = options
        self.models: list[NoiseModel] = []
        self.stages: list[StageDescription] = []
        self.changes_nothing, self.is_as_published = True, False
        self._found: list[Diagnostic] = []
        self._pixels = components[0].shape[0] * components[0].shape[1]
        least = SHORTEST_BATCH_FOR_BM3D if options.chosen_method.has_groups else 1
        self._batch = max(BATCH_PIXELS // self._pixels, least)
        self._halo = stack_halo(options)

    @property
    def diagnostics(self) -> list[Diagnostic]:
        has_noise = any(model.sigma for model in self.models)
        kinds = {each.kind for each in self._found}
        # That nothing was changed must hold for all segments, and is said only once.
        outdated = {Kind.NO_NOISE, Kind.CONSTANT_IMAGE, Kind.BLANK_AREA} if has_noise else set()
        outdated |= {Kind.CONSTANT_IMAGE} if Kind.NO_NOISE in kinds else set()
        return [each for each in self._found if each.kind not in outdated]

    def denoise(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        """Yield the denoised frames in order, each as soon as its batch is finished."""
        if not self.interlaced:
            return self._denoise(frames)
        fields = ([plane[first::2] for first in (0, 1) for plane in frame] for frame in frames)
        return map(_weave, self._denoise(fields))

    def _denoise(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        window, length = _FrameWindow(frames), _segment_length(self._pixels)
        window.read_until(length + SHORTEST_SEGMENT)
        segment = video_segment(0, window.count, self._pixels)
        is_short = window.count == len(segment) and window.count * self._pixels <= SHORT_CLIP_PIXELS
        with FrameQueue(self.options, self._pixels) as queue:
            while segment.start < window.count:
                pipeline = self._plan(window, segment)
                images = list(pipeline.images.values())
                is_recursive = not is_short and queue.accepts(images)
                self._record(pipeline, is_recursive)
                if is_recursive:
                    for number in segment:
                        window.read_until(number + 1 + queue.lookahead)
                        yield from queue.add(images, self._sources(window), number)
                        window.drop_before(number + 1 - self._halo)
                else:
                    yield from queue.finish()
                    yield from self._denoise_in_batches(window, segment, images)
                window.read_until(segment.stop + length + SHORTEST_SEGMENT)
                if segment.stop == window.count:
                    break
                segment = video_segment(segment.stop, window.count, self._pixels)
            yield from queue.finish()

    def _plan(self, window: _FrameWindow, segment: range) -> Pipeline:
        if window.count > len(segment):
            self._drop_drift()
        return Pipeline(self._sources(window), self.options, segment=segment)

    def _record(self, pipeline: Pipeline, is_recursive: bool) -> None:
        """Add a segment's findings to those of the stream."""
        self._found = first_of_each_kind(self._found + pipeline.diagnostics)
        models = pipeline.models[: self._component_count]  # The upper field stands for both.
        if not self.models or _total_sigma(models) > _total_sigma(self.models):
            self.models, self.stages = models, pipeline.stages
            if is_recursive:
                self.stages = [as_recursive(stage, self.options) for stage in self.stages]
            self.is_as_published = pipeline.is_as_published
        self.changes_nothing &= pipeline.changes_nothing

    def _denoise_in_batches(
        self, window: _FrameWindow, segment: range, images: Sequence[PlannedImage]
    ) -> Iterator[Frame]:
        for first in segment[:: self._batch]:
            batch = range(first, min(first + self._batch, segment.stop))
            window.read_until(batch.stop + self._halo)
            results = [
                image.denoise(source, (batch, *source.info.whole[1:]))
                for image, source in zip(images, self._sources(window), strict=True)
            ]
            window.drop_before(batch.stop - self._halo)
            yield from zip(*results, strict=True)

    def _sources(self, window: _FrameWindow) -> list[_ComponentSource]:
        return [_ComponentSource(window, *each) for each in enumerate(self.components)]

    def _drop_drift(self) -> None:
        """A profile's drift runs from a stack's first plane to its last, which a stream lacks."""
        profile = load_profile(self.options)
        if any(model.drift for model in profile):
            steady = [replace(model, drift=()) for model in profile]
            self.options = replace(self.options, noise=steady)
            self._found.append(Diagnostic(Kind.IGNORED_DRIFT, options=(("noise", None),)))


def _total_sigma(models: Sequence[NoiseModel]) -> float:
    return sum(model.sigma for model in models)
