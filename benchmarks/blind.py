"""How well pnlm does with no options, on simulated noise that no fit has seen."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import pnlm
from pnlm.estimation.features import describe
from pnlm.estimation.sample import SIDE, limits_of
from simulator.families import FAMILIES, trial
from simulator.scenes import PhotoSet
from simulator.truth import patches_of, true_model

from .common import Results, arguments, noisy

SEED = 2024  # the fit has another
IMAGE_SIDE = 256
HARM = 0.2  # dB
PERFECT = 60  # dB; a clean image that is left alone counts as this
WHITE_SIGMAS = 15, 25, 50


class Scores(NamedTuple):
    """PSNR against the clean image."""

    before: float
    blind: float
    informed: float


def scores(family: str, album: PhotoSet, number: int) -> Scores | None:
    random = np.random.default_rng([SEED, list(FAMILIES).index(family), number])
    made = trial(family, album, random, IMAGE_SIDE)
    limits = limits_of(made.noisy.dtype)
    seen = describe(patches_of(made.noisy), IMAGE_SIDE // SIDE, limits)
    if seen is None or made.covered.mean() > 0.9:
        return None
    peak = 255 if made.noisy.dtype == np.uint8 else float(made.clean.max())

    def psnr(image: np.ndarray) -> float:
        image = np.clip(image, *limits) if limits else image
        return min(pnlm.psnr(made.clean, image.astype(np.float32), peak), PERFECT)

    denoised = partial(pnlm.denoise, made.noisy, threads=1, dtype="float32")
    informed = made.noisy if family == "clean" else denoised(noise=true_model(made, seen))
    return Scores(psnr(made.noisy), psnr(denoised()), psnr(informed))


def row(family: str, found: list[Scores]) -> dict[str, Any]:
    before, blind, informed = np.array(found).T
    if family == "clean":
        return {"family": family, "PSNR": blind.mean(), "PSNR, 5%": np.percentile(blind, 5)}
    return {
        "family": family,
        "gain": np.mean(blind - before),
        "gain, 5%": np.percentile(blind - before, 5),
        "loss": np.mean(informed - blind),
        "loss, worst 5%": np.percentile(informed - blind, 95),
        "harmed": f"{np.count_nonzero(blind < before - HARM)} of {len(found)}",
    }


def white_error(album: PhotoSet, sigma: int) -> dict[str, Any]:
    photos = [*album.photos, *(photo.mean(2) for photo in album.photos)]
    found = [pnlm.estimate_noise(noisy(p, sigma, i)).sigma for i, p in enumerate(photos)]
    errors = 100 * abs(np.array(found) / sigma - 1)
    return {"sigma": sigma, "mean error, %": errors.mean(), "worst, %": errors.max()}


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--trials", type=int, default=60, help="for each family")
    given = parser.parse_args()
    album, results, rows = PhotoSet.validation_images(given.data), Results("blind"), []
    with ThreadPoolExecutor(2) as pool:
        for family in sorted(FAMILIES, key=lambda name: name == "clean"):
            found = pool.map(partial(scores, family, album), range(given.trials))
            rows.append(row(family, list(filter(None, found))))
    results.table("dB gained over the input, and lost against the true model", rows)
    results.table("White noise, measured", (white_error(album, sigma) for sigma in WHITE_SIGMAS))


if __name__ == "__main__":
    main()
