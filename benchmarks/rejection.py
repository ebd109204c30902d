"""What early rejection drops, saves and costs, for `paper`."""

from functools import partial

import numpy as np
from scipy.ndimage import uniform_filter

import pnlm
from pnlm.methods.estimators import Window

from .common import Results, arguments, images, interleaved, megapixel, noisy, psnr

ALPHAS = 0.9, 0.99, 0.999, 1.0


def rejected(image: np.ndarray, sigma: float) -> np.ndarray:
    """For each alpha, the share of pairs that are rejected, and of runs of 32 that wholly are."""
    shares = []
    for _, dy, dx in Window(7, 21).forward_offsets().tolist():
        D = 49 * uniform_filter((image - np.roll(image, (dy, dx), (0, 1))) ** 2, 7) / (2 * sigma**2)
        bounds = (pnlm.patch_distribution((dy, dx), 7).critical_values(alpha) for alpha in ALPHAS)
        out = [(low > D) | (high < D) for low, high in bounds]
        shares.append([(o.mean(), o.reshape(-1, 32).all(1).mean()) for o in out])
    return np.mean(shares, axis=0)


def main() -> None:
    data = arguments(__doc__).parse_args().data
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
        times = interleaved(runs, rounds=31)
        medians = interleaved(
            {
                a: partial(
                    pnlm.denoise, image[:256, :256], sigma, preset="paper", method="pnlem", alpha=a
                )
                for a in ALPHAS
            }
        )
        for alpha, (pairs, whole) in zip(ALPHAS, 100 * rejected(image, sigma), strict=True):
            scores = {
                p: psnr(clean, pnlm.denoise(image, sigma, preset=p, alpha=alpha))
                for p in ("paper", "balanced")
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
    Results("rejection").table(
        "Early rejection on one grey megapixel: shares rejected, time against α = 1, and PSNR", rows
    )


if __name__ == "__main__":
    main()
