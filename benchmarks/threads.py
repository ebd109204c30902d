"""Estimates how far Python's global interpreter lock (GIL) limits the speed-up on many cores.

A 24 MP camera JPEG is denoised on one thread. All the time that its tiles spend outside the kernels
is taken to hold the GIL, which is too much, since NumPy releases it for large arrays. On n cores,
the tiles then take at least that time, and at least 1 / n of their total.
"""

import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import imageio.v3 as iio
import numpy as np

import pnlm
from pnlm.pipeline.plan.group_plan import Plan
from pnlm_cli.allocator import reuse_tile_memory
from pnlm_kernels.runtime import arguments, loader

from .common import PNLM, Results, measure_command
from .jobs import write_camera_jpeg

CORES, ROUNDS = (8, 16), 3


def time_parts(image: np.ndarray, preset: str) -> tuple[float, float]:
    """Return the seconds that the tiles take on one thread, and those outside the kernels."""
    seconds: Counter[str] = Counter()

    def timed(owner: Any, name: str) -> Any:
        function: Callable[..., Any] = getattr(owner, name)

        def call(*args: Any) -> Any:
            start = time.perf_counter()
            result = function(*args)
            seconds[name] += time.perf_counter() - start
            return result

        return mock.patch.object(owner, name, call)

    with timed(Plan, "_denoise_tile"), timed(loader.Kernel, "__call__"), timed(arguments, "pack"):
        pnlm.denoise(image, preset=preset, threads=1)
    tiles = seconds["_denoise_tile"]
    return tiles, tiles - seconds["__call__"] + seconds["pack"]


def main() -> None:
    reuse_tile_memory()
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        source = write_camera_jpeg(Path(folder, "in"), 4000, 6000)
        image, command = (
            iio.imread(source),
            [*PNLM, "denoise", "-q", source, Path(folder, "out.jpg")],
        )
        # With a strength of 0, the command does nearly everything but the tiles' work.
        unfiltered = [*command, "--strength", 0, "--quality", 95]
        serial = float(np.median([measure_command(unfiltered)[0] for _ in range(ROUNDS)]))
    for preset in "fast", "balanced", "best":
        pnlm.denoise(image[:1024, :1024], preset=preset)  # This loads the kernels.
        tiles, locked = np.median([time_parts(image, preset) for _ in range(ROUNDS)], axis=0)
        row = {"preset": preset, "tiles, s": tiles, "GIL, %": 100 * locked / tiles}
        for cores in CORES:
            parallel = max(locked, tiles / cores)
            row[f"tiles on {cores} cores"] = tiles / parallel
            row[f"command on {cores} cores"] = (serial + tiles) / (serial + parallel)
        rows.append(row)
    Results("threads").table(f"Largest speed-ups, with {serial:.2f} s of serial work", rows)


if __name__ == "__main__":
    main()
