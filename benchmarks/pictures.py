"""Draws the README's pictures. The plot uses the results of the last `make bench`."""

import json
import sys
import tempfile
from pathlib import Path

import imageio.v3 as iio
from matplotlib.figure import Figure
from skimage import data

import pnlm

from .common import OUT, as_bytes, noisy
from .peers import BM3DCPU, OURS
from .preview import live_page

CROP = slice(420, 570), slice(380, 530)
DISPLAY_GAMMA = 0.6
# Above their points, these labels would run into their neighbours.
LABELLED_BELOW = "paper", "OpenCV", "nlm-ispc", *BM3DCPU


def crops(path: Path) -> None:
    """Draw crops of the Hubble Deep Field (NASA, public domain), with no noise added."""
    image = data.hubble_deep_field()
    results = {
        "as published": image,
        "default": pnlm.denoise(image),
        "--preset best": pnlm.denoise(image, preset="best"),
    }
    figure = Figure((9.6, 3.5), layout="constrained")
    for axes, (name, result) in zip(figure.subplots(1, 3), results.items(), strict=True):
        axes.set_title(name)
        axes.imshow((result[CROP] / 255) ** DISPLAY_GAMMA, interpolation="nearest")
        axes.axis("off")
    figure.savefig(path, dpi=100)


def preview(path: Path) -> None:
    """Take a screenshot of the live preview. This needs Chromium."""
    with tempfile.TemporaryDirectory() as folder:
        iio.imwrite(source := Path(folder, "astronaut.png"), as_bytes(noisy(data.astronaut(), 30)))
        with live_page(source, {"width": 1240, "height": 720}) as page:
            page.screenshot(path=path, quality=88)


def quality_against_time(path: Path) -> None:
    """Plot each denoiser's PSNR against its time."""
    if not (OUT / "speed.json").exists():
        sys.exit("run `make bench` first")
    title, rows = next(iter(json.loads((OUT / "speed.json").read_text()).items()))
    figure = Figure((7, 3.8), layout="constrained")
    axes = figure.subplots()
    for row in rows:
        ours = row["denoiser"] in OURS
        point = row["seconds"], row["PSNR"]
        axes.scatter(*point, color="tab:blue" if ours else "grey")
        offset = (5, -10) if row["denoiser"] in LABELLED_BELOW else (5, 4)
        axes.annotate("pnlm " * ours + row["denoiser"], point, offset, textcoords="offset points")
    axes.set(title=title, xscale="log", xlabel="seconds", ylabel="PSNR, dB")
    axes.margins(0.12)
    axes.grid(alpha=0.3)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    crops(Path("docs/crops.png"))
    preview(Path("docs/preview.jpg"))
    quality_against_time(Path("docs/quality-time.png"))
