"""The pipeline's adapter for files: each series of a picture's frames is one image."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pnlm.pipeline import ImageSource, Selection, select

from ..formats.picture import Picture
from ..formats.science.npy import array_shape
from ..messages.errors import UserError

FORMATS_THAT_MAY_NOT_NAME_AXES = "NPY", "TIFF", "FITS"
# A file's channel axis holds separately acquired bands. The pipeline knows no other letters.
PIPELINE_LETTERS = {"T": "T", "Z": "Z", "C": "B"}
SAMPLES_PER_READ = 1 << 20  # A frame that can be read by rows is read in parts of this size.


class FrameSource(ImageSource):
    """Presents frames of one kind as an array of shape (leading axes..., y, x[, channels]).

    `frame_indices` has the leading axes' shape, and holds each frame's index in the picture.
    `axes` has the file's own letters for those axes. A grey image has no channel axis.
    """

    def __init__(self, picture: Picture, frame_indices: np.ndarray, axes: str) -> None:
        self.frames = picture.frames
        self.frame_indices = frame_indices
        first = self.frames[frame_indices.flat[0]]
        frame_axes = "YXC" if first.shape[2] > 1 else "YX"
        letters = "".join(PIPELINE_LETTERS.get(letter, "Q") for letter in axes)
        is_unnamed = picture.format in FORMATS_THAT_MAY_NOT_NAME_AXES and set(letters) == {"Q"}
        self.info = replace(
            first.describe(),
            shape=frame_indices.shape + first.shape[: len(frame_axes)],
            axes=letters + frame_axes,
            axes_are_guessed=is_unnamed,
            spacing=picture.series_of(first).spacing,
        )
        self._recent: dict[int, np.ndarray] = {}

    def read(self, selection: Selection) -> np.ndarray:
        leading, within_frame = (
            selection[: self.frame_indices.ndim],
            selection[self.frame_indices.ndim :],
        )
        indices = np.ravel(select(self.frame_indices, leading)).tolist()
        shape = [len(part) for part in selection]
        if all(self.frames[index].read_rows for index in indices):
            return self._read_by_rows(indices, within_frame).reshape(shape)
        if len(indices) == 1:
            pixels = self._decode(indices[0])
            self._recent = {indices[0]: pixels}
            return select(pixels, within_frame).reshape(shape)

        # The frames in one slab's halo belong to the next slab too, so they are decoded only once.
        stacked = np.empty((len(indices), *shape[self.frame_indices.ndim :]), self.info.dtype)
        for plane, index in zip(stacked, indices, strict=True):
            plane[...] = select(self._decode(index), within_frame)
        has_whole_frames = stacked.shape[1:] == self.info.shape[self.frame_indices.ndim :]
        self._recent = dict(zip(indices, stacked, strict=True)) if has_whole_frames else {}
        return stacked.reshape(shape)

    def _read_by_rows(self, indices: list[int], within_frame: Selection) -> np.ndarray:
        """Read only the selected rows of some frames, and return (frames, y, x[, channels])."""
        rows, *within_row = within_frame
        row_shape = self.info.shape[self.frame_indices.ndim + 1 :]
        runs = list(_split_into_runs(rows, max(SAMPLES_PER_READ // math.prod(row_shape), 1)))
        stacked = np.empty((len(indices), *map(len, within_frame)), self.info.dtype)
        for plane, index in zip(stacked, indices, strict=True):
            read_rows, top = self.frames[index].read_rows, 0
            assert read_rows is not None
            for run in runs:
                pixels = read_rows(run).reshape(len(run), *row_shape)
                plane[top : top + len(run)] = select(pixels, (range(len(run)), *within_row))
                top += len(run)
        return stacked

    def keep(self, index: int, pixels: np.ndarray) -> None:
        """Keep a frame that the caller has decoded, for the next read."""
        self._recent = {index: pixels.reshape(self.info.shape[self.frame_indices.ndim :])}

    def release(self) -> None:
        """Free the frames that were kept for the next read."""
        self._recent = {}

    def _decode(self, index: int) -> np.ndarray:
        if (pixels := self._recent.get(index)) is not None:
            return pixels
        return self.frames[index].read().reshape(self.info.shape[self.frame_indices.ndim :])


def _split_into_runs(indices: Sequence[int], longest: int) -> Iterator[range]:
    """Yield ranges of at most `longest` consecutive indices, which together give `indices`."""
    for _, pairs in itertools.groupby(enumerate(indices), lambda pair: pair[1] - pair[0]):
        run = [index for _, index in pairs]
        for start in range(run[0], run[-1] + 1, longest):
            yield range(start, min(start + longest, run[-1] + 1))


def frame_sources(picture: Picture, has_stated_axes: bool) -> list[FrameSource]:
    """Return the picture's images, in the order of their first frames.

    If the user names the axes, they refer to all the frames as one array.
    """
    if has_stated_axes:
        if len({(frame.shape, frame.dtype) for frame in picture.frames}) > 1:
            raise UserError(picture.name, "has pages of different kinds", "leave --axes out")
        count, series = len(picture.frames), {frame.series for frame in picture.frames}
        whole = _as_source(picture, range(count)) if len(series) == 1 else []
        if len(whole) == 1:
            return whole
        leading = array_shape(picture)[: -3 if picture.frames[0].shape[2] > 1 else -2]
        return [FrameSource(picture, np.arange(count).reshape(leading), "Q" * len(leading))]

    members: dict[Any, list[int]] = {}
    for index, frame in enumerate(picture.frames):
        members.setdefault((frame.series, frame.shape, frame.dtype), []).append(index)
    return [source for indices in members.values() for source in _as_source(picture, indices)]


def _as_source(picture: Picture, indices: Sequence[int]) -> list[FrameSource]:
    """Arrange one series by the positions of its frames."""
    axes = picture.series_of(picture.frames[indices[0]]).axes
    ordered = sorted(indices, key=lambda index: picture.frames[index].position)
    positions = [picture.frames[index].position for index in ordered]
    shape = [len(set(values)) for values in zip(*positions, strict=False)]
    if len(shape) == len(axes) and math.prod(shape) == len(ordered):
        return [FrameSource(picture, np.reshape(ordered, shape), axes)]

    # Some planes are missing, as in one file of a set. Each band then becomes a plain stack.
    def band_of(index: int) -> tuple[int, ...]:
        position = picture.frames[index].position
        return tuple(i for letter, i in zip(axes, position, strict=False) if letter == "C")

    bands = itertools.groupby(sorted(ordered, key=band_of), band_of)
    return [FrameSource(picture, np.array(list(members)), "Z") for _, members in bands]
