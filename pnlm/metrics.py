"""How close an image is to a reference."""

import math

import numpy as np
from numpy.typing import ArrayLike

from .estimation.sample import full_scale, limits_of
from .layout import Layout

_SSIM_RADIUS, _SSIM_SIGMA = 5, 1.5
_BAND = 512  # rows at a time, so that a large photo needs little memory


def psnr(a: ArrayLike, b: ArrayLike, data_range: float | None = None) -> float:
    """The peak signal-to-noise ratio in dB; infinite for equal images.

    `data_range` defaults to the range of the integer dtype, or to 1 for floats within ±1.
    """
    a, b, peak = _checked(a, b, data_range)
    x, y, step = a.ravel(), b.ravel(), _BAND**2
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
    channel_axis: int | str | None = "auto",
) -> float:
    """The mean structural similarity (Wang, Bovik, Sheikh and Simoncelli, 2004), from −1 to 1.

    The window is an 11 × 11 Gaussian of deviation 1.5, at every place where it fits (an image too
    small for that is mirrored). Channels and planes are averaged. `data_range` is as for `psnr`.
    """
    a, b, peak = _checked(a, b, data_range)
    layout = Layout.of(a, channel_axis)
    x, y = (np.moveaxis(layout.arrange(image), -1, 0) for image in (a, b))
    ry, rx = (_SSIM_RADIUS if size > 2 * _SSIM_RADIUS else 0 for size in x.shape[-2:])
    total, count = 0.0, 0
    for plane in np.ndindex(x.shape[:-2]):
        for top in range(0, x.shape[-2] - 2 * ry, _BAND):
            rows = slice(top, top + _BAND + 2 * ry)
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


def _checked(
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
