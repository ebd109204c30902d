"""Measures how close an image is to a reference."""

import math
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .pipeline.source.layout import Layout, guess_axes
from .tiles.dtypes import full_scale, limits_of

_SSIM_RADIUS, _SSIM_SIGMA = 5, 1.5
_STRIP_ROWS = 512  # Images are compared in strips, so that a large photo needs little memory.


def psnr(a: ArrayLike, b: ArrayLike, data_range: float | None = None) -> float:
    """Return the peak signal-to-noise ratio of two images in dB. It is infinite if they are equal.

    Parameters
    ----------
    a, b : arrays of the same shape
    data_range : float, optional
        The difference between white and black. The default is the range of the integer dtype, or 1
        for floats that lie within ±1.

    Examples
    --------
    >>> import numpy as np, pnlm
    >>> round(pnlm.psnr(np.zeros((8, 8)), np.full((8, 8), 0.1)), 6)
    20.0
    """
    a, b, peak = _check_pair(a, b, data_range)
    x, y, step = a.ravel(), b.ravel(), _STRIP_ROWS**2
    error = sum(
        float(np.square(np.subtract(x[i : i + step], y[i : i + step], dtype=float) / peak).sum())
        for i in range(0, x.size, step)
    )
    return -10 * math.log10(error / x.size) if error else math.inf


def ssim(
    a: ArrayLike,
    b: ArrayLike,
    data_range: float | None = None,
    *,
    channel_axis: int | Literal["auto"] | None = "auto",
) -> float:
    """Return the mean structural similarity of two images, from −1 to 1.

    The window is an 11 × 11 Gaussian with a standard deviation of 1.5, at every position where it
    fits. An image that is too small for it is mirrored. Channels and planes are averaged.

    Parameters
    ----------
    a, b : arrays of the same shape, (..., y, x) or (..., y, x, channels)
    data_range : float, optional
        It means what it does in `psnr`.
    channel_axis : "auto", None or int
        It means what it does in `denoise`.

    References
    ----------
    Wang, Bovik, Sheikh and Simoncelli, "Image Quality Assessment: From Error Visibility to
    Structural Similarity", 2004.

    Examples
    --------
    >>> import numpy as np, pnlm
    >>> image = np.random.default_rng(0).random((32, 32))
    >>> round(pnlm.ssim(image, image), 6), pnlm.ssim(image, 1 - image) < 0
    (1.0, True)
    """
    a, b, peak = _check_pair(a, b, data_range)
    layout = Layout(guess_axes(a.shape, channel_axis), z=None)
    x, y = (np.moveaxis(layout.arrange(image), -1, 0) for image in (a, b))
    ry, rx = (_SSIM_RADIUS if size > 2 * _SSIM_RADIUS else 0 for size in x.shape[-2:])
    total, count = 0.0, 0
    for plane in np.ndindex(x.shape[:-2]):
        for top in range(0, x.shape[-2] - 2 * ry, _STRIP_ROWS):
            rows = slice(top, top + _STRIP_ROWS + 2 * ry)
            local = _local_ssim(
                x[plane][rows].astype(float) / peak, y[plane][rows].astype(float) / peak
            )
            local = local[ry : local.shape[0] - ry, rx : local.shape[1] - rx]
            total, count = total + float(local.sum()), count + local.size
    return total / count


def _local_ssim(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    mx, my, xx, yy, xy = (
        gaussian_filter(v, _SSIM_SIGMA, radius=_SSIM_RADIUS) for v in (x, y, x * x, y * y, x * y)
    )
    c1, c2 = 0.01**2, 0.03**2
    luminance = (2 * mx * my + c1) / (mx * mx + my * my + c1)
    return luminance * (2 * (xy - mx * my) + c2) / (xx - mx * mx + yy - my * my + c2)


def _check_pair(
    a: ArrayLike, b: ArrayLike, data_range: float | None
) -> tuple[np.ndarray, np.ndarray, float]:
    a, b = np.asarray(a), np.asarray(b)
    if a.shape != b.shape or a.size == 0:
        raise ValueError(f"the images must have one, non-empty shape, not {a.shape} and {b.shape}")
    if data_range is None:
        limits = limits_of(a.dtype) or limits_of(b.dtype)
        if limits is None and np.nanmax(abs(a)) > 1:
            raise ValueError("give data_range: these floats go beyond ±1, so their peak is unknown")
        data_range = full_scale(limits)
    if not 0 < data_range < math.inf:
        raise ValueError(f"data_range must be above 0, not {data_range}")
    return a, b, float(data_range)
