"""Evaluates the paper's equations for one pixel, in plain NumPy, so that they can be inspected."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .diagnostics import warn
from .methods.weights.form import WeightParameters, Weights
from .methods.window import Window
from .noise.model import white
from .options import OptionError, Options, check_choice, resolve_sigma
from .pipeline.source.layout import Layout, guess_axes
from .tiles.dtypes import full_scale, limits_of


@dataclass(frozen=True)
class PixelWeights:
    """One pixel's search window under the paper's equations. Get one from `pnlm.pixel_weights`.

    Attributes
    ----------
    weights : (search, search)
        Each pixel's share of the result. The shares sum to 1, and the centre's is the pixel's own.
    distances : (search, search)
        The distance D = Σ (y₁ − y₂)² / 2σ² between the centre's patch and each other patch.
    rejected : (search, search)
        Whether the distance lies outside the critical values, so that the pair has no weight.
    samples : (search, search) or (search, search, channels)
        The image's values in the window, mirrored beyond its borders.

    Examples
    --------
    >>> import numpy as np, pnlm
    >>> pnlm.pixel_weights(np.full((32, 32), 7), (16, 16), 20, method="nlm").value.round(6).item()
    7.0
    """

    weights: NDArray[np.float64]
    distances: NDArray[np.float64]
    rejected: NDArray[np.bool_]
    samples: NDArray[np.float64]

    @property
    def value(self) -> NDArray[np.float64]:
        """The denoised pixel, which is the weighted mean of the samples."""
        return np.tensordot(self.weights, self.samples)

    @property
    def effective_samples(self) -> float:
        """1 / Σ w², the number of equal weights that would reduce the noise as much."""
        return float(1 / np.square(self.weights).sum())


def pixel_weights(
    image: ArrayLike,
    position: Sequence[int],
    sigma: float | str,
    *,
    method: Literal["pnlm", "nlm"] = "pnlm",
    patch_size: int = 7,
    search_size: int = 21,
    rho: float | None = None,
    alpha: float | None = None,
    h: float | None = None,
    channel_axis: int | Literal["auto"] | None = "auto",
) -> PixelWeights:
    """Return the weights with which `denoise(image, sigma, preset="paper")` averages one pixel.

    Parameters
    ----------
    image : array of shape (y, x) or (y, x, channels)
    position : (y, x)
        The pixel's row and column.
    sigma : float, or text such as "12%"
        The standard deviation of the noise, above 0.
    method : "pnlm" or "nlm"
        Whether to use the probabilistic weight or the classic one.
    patch_size, search_size, rho, alpha, h, channel_axis
        These mean what they do in `denoise`. The default `alpha` of 1 rejects no pair.

    Returns
    -------
    PixelWeights
        It has `weights`, `distances`, `rejected` and `samples`, each of the search window's shape,
        and also the pixel's `value` and its `effective_samples`.

    Examples
    --------
    >>> import numpy as np, pnlm
    >>> noisy = np.random.default_rng(0).normal(100, 20, (64, 64))
    >>> pixel = pnlm.pixel_weights(noisy, (30, 40), 20, alpha=0.99)
    >>> pixel.weights.shape, 200 < pixel.effective_samples < 441, int(pixel.rejected.sum()) < 40
    ((21, 21), True, True)
    """
    check_choice("method", method, ("pnlm", "nlm"))
    options = Options(
        preset="paper",
        method=method,
        patch_size=patch_size,
        search_size=search_size,
        rho=rho,
        alpha=alpha,
        h=h,
    )
    warn(options.ignored())
    array, window = np.asarray(image), Window(patch_size, search_size)
    if not (deviation := resolve_sigma(sigma, full_scale(limits_of(array.dtype)))):
        raise OptionError("sigma", "must be above 0; without noise there are no weights")
    axes = guess_axes(array.shape, channel_axis)
    if set(axes) - set("YXC") or not array.size:
        raise ValueError(f"image must be one plane, not of shape {array.shape}; choose a plane")
    plane = Layout(axes, z=None).arrange(array)[0]
    around = _surroundings(plane, position, (search_size + patch_size) // 2 - 1)

    patches = np.lib.stride_tricks.sliding_window_view(around, (patch_size,) * 2, (0, 1))
    own = patches[search_size // 2, search_size // 2]
    distances = np.array([np.square((row - own) / deviation).sum((1, 2, 3)) / 2 for row in patches])
    channels = plane.shape[2]
    parameters = WeightParameters(
        white(1.0, channels).psd().covariances(),
        rho=rho or 1,
        alpha=alpha or options.chosen_preset.alpha,
        h=h / deviation**2 if h else window.terms * channels * options.chosen_method.default_h,
    )
    weights, rejected = _evaluate(
        options.chosen_method.load_weight()(window, parameters), distances
    )
    samples = patches[..., patch_size // 2, patch_size // 2]
    return PixelWeights(
        weights, distances, rejected, samples.copy() if "C" in axes else samples[..., 0]
    )


def _surroundings(plane: np.ndarray, position: Sequence[int], radius: int) -> np.ndarray:
    """Return the square around a pixel of (y, x, channels) values, mirrored at the borders."""
    (y, x), (height, width) = map(operator.index, position), plane.shape[:2]
    if not (0 <= y < height and 0 <= x < width):
        problem = f"lies outside the image, which is {width} pixels wide and {height} high"
        raise OptionError("position", f"{problem}; count from 0")
    rows, columns = (
        np.pad(np.arange(size), radius, "symmetric")[start : start + 2 * radius + 1]
        for start, size in ((y, height), (x, width))
    )
    around = plane[np.ix_(rows, columns)].astype(float)
    if not np.isfinite(around).all():
        raise OptionError("position", "has NaN or Inf in its search window; choose another pixel")
    return around


def _evaluate(form: Weights, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the normalised weights at a window's distances, and which pairs are rejected."""

    def whole_window(forward: np.ndarray, at_centre: float) -> np.ndarray:
        return np.concatenate([forward[::-1], [at_centre], forward]).reshape(distances.shape)

    a, b, low = (whole_window(each, 0) for each in (form.a, form.b, form.low))
    c, high = whole_window(form.c, np.log(form.centre)), whole_window(form.high, np.inf)
    rejected = (distances < low) | (distances > high)
    logs = np.where(
        rejected, -np.inf, a * np.log(np.maximum(distances, 1e-300)) - b * distances + c
    )
    weights = np.exp(logs - logs.max())
    return weights / weights.sum(), rejected
