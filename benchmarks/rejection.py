"""Measures what early rejection drops, saves and costs in the preset `paper`."""

import math
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import uniform_filter

import pnlm
from pnlm.methods.window import Window
from pnlm.presets import constants
from pnlm.presets.table import PRESETS

from .common import Results, arguments, images, megapixel, noisy, psnr, time_interleaved

ALPHAS = 0.9, 0.99, 0.9999, 1.0
LANES = 16


def rejected_fractions(image: np.ndarray, sigma: float) -> np.ndarray:
    """Return (alphas, 2): the fractions of pairs, and of whole runs of 32, that are rejected."""
    fractions = []
    for _, dy, dx in Window(7, 21).forward_offsets().tolist():
        D = 49 * uniform_filter((image - np.roll(image, (dy, dx), (0, 1))) ** 2, 7) / (2 * sigma**2)
        bounds = (pnlm.patch_distribution((dy, dx), 7).critical_values(alpha) for alpha in ALPHAS)
        out = [(low > D) | (high < D) for low, high in bounds]
        fractions.append([(o.mean(), o.reshape(-1, 32).all(1).mean()) for o in out])
    return np.mean(fractions, axis=0)


def ruled_out_by_means(image: np.ndarray, sigma: float) -> dict[str, float]:
    """Return the percentage of SIMD vectors that a bound from the patch means would skip.

    The bound is D ≥ n (difference of the patch means)² / 2σ², which is known before D is. Only
    whole vectors can be skipped.
    """
    first, means = constants.FIRST_PASS.base, {}
    for patch in first.patch, 8:
        means[patch] = patch * uniform_filter(image, patch) / (math.sqrt(2) * sigma)
    fractions = []
    for _, dy, dx in Window(first.patch, first.search).forward_offsets().tolist():
        bound = (means[first.patch] - np.roll(means[first.patch], (dy, dx), (0, 1))) ** 2
        _, high = pnlm.patch_distribution((dy, dx), first.patch).critical_values(
            PRESETS["balanced"].alpha
        )
        fractions.append((bound > high).reshape(-1, LANES).all(1).mean())

    # In block matching, a candidate is rejected once it is farther than the group's last member.
    blocks, lines = sliding_window_view(image, (8, 8)), []
    for y, x in np.random.default_rng(0).integers(16, len(blocks) - 16, (500, 2)):
        differences = blocks[y - 16 : y + 17, x - 16 : x + 16] - blocks[y, x]
        last = np.sort(np.square(differences).mean((2, 3)), axis=None)[31]
        lines.append((differences.mean((2, 3)) ** 2 > last).reshape(-1, LANES).all(1).mean())
    return {
        "balanced's first pass, %": 100 * np.mean(fractions),
        "matching, %": 100 * np.mean(lines),
    }


def main() -> None:
    data = arguments(__doc__, ["set12/12.png"]).parse_args().data
    clean = (
        np.block([[*pair] for pair in np.reshape(images(data / "set12")[8:], (2, 2, 512, 512))])
        if data
        else megapixel()
    )
    rows = []
    for sigma in 10, 50:
        image = noisy(clean, sigma)
        runs = {
            alpha: partial(pnlm.denoise, image, sigma, preset="paper", alpha=alpha)
            for alpha in ALPHAS
        }
        times = time_interleaved(runs, rounds=15)
        medians = time_interleaved(
            {
                a: partial(
                    pnlm.denoise, image[:256, :256], sigma, preset="paper", method="pnlem", alpha=a
                )
                for a in ALPHAS
            }
        )
        for alpha, (pairs, whole) in zip(
            ALPHAS, 100 * rejected_fractions(image, sigma), strict=True
        ):
            scores = {
                p: psnr(clean, pnlm.denoise(image, sigma, preset=p, alpha=alpha))
                for p in ("paper", "balanced", "fast")
            }
            rows.append(
                {
                    "σ": sigma,
                    "α": str(alpha),
                    "pairs, %": pairs,
                    "runs of 32, %": whole,
                    "pnlm time": times[alpha] / times[1],
                    "pnlem time": medians[alpha] / medians[1],
                }
                | scores
            )
    results = Results("rejection")
    results.table(
        "Early rejection on one grey megapixel: rejection, time against α = 1, and PSNR", rows
    )
    results.table(
        "Vectors that a bound from the means rules out, at σ 10",
        [ruled_out_by_means(noisy(clean, 10), 10)],
    )


if __name__ == "__main__":
    main()
