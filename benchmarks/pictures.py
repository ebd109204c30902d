"""The README's pictures. The plot is drawn from the last `make bench`."""

import json
import sys
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
from matplotlib.figure import Figure
from skimage import data

from .common import OUT, as_bytes, noisy, psnr
from .peers import OURS, peers


def _opencv(image: np.ndarray, h: float, threads: int) -> np.ndarray:
    """On white noise in RGB this does better than fastNlMeansDenoisingColored."""
    return cv2.fastNlMeansDenoising(image, None, h, 7, 21)


def crops(path: Path) -> None:
    clean, sigma = data.astronaut(), 30
    image = as_bytes(noisy(clean, sigma))
    results = {"noisy": image}
    for name, denoiser in {
        "OpenCV, best h": replace(peers()["OpenCV"], run=_opencv),
        "balanced": OURS["balanced"],
        "best": OURS["best"],
    }.items():
        results[name] = denoiser.run(image, denoiser.best_strength(clean, image, sigma, 2), 2)
    figure = Figure((10, 5.3), layout="constrained")
    for column, (name, result) in zip(figure.subplots(2, 4).T, results.items(), strict=True):
        column[0].set_title(f"{name}: {psnr(clean, result):.1f} dB")
        for axes, (y, x) in zip(column, ((50, 165), (325, 110)), strict=True):
            axes.imshow(result[y : y + 120, x : x + 120], interpolation="nearest")
            axes.axis("off")
    figure.savefig(path, dpi=100)


def quality_against_time(path: Path) -> None:
    if not (OUT / "speed.json").exists():
        sys.exit("run `make bench` first")
    title, rows = next(iter(json.loads((OUT / "speed.json").read_text()).items()))
    figure = Figure((7, 3.8), layout="constrained")
    axes = figure.subplots()
    for row in rows:
        ours = row["denoiser"] in OURS
        point = row["seconds"], row["PSNR"]
        axes.scatter(*point, color="tab:blue" if ours else "grey")
        axes.annotate("pnlm " * ours + row["denoiser"], point, (5, 4), textcoords="offset points")
    axes.set(title=title, xscale="log", xlabel="seconds", ylabel="PSNR, dB")
    axes.margins(0.12)
    axes.grid(alpha=0.3)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    crops(Path("docs/crops.png"))
    quality_against_time(Path("docs/quality-time.png"))
