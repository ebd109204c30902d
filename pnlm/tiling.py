"""The schedule: how an image is cut into tiles, and how threads work through them."""

import math
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from itertools import accumulate, pairwise, product
from typing import TypeVar

from pnlm_kernels.arguments import round_up

from .methods.stages import Checkpoint
from .regions import Box, Reach

Task = TypeVar("Task")


def tiles(box: Box, reach: Reach, threads: int) -> list[Box]:
    """Tiles that keep `threads` busy, large against `reach`, whose margin is computed twice.

    Results do not depend on the tiles, so the tiles may depend on the thread count.
    """
    depth, height, width = box.shape
    side = 256 if reach.planes else min(max(512, 10 * reach.pixels), 900)
    if threads > 2:  # all threads' tiles together should take a bounded amount of memory
        side = max(min(side, int(1024 * math.sqrt(2 / threads))), 256)
    layers = math.ceil(depth / max(16 * reach.planes, 1))
    rows, columns = (max(round(size / side), 1) for size in (height, width))
    while (
        (count := layers * rows * columns) < 8 * threads and count % threads and height > 64 * rows
    ):
        rows += 1
    shares = [4] * rows
    if rows > 1 and threads > 1 and columns % threads == 0 and 16 * reach.pixels < height / rows:
        shares[-1:] = 2, 1  # cores differ in speed, and small last tiles let them end together
    cuts = (
        {depth * i // layers for i in range(layers + 1)},
        {height * done // sum(shares) for done in accumulate(shares, initial=0)},
        {min(round_up(width * i // columns), width) for i in range(columns + 1)},
    )
    edges = [
        sorted(start + cut for cut in axis) for start, axis in zip(box.start, cuts, strict=True)
    ]
    return [
        Box((z[0], y[0], x[0]), (z[1], y[1], x[1])) for z, y, x in product(*map(pairwise, edges))
    ]


def in_parallel(
    work: Callable[[Task, Checkpoint], None], tasks: Iterable[Task], threads: int
) -> Iterator[Task]:
    """Yields the tasks as they finish. After an error or Ctrl-C the rest stop at a checkpoint.

    The pool lives for one call only, which makes it safe under other threads and after `fork`.
    """
    cancelled = threading.Event()

    def checkpoint() -> None:
        if cancelled.is_set():
            raise CancelledError

    pool = ThreadPoolExecutor(threads, "pnlm")
    try:
        pending = {pool.submit(work, task, checkpoint): task for task in tasks}
        for future in as_completed(pending):
            future.result()
            yield pending[future]
        pool.shutdown()
    finally:
        cancelled.set()
        pool.shutdown(wait=False, cancel_futures=True)
