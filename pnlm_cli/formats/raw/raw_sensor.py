"""Prepare a sensor's samples for denoising, and make the result fit the file's tags again.

Some tags describe single rows, columns or pixels. Denoising would smooth away the stripes that they
cancel, and smear the pixels that they mark as bad. So the denoiser gets samples without stripes or
bad pixels, and both are put back afterwards.
"""

from collections.abc import Collection
from typing import Any

import numpy as np

from ..metadata import ifd
from ..picture import Input
from . import dng, dng_opcodes, raw_levels
from .dng_opcodes import BAD_PIXELS, CURVES, LINE_SCALES, PER_LINE, SHADING, Opcode

MAX_VALUE = 65535
# A clipped sample stays clipped if denoising lowers it by less than this fraction of the span.
CLIPPING_TOLERANCE = 0.02
SMALLEST_GAIN = 1e-3  # A line with a lower gain has lost its samples, so it is not inverted.


class Sensor:
    """Holds the samples of a raw file, with the levels and the corrections that describe them.

    `stored` is the whole sensor as (height, width, samples), after any linearisation table, and
    `area` selects its active area. `samples` is that area as the denoiser should see it. A
    `region` counts from its corner, and `whole` is the region that covers it.
    `pattern` has LibRaw's colour indices for a mosaic, and `directory` the tags of a DNG.
    """

    def __init__(
        self, source: Input, raw: Any, directory: ifd.Directory, side: int | None, zero_is_bad: bool
    ) -> None:
        """`side` is the period of a mosaic's colour filters, and None for any other layout."""
        self.raw, self.directory = raw, directory
        self.warnings: list[str] = []
        is_float = dng.has_float_samples(directory)
        # LibRaw would round floating-point samples to 14 bits.
        self.stored = dng.view_samples(
            dng.decode_stored_values(source) if is_float else raw.raw_image, raw.num_colors
        )
        self.area = dng.active_area(directory, self.stored.shape) or dng.visible_area(raw)
        self.pattern = dng.read_pattern(raw, side, self.area) if side else None
        self._original = np.array(self.stored[self.area])
        self.whole = slice(0, self._original.shape[0]), slice(0, self._original.shape[1])
        self.levels = self._read_levels()
        self.has_stripes = bool(directory) and not self.levels.repeats_every(2 if side == 2 else 1)

        listed = dng.read_opcodes(directory, self.warnings)
        self._table = ifd.get_numbers(directory, dng.LINEARISATION_TABLE)[: MAX_VALUE + 1]
        # Stage 1 refers to the values before the table, so a file that has both keeps its table.
        self.keeps_table = (
            bool(self._table.size) and not is_float and any(each.stage == 1 for each in listed)
        )
        self._codes = self.stored
        if self.keeps_table:
            self._codes = dng.view_samples(dng.decode_stored_values(source), raw.num_colors)
        if dng.is_lossy(directory):  # LibRaw has applied these while decoding.
            listed = [e for e in listed if (e.stage, e.code) != (2, dng_opcodes.MAP_POLYNOMIAL)]
        self.opcodes = [each for each in listed if self._can_apply(each)]
        self.skipped_opcodes = [each for each in listed if not self._can_apply(each)]
        self.has_stripes |= any(each.code in PER_LINE for each in self.opcodes)

        self._bad = self._original == 0 if zero_is_bad else None
        if any(each.code in BAD_PIXELS for each in self.opcodes):
            self._bad = dng_opcodes.find_bad_pixels(self.opcodes, self._codes)[self.area]
        self.samples = self._remove_stripes() if self.has_stripes else self._original
        self.repair_halo = 0  # A bad pixel is repaired from samples up to this far away.
        if self._bad is not None:
            self.samples = self.samples.copy()
            self.repair_halo = _interpolate(self.samples, self._bad, side or 1)

    @property
    def is_rgb_mosaic(self) -> bool:
        has_rgb = self.raw.num_colors == 3 and self.raw.color_desc == b"RGBG"
        return self.pattern is not None and has_rgb

    def _read_levels(self) -> raw_levels.Levels:
        if self.directory and not dng.is_lossy(self.directory):
            return raw_levels.from_dng(self.directory, self._original.shape, self.warnings)
        levels = raw_levels.from_libraw(self.raw, self.pattern, self.stored.shape[2])
        if self.pattern is None:
            return levels
        return raw_levels.lower_white_to_saturation(
            levels, self.raw, self._original, self.pattern, self.warnings
        )

    def _can_apply(self, opcode: Opcode) -> bool:
        if opcode.stage == 1:
            return opcode.code in BAD_PIXELS | (set() if self.keeps_table else SHADING | PER_LINE)
        # Of stage 3, only smooth gains give the same result before demosaicing as after it.
        return opcode.code in (SHADING | PER_LINE | CURVES if opcode.stage == 2 else SHADING)

    def _remove_stripes(self) -> np.ndarray:
        """Return the active area with one black level and one gain for all rows and columns."""
        with np.errstate(over="ignore", invalid="ignore"):
            even = self._normalise(self._original, self.whole, PER_LINE)
            even *= self.levels.span
        even += self.levels.mean_black
        good = True if self._bad is None else ~self._bad
        if self._original.dtype.kind == "u":
            highest = self._original.max(where=good, initial=0)
            even = even.clip(0, max(float(highest), float(self.levels.white.max())))
            is_clipped = self._original >= self.levels.white
        else:  # Floating-point samples may exceed the white level without being clipped.
            is_clipped = self._original == self.levels.white
        # Clipped samples have no stripes, and would get them here.
        return np.where(is_clipped, self._original, self._cast(even))

    def _normalise(
        self, samples: np.ndarray, region: dng.Area, codes: Collection[int]
    ) -> np.ndarray:
        """Scale a region from 0 at black to 1 at white, and apply some of the opcodes."""
        chosen = [each for each in self.opcodes if each.code in codes]
        image = samples.astype(np.float32)
        self._apply_stage_1(image, region, chosen)
        self.levels.within(region).subtract_black(image)
        image /= self.levels.span
        if self._bad is not None and BAD_PIXELS.issubset(codes):
            _interpolate(image, self._bad[region], 1 if self.pattern is None else len(self.pattern))
        self._apply_later_stages(image, region, chosen)
        return image

    def _apply_stage_1(self, image: np.ndarray, region: dng.Area, opcodes: list[Opcode]) -> None:
        """Correct a region in place. Stage 1 counts from the corner of the whole sensor."""
        if chosen := [each for each in opcodes if each.stage == 1 and each.operation]:
            unit = MAX_VALUE if self.stored.dtype.kind == "u" else 1
            corner = self.area[0].start + region[0].start, self.area[1].start + region[1].start
            image /= unit
            for opcode in chosen:
                opcode.apply(image, corner, self.stored.shape)
            image *= unit

    def _apply_later_stages(
        self, image: np.ndarray, region: dng.Area, opcodes: list[Opcode]
    ) -> None:
        """Correct a region in place. Stages 2 and 3 count from the corner of the active area."""
        colours = None if self.pattern is None else dng.colour_planes(self.raw, self.pattern)
        corner, shape = (region[0].start, region[1].start), self._original.shape
        for opcode in opcodes:
            if opcode.stage > 1:
                opcode.apply(image, corner, shape, colours if opcode.stage == 3 else None)

    def _line_gains(self, region: dng.Area) -> np.ndarray | int:
        """Return the factor by which `_remove_stripes` has scaled each sample of a region."""
        if not (scales := [each for each in self.opcodes if each.code in LINE_SCALES]):
            return 1
        gains = np.ones(self._original[region].shape, np.float32)
        self._apply_stage_1(gains, region, scales)
        self._apply_later_stages(gains, region, scales)
        return np.where(gains > SMALLEST_GAIN, gains, np.float32(1))

    def _cast(self, values: np.ndarray) -> np.ndarray:
        if self.stored.dtype.kind == "u":
            values = np.rint(values).clip(0, MAX_VALUE)
        return values.astype(self.stored.dtype)

    def restore(self, denoised: np.ndarray, region: dng.Area) -> np.ndarray:
        """Return a region as the file's tags describe it, given its denoised `samples`."""
        original = self._original[region]
        if self.has_stripes:
            with np.errstate(over="ignore", invalid="ignore"):
                change = np.subtract(denoised, self.samples[region], dtype=np.float32)
                change /= self._line_gains(region)
            result = self._cast(original + np.nan_to_num(change, copy=False))
        else:
            result = denoised.copy()
        white = self._cast(self.levels.white)
        nearly_white = self._cast(self.levels.white - CLIPPING_TOLERANCE * self.levels.span)
        is_clipped = (original >= white) & (result >= nearly_white)
        np.maximum(result, white, out=result, where=is_clipped)
        if self._bad is not None and self.directory:  # Only a DNG has a way to mark them.
            np.copyto(result, original, where=self._bad[region])
        return result

    def correct(self, denoised: np.ndarray, region: dng.Area) -> np.ndarray:
        """Return a region from 0 at black to 1 at white, with all the `opcodes` applied."""
        restored = np.nan_to_num(self.restore(denoised, region), copy=False)
        np.minimum(restored, self._cast(self.levels.white), out=restored)
        with np.errstate(over="ignore", invalid="ignore"):
            image = self._normalise(restored, region, BAD_PIXELS | SHADING | PER_LINE | CURVES)
        return np.nan_to_num(image, copy=False).clip(0, 1, out=image)

    def values_to_store(self, denoised: np.ndarray) -> np.ndarray:
        """Return the values for a DNG: the whole sensor of a DNG, and otherwise the active area."""
        result = self.restore(denoised, self.whole)
        if not self.directory:
            return result
        before = self._codes[self.area]
        if self.keeps_table:
            result = np.where(result == self._original, before, _invert(self._table)[result])
        for constant in dng_opcodes.bad_pixel_constants(self.opcodes):
            # A good sample must not become a mark, so it moves one step towards its old value.
            if (collides := (result == constant) & (before != constant)).any():
                result[collides] = np.where(before[collides] > constant, constant + 1, constant - 1)
        self._codes[self.area] = result
        return self._codes


def _invert(table: np.ndarray) -> np.ndarray:
    """Return, for each 16-bit value, the index of the table's nearest entry."""
    values, indices = np.unique(table, return_index=True)
    nearest = np.searchsorted((values[:-1] + values[1:]) / 2, np.arange(MAX_VALUE + 1))
    return indices[nearest].astype(np.uint16)


def _interpolate(image: np.ndarray, bad: np.ndarray, period: int) -> int:
    """Replace each bad sample with the mean of the nearest good ones of its colour, in place.

    Both arrays are (height, width, samples). The search doubles its distance until it finds some.
    Return the largest distance that was searched.
    """
    height, width = image.shape[:2]
    rows, columns, planes = np.nonzero(bad)
    distance = period
    while rows.size and distance < max(height, width):
        total, count = np.zeros(rows.size), np.zeros(rows.size)
        for dy, dx in np.ndindex(3, 3):
            y, x = rows + (dy - 1) * distance, columns + (dx - 1) * distance
            usable = (y >= 0) & (y < height) & (x >= 0) & (x < width)
            neighbours = y % height, x % width, planes
            usable &= ~bad[neighbours]
            total += np.where(usable, image[neighbours], 0)
            count += usable
        found = count > 0
        image[rows[found], columns[found], planes[found]] = total[found] / count[found]
        rows, columns, planes = rows[~found], columns[~found], planes[~found]
        distance *= 2
    return distance // 2
