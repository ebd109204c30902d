"""The public functions: they check and arrange their arguments, and hand over to a `Plan`."""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .estimation.sample import PATCHES_TO_ESTIMATE, PatchSample, limits_of
from .layout import (
    MOST_JOINT_CHANNELS,
    Layout,
    channel_groups,
    checked_map,
    doubt_about_axes,
)
from .noise.model import NoiseModel
from .options import NOISE_KINDS, Options, check_choice
from .plan import NOTABLE_ROUNDING_LOSS, Plan, noise_model, sample_size
from .regions import PixelRegion


def denoise(
    image: Any,
    sigma: Any = None,
    *,
    channel_axis: int | str | None = "auto",
    noise: str | os.PathLike[str] | NoiseModel = "auto",
    preset: str = "balanced",
    method: str | None = None,
    patch_size: int | None = None,
    search_size: int | None = None,
    rho: float | None = None,
    alpha: float | None = None,
    h: float | None = None,
    strength: float = 1.0,
    chroma: float = 1.0,
    stack: str = "planes",
    frames: int | None = None,
    impulses: bool = False,
    threads: int | None = None,
    progress: bool = False,
    dtype: DTypeLike | None = None,
    axes: str | None = None,
    mosaic: bool | None = None,
    spacing: Sequence[float] | None = None,
) -> Any:
    """Remove noise from an image or a stack. Start with no option at all.

    Parameters
    ----------
    image : array of integers or floats, with two axes or more
        It is not modified. A Dask array gives a lazy result; unless `sigma` or a model is given,
        a small sample of it is computed at once to measure the noise.
    sigma : number, text such as "12%", or array, optional
        White Gaussian noise of this deviation, in the image's own values. A percentage is of the
        dtype's range, or of 1 for floats. An array is a map of the deviation at each pixel.
        Left out, the noise is measured.
    channel_axis : "auto", None or int
        "auto" takes a last axis of length 4 or less, on an array of 3 or more axes, as channels.
        Three channels are taken as RGB. More than four are denoised one by one.
    noise : "auto", a kind, a `NoiseModel`, or the path of a profile
        The kinds are "gaussian", "poisson", "camera", "speckle" (multiplicative) and "rician" (MRI
        magnitudes). "auto" finds all but the last, which may be given with a `sigma`.
    preset : "balanced", "fast", "best" or "paper"
        Sets the options below; one that is given wins.
    method : "pnlm", "nlm", "pnlem", "nlem", "pjsnlm", "jsnlm" or "pbm3d"
    patch_size, search_size : odd int
        Full widths. Time grows with `search_size` squared, and hardly at all with `patch_size`.
    rho, alpha : float
        For the methods that start with "p": the factor on σ, and the probability kept between the
        two critical values (1 turns rejection off). The other methods ignore them.
    h : float
        For "nlm", "nlem" and "jsnlm": the weight is exp(−Σ (y₁ − y₂)² / h).
    strength, chroma : float
        1 is neutral, more is smoother, 0 changes nothing. `chroma` acts on colour alone.
    stack : "planes", "volume" or "time"
        Plane by plane; with 3-D patches, along the axis before y; or following motion through
        `frames` frames (default 9) along the first axis.
    impulses : bool
        Also remove hot pixels and salt-and-pepper noise. Stars look the same, and go too.
    threads : int, optional
        All allowed cores by default. The result is the same for any number.
    progress : bool
        Show a bar on stderr.
    dtype : optional
        The result's type, with values unscaled. Integers are rounded and clipped. A warning says
        when rounding loses over 2% of the signal, as it does for sparse counts.
    axes : text such as "ZYX", optional
        A letter from T, Z, C, Y and X for each axis, in place of `channel_axis`.
    mosaic : bool, optional
        Whether a grey image is a sensor's 2 × 2 colour mosaic. Left out, that is detected.
    spacing : (z, y, x), optional
        A voxel's size in any one unit. It shapes patches and search for `stack="volume"`.

    Returns
    -------
    An array of the same shape, and by default of the same dtype. Floats are never clipped or
    rescaled, and NaN and Inf come back as they were.

    References
    ----------
    Wu, Tracey, Natarajan and Noonan, "Probabilistic Non-Local Means", 2013.
    """
    if isinstance(sigma, list | tuple) or getattr(sigma, "ndim", 0) > 0:
        sigma = checked_map(sigma)
    options = Options(
        sigma=sigma,
        noise=noise,
        preset=preset,
        method=method,
        patch_size=patch_size,
        search_size=search_size,
        rho=rho,
        alpha=alpha,
        h=h,
        strength=strength,
        chroma=chroma,
        stack=stack,
        frames=frames,
        impulses=impulses,
        threads=threads,
        dtype=_name_of(dtype),
        axes=axes,
        mosaic=mosaic,
        spacing=spacing,  # type: ignore[arg-type]
    )
    image = image if _is_dask(image) else np.asarray(image)
    layout = Layout.of(image, channel_axis, stack, options.axes)
    if _is_dask(image):
        from .lazy import denoise_lazily

        return denoise_lazily(image, layout, options)

    result = np.empty(image.shape, image.dtype if dtype is None else dtype)
    if image.size == 0:
        return result
    pixels, out = layout.arrange(image), layout.arrange(result)
    if axes is None and channel_axis == "auto":
        _warn_about_axes(image.shape, *pixels.shape[-3:-1])
    sigma_map = layout.arrange_map(sigma, image) if options.has_sigma_map else None
    places = layout.places(pixels.shape)
    with _progress_bar(image.size, progress) as advance:
        for group in channel_groups(pixels.shape[-1]):
            parts = layout.sampled_parts(pixels[..., group], sample_size(options))
            plan = Plan(PatchSample.of(parts, limits_of(image.dtype)), options)
            _warn_about_rounding(plan)
            for i in np.ndindex(pixels.shape[:-4]):
                own_map = None if sigma_map is None else sigma_map[i]
                source = PixelRegion(pixels[i][..., group], own_map, places=places[i])
                plan.run(source, out[i][..., group], advance=advance)
    return result


def estimate_noise(
    image: Any,
    *,
    channel_axis: int | str | None = "auto",
    noise: str = "auto",
    impulses: bool = False,
    axes: str | None = None,
    mosaic: bool | None = None,
) -> NoiseModel:
    """Measure the noise of an image or a stack, from a sample of at most 262,144 pixels.

    The arguments mean what they do in `denoise`, which takes the result as `noise=`. Where no noise
    can be told from the content, as in a screenshot or below 16 × 16 pixels, `.sigma` is 0.
    """
    check_choice("noise", noise, NOISE_KINDS)
    image = image if _is_dask(image) else np.asarray(image)
    options = Options(noise=noise, impulses=impulses, axes=axes, mosaic=mosaic)
    layout = Layout.of(image, channel_axis, axes=options.axes)
    pixels = layout.arrange(image)
    if pixels.size == 0 or pixels.shape[-1] > MOST_JOINT_CHANNELS:
        raise ValueError(
            f"cannot measure an image of shape {image.shape}; it needs pixels, and at most "
            f"{MOST_JOINT_CHANNELS} channels (measure more one by one)"
        )
    parts = [np.asarray(part) for part in layout.sampled_parts(pixels, PATCHES_TO_ESTIMATE)]
    return noise_model(PatchSample.of(parts, limits_of(image.dtype)), options)


def _name_of(dtype: DTypeLike | None) -> str | None:
    try:
        return None if dtype is None else np.dtype(dtype).name
    except TypeError:
        return str(dtype)  # `Options` refuses it


def _warn_about_axes(shape: tuple[int, ...], height: int, width: int) -> None:
    if doubt := doubt_about_axes(shape, height, width):
        warnings.warn(f"{doubt}; if that is wrong, give axes, such as axes='YXZ'", stacklevel=3)


def _warn_about_rounding(plan: Plan) -> None:
    if plan.rounding_loss > NOTABLE_ROUNDING_LOSS:
        loss = f"rounding to integers loses about {plan.rounding_loss:.0%} of the signal"
        warnings.warn(f"{loss}; give dtype='float32'", stacklevel=3)


def _is_dask(image: Any) -> bool:
    return hasattr(image, "__dask_graph__") and hasattr(image, "map_blocks")


@contextlib.contextmanager
def _progress_bar(total: int, shown: bool) -> Iterator[Callable[[int], object] | None]:
    if not shown:
        yield None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=" samples", unit_scale=True) as bar:
        yield bar.update
