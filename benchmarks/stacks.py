"""Benchmarks volumes, time series, video, and an array that is larger than memory."""

import importlib.util
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
import zarr
from scipy.ndimage import gaussian_filter
from skimage import data
from skimage.restoration import denoise_nl_means

import pnlm

from . import video
from .common import (
    PNLM,
    Results,
    arguments,
    images,
    measure_command,
    megapixel,
    noisy,
    psnr,
    time_interleaved,
)

SIGMA = 25


def volume(results: Results, folder: Path | None) -> None:
    """Compare the stack modes and the peers on brain.tif, or on a synthetic volume."""
    if folder:
        clean = tifffile.imread(folder / "stacks" / "brain.tif")
    else:
        clean = 128 + 80 * np.tanh(gaussian_filter(noisy(np.zeros((64, 160, 160)), 40), 3))
    image = noisy(clean, SIGMA)
    runs = {
        "planes": partial(pnlm.denoise, image, SIGMA),
        "volume (patch 5, search 5)": partial(pnlm.denoise, image, SIGMA, stack="volume"),
        "volume, best": partial(pnlm.denoise, image, SIGMA, stack="volume", preset="best"),
        "scikit-image (5, 5)": partial(denoise_nl_means, image, 5, 2, 0.6 * SIGMA, sigma=SIGMA),
    }
    rows = [
        {"denoiser": name, "PSNR": psnr(clean, runs[name]()), "seconds": seconds}
        for name, seconds in time_interleaved(runs, 3).items()
    ]
    if importlib.util.find_spec("bm4d"):
        import bm4d

        start = time.perf_counter()
        score = psnr(clean, bm4d.bm4d(image, SIGMA))
        rows.append({"denoiser": "bm4d", "PSNR": score, "seconds": time.perf_counter() - start})
    results.table(f"{'brain.tif' if folder else 'A drawn volume'}, sigma {SIGMA}", rows)


def drift(results: Results) -> None:
    """Tabulate what the mode `time` gains over `planes` on frames that pan steadily."""
    rows = []
    for name in "astronaut", "camera", "coffee", "brick", "grass":
        clean = np.stack(
            [getattr(data, name)()[60:360, 80 + 2 * t : 380 + 2 * t] for t in range(7)]
        )
        by_plane, temporal = (
            psnr(clean, pnlm.denoise(noisy(clean, SIGMA), SIGMA, stack=s))
            for s in ("planes", "time")
        )
        rows.append(
            {"scene": name, "planes": by_plane, "time": temporal, "gain": temporal - by_plane}
        )
    results.table(f"Seven frames that drift two pixels each, sigma {SIGMA}: PSNR", rows)


def exposures(results: Results, folder: Path) -> None:
    """Tabulate the PSNR on the FMD set, with the four exposures of each field as a series."""
    real, mean = (np.stack(images(folder / "fmd", f"*_{kind}.png")) for kind in ("real", "mean"))
    series = real.astype(np.uint8).reshape(-1, 4, *real.shape[1:])
    row = {}
    for stack in "planes", "time":
        frames = np.concatenate([pnlm.denoise(each, stack=stack) for each in series])
        row[stack] = np.mean([psnr(*pair) for pair in zip(mean, frames, strict=True)])
    results.table("FMD, four exposures of each field: PSNR", [row])


def larger_than_memory(results: Results) -> None:
    """Denoise a Zarr array of 2 GB with 1 GB of memory.

    The limit is on the process's data segment, so exceeding it ends the run.
    """
    capped = (
        "import resource as r, os, sys; r.setrlimit(r.RLIMIT_DATA, (10**9,) * 2); "
        "os.execv(sys.argv[1], sys.argv[1:])"
    )
    clean = megapixel()
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.zarr"), Path(folder, "out.zarr")
        array = zarr.create_array(
            source, shape=(512, 1024, 1024), chunks=(16, 256, 256), dtype="f4", compressors=None
        )
        slab = noisy(np.stack([clean] * 16), SIGMA)
        for z in range(0, 512, 16):
            array[z : z + 16] = slab
        wall, _, peak = measure_command(
            [sys.executable, "-c", capped, *PNLM, "denoise", source, target, "-q"]
        )
        score = psnr(clean, np.asarray(zarr.open_array(target)[-1]))
        results.table(
            "A Zarr array under a 1 GB cap",
            [{"GB": array.nbytes / 1e9, "seconds": wall, "peak MB": peak, "PSNR": score}],
        )


if __name__ == "__main__":
    report, folder = (
        Results("stacks"),
        arguments(__doc__, ("stacks/brain.tif", "fmd", "wild/video")).parse_args().data,
    )
    volume(report, folder)
    drift(report)
    with tempfile.TemporaryDirectory() as scratch:
        if folder:
            exposures(report, folder)
            video.quality(report, folder / "wild" / "video", Path(scratch))
        video.speed(report, Path(scratch))
    larger_than_memory(report)
