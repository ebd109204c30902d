"""The reference for blind denoising: pnlm's own filters, told everything about the true noise."""

from collections.abc import Iterator

import cv2
import numpy as np
from scipy.ndimage import gaussian_filter
from skimage.util import view_as_windows

import pnlm
from pnlm.noise.model import OPPONENT
from pnlm.noise.psd import FREQUENCIES
from simulator.random_utils import resized

LOCAL_BLUR = 4  # The local variance is a mean under a Gaussian of this σ, in pixels.
SEGMENT, FIELD_CELLS = 32, 16
LEAST_FIELD = 0.05
ROUNDING_VARIANCE = 1 / 12
LEAST_ZOOM = 1.5  # Noise that was enlarged this much is also denoised at its original size.


def local_variance(noise: np.ndarray) -> np.ndarray:
    """Return the mean square of (y, x, channels) noise around each pixel, as (y, x)."""
    return gaussian_filter(np.square(noise, dtype=float).mean(2), LOCAL_BLUR)


def radial_spectrum(plane: np.ndarray) -> np.ndarray:
    """Return the power at `FREQUENCIES` by Welch's method. White noise gives its variance."""
    window = np.outer(*[np.hanning(SEGMENT + 2)[1:-1]] * 2)
    segments = view_as_windows(plane - plane.mean(), SEGMENT, SEGMENT // 2) * window
    power = np.square(abs(np.fft.fft2(segments))).mean((0, 1)) / np.square(window).sum()
    radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(SEGMENT)] * 2))
    band = abs(radius[..., None] - FREQUENCIES).argmin(2)
    return np.array([power[band == index].mean() for index in range(len(FREQUENCIES))])


def true_model(noise: np.ndarray) -> pnlm.NoiseModel:
    """Describe (y, x, channels) noise by its channels' variances, its spectra and its map."""
    variances = np.square(noise, dtype=float).mean((0, 1)) + 1e-6
    field = np.maximum(local_variance(noise) / variances.mean(), LEAST_FIELD)
    unit = noise / np.sqrt(field[..., None] * variances)
    is_colour = noise.shape[2] == 3
    components = np.moveaxis(unit @ OPPONENT.T if is_colour else unit, 2, 0)
    return pnlm.NoiseModel(
        kind="camera",
        sigma=float(np.sqrt(variances.mean())),
        levels=(0.0, 255.0),
        relative_variances=tuple((each, each) for each in (variances / variances.mean()).tolist()),
        spectra=tuple(tuple((radial_spectrum(each) + 1e-4).tolist()) for each in components),
        opponent=is_colour,
        field=tuple(map(tuple, resized(field, FIELD_CELLS, cv2.INTER_AREA).tolist())),
    )


def informed_results(
    clean: np.ndarray, noisy: np.ndarray, zoom: float = 1, is_mosaic: bool = False
) -> Iterator[np.ndarray]:
    """Yield the candidates (y, x, channels), of which the best is the reference.

    They are the input itself, the results with the true map of σ and with the true model, and the
    result with an enlargement undone. Where the only error is rounding, they keep the input.
    """
    yield noisy
    noise = noisy - clean
    variance = local_variance(noise)
    has_noise = variance[..., None] > 2 * ROUNDING_VARIANCE
    if not has_noise.any():
        return

    def denoise(image: np.ndarray, **noise: object) -> np.ndarray:
        return pnlm.denoise(image, dtype="float32", threads=1, mosaic=is_mosaic, **noise)

    for factor in 0.7, 1, 1.5:
        yield denoise(noisy, sigma=factor * np.sqrt(variance) * has_noise[..., 0])
    if not is_mosaic:
        yield np.where(has_noise, denoise(noisy, noise=true_model(noise)), noisy)
    if zoom >= LEAST_ZOOM:
        side = round(len(noisy) / zoom)
        small, small_noise = (resized(np.float32(x), side, cv2.INTER_AREA) for x in (noisy, noise))
        removed = small - denoise(small, noise=true_model(small_noise))
        yield noisy - has_noise * resized(removed, len(noisy))
