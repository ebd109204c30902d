"""The user's mask, which says where to denoise.

Where it is 0, a sample counts as missing: it is copied, and affects neither the noise estimate nor
its neighbours. Elsewhere the mask's fraction of its full scale blends the result with the input.
"""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...diagnostics import Diagnostic, Kind
from ...options import OptionError
from ...tiles.dtypes import cast_into
from .channels import channels_with_role
from .image import ArraySource, ImageInfo, ImageSource, Selection
from .layout import Layout

FAINTEST_PEAK = 0.1  # A mask that stays below this fraction was probably meant for another scale.


class MaskScale(NamedTuple):
    """The value at which a mask lets all of the result through, and the greatest that it has."""

    full: float
    greatest: float

    @classmethod
    def of(cls, dtype: np.dtype, least: Any, greatest: Any, peak: int | None = None) -> "MaskScale":
        """Return the scale for these extremes, or raise an `OptionError`.

        Segmentation tools write masks of 0 and 1 as integers, so such a mask counts as binary.
        """
        is_scaled = dtype.kind in "iu" and greatest > 1
        full = (peak or np.iinfo(dtype).max) if is_scaled else 1
        if np.isnan(greatest):
            raise OptionError("mask", "holds NaN; replace that by 0")
        if not 0 <= least <= greatest <= full:
            problem = f"runs from {float(least):g} to {float(greatest):g}"
            raise OptionError("mask", f"{problem}; scale it to lie between 0 and {full}")
        return cls(float(full), float(greatest))

    def diagnostics(self) -> list[Diagnostic]:
        if self.greatest >= FAINTEST_PEAK * self.full:
            return []
        return [Diagnostic(Kind.FAINT_MASK, self._asdict(), (("mask", None),))]


class Mask(NamedTuple):
    """A mask's values, in a shape of their own. Only `info.shape` matters in their description."""

    values: ImageSource
    scale: MaskScale

    @classmethod
    def of_array(cls, array: Any, peak: int | None = None) -> "Mask":
        values = np.asarray(array)
        check_mask_type(values)
        scale = MaskScale.of(values.dtype, values.min(), values.max(), peak)
        return cls(ArraySource(values, ImageInfo(values.shape, values.dtype, "")), scale)


def check_mask_type(array: Any) -> None:
    if array.dtype.kind not in "biuf" or array.ndim < 2 or not array.size:
        problem = f"is an array of {array.dtype} with the shape {array.shape}"
        raise OptionError("mask", f"{problem}; give booleans or numbers of the image's size")


def mask_axes(shape: tuple[int, ...], info: ImageInfo, layout: Layout) -> Sequence[int]:
    """Return the image's axis for each axis of a mask, or raise an `OptionError`.

    A mask covers a plane, the last axes without the channels, a volume, or the whole image. It is
    resampled for the reduced parts of a picture: a file's smaller levels, chroma planes and fields.
    """
    is_reduced = info.is_downsampled or bool(channels_with_role(info, "chroma"))

    def fits(size: int, axis: int) -> bool:
        own = info.shape[axis]
        if axis not in (layout.y, layout.x):
            return size in (1, own) or info.is_downsampled
        if info.is_field and axis == layout.y:
            return is_reduced or abs(size - 2 * own) <= 1
        return is_reduced or size == own

    def last_without(letters: str) -> list[int]:
        axes = [axis for axis, letter in enumerate(info.axes) if letter not in letters]
        return axes[-len(shape) :]

    plane = sorted((layout.y, layout.x))
    volume = plane if layout.z is None else sorted((*plane, layout.z))
    for axes in plane, last_without("CB"), volume, last_without("C"), last_without(""):
        if len(axes) == len(shape) and set(plane) <= set(axes) and all(map(fits, shape, axes)):
            return axes
    own, wanted = (" × ".join(map(str, each)) for each in (shape, info.shape))
    problem = f"has the shape {own} in the order of the stored pixels, but the image has {wanted}"
    raise OptionError("mask", f"{problem}; give a mask of the same size")


class FittedMask(ImageSource):
    """Presents a mask in the shape of one image, as float32 fractions of its full scale."""

    def __init__(self, mask: Mask, info: ImageInfo, layout: Layout) -> None:
        self.mask, self.info = mask, info
        self.axes = mask_axes(mask.values.info.shape, info, layout)

    def read(self, selection: Selection) -> np.ndarray:
        own: list[range | tuple[int, ...]] = []
        for axis, size in zip(self.axes, self.mask.values.info.shape, strict=True):
            indices, length = selection[axis], self.info.shape[axis]
            own.append(indices if size == length else tuple(i * size // length for i in indices))
        fractions = as_fractions(self.mask.values.read(tuple(own)), self.mask.scale)
        others = [axis for axis in range(len(selection)) if axis not in self.axes]
        return np.broadcast_to(np.expand_dims(fractions, others), tuple(map(len, selection)))


def as_fractions(values: np.ndarray, scale: MaskScale) -> np.ndarray:
    return np.asarray(values, np.float32) / np.float32(scale.full)


def hide_zeros(pixels: np.ndarray, fractions: np.ndarray | None) -> np.ndarray:
    """Return the pixels as a masked array, in which those with a fraction of 0 are missing too."""
    return pixels if fractions is None else np.ma.array(pixels, mask=fractions == 0)


class _MaskedSource(ImageSource):
    """An image in which the samples are missing where a mask is 0."""

    def __init__(self, source: ImageSource, mask: ImageSource) -> None:
        self.source, self.mask, self.info = source, mask, source.info

    def read(self, selection: Selection) -> np.ndarray:
        return self.read_all([selection])[0]

    def read_all(self, selections: Sequence[Selection]) -> list[np.ndarray]:
        parts = self.source.read_all(selections), self.mask.read_all(selections)
        return list(map(hide_zeros, *parts))


def masked(source: ImageSource, mask: ImageSource | None) -> ImageSource:
    return source if mask is None else _MaskedSource(source, mask)


def blend(
    before: np.ndarray, fractions: np.ndarray, out: np.ndarray, skipped: Collection[int]
) -> None:
    """Move `out` back towards `before` where the mask is below 1. All are (z, y, x, channels)."""
    for channel in set(range(out.shape[-1])).difference(skipped):
        noisy, share, result = (each[..., channel] for each in (before, fractions, out))
        is_blended = (share > 0) & (share < 1) & np.isfinite(noisy)
        old = noisy[is_blended].astype(float)
        mixed = old + share[is_blended] * (result[is_blended] - old)
        for where, values in (is_blended, mixed), (share == 0, noisy[share == 0]):
            cast = np.empty((len(values), 1), out.dtype)
            cast_into(values[:, None], cast)
            result[where] = cast[:, 0]
