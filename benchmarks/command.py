"""Times the whole command as a shell runs it: start-up, large photos and batches."""

import os
import sys
import tempfile
from functools import partial
from pathlib import Path

import imageio.v3 as iio
import numpy as np
from scipy.ndimage import gaussian_filter

from pnlm.options import Options

from .common import (
    PNLM,
    Results,
    as_bytes,
    measure_command,
    megapixel,
    noisy,
    output,
    time_interleaved,
)

OPENCV = (
    "import cv2, sys; cv2.imwrite(sys.argv[2], "
    "cv2.fastNlMeansDenoisingColored(cv2.imread(sys.argv[1]), None, 15, 15, 7, 21))"
)


def write_photo(path: Path, height: int, width: int, noise_blur: float = 0) -> Path:
    """Write a colour photo with white noise of σ 25, or with correlated noise of σ 8.

    The noise is correlated if `noise_blur`, a Gaussian's standard deviation, is above 0.
    """
    clean = megapixel(colour=True)
    noise = gaussian_filter(noisy(0 * clean, 25), (noise_blur, noise_blur, 0))
    tile = as_bytes(clean + noise * (8 / noise.std() if noise_blur else 1))
    whole = np.tile(tile, (-(-height // 1024), -(-width // 1024), 1))[:height, :width]
    iio.imwrite(
        path, whole, **({"quality": 95} if path.suffix == ".jpg" else {"compress_level": 1})
    )
    return path


def start_up(results: Results, folder: Path) -> None:
    """Compare warm runs on small images with an OpenCV script and with importing NumPy."""
    large, small, out = (
        write_photo(folder / "colour.png", 1024, 1024),
        folder / "grey.png",
        folder / "out.png",
    )
    iio.imwrite(small, as_bytes(noisy(megapixel()[:256, :256], 25)))
    commands = {
        "pnlm, one colour megapixel": [*PNLM, "denoise", large, out, "--sigma", 25, "-q"],
        "OpenCV one-liner": [sys.executable, "-c", OPENCV, large, out],
        "pnlm, 256 × 256 grey": [*PNLM, "denoise", small, out, "--sigma", 25, "-q"],
        "import numpy": [sys.executable, "-c", "import numpy"],
    }
    times = list(
        time_interleaved(
            {name: partial(output, c) for name, c in commands.items()}, rounds=11
        ).items()
    )
    rows = zip(times[::2], times[1::2], strict=True)
    results.table(
        "Warm start",
        (
            {"command": a, "seconds": x, "peer": b, "its seconds": y, "ratio": x / y}
            for (a, x), (b, y) in rows
        ),
    )


def large_photos(results: Results, folder: Path) -> None:
    """Measure how time scales from 2.4 to 24 megapixels, and the peak memory."""
    rows = []
    for kind, noise_blur in ("png", 0), ("jpg", 1):
        small, large = (
            write_photo(folder / f"{h}.{kind}", h, w, noise_blur)
            for h, w in ((1265, 1897), (4000, 6000))
        )
        for preset in ("fast", "balanced", "best") if noise_blur else ("fast", "balanced"):
            command = [*PNLM, "denoise", "-q", "--preset", preset]
            runs = [
                [measure_command([*command, p, folder / f"out.{kind}"]) for p in (small, large)]
                for _ in range(1 if preset == "best" else 2)
            ]
            (short, _, _), (long, _, peak) = np.median(runs, axis=0).tolist()
            name = f"{kind}, {'camera' if noise_blur else 'white'} noise"
            rows.append(
                {
                    "photo": name,
                    "preset": preset,
                    "2.4 MP, s": short,
                    "24 MP, s": long,
                    "ratio per pixel": long / short / 10,
                    "peak MB": peak,
                }
            )
    results.table("Large colour photos, noise measured", rows)


def batches(results: Results, folder: Path) -> None:
    """Measure the time, CPU use and peak memory of `pnlm batch` on 50 and 200 files."""
    source, rows = write_photo(folder / "half.png", 600, 833), []
    for count in 50, 200:
        (inputs := folder / f"in{count}").mkdir()
        for number in range(count):
            os.link(source, inputs / f"{number}.png")
        wall, cpu, peak = measure_command([*PNLM, "batch", inputs, folder / f"out{count}", "-q"])
        rows.append(
            {
                "files": count,
                "seconds": wall,
                "cores busy, %": 100 * cpu / wall / Options().thread_count,
                "peak MB": peak,
            }
        )
    results.table("A batch of half-megapixel colour PNGs", rows)


if __name__ == "__main__":
    report = Results("command")
    output([*PNLM, "warmup"])
    # pip does this when it installs a wheel, but not for a checkout.
    output([sys.executable, "-m", "compileall", "-q", "pnlm", "pnlm_cli", "kernels"])
    with tempfile.TemporaryDirectory() as scratch:
        for part in start_up, batches, large_photos:
            part(report, Path(scratch))
