"""Arrange the frames of another format along NIfTI's axes: x, y, z, time, and then the others."""

import math
from typing import NamedTuple

import numpy as np

from ...messages.errors import UserError
from ..picture import Picture
from .npy import array_shape

UNNAMED = "QI"  # tifffile calls the axis of a plain sequence of pages I.


class Arrangement(NamedTuple):
    """The lengths of NIfTI's axes from z on, and each frame's place among the file's slices."""

    lengths: tuple[int, ...]
    places: list[int]


def arrange(picture: Picture, name: str) -> Arrangement:
    """Arrange grey frames that are sorted by series and position.

    Unnamed axes stand in for z and time, from the last one on. An axis that the picture lacks has a
    length of 1. Several series of one shape get an axis of their own, after all the others.
    """
    frames = picture.frames
    axes = picture.series_of(frames[0]).axes
    if set(axes) <= set(UNNAMED):
        return Arrangement(array_shape(picture)[-3::-1], list(range(len(frames))))
    shape = [index + 1 for index in frames[-1].position]
    series_count = len(frames) // math.prod(shape)
    positions = [frame.position for frame in frames]
    if len(shape) != len(axes) or positions != list(np.ndindex(*shape)) * series_count:
        cause = "NIfTI cannot hold series of different shapes, or one that lacks planes"
        raise UserError(name, cause, "write a .tif instead")

    indices = np.arange(len(frames)).reshape(series_count, *shape)
    letters = ["series", *axes]
    for wanted in "ZT":
        if wanted in letters:
            continue
        if unnamed := [axis for axis, letter in enumerate(letters) if letter in UNNAMED]:
            letters[unnamed[-1]] = wanted
        else:
            indices, letters = indices[..., None], [*letters, wanted]
    ranks = {"C": 1, "T": 2, "Z": 3}
    indices = indices.transpose(np.argsort([ranks.get(each, 0) for each in letters], kind="stable"))
    lengths = list(indices.shape[::-1])
    while len(lengths) > 1 and lengths[-1] == 1:
        lengths.pop()
    return Arrangement(tuple(lengths), np.argsort(indices.ravel()).tolist())
