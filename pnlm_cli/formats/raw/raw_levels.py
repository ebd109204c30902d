"""Find the black and white levels of a raw file's samples."""

from typing import Any, NamedTuple

import numpy as np

from ..metadata import ifd, tags
from . import dng

LIBRAW_NIKON_HEADROOM = 1.07  # For a Nikon, LibRaw makes up a saturation level with this ratio.
# A saturation level is believed only above this fraction of the way from black to LibRaw's white.
LOWEST_STATED_WHITE, LOWEST_MEASURED_WHITE = 0.25, 0.6
# Clipping leaves at least this many samples at one value, and more than in this many levels below.
FEWEST_CLIPPED_SAMPLES, LEVELS_BELOW_CLIPPING = 32, 64
MOST_HOT_PIXELS = 0.05  # Hot pixels above the clipped samples may number this fraction of them.
NOTABLE_DIFFERENCE = 0.01  # A measured white level this far below the stated one is reported.


class Levels(NamedTuple):
    """Holds the levels of the active area.

    A sample's black level is the sum of a repeating (rows, columns, samples) `pattern`, its row's
    offset and its column's offset. `white` has a value for each sample of a pixel.
    """

    pattern: np.ndarray
    white: np.ndarray
    row_offsets: np.ndarray = np.zeros(1)
    column_offsets: np.ndarray = np.zeros(1)

    @property
    def highest_black(self) -> np.ndarray:
        return self.pattern.max((0, 1)) + self.row_offsets.max() + self.column_offsets.max()

    @property
    def mean_black(self) -> np.ndarray:
        return self.pattern.mean((0, 1)) + self.row_offsets.mean() + self.column_offsets.mean()

    @property
    def span(self) -> np.ndarray:
        """The difference between white and black, by which the DNG specification scales."""
        return self.white - self.highest_black

    def repeats_every(self, period: int) -> bool:
        """Return whether the black level is just a pattern that repeats after `period` pixels."""
        repeats = all((self.pattern == np.roll(self.pattern, period, i)).all() for i in (0, 1))
        return repeats and not (self.row_offsets.any() or self.column_offsets.any())

    def within(self, region: dng.Area) -> "Levels":
        """Return the levels of a region of the active area. Its `span` may be a different one."""
        rows, columns = region
        return Levels(
            np.roll(self.pattern, (-rows.start, -columns.start), (0, 1)),
            self.white,
            self.row_offsets[rows] if self.row_offsets.size > 1 else self.row_offsets,
            self.column_offsets[columns] if self.column_offsets.size > 1 else self.column_offsets,
        )

    def subtract_black(self, image: np.ndarray) -> None:
        """Subtract the black level from a (height, width, samples) float image in place."""
        rows, columns = self.pattern.shape[:2]
        for y in range(rows):
            image[y::rows] -= self.pattern[y, np.arange(image.shape[1]) % columns]
        image -= self.row_offsets[:, None, None]
        image -= self.column_offsets[:, None]


def from_dng(directory: ifd.Directory, shape: tuple[int, ...], warnings: list[str]) -> Levels:
    """Return the levels that a DNG states for an active area of (height, width, samples)."""
    height, width, samples = shape

    def read(code: int, name: str, *shapes: tuple[int, ...], default: float = 0) -> np.ndarray:
        """Return a tag's values in the first shape that they fill, or else their mean."""
        values = ifd.get_numbers(directory, code)
        for each in shapes:
            if values.size and values.size == np.prod(each):
                return values.reshape(each)
        if np.unique(values).size > 1:
            warnings.append(f"its {name} has the wrong number of values, so their mean was used")
        return np.full([1] * len(shapes[0]), values.mean() if values.size else default)

    repeat = ifd.get_numbers(directory, dng.BLACK_LEVEL_REPEAT_DIM).astype(int).tolist()
    repeat = repeat if len(repeat) == 2 and min(repeat) > 0 else [1, 1]
    bits = min(ifd.get_int(directory, tags.BITS_PER_SAMPLE, 16), 16)
    full_scale = 1 if dng.has_float_samples(directory) else 2**bits - 1
    white = read(dng.WHITE_LEVEL, "WhiteLevel", (samples,))
    levels = Levels(
        read(dng.BLACK_LEVEL, "BlackLevel", (*repeat, samples), (*repeat, 1), (1, 1, samples)),
        np.where(white > 0, white, full_scale),
        read(dng.BLACK_LEVEL_DELTA_V, "BlackLevelDeltaV", (height,)),
        read(dng.BLACK_LEVEL_DELTA_H, "BlackLevelDeltaH", (width,)),
    )
    if (levels.span <= 0).any():
        raise ValueError("its white level is not above its black level")
    return levels


def from_libraw(raw: Any, pattern: np.ndarray | None, samples: int) -> Levels:
    """Return the levels that LibRaw reports. `pattern` has its colour indices for a mosaic."""
    black = np.array(raw.black_level_per_channel, float)
    black = black[None, None, :samples] if pattern is None else black[pattern][..., None]
    return Levels(black, np.array([raw.white_level], float))


def lower_white_to_saturation(
    levels: Levels, raw: Any, mosaic: np.ndarray, pattern: np.ndarray, warnings: list[str]
) -> Levels:
    """Return the levels of a maker's mosaic, with a white level that every clipped sample reaches.

    LibRaw's white level is often just the largest number that the file can store. A sensor that
    clips below it gets pink highlights, because white balance lifts red and blue above green. So
    the level in the maker's note counts too, and so does any clipping in the samples themselves.
    """
    black, nominal = float(levels.highest_black.max()), raw.white_level
    white, stated = nominal, min(raw.camera_white_level_per_channel or [0])
    is_made_up = abs(stated - nominal / LIBRAW_NIKON_HEADROOM) <= 1
    if stated > black + LOWEST_STATED_WHITE * (nominal - black) and not is_made_up:
        white = min(white, stated)

    lowest = round(black + LOWEST_MEASURED_WHITE * (nominal - black))
    measured = _find_clipping(mosaic, pattern, lowest)
    if measured is not None and measured < white:
        if measured < (1 - NOTABLE_DIFFERENCE) * white:
            warnings.append(
                f"its samples clip at {measured}, so that is its white level rather than {white}"
            )
        white = measured
    return levels._replace(white=np.array([white], float))


def _find_clipping(mosaic: np.ndarray, pattern: np.ndarray, lowest: int) -> int | None:
    """Return the lowest value above `lowest` at which the histogram of a colour ends in a spike.

    Photon noise spreads bright samples over many values, so only clipping makes such a spike.
    """
    side = len(pattern)
    histograms = np.zeros((pattern.max() + 1, 2**16), np.int64)
    for (y, x), colour in np.ndenumerate(pattern):
        phase = mosaic[y::side, x::side]
        counts = np.bincount(phase[phase >= lowest - LEVELS_BELOW_CLIPPING])
        histograms[colour, : len(counts)] += counts
    found = []
    for counts in histograms:
        above = counts.sum() - counts.cumsum()
        ends = (counts >= FEWEST_CLIPPED_SAMPLES) & (above <= MOST_HOT_PIXELS * counts)
        for value in np.flatnonzero(ends).tolist():
            below = counts[max(value - LEVELS_BELOW_CLIPPING, 0) : value].sum()
            if value >= lowest and counts[value] > below:
                found.append(value)
    return min(found, default=None)
