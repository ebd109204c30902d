"""Finds the samples that are transparent or missing, and keeps them as they are.

A masked sample is never used to denoise its neighbours. NaN and Inf need no mask, because the
variance stabiliser treats them in the same way. Arrays here have their channels on the last axis.
"""

import numpy as np

from ...tiles.dtypes import cast_into
from .channels import channels_with_role
from .image import ImageInfo


def split_mask(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the data of a masked array and its mask, or a plain array and None."""
    # Asking `numpy.ma` would import it, which takes longer than denoising a small image.
    mask = np.asarray(getattr(pixels, "mask", False))
    return np.asarray(pixels), mask if mask.ndim else None


def find_masked(
    info: ImageInfo, pixels: np.ndarray, array_mask: np.ndarray | None
) -> np.ndarray | None:
    """Return which samples are masked, with the shape of `pixels`, or None if none can be."""
    masks = [] if array_mask is None else [array_mask]
    if alphas := channels_with_role(info, "alpha"):
        masks.append(pixels[..., alphas[0], None] == 0)
    elif info.transparent_colour is not None:
        masks.append(_has_transparent_colour(info, pixels)[..., None])
    if info.no_data is not None:
        masks.append(pixels == info.no_data)
    if not masks:
        return None
    combined = masks[0]
    for mask in masks[1:]:
        combined = combined | mask
    return np.broadcast_to(combined, pixels.shape)


def preserve_masks(info: ImageInfo, before: np.ndarray, after: np.ndarray) -> None:
    """Undo, in `after`, the changes that would alter what is transparent or missing."""
    if info.transparent_colour is not None:
        mask_changed = _has_transparent_colour(info, after) != _has_transparent_colour(info, before)
        after[mask_changed] = before[mask_changed]
    if info.no_data is not None:
        _avoid_no_data(info.no_data, before, after)
    if info.premultiplied and after.dtype == before.dtype:
        # A premultiplied colour may not exceed its alpha, unless it did so already.
        alpha = before[..., channels_with_role(info, "alpha")[0]]
        for channel in channels_with_role(info, "colour", "band"):
            ceiling = np.maximum(before[..., channel], alpha)
            np.minimum(after[..., channel], ceiling, out=after[..., channel])


def _avoid_no_data(no_data: float, before: np.ndarray, after: np.ndarray) -> None:
    """Give a valid sample its old value back if its result happens to equal the no-data value."""
    if (collides := (after == no_data) & (before != no_data)).any():
        restored = np.empty((np.count_nonzero(collides), 1), after.dtype)
        cast_into(before[collides][:, None], restored)
        after[collides] = restored[:, 0]


def _has_transparent_colour(info: ImageInfo, pixels: np.ndarray) -> np.ndarray:
    return np.all(pixels == np.array(info.transparent_colour), axis=-1)
