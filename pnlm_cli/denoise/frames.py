"""The scheduler for files. Writers need frames in file order, so a stack goes a slab at a time."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from pnlm.options import Options
from pnlm.pipeline import Pipeline, Region

from ..messages.errors import checking_options
from ..picture import Picture, Pixels
from ..read.frame_sources import frame_sources

SLAB_SAMPLES = 1 << 25  # The planes that are denoised at once hold about this many samples.
SLAB_DEPTH_PER_HALO = 16  # Deeper slabs would save almost nothing.


class PictureDenoiser:
    """Sends a picture through the pipeline, and hands out the denoised frames."""

    def __init__(self, picture: Picture, options: Options) -> None:
        self.picture = picture
        if len(picture.frames) == 1:  # Its readers share one decoded copy.
            pixels = picture.frames[0].read()
            picture.frames[0].read = lambda: pixels
        self.sources = frame_sources(picture, options.axes is not None)
        with checking_options(picture.name):
            self.pipeline = Pipeline(self.sources, options)
        # For each frame, this has the number of its image and its position in that image.
        self._locations: dict[int, tuple[int, tuple[int, ...]]] = {}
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
        waiting = set(indices)
        ready: dict[int, np.ndarray] = {}
        for index in indices:
            if index not in ready:
                slab = self._denoise_slab(index, lambda samples: progress(samples / total))
                ready |= {i: pixels for i, pixels in slab.items() if i in waiting}
                del slab
            waiting.remove(index)
            yield ready.pop(index)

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
        denoised = image.denoise(source, tuple(slab), progress)
        leading: Region = tuple(slab[: len(position)])
        if all(part.stop == size for part, size in zip(leading, shape, strict=False)):
            source.release()
        members = source.frame_indices[np.ix_(*leading)].ravel().tolist()
        return dict(zip(members, denoised.reshape(-1, *frame_shape), strict=True))


def _slab_depth(halo: int, samples_per_step: int) -> int:
    return max(min(SLAB_SAMPLES // samples_per_step, SLAB_DEPTH_PER_HALO * halo), halo, 1)
