"""The public functions. They describe an array to the pipeline, and raise its warnings."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal, Protocol, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from .diagnostics import Diagnostic, Kind, warn
from .noise.model import NoiseModel
from .options import (
    NOISE_KINDS,
    NoiseKind,
    OptionError,
    Options,
    PresetName,
    StackMode,
    check_choice,
)
from .pipeline.core import Pipeline
from .pipeline.noise.group_noise import estimate_images
from .pipeline.regions.planned_image import SampleCounter
from .pipeline.source.channels import MOST_JOINT_CHANNELS
from .pipeline.source.image import ArraySource, ImageInfo, ImageSource
from .pipeline.source.layout import check_sigma_map, guess_axes
from .pipeline.source.mask import Mask
from .pipeline.source.resolve import load_profile, resolve_images


class DaskArray(Protocol):
    """What pnlm recognises a Dask array by. Dask itself need not be installed."""

    def __dask_graph__(self) -> Any: ...
    def map_blocks(self, *arguments: Any, **options: Any) -> Any: ...


Lazy = TypeVar("Lazy", bound=DaskArray)
InMemory = TypeVar("InMemory", bound=np.ndarray)
Sigma = float | str | ArrayLike | None
Rectangle = tuple[slice, slice]
ChannelAxis = int | Literal["auto"] | None
Noise = NoiseKind | str | os.PathLike[str] | NoiseModel


# fmt: off
@overload
def denoise(
    image: InMemory, sigma: Sigma = ..., *, channel_axis: ChannelAxis = ..., noise: Noise = ...,
    preset: PresetName = ..., method: str | None = ..., patch_size: int | None = ...,
    search_size: int | None = ..., rho: float | None = ..., alpha: float | None = ...,
    h: float | None = ..., strength: float = ..., chroma: float = ..., stack: StackMode = ...,
    frames: int | None = ..., impulses: bool = ..., threads: int | None = ..., progress: bool = ...,
    dtype: None = ..., axes: str | None = ..., mosaic: bool | None = ...,
    spacing: Sequence[float] | None = ..., keep_grain: float = ...,
    mask: ArrayLike | DaskArray | None = ..., noise_region: Rectangle | None = ...,
) -> InMemory: ...
@overload
def denoise(
    image: Lazy, sigma: Sigma = ..., *, channel_axis: ChannelAxis = ..., noise: Noise = ...,
    preset: PresetName = ..., method: str | None = ..., patch_size: int | None = ...,
    search_size: int | None = ..., rho: float | None = ..., alpha: float | None = ...,
    h: float | None = ..., strength: float = ..., chroma: float = ..., stack: StackMode = ...,
    frames: int | None = ..., impulses: bool = ..., threads: int | None = ..., progress: bool = ...,
    dtype: DTypeLike | None = ..., axes: str | None = ..., mosaic: bool | None = ...,
    spacing: Sequence[float] | None = ..., keep_grain: float = ...,
    mask: ArrayLike | DaskArray | None = ..., noise_region: Rectangle | None = ...,
) -> Lazy: ...
@overload
def denoise(
    image: ArrayLike, sigma: Sigma = ..., *, channel_axis: ChannelAxis = ..., noise: Noise = ...,
    preset: PresetName = ..., method: str | None = ..., patch_size: int | None = ...,
    search_size: int | None = ..., rho: float | None = ..., alpha: float | None = ...,
    h: float | None = ..., strength: float = ..., chroma: float = ..., stack: StackMode = ...,
    frames: int | None = ..., impulses: bool = ..., threads: int | None = ..., progress: bool = ...,
    dtype: DTypeLike | None = ..., axes: str | None = ..., mosaic: bool | None = ...,
    spacing: Sequence[float] | None = ..., keep_grain: float = ...,
    mask: ArrayLike | DaskArray | None = ..., noise_region: Rectangle | None = ...,
) -> NDArray[Any]: ...
# fmt: on
def denoise(
    image: ArrayLike | DaskArray,
    sigma: Sigma = None,
    *,
    channel_axis: ChannelAxis = "auto",
    noise: Noise = "auto",
    preset: PresetName = "balanced",
    method: str | None = None,
    patch_size: int | None = None,
    search_size: int | None = None,
    rho: float | None = None,
    alpha: float | None = None,
    h: float | None = None,
    strength: float = 1.0,
    chroma: float = 1.0,
    stack: StackMode = "planes",
    frames: int | None = None,
    impulses: bool = False,
    threads: int | None = None,
    progress: bool = False,
    dtype: DTypeLike | None = None,
    axes: str | None = None,
    mosaic: bool | None = None,
    spacing: Sequence[float] | None = None,
    keep_grain: float = 0.0,
    mask: ArrayLike | DaskArray | None = None,
    noise_region: Rectangle | None = None,
) -> NDArray[Any] | DaskArray:
    """Remove noise from an image or a stack of images.

    Start with no option at all: the noise is then estimated from the image.

    Parameters
    ----------
    image : array of integers or floats, of shape (..., y, x) or (..., y, x, channels)
        The noisy image, which is not modified. A masked array gives a masked array. A Dask array
        gives a lazy result, but a small sample of it is computed at once unless `sigma` or a noise
        model is given.
    sigma : float, text such as "12%", or array of shape (y, x), optional
        The standard deviation of white Gaussian noise, in the image's own values. A percentage
        refers to the dtype's range, or to 1 for floats. An array gives σ at each pixel, and may
        also have the image's leading axes. By default the noise is estimated.
    channel_axis : "auto", None or int
        The axis that holds the channels. "auto" takes the last axis if its length is 4 or less and
        the array has three axes or more. Three channels are taken as RGB, and more than four are
        denoised one by one. A constant channel, such as an opaque alpha, is copied.
    noise : "auto", the name of a kind, a `NoiseModel`, or the path of a profile
        The kinds are "gaussian", "poisson", "camera", "speckle" (multiplicative noise) and "rician"
        (MRI magnitudes). "auto" recognises all but the last, which may be given with a `sigma`.
    preset : "balanced", "fast", "best" or "paper"
        The trade-off between time and quality. "paper" is the published method with nothing added.
        The preset chooses `method` and the next five options, unless you give them.
    method : "pnlm", "nlm", "pnlem", "nlem", "pjsnlm", "jsnlm" or "pbm3d", optional
        The estimator and its weights. The names that start with "p" use probabilistic weights.
    patch_size, search_size : odd int, optional
        The full widths of a patch and of the search window; the paper uses 7 and 21. The time grows
        with the square of `search_size`, and hardly at all with `patch_size`.
    rho, alpha : float, optional
        For the probabilistic methods: the factor on σ, and the probability between the two critical
        values, outside which a patch is rejected. An `alpha` of 1 rejects nothing.
    h : float, optional
        For "nlm", "nlem" and "jsnlm", whose weight is exp(−Σ (y₁ − y₂)² / h).
    strength, chroma : float
        1 is neutral, more is smoother, and 0 changes nothing. `chroma` acts on colour alone.
    stack : "planes", "volume", "time" or "series"
        "planes" denoises each plane alone. "volume" uses 3-D patches along the axis before y.
        "time" follows the motion between frames along the first axis. "series" denoises the
        volumes of an array (t, z, y, x) together, as diffusion and functional MRI need.
    frames : odd int, optional
        The number of frames that "time" draws on. The default is 9, or 5 with "fast".
    impulses : bool
        Whether to remove hot pixels, fireflies and salt and pepper too. Stars and thin lines stay.
    threads : int, optional
        By default all allowed cores are used. The result is the same for any number.
    progress : bool
        Whether to show a progress bar on stderr. For a Dask array, use Dask's own.
    dtype : data type, optional
        The type of the result. Values are not rescaled, and integers are rounded and clipped.
    axes : text such as "ZYX", optional
        One letter from T, Z, C, Y and X for each axis. It takes the place of `channel_axis`.
    mosaic : bool, optional
        Whether a grey image is a sensor's 2 × 2 colour mosaic. By default that is detected.
    spacing : (z, y, x), optional
        The size of a voxel, in any one unit. It shapes the patches for `stack="volume"`.
    keep_grain : float from 0 to 1
        The fraction of the removed luminance, the mean of R, G and B, that is added back. No colour
        noise returns. If the result looks too smooth, try 0.3 before you lower `strength`. With 1,
        only colour noise is removed, and the luminance stays exactly as it is.
    mask : array of shape (y, x), optional
        Where to denoise. At 0 a pixel is copied, and affects neither the noise estimate nor its
        neighbours. At full scale it is denoised, and between the two it is blended. Full scale is
        True, 1 for floats, and for integers the dtype's greatest value, unless none exceeds 1. The
        mask may also have the image's leading axes, and may be a Dask array.
    noise_region : pair of slices, optional
        The rows and the columns of a featureless area, such as `numpy.s_[20:84, 300:364]`. The
        noise's level, spectrum and colour are measured there alone, by a classical method.

    Returns
    -------
    array
        It has the shape of `image`, and by default its dtype. Floats are never clipped or rescaled.
        Masked samples, NaN and Inf come back as they were, and do not affect their neighbours.

    Raises
    ------
    ValueError
        If an option is wrong, or does not fit the image.
    TypeError
        If the image holds neither integers nor floats.

    Warns
    -----
    DenoiseWarning
        If no noise is found, `sigma` seems to be in the wrong units, an option has no effect,
        rounding loses signal, or the axes, padding or a mosaic were guessed.

    References
    ----------
    Wu, Tracey, Natarajan and Noonan, "Probabilistic Non-Local Means", 2013.

    Examples
    --------
    >>> import numpy as np, pnlm
    >>> clean = np.kron([[50.0, 200.0], [200.0, 50.0]], np.ones((64, 64)))
    >>> noisy = clean + np.random.default_rng(0).normal(0, 20, clean.shape)
    >>> round(pnlm.psnr(clean, noisy, data_range=255))
    22
    >>> pnlm.psnr(clean, pnlm.denoise(noisy), data_range=255) > 38
    True

    If you know the noise, state it. A stack may be denoised as a volume:

    >>> pnlm.denoise(np.stack([noisy] * 5), 20, stack="volume").shape
    (5, 128, 128)
    """
    if isinstance(sigma, list | tuple) or getattr(sigma, "ndim", 0) > 0:
        sigma = check_sigma_map(sigma)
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
        dtype=_dtype_name(dtype),
        axes=axes,
        mosaic=mosaic,
        spacing=spacing,  # type: ignore[arg-type]
        keep_grain=keep_grain,
        noise_region=noise_region,
    )
    array = _as_array(image)
    source = _describe(array, channel_axis, options)
    result_type = array.dtype if dtype is None else np.dtype(dtype)  # This has the byte order too.
    if array.size == 0:
        return array.astype(result_type)
    options, diagnostics = _with_profile_loaded(options, source.info)
    warn(diagnostics + options.ignored() + options.unlike_the_paper())
    if _is_dask(array):
        from .pipeline.regions.lazy import denoise_lazily

        return denoise_lazily(array, source.info, options, mask).astype(result_type)

    if mask is not None:
        options = replace(options, mask=Mask.of_array(mask))
    pipeline = Pipeline([source], options)
    warn(pipeline.diagnostics)
    with _progress_bar(array.size, progress) as advance:
        result = pipeline.images[0].denoise(source, progress=advance)
    return result.astype(result_type, copy=False)


def estimate_noise(
    image: ArrayLike | DaskArray,
    *,
    channel_axis: ChannelAxis = "auto",
    noise: NoiseKind = "auto",
    impulses: bool = False,
    axes: str | None = None,
    mosaic: bool | None = None,
    noise_region: Rectangle | None = None,
) -> NoiseModel:
    """Estimate the noise of an image or a stack, from a sample of bounded size.

    Parameters
    ----------
    image : array of shape (..., y, x) or (..., y, x, channels), with at most four channels
    channel_axis, impulses, axes, mosaic, noise_region
        These mean what they do in `denoise`. If `axes` names a Z axis, the noise is measured in
        3-D, as it is for `stack="volume"`.
    noise : "auto", "gaussian", "poisson", "camera", "speckle" or "rician"
        The kind of noise to assume. "auto" chooses among the first four.

    Returns
    -------
    NoiseModel
        `denoise` takes it as `noise`. Its `sigma` is 0 where no noise can be told from the content,
        as in a screenshot or in an image below 16 × 16 pixels.

    Examples
    --------
    >>> import numpy as np, pnlm
    >>> ramp = np.add.outer(np.arange(256.0), np.arange(256.0))
    >>> model = pnlm.estimate_noise(np.random.default_rng(0).normal(ramp, 10))
    >>> model.kind, round(model.sigma)
    ('gaussian', 10)
    """
    check_choice("noise", noise, NOISE_KINDS)
    options = Options(
        noise=noise, impulses=impulses, axes=axes, mosaic=mosaic, noise_region=noise_region
    )
    if "Z" in (options.axes or ""):
        options = replace(options, stack="volume")
    array = _as_array(image)
    source = _describe(array, channel_axis, options)
    if array.size == 0 or len(resolve_images([source.info], options)[0].groups) > 1:
        raise ValueError(
            f"cannot measure an image of shape {array.shape}; it needs pixels, and at most "
            f"{MOST_JOINT_CHANNELS} channels (measure more one by one)"
        )
    (found,), diagnostics = estimate_images([source], options)
    warn(diagnostics)
    return found.reported_model


def _is_dask(image: object) -> bool:
    return hasattr(image, "__dask_graph__") and hasattr(image, "map_blocks")


def _as_array(image: Any) -> Any:
    """Return a Dask array or a masked array as it is, and anything else as a plain array."""
    is_masked = isinstance(image, np.ndarray) and hasattr(image, "mask")
    array = image if is_masked or _is_dask(image) else np.asarray(image)
    if array.dtype.kind not in "iuf" or array.dtype.itemsize > 8:
        raise TypeError(f"image must hold integers or floats, not {array.dtype}; convert it first")
    return array


def _describe(array: Any, channel_axis: ChannelAxis, options: Options) -> ImageSource:
    if options.axes is not None and channel_axis != "auto":
        raise OptionError("axes", "cannot be combined with channel_axis; give only one")
    axes = guess_axes(array.shape, channel_axis)
    info = ImageInfo(array.shape, array.dtype, axes, axes_are_guessed=channel_axis == "auto")
    if _is_dask(array):
        from .pipeline.regions.lazy import DaskSource

        return DaskSource(array, info)
    return ArraySource(array, info)


def _with_profile_loaded(options: Options, info: ImageInfo) -> tuple[Options, list[Diagnostic]]:
    """Load the profile that `noise` names. Use its first model alone if the rest do not fit."""
    if not (profile := load_profile(options)):
        return options, []
    whole, first = (replace(options, noise=models) for models in (profile, profile[:1]))
    (image,) = resolve_images([info], first)
    if len(image.groups) % len(profile) == 0:
        return whole, []
    return first, [Diagnostic(Kind.IGNORED_MODELS, {"count": len(profile)}, (("noise", None),))]


def _dtype_name(dtype: DTypeLike | None) -> str | None:
    try:
        return None if dtype is None else np.dtype(dtype).name
    except TypeError:
        return str(dtype)  # `Options` refuses it with a clear message.


@contextlib.contextmanager
def _progress_bar(total: int, is_shown: bool) -> Iterator[SampleCounter | None]:
    if not is_shown:
        yield None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=" samples", unit_scale=True) as bar:
        yield bar.update
