"""Cuts a region into tiles, and lets threads work through them."""

import math
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from itertools import accumulate, pairwise, product
from typing import TypeVar

from pnlm_kernels.runtime.arguments import round_up

from .regions import Box, Halo

Call = TypeVar("Call", bound=tuple)

# These are the sides of a tile in pixels. Halos are computed twice, so a larger tile wastes less
# time, but a smaller one needs less memory.
SMALLEST_SIDE, USUAL_SIDE, SIDE_FOR_PYRAMID, SIDE_FOR_BM3D = 256, 512, 720, 900
WIDEST_USUAL_HALO = 64  # Only a pyramid or the groups of pbm3d need more.
SIDE_FOR_MOTION = 1024
# An image of this many pixels takes much memory by itself, so its tiles are limited to this side.
LARGE_IMAGE, LARGEST_SIDE_IN_A_LARGE_IMAGE = 16e6, 520
PIXELS_IN_FLIGHT = 2 * 1024**2  # This bounds the tiles of all threads together.
VOXELS_IN_A_TILE = 4 * 1024**2
DEPTH_PER_HALO = 16  # Deeper tiles would save almost nothing.
THINNEST_STRIP = 64
TILES_PER_THREAD = 8  # With more tiles than this, an uneven split hardly matters.


def preferred_tile_side(halo: Halo, has_groups: bool, image_pixels: int) -> int:
    """Return the best side of a tile, which is larger where the halo costs more time."""
    side = SIDE_FOR_PYRAMID if halo.pixels > WIDEST_USUAL_HALO else USUAL_SIDE
    side = SIDE_FOR_BM3D if has_groups else side
    return min(side, LARGEST_SIDE_IN_A_LARGE_IMAGE) if image_pixels > LARGE_IMAGE else side


def _side(halo: Halo, threads: int, preferred: int) -> int:
    if halo.planes:
        return SIDE_FOR_MOTION if halo.pixels > SMALLEST_SIDE else SMALLEST_SIDE
    return max(min(preferred, math.isqrt(PIXELS_IN_FLIGHT // threads)), SMALLEST_SIDE)


def tiles(box: Box, halo: Halo, threads: int, preferred_side: int = USUAL_SIDE) -> list[Box]:
    """Cut a box into tiles that keep all threads busy. The result does not depend on the tiles."""
    depth, height, width = box.shape
    side = _side(halo, threads, preferred_side)
    rows, columns = (max(round(size / side), 1) for size in (height, width))
    affordable = VOXELS_IN_A_TILE * rows * columns // (height * width)
    layers = math.ceil(depth / max(min(DEPTH_PER_HALO * halo.planes, affordable), 1))

    def leaves_threads_idle() -> bool:
        count = layers * rows * columns
        return count < TILES_PER_THREAD * threads and count % threads > 0

    while leaves_threads_idle():
        if side == SIDE_FOR_MOTION and layers < depth:
            layers += 1
        elif height > THINNEST_STRIP * rows:
            rows += 1
        else:
            break
    heights = [4] * rows
    if rows > 1 and threads > 1 and columns % threads == 0 and 16 * halo.pixels < height / rows:
        heights[-1:] = 2, 1  # Cores differ in speed, and small last tiles let them end together.
    cuts = (
        {depth * i // layers for i in range(layers + 1)},
        {height * done // sum(heights) for done in accumulate(heights, initial=0)},
        {min(round_up(width * i // columns), width) for i in range(columns + 1)},
    )
    edges = [
        sorted(start + cut for cut in axis) for start, axis in zip(box.start, cuts, strict=True)
    ]
    spans = product(*map(pairwise, edges))
    return [Box((z0, y0, x0), (z1, y1, x1)) for (z0, z1), (y0, y1), (x0, x1) in spans]


def in_parallel(work: Callable[..., None], calls: Iterable[Call], threads: int) -> Iterator[Call]:
    """Run `work(*call, checkpoint)` for each tuple of arguments, and yield those as they finish.

    After an error or Ctrl-C, the running ones stop at their next checkpoint.
    The pool lives for one call only, which makes it safe under other threads and after `fork`.
    """
    if threads == 1:
        for call in calls:
            work(*call, lambda: None)
            yield call
        return
    cancelled = threading.Event()

    def checkpoint() -> None:
        if cancelled.is_set():
            raise CancelledError

    pool = ThreadPoolExecutor(threads, "pnlm")
    try:
        pending = {pool.submit(work, *call, checkpoint): call for call in calls}
        for future in as_completed(pending):
            future.result()
            yield pending[future]
        pool.shutdown()
    finally:
        cancelled.set()
        pool.shutdown(wait=False, cancel_futures=True)
