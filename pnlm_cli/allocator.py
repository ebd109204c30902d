"""Tells glibc's allocator to keep freed memory for reuse.

By default it returns a tile's arrays to the system, and the next tile pays for page faults. On
other systems these functions do nothing.
"""

import ctypes
import sys

# These are the numbers of the parameters of `mallopt`.
TRIM_THRESHOLD, TOP_PAD, MMAP_THRESHOLD, MMAP_MAX, ARENA_MAX = -1, -2, -3, -4, -8


def reuse_tile_memory() -> None:
    """Keep blocks of a tile's size, in one arena for all threads. Whole images are returned."""
    _set({TRIM_THRESHOLD: 128 << 20, TOP_PAD: 16 << 20, MMAP_THRESHOLD: 16 << 20, ARENA_MAX: 1})


def reuse_all_memory() -> None:
    """Keep blocks of any size. A video needs the same large ones for each batch of frames."""
    _set({TRIM_THRESHOLD: 1 << 30, MMAP_MAX: 0})


def _set(values: dict[int, int]) -> None:
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        for parameter, value in values.items():
            mallopt(parameter, value)
