"""Measures how well pnlm does with no options, on simulated noise that it was not trained on."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import pnlm
from pnlm.noise.estimation.features import extract_features
from pnlm.tiles.dtypes import limits_of
from simulator.examples import sample_of
from simulator.families import CLEAN_FAMILIES, FAMILIES, simulate_image
from simulator.photos import PhotoSet
from simulator.truth import true_model

from .common import PHOTO_FOLDERS, Results, arguments, noisy

SEED = 2024  # Training uses another seed.
IMAGE_SIDE = 256
HARM_THRESHOLD = 0.2  # An image counts as harmed if it loses this many dB.
# PSNR is capped at this many dB, so a clean image that is left alone has a finite score.
MAX_PSNR = 60
WHITE_SIGMAS = 15, 25, 50


class Scores(NamedTuple):
    """The PSNR of the input, and of the results with the estimated and the true noise model."""

    before: float
    blind: float
    oracle: float


def score_image(family: str, photo_set: PhotoSet, number: int) -> Scores | None:
    """Simulate and score one image, or return None if it has too few usable patches."""
    random = np.random.default_rng([SEED, list(FAMILIES).index(family), number])
    simulated = simulate_image(family, photo_set, random, IMAGE_SIDE)
    limits = limits_of(simulated.noisy.dtype)
    features = extract_features(sample := sample_of(simulated, missing=simulated.masked))
    if features is None or simulated.masked.mean() > 0.9:
        return None
    # A few stars or lamps must not set the peak, or every result would reach `MAX_PSNR`.
    brightest = float(np.quantile(abs(simulated.clean[~simulated.masked]), 0.99))
    peak = 255 if simulated.noisy.dtype == np.uint8 else brightest or 1

    def psnr(image: np.ndarray) -> float:
        image = np.clip(image, *limits) if limits else image
        return min(pnlm.psnr(simulated.clean, image.astype(np.float32), peak), MAX_PSNR)

    denoised = partial(pnlm.denoise, simulated.noisy, threads=1, dtype="float32")
    is_clean = family in CLEAN_FAMILIES
    oracle = (
        simulated.noisy if is_clean else denoised(noise=true_model(simulated, sample, features))
    )
    return Scores(psnr(simulated.noisy), psnr(denoised()), psnr(oracle))


def summarise(family: str, found: list[Scores]) -> dict[str, Any]:
    """Summarise one family's scores as a row of the table."""
    before, blind, oracle = np.array(found).T
    if family in CLEAN_FAMILIES:
        return {"family": family, "PSNR": blind.mean(), "PSNR, 5%": np.percentile(blind, 5)}
    return {
        "family": family,
        "gain": np.mean(blind - before),
        "gain, 5%": np.percentile(blind - before, 5),
        "loss": np.mean(oracle - blind),
        "loss, worst 5%": np.percentile(oracle - blind, 95),
        "harmed": f"{np.count_nonzero(blind < before - HARM_THRESHOLD)} of {len(found)}",
    }


def white_noise_error(photo_set: PhotoSet, sigma: int) -> dict[str, Any]:
    """Return a row with the error of the estimated σ on photos with white noise."""
    photos = [*photo_set.photos, *(photo.mean(2) for photo in photo_set.photos)]
    found = [pnlm.estimate_noise(noisy(p, sigma, i)).sigma for i, p in enumerate(photos)]
    errors = 100 * abs(np.array(found) / sigma - 1)
    return {"sigma": sigma, "mean error, %": errors.mean(), "worst, %": errors.max()}


def main() -> None:
    parser = arguments(__doc__, PHOTO_FOLDERS)
    parser.add_argument("--trials", type=int, default=60, help="for each family")
    args = parser.parse_args()
    photo_set, results, rows = PhotoSet.validation_images(args.data), Results("blind"), []
    with ThreadPoolExecutor(2) as pool:
        for family in sorted(FAMILIES, key=lambda name: name in CLEAN_FAMILIES):
            found = pool.map(partial(score_image, family, photo_set), range(args.trials))
            rows.append(summarise(family, list(filter(None, found))))
    results.table("dB gained over the input, and lost against the true model", rows)
    results.table(
        "White noise, measured", (white_noise_error(photo_set, sigma) for sigma in WHITE_SIGMAS)
    )


if __name__ == "__main__":
    main()
