"""Volumes, time series, and an array larger than memory."""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
import zarr
from scipy.ndimage import gaussian_filter
from skimage import data
from skimage.restoration import denoise_nl_means

import pnlm

from .common import PNLM, Results, arguments, interleaved, megapixel, metered, noisy, psnr

SIGMA = 25


def volume(results: Results, folder: Path | None) -> None:
    if folder:
        clean = tifffile.imread(folder / "stacks" / "brain.tif")
    else:
        clean = 128 + 80 * np.tanh(gaussian_filter(noisy(np.zeros((64, 160, 160)), 40), 3))
    image = noisy(clean, SIGMA)
    runs = {
        "planes": partial(pnlm.denoise, image, SIGMA),
        "volume (patch 5, search 5)": partial(pnlm.denoise, image, SIGMA, stack="volume"),
        "scikit-image (5, 5)": partial(denoise_nl_means, image, 5, 2, 0.6 * SIGMA, sigma=SIGMA),
        "volume (patch 5, search 11)": partial(
            pnlm.denoise, image, SIGMA, stack="volume", search_size=11
        ),
        "scikit-image (5, 11)": partial(denoise_nl_means, image, 5, 5, 0.6 * SIGMA, sigma=SIGMA),
    }
    rows = (
        {"denoiser": name, "PSNR": psnr(clean, runs[name]()), "seconds": t}
        for name, t in interleaved(runs, 5).items()
    )
    results.table(f"{'brain.tif' if folder else 'A drawn volume'}, sigma {SIGMA}", rows)


def drift(results: Results) -> None:
    rows = []
    for name in "astronaut", "camera", "coffee", "brick", "grass":
        clean = np.stack(
            [getattr(data, name)()[60:360, 80 + 2 * t : 380 + 2 * t] for t in range(7)]
        )
        planes, time = (
            psnr(clean, pnlm.denoise(noisy(clean, SIGMA), SIGMA, stack=s))
            for s in ("planes", "time")
        )
        rows.append({"scene": name, "planes": planes, "time": time, "gain": time - planes})
    results.table(f"Seven frames that drift two pixels each, sigma {SIGMA}: PSNR", rows)


def larger_than_memory(results: Results) -> None:
    """The cap is on the process's data segment, so going over it ends the run."""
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
        wall, _, peak = metered(
            [sys.executable, "-c", capped, *PNLM, "denoise", source, target, "-q"]
        )
        score = psnr(clean, np.asarray(zarr.open_array(target)[-1]))
        results.table(
            "A Zarr array under a 1 GB cap",
            [{"GB": array.nbytes / 1e9, "seconds": wall, "peak MB": peak, "PSNR": score}],
        )


if __name__ == "__main__":
    report = Results("stacks")
    volume(report, arguments(__doc__).parse_args().data)
    drift(report)
    larger_than_memory(report)
