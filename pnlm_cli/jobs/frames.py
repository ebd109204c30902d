"""The scheduler for files. Writers need frames in file order, so a stack goes a slab at a time.

A frame that is denoised without its neighbours goes in strips of rows if its writer takes them, and
the frame after it is decoded in the meantime.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise

import numpy as np

from pnlm.options import Options
from pnlm.pipeline import Pipeline, Region

from ..formats.picture import Frame, Picture, Pixels
from ..formats.strips import StripPixels, Strips
from ..messages.errors import checking_options
from ..read.frame_sources import frame_sources

SLAB_SAMPLES = 1 << 25  # The planes that are denoised at once hold about this many samples.
SLAB_DEPTH_PER_HALO = 16  # Deeper slabs would save almost nothing.
# The threads wait for each other at the end of a strip, so a strip has about 8 tiles for each of
# them. With many threads, memory sets the limit.
STRIP_PIXELS_PER_THREAD, MOST_STRIP_PIXELS = 1_750_000, 1 << 25
USUAL_PIXEL_BYTES = 4  # A strip of larger pixels has fewer of them.
FEWEST_STRIP_ROWS = 512  # Lower strips would give flat tiles, with more of their area in the halo.
# A smaller frame is not worth a thread that decodes it ahead, and a larger one takes much memory.
DECODED_AHEAD_SAMPLES = range(1 << 16, 1 << 25)


class PictureDenoiser:
    """Sends a picture through the pipeline, and hands out the denoised frames."""

    def __init__(self, picture: Picture, options: Options) -> None:
        self.picture = picture
        self._threads = options.thread_count
        if len(picture.frames) == 1 and not picture.frames[0].read_rows:
            pixels = picture.frames[0].read()  # Its readers share one decoded copy.
            picture.frames[0].read = lambda: pixels
        self.sources = frame_sources(picture, options.axes is not None)
        with checking_options(picture.name):
            self.pipeline = Pipeline(self.sources, options)
        # For each frame, this has the number of its image and its position in that image.
        self._locations: dict[int, tuple[int, tuple[int, ...]]] = {}
        self._decoded_ahead: dict[int, np.ndarray] = {}
        for number, source in enumerate(self.sources):
            source.release()
            for position, index in np.ndenumerate(source.frame_indices):
                self._locations[int(index)] = number, position

    def pixels(
        self, progress: Callable[[float], None], wanted: Iterable[int] | None = None
    ) -> Pixels:
        """Yield all frames, or the `wanted` ones. `progress` gets the fraction just finished."""
        frames = self.picture.frames
        indices = list(range(len(frames)) if wanted is None else wanted)
        total = sum(math.prod(frames[index].shape) for index in indices)
        return StripPixels(self._schedule(indices, lambda samples: progress(samples / total)))

    def _schedule(
        self, indices: list[int], progress: Callable[[int], None]
    ) -> Iterator[Callable[[bool], Strips]]:
        """Yield a function for each of the frames, as `StripPixels` takes them."""
        waiting = set(indices)
        ready: dict[int, np.ndarray] = {}

        def take_ready(index: int, in_strips: bool) -> Strips:
            yield ready.pop(index)

        for index, following in pairwise([*indices, -1]):
            if self._stands_alone(index):
                yield partial(self._denoise_alone, index, following, progress)
                continue
            if index not in ready:
                slab = self._denoise_slab(index, progress)
                ready |= {i: pixels for i, pixels in slab.items() if i in waiting}
                del slab
            waiting.remove(index)
            yield partial(take_ready, index)

    def _stands_alone(self, index: int) -> bool:
        """Return whether a frame is one plane, whose result depends on no other frame."""
        number, position = self._locations[index]
        image, y = self.pipeline.images[number], len(position)
        return (
            image.yx_axes == (y, y + 1)
            and not any(image.halo[:y])
            and all(axis > y for axis in image.indivisible_axes)
            and not image.series
        )

    def _denoise_alone(
        self, index: int, following: int, progress: Callable[[int], None], in_strips: bool
    ) -> Strips:
        """Yield a frame's result. `following` is the next frame that is wanted, or -1."""
        number, position = self._locations[index]
        source, image = self.sources[number], self.pipeline.images[number]
        frame, plane = self.picture.frames[index], [range(i, i + 1) for i in position]
        if not frame.read_rows:
            decoded = self._decoded_ahead.pop(index, None)
            source.keep(index, frame.read() if decoded is None else decoded)
        strips = _cut_strips(frame, self._threads) if in_strips else [range(frame.shape[0])]
        decodes_ahead = not frame.read_rows and self._is_worth_decoding_ahead(following)
        for rows in strips:
            region = (*plane, rows, *source.info.whole[len(plane) + 1 :])
            # Frames share their file with each other and with the writer. The thread therefore runs
            # only within this block, in which nothing else reads from the file.
            with ThreadPoolExecutor(1) as pool:
                decoding = None
                if decodes_ahead and rows is strips[-1]:
                    decoding = pool.submit(self.picture.frames[following].read)
                denoised = np.asarray(image.denoise(source, region, progress))
                if decoding:
                    self._decoded_ahead = {following: decoding.result()}
            if rows is strips[-1]:
                source.release()
            yield denoised.reshape(len(rows), *frame.shape[1:])
            del denoised  # The writer may have freed the strip, before the next one is made.

    def _is_worth_decoding_ahead(self, index: int) -> bool:
        if index < 0 or self._threads == 1 or not self._stands_alone(index):
            return False
        frame = self.picture.frames[index]
        return not frame.read_rows and math.prod(frame.shape) in DECODED_AHEAD_SAMPLES

    def _denoise_slab(self, index: int, progress: Callable[[int], None]) -> dict[int, np.ndarray]:
        """Denoise one frame, and those that are best denoised with it. Return them by index."""
        number, position = self._locations[index]
        source, image = self.sources[number], self.pipeline.images[number]
        shape, frame_shape = source.info.shape, self.picture.frames[index].shape
        slab = list(source.info.whole)
        for axis, start in enumerate(position):
            # With --axes, a plane or a pixel's channels can run across the file's frames.
            if axis not in (*image.yx_axes, *image.indivisible_axes):
                # The stacks whose frames alternate with this one's are all held at the same time.
                interleaved = math.prod(shape[axis + 1 : len(position)])
                depth = _slab_depth(image.halo[axis], interleaved * math.prod(frame_shape))
                slab[axis] = range(start, min(start + depth, shape[axis]))
        denoised = np.asarray(image.denoise(source, tuple(slab), progress))
        leading: Region = tuple(slab[: len(position)])
        if all(part.stop == size for part, size in zip(leading, shape, strict=False)):
            source.release()
        members = source.frame_indices[np.ix_(*leading)].ravel().tolist()
        return dict(zip(members, denoised.reshape(-1, *frame_shape), strict=True))


def _cut_strips(frame: Frame, threads: int) -> list[range]:
    """Cut a frame's rows into strips of equal height."""
    height, width, samples = frame.shape
    pixels = min(STRIP_PIXELS_PER_THREAD * threads, MOST_STRIP_PIXELS)
    pixels //= math.ceil(samples * frame.dtype.itemsize / USUAL_PIXEL_BYTES)
    count = max(min(round(height * width / pixels), height // FEWEST_STRIP_ROWS), 1)
    return [range(height * i // count, height * (i + 1) // count) for i in range(count)]


def _slab_depth(halo: int, samples_per_step: int) -> int:
    return max(min(SLAB_SAMPLES // samples_per_step, SLAB_DEPTH_PER_HALO * halo), halo, 1)
