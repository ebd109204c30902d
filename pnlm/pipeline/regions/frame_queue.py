"""Denoises the frames of a stream with the recursive average, on several threads at once."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np

from ...options import Options
from ...tiles.regions import PixelBlock
from ..plan.group_plan import Plan
from ..plan.recursive_plan import STARTING_FRAMES, RecursivePlan, can_recurse
from ..source.channels import ChannelGroup
from ..source.image import ImageSource
from .planned_image import PlannedImage

# Each thread holds several whole frames as floats, so together they work on this many pixels.
PIXELS_IN_FLIGHT = 1 << 25
# These frames wait beyond one for each thread. They keep the threads busy while the next segment's
# noise is measured. A frame that is averaged with later ones takes so long that one is enough.
SPARE_FRAMES = 3


class FrameQueue:
    """The frames that are being denoised. Each thread takes one component of one frame.

    The result does not depend on the number of threads.
    """

    def __init__(self, options: Options, pixels: int) -> None:
        later_frames = options.chosen_preset.later_frames
        self.lookahead = later_frames + STARTING_FRAMES  # `add` needs this many later frames.
        self._is_wanted = options.stack == "time" and options.frames is None
        self._threads = min(options.thread_count, max(PIXELS_IN_FLIGHT // pixels, 2))
        self._spare = 1 if later_frames else SPARE_FRAMES
        self._pool = ThreadPoolExecutor(self._threads, "pnlm")
        self._pending: deque[list[Future[np.ndarray]]] = deque()
        self._plans: defaultdict[tuple[int, ChannelGroup], RecursivePlan] = defaultdict(
            partial(RecursivePlan, later_frames)
        )

    def __enter__(self) -> "FrameQueue":
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    def accepts(self, images: Sequence[PlannedImage]) -> bool:
        """Return whether the components can be averaged recursively. `--frames` rules it out."""
        plans = [plan for image in images for plan in image.plans.values()]
        return self._is_wanted and all(map(can_recurse, plans))

    def add(
        self, images: Sequence[PlannedImage], sources: Sequence[ImageSource], number: int
    ) -> Iterator[list[np.ndarray]]:
        """Queue the next frame's components, and yield earlier frames until the queue has room."""
        futures = []
        for index, (image, source) in enumerate(zip(images, sources, strict=True)):
            makers = {
                group: self._plans[index, group].for_frame(
                    plan, number, source.info.shape[0], partial(_read, image, source, group)
                )
                for group, plan in image.plans.items()
            }
            futures.append(self._pool.submit(_denoise, image, source, number, makers))
        self._pending.append(futures)
        return self._results(keep=self._threads + self._spare - 1)

    def finish(self) -> Iterator[list[np.ndarray]]:
        """Yield all queued frames. The next frame that is added starts a new average."""
        self._plans.clear()
        return self._results(keep=0)

    def _results(self, keep: int) -> Iterator[list[np.ndarray]]:
        while len(self._pending) > keep:
            yield [future.result() for future in self._pending.popleft()]


def _read(
    image: PlannedImage, source: ImageSource, group: ChannelGroup, frames: range
) -> PixelBlock:
    return image.read_group(source, group, (frames, *source.info.whole[1:]))


def _denoise(
    image: PlannedImage,
    source: ImageSource,
    number: int,
    makers: dict[ChannelGroup, Callable[[], Plan]],
) -> np.ndarray:
    plans = {group: make_plan() for group, make_plan in makers.items()}
    region = range(number, number + 1), *source.info.whole[1:]
    return replace(image, plans=plans).denoise(source, region)[0]
