"""The one description of an image, and the one way to read its pixels."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from ...tiles.dtypes import Limits, limits_of

# The role of a channel says how it is treated:
#   "colour"  It is denoised together with the other colour channels.
#   "band"    It is denoised on its own, as a stain or a spectral band is.
#   "chroma"  It is a band that holds colour differences, as a video's U and V planes do.
#   "alpha"   It is copied, and the pixels where it is 0 are masked.
#   "copied"  It is copied, as an editor's selection is.
Role = Literal["colour", "band", "chroma", "alpha", "copied"]

# A region has a range of indices for each of the image's axes.
Region = tuple[range, ...]
# A selection may also list single indices, in rising order. Each axis is indexed on its own.
Selection = tuple[range | tuple[int, ...], ...]


@dataclass(frozen=True)
class ImageInfo:
    """Everything that is known about an image before its pixels are read.

    `axes` has one letter for each axis of `shape`. Y and X span a plane, Z is depth and T is time.
    C holds the channels of a pixel. B holds bands that the file keeps as separate planes, such as a
    microscope's stains. Q is an axis of unknown meaning, and it alone may occur more than once.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    axes: str
    axes_are_guessed: bool = False  # True if they were inferred from the shape alone.
    roles: tuple[Role, ...] | None = None  # One for each channel, if the source knows them.
    peak: int | None = None  # The largest valid value, if that is below the dtype's.
    no_data: float | None = None  # The value that marks a missing sample.
    transparent_colour: tuple[int, ...] | None = None
    premultiplied: bool = False  # True if the colours have been multiplied by the alpha.
    spacing: tuple[float, ...] | None = None  # A voxel's size along z, y and x.
    mosaic: bool | None = None  # Whether it is a 2 × 2 colour mosaic, if the source knows.
    x_trans_shift: tuple[int, int] | None = None  # If given, the mosaic is X-Trans, not 2 × 2.
    # For a sensor's raw samples, this is their relative response to grey light. Its shape is (rows,
    # columns, channels), and it repeats over the image.
    neutral: np.ndarray | None = field(default=None, compare=False)
    # A raw file may state a and b in its noise's variance, a·x + b at the sample value x.
    stated_noise: tuple[float, float] | None = None
    is_downsampled: bool = False  # True for a thumbnail, or a smaller level of a pyramid.
    is_limited_range: bool = False  # True for video whose white lies at 235, in 8 bits.
    is_field: bool = False  # True for every second row of an interlaced video.

    @property
    def limits(self) -> Limits:
        """The values at which integer samples clip, or None for floats."""
        return limits_of(self.dtype) if self.peak is None else (0, self.peak)

    @property
    def is_bilevel(self) -> bool:
        return self.peak == 1

    @property
    def whole(self) -> Region:
        return tuple(map(range, self.shape))

    def size_of(self, letter: str) -> int:
        """Return the length of the named axis, which is 1 if the image lacks it."""
        return self.shape[self.axes.index(letter)] if letter in self.axes else 1


class ImageSource(ABC):
    """An adapter that reads parts of one image. It makes no decision about denoising."""

    info: ImageInfo

    @abstractmethod
    def read(self, selection: Selection) -> np.ndarray:
        """Return the selected samples, with all of the image's axes in their own order.

        The result may be a view, and it may be a masked array. The pipeline never writes to it.
        """

    def read_all(self, selections: Sequence[Selection]) -> list[np.ndarray]:
        """Read several selections. A source overrides this if it can share work between them."""
        return [self.read(selection) for selection in selections]


class ArraySource(ImageSource):
    """An image in memory. If `array` is only a part of it, `covered` says which part."""

    def __init__(self, array: np.ndarray, info: ImageInfo, covered: Region | None = None) -> None:
        self.array = array
        self.info = info
        self.covered = covered or info.whole

    def read(self, selection: Selection) -> np.ndarray:
        shifted = []
        for indices, covered in zip(selection, self.covered, strict=True):
            if indices[0] < covered.start or indices[-1] >= covered.stop:
                raise IndexError(f"{selection} lies outside the part in memory, {self.covered}")
            shifted.append(_shift(indices, -covered.start))
        return select(self.array, tuple(shifted))


def _shift(indices: range | tuple[int, ...], offset: int) -> range | tuple[int, ...]:
    if isinstance(indices, range):
        return range(indices.start + offset, indices.stop + offset)
    return tuple(index + offset for index in indices)


def as_slices(region: Region, within: Region | None = None) -> tuple[slice, ...]:
    """Return the slices that cut `region` from an array that covers `within`, or everything."""
    origins = [part.start for part in within] if within else [0] * len(region)
    pairs = zip(region, origins, strict=True)
    return tuple(slice(part.start - origin, part.stop - origin) for part, origin in pairs)


def select(array: Any, selection: Selection) -> Any:
    """Apply a selection to a NumPy or Dask array. Ranges alone give a view."""
    slices = (slice(s.start, s.stop) if isinstance(s, range) else slice(None) for s in selection)
    array = array[(*slices, ...)]
    for axis, indices in enumerate(selection):
        if (
            type(array) is np.ndarray
            and not isinstance(indices, range)
            and array.flags.c_contiguous
        ):
            array = array.take(indices, axis)  # This is several times faster than indexing.
        elif not isinstance(indices, range):
            array = array[(*[slice(None)] * axis, np.array(indices))]
    return array
