"""Draws the paper's three figures."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import brentq

import pnlm

from .common import noisy, psnr


def simulate_distances(
    offset: tuple[int, int], patch: int, count: int, seed: Sequence[int]
) -> np.ndarray:
    """Return (count,) independent distances between two patches of pure noise."""
    dy, dx = offset
    noise = np.random.default_rng(seed).standard_normal(
        (count, patch + abs(dy), patch + abs(dx)), np.float32
    )
    a, b = (
        noise[:, max(y, 0) :, max(x, 0) :][:, :patch, :patch] for y, x in ((dy, dx), (-dy, -dx))
    )
    return np.square(a - b).sum((1, 2)) / 2


def weight_and_density(path: Path) -> None:
    """Draw Figure 1: the classic weight beside the density of the patch distance."""
    distribution, D = pnlm.patch_distribution((0, 7), 7), np.linspace(0, 120, 500)
    equally_likely = np.array(
        [35, brentq(lambda d: distribution.pdf(d) - distribution.pdf(35), 47, 120)]
    )
    figure = Figure((9, 3.4), layout="constrained")
    curves = {
        "(a) NLM weight, h = 49σ²": lambda d: np.exp(-2 * d / 49),
        "(b) density for disjoint 7 × 7 patches": distribution.pdf,
    }
    for axes, (title, curve) in zip(figure.subplots(1, 2), curves.items(), strict=True):
        axes.plot(D, curve(D))
        axes.scatter(equally_likely, curve(equally_likely), c=["red", "green"], zorder=3)
        axes.set(title=title, xlabel="D")
    figure.savefig(path)


def variances_and_densities(path: Path) -> None:
    """Draw Figure 2: var[D] at each offset, and simulated histograms with their densities."""
    figure = Figure((13, 5.5), layout="constrained")
    panels = figure.subplot_mosaic("aabcd\naaefg")
    variances = np.full((7, 7), np.nan)
    for y, x in np.ndindex(7, 7):
        if (y, x) != (3, 3):
            variances[y, x] = pnlm.patch_distribution((y - 3, x - 3), 3).variance
            panels["a"].text(
                x, y, f"{variances[y, x]:.0f}", ha="center", va="center", color="white"
            )
    panels["a"].imshow(variances, vmax=26)
    panels["a"].set(title="(a) var[D] for patch 3, search 7", xticks=[], yticks=[])
    for name, offset in zip(
        "bcdefg", [(3, 2), (2, 2), (1, 2), (0, 2), (1, 1), (0, 1)], strict=True
    ):
        distribution, D = pnlm.patch_distribution(offset, 3), np.linspace(0, 35, 200)
        panels[name].hist(simulate_distances(offset, 3, 100_000, offset), 70, (0, 35), density=True)
        panels[name].plot(D, distribution.pdf(D), "r--")
        panels[name].set(title=f"({name}) var[D] = {distribution.variance:.0f}")
    figure.savefig(path)


def results_and_method_noise(path: Path, clean: np.ndarray, methods: Sequence[str]) -> None:
    """Draw Figure 3: each method's result at σ 80, and what it removed."""
    image = noisy(clean, 80)
    panels = {"clean": (clean, 0), "noisy, σ 80": (image, 0)}
    noises = {}
    for method in methods:
        result = pnlm.denoise(image, 80, preset="paper", method=method)
        panels[f"{method}: {psnr(clean, result):.2f} dB"] = result, 0
        noises[f"{method}: method noise"] = image - result, 128
    figure = Figure((16, 4.6), layout="constrained")
    top, bottom = figure.subplots(2, len(panels))
    for axes in (*top, *bottom):
        axes.axis("off")
    for axes, (title, (plane, shift)) in zip(
        (*top, *bottom[2:]), (panels | noises).items(), strict=True
    ):
        axes.imshow(
            plane[80:176, 80:176] + shift, "gray", vmin=0, vmax=255, interpolation="nearest"
        )
        axes.set_title(title, fontsize=10)
    figure.savefig(path)
