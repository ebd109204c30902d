"""Measures how well flux, colour and brightness are preserved, and how raw data is denoised."""

from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from scipy.ndimage import gaussian_filter, maximum_filter

import pnlm

from .common import Results, as_bytes, images, noisy

PRESETS = "fast", "balanced", "best"
STAR_WIDTH = 0.9  # This is the standard deviation of a star's Gaussian profile, in pixels.
LENS_BLUR = 0.7
APERTURE = 7  # Flux is summed over a square with this side.


def star_flux(preset: str, peak: float) -> float:
    """Return the fraction of the flux that is preserved, for stars whose peak is `peak` σ."""
    points = np.zeros((512, 512))
    points[12::24, 12::24] = 1
    stars, inside = gaussian_filter(points, STAR_WIDTH), maximum_filter(points, APERTURE) > 0
    stars *= peak / stars.max()
    result = pnlm.denoise(noisy(stars, 1), 1, preset=preset)
    return float((result[inside] - result[~inside].mean()).sum() / stars[inside].sum())


def colour_fraction(preset: str, height: int, width: int) -> float:
    """Return the fraction of the colour that small red marks keep.

    The marks lie on grey of the same brightness, under correlated noise of σ 5.
    """
    clean, marks = np.full((256, 256, 3), 110.0), np.zeros((256, 256), bool)
    for top in range(10, 240, 24):
        marks[top : top + height, 120 : 120 + width] = True
    clean[marks] = 170, 80, 80
    noise = gaussian_filter(noisy(0 * clean, 1), (1, 1, 0))
    result = pnlm.denoise(as_bytes(clean + 5 * noise / noise.std()), preset=preset).astype(float)
    return float((result[..., 0] - result[..., 2])[marks].mean() / 90)


def brightness_ratio(preset: str, image: np.ndarray) -> float:
    """Return the ratio of the result's mean to the input's."""
    return float(pnlm.denoise(image, preset=preset, dtype="float32").mean() / image.mean())


def preservation(results: Results, folder: Path) -> None:
    """Tabulate the preserved flux, colour and brightness for each preset."""
    (confocal,) = images(folder / "confocal", "BPAE_G_real.tif")
    measures = {f"stars of {peak} σ": partial(star_flux, peak=peak) for peak in (3, 5, 10, 30)}
    measures["colour of 3 × 3 dots"] = partial(colour_fraction, height=3, width=3)
    measures["colour of lines 1 wide"] = partial(colour_fraction, height=1, width=20)
    measures["a confocal image's mean"] = partial(brightness_ratio, image=confocal)
    rows: list[dict[str, Any]] = [
        {"kept, %": name} | {preset: 100 * measure(preset) for preset in PRESETS}
        for name, measure in measures.items()
    ]
    results.table("Flux and colour", rows)


def raw_denoising(results: Results, photos: list[np.ndarray]) -> None:
    """Compare denoising simulated Bayer data before and after the same simple development."""

    def develop(photons: np.ndarray, white: float) -> np.ndarray:
        samples = np.clip(photons / white * 65535, 0, 65535).astype(np.uint16)
        return as_bytes(
            255 * (cv2.cvtColor(samples, cv2.COLOR_BayerRGGB2RGB_EA) / 65535) ** (1 / 2.2)
        )

    rows = []
    for blur, white in product((0, LENS_BLUR), (50, 400)):
        scores = []
        for number, photo in enumerate(photos):
            y, x = np.indices(photo.shape[:2])
            scene = gaussian_filter((photo / 255) ** 2.2, (blur, blur, 0))
            light = white * scene[y, x, y % 2 + x % 2]
            counts = noisy(np.random.default_rng(number).poisson(light), 1, number)
            plain = develop(counts, white)
            candidates = (
                plain,
                pnlm.denoise(plain),
                develop(pnlm.denoise(counts, mosaic=True), white),
            )
            scores.append([pnlm.psnr(develop(light, white), candidate) for candidate in candidates])
        names = "noisy", "denoised after", "denoised as a mosaic"
        rows.append(
            {"lens blur": blur, "photons at white": white}
            | dict(zip(names, np.mean(scores, 0), strict=True))
        )
    results.table("Raw data: PSNR of the developed picture", rows)
