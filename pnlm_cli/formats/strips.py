"""Hands a frame to its writer in strips of rows, and encodes those while the next are denoised.

A writer that takes strips never needs the whole result in memory. It cuts the frame at rows of its
own choice, so the file does not depend on how the frame was denoised, or on the number of threads.
"""

import contextlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from .picture import Pixels

Item = TypeVar("Item")
Result = TypeVar("Result")
Strips = Iterator[np.ndarray]  # It yields (rows, width, samples) arrays, from top to bottom.

QUEUED_PER_THREAD = 4  # This many strips may wait for each encoding thread.


class StripPixels(Iterator[np.ndarray]):
    """`Pixels` of which a writer may take each frame either whole or in strips.

    `frames` yields a function for each frame, which returns the frame's strips. Its argument says
    whether there may be more than one.
    """

    def __init__(self, frames: Iterator[Callable[[bool], Strips]]) -> None:
        self._frames = frames

    def __next__(self) -> np.ndarray:
        (whole,) = next(self._frames)(False)
        return whole

    def next_in_strips(self) -> Strips:
        return next(self._frames)(True)


def take_strips(pixels: Pixels, rows: int) -> Strips:
    """Yield the next frame in strips of `rows` rows. The last one may have fewer.

    All the strips must be taken before the next frame is. They are copies, so that one that waits
    for its encoder keeps no large array in memory.
    """
    rest = None
    for part in pixels.next_in_strips() if isinstance(pixels, StripPixels) else [next(pixels)]:
        if rest is not None:
            lacking = rows - len(rest)
            rest, part = np.concatenate([rest, part[:lacking]]), part[lacking:]
            if len(rest) < rows:
                continue
            yield rest
        end = len(part) - len(part) % rows
        yield from (part[top : top + rows].copy() for top in range(0, end, rows))
        rest = part[end:].copy() if end < len(part) else None
        del part  # This frees the rows before the next ones are denoised.
    if rest is not None:
        yield rest


@contextlib.contextmanager
def map_on_threads(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[Iterator[Result]]:
    """Yield an iterator over the results of `function`, in the order of the `items`.

    The caller's thread produces the items, while up to `threads` others work on those before. An
    exception is raised in the place of its result. No thread outlives the block.
    """
    if threads == 1:
        yield map(function, items)
        return

    def in_order() -> Iterator[Result]:
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            while pending and (len(pending) > QUEUED_PER_THREAD * threads or pending[0].done()):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

    pool = ThreadPoolExecutor(threads)
    try:
        yield in_order()
    finally:
        pool.shutdown(cancel_futures=True)
