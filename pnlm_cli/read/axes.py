"""`--axes`: the same samples, as the frames that the user says they are."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pnlm.layout import MOST_JOINT_CHANNELS, doubt_about_axes

from ..formats.npy import array_shape
from ..messages.errors import UserError
from ..picture import Frame, Picture, Pixels, Series

FORMATS_WITHOUT_NAMES = "NPY", "TIFF", "FITS"


def doubt(picture: Picture) -> str | None:
    """A warning, if the file names no axes and its planes look wrong."""
    first = picture.frames[0]
    is_named = set(picture.series_of(first).axes) & set("TZC")
    if picture.format not in FORMATS_WITHOUT_NAMES or is_named or len(picture.frames) == 1:
        return None
    found = doubt_about_axes(array_shape(picture), *first.shape[:2])
    return found and f"{found}; if that is wrong, name the axes, as in --axes YXZ"


def regrouped(picture: Picture, axes: str | None) -> tuple[Picture, Callable[[Pixels], Pixels]]:
    """The picture to denoise, and the way from its frames back to the file's."""
    if axes is None:
        return picture, lambda pixels: pixels
    shape, first = array_shape(picture), picture.frames[0]
    if len({(frame.shape, frame.dtype) for frame in picture.frames}) > 1:
        raise UserError(picture.name, "has pages of different kinds", "leave --axes out")
    if len(axes) != len(shape):
        cause = f"has the shape {' × '.join(map(str, shape))}, which --axes {axes} does not fit"
        raise UserError(picture.name, cause, f"give {len(shape)} letters")
    spacing = picture.series_of(first).spacing
    within = "YXC" if first.shape[2] > 1 else "YX"
    if axes.endswith(within):  # only the names are new
        positions = np.ndindex(shape[: -len(within)])
        frames = [
            replace(f, series=0, position=p) for f, p in zip(picture.frames, positions, strict=True)
        ]
        series = {0: Series(axes[: -len(within)], spacing)}
        return replace(picture, frames=frames, series=series), lambda pixels: pixels
    return _transposed(picture, axes, shape)


def _transposed(
    picture: Picture, axes: str, shape: tuple[int, ...]
) -> tuple[Picture, Callable[[Pixels], Pixels]]:
    """Its planes run across the file's, so all of it is held in memory."""
    first = picture.frames[0]
    is_joint = "C" in axes and shape[axes.index("C")] <= MOST_JOINT_CHANNELS
    within = "YXC" if is_joint else "YX"
    leading = [letter for letter in axes if letter not in within]
    order = [axes.index(letter) for letter in (*leading, *within)]

    def arranged(array: np.ndarray) -> np.ndarray:
        moved = array.reshape(shape).transpose(order)
        return moved if is_joint else moved[..., None]

    whole = arranged(np.stack([frame.read() for frame in picture.frames]))
    positions = list(np.ndindex(whole.shape[:-3]))
    colour = {1: "grey", 3: "rgb"}.get(whole.shape[-1], "other")
    like = Frame(
        whole.shape[-3:], first.dtype, first.read, colour, peak=first.peak, no_data=first.no_data
    )
    frames = [replace(like, read=partial(np.array, whole[p]), position=p) for p in positions]

    def back(pixels: Pixels) -> Pixels:
        planes = list(pixels)
        result = np.empty((len(picture.frames), *first.shape), planes[0].dtype)
        for position, plane in zip(positions, planes, strict=True):
            arranged(result)[position] = plane
        yield from result

    return replace(picture, frames=frames, series={0: Series("".join(leading))}), back
