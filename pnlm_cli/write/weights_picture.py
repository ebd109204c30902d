"""Draws the picture of `pnlm weights`: four maps of the search window, and the χ² density."""

from dataclasses import replace
from typing import Any

import numpy as np

import pnlm

from ..messages.weights import NAMES, Comparison

SHOWN_DEVIATIONS = 10  # The histogram reaches this far above the mean distance under pure noise.


def draw(figure: Any, comparison: Comparison) -> None:
    axes = figure.subplot_mosaic([["pixels", "distances", "nlm", "pnlm"], ["density"] * 4])
    figure.suptitle(comparison.headline())
    probabilistic = comparison.results["pnlm"]
    samples, reach = probabilistic.samples, len(probabilistic.samples) / 2
    extent = -reach, reach, reach, -reach
    shown = (samples - samples.min()) / (np.ptp(samples) or 1)
    grey = axes["pixels"].imshow(samples.mean(2), "gray", extent=extent)
    figure.colorbar(grey, location="bottom")
    if samples.shape[2] == 3:
        axes["pixels"].imshow(shown, extent=extent)
    axes["pixels"].set(title="The search window", ylabel="offset in pixels")
    image = axes["distances"].imshow(probabilistic.distances, "cividis_r", extent=extent)
    axes["distances"].set_title("Patch distance D")
    figure.colorbar(image, location="bottom")
    for method, result in comparison.results.items():
        image = axes[method].imshow(result.weights, "inferno", extent=extent, vmin=0)
        count = f"{result.effective_samples:.1f} effective samples"
        axes[method].set_title(f"{NAMES[method].capitalize()} weights\n{count}")
        figure.colorbar(image, location="bottom")
    rows, columns = np.nonzero(probabilistic.rejected)
    axes["pnlm"].plot(columns - int(reach), rows - int(reach), "x", color="c", markersize=3)
    _draw_density(axes["density"], comparison)


def _draw_density(axes: Any, comparison: Comparison) -> None:
    """Draw the distances' histogram under their density for pure noise, and the classic weight."""
    result, parameters, terms = comparison.results["pnlm"], comparison.parameters, comparison.terms
    patch, scale = parameters["patch_size"], parameters["rho"] ** 2
    last = scale * (terms + SHOWN_DEVIATIONS * (2 * terms) ** 0.5)
    middle, D = result.distances.size // 2, np.linspace(0, last, 400)[1:]
    distances, rejected = np.delete(result.distances, middle), np.delete(result.rejected, middle)
    edges = np.linspace(0, last, 61)
    share = 1 / (max(len(distances), 1) * edges[1])
    groups = distances[~rejected], distances[rejected]
    labels = [f"{len(groups[0])} pairs that pass the test", f"{len(groups[1])} rejected pairs (×)"]
    weights = [np.full(len(group), share) for group in groups]
    axes.hist(groups, edges, weights=weights, stacked=True, color=["0.7", "c"], label=labels)

    channels, peak = terms // patch**2, 0.0
    for offset, label, style in ((0, patch), "no overlap", "-"), ((0, 1), "adjacent patches", "--"):
        one = pnlm.patch_distribution(offset, patch)
        whole = replace(one, mean=channels * one.mean, variance=channels * one.variance)
        density = whole.pdf(D / scale) / scale
        axes.plot(D, density, "C3" + style, label=f"χ² density of matching patches, {label}")
        peak = max(peak, density.max())
    classic = peak * np.exp(-2 * comparison.sigma**2 * D / parameters["h"])
    axes.plot(D, classic, "C0", label="classic weight, scaled to the same peak")
    beyond = np.count_nonzero(distances > last)
    note = f" ({beyond} pairs lie beyond the axis)" * bool(beyond)
    axes.set(xlabel=f"patch distance D{note}", ylabel="density", xlim=(0, last))
    axes.legend()
