"""Convert between stored and physical values, for formats that have a slope and an intercept.

FITS and NIfTI use this. It is the physical values that are denoised.
"""

from typing import NamedTuple

import numpy as np

from pnlm.pipeline import cast_into


class Scaling(NamedTuple):
    """Describes the mapping value = stored × slope + intercept, for samples of dtype `stored`."""

    stored: np.dtype
    slope: float = 1.0
    intercept: float = 0.0
    blank: int | None = None  # This stored integer marks a missing value.

    @property
    def is_offset_binary(self) -> bool:
        """Whether the intercept only changes the signedness of the integers.

        FITS has no unsigned 16-bit or signed 8-bit type, and shifts such values by half their
        range.
        """
        half = 2 ** (8 * self.stored.itemsize - 1)
        shift = {"i": half, "u": -half}.get(self.stored.kind)
        return self.slope == 1 and self.intercept == shift

    @property
    def is_scaled(self) -> bool:
        """Whether the scaling is neither the identity nor a change of signedness."""
        return (self.slope, self.intercept) != (1, 0) and not self.is_offset_binary

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the physical values."""
        if self.is_offset_binary:
            return np.dtype(f"{'u' if self.stored.kind == 'i' else 'i'}{self.stored.itemsize}")
        return np.dtype(float) if self.is_scaled else self.stored.newbyteorder("=")

    @property
    def no_data(self) -> float | None:
        """The physical value that marks a missing sample, or None if there is none or it is NaN."""
        return None if self.blank is None or self.is_scaled else self.blank + self.intercept

    def to_physical(self, stored: np.ndarray) -> np.ndarray:
        """Convert stored samples of any shape to physical values. Scaled blanks become NaN."""
        if self.is_offset_binary:
            return flip_sign_bit(stored, self.dtype)
        if not self.is_scaled:
            return stored.astype(self.dtype)
        values = stored.astype(float) * self.slope + self.intercept
        return values if self.blank is None else np.where(stored == self.blank, np.nan, values)

    def to_stored(self, values: np.ndarray) -> np.ndarray:
        """Convert physical values of any shape to stored samples.

        When the values are scaled, NaN becomes the blank, and a value that would round to the blank
        is moved by one step.
        """
        if self.is_offset_binary:
            return flip_sign_bit(values, self.stored.newbyteorder("="))
        if not self.is_scaled:
            return values
        stored = np.empty(values.shape, self.stored.newbyteorder("="))
        cast_into(((values - self.intercept) / self.slope)[..., None], stored[..., None])
        if self.blank is not None:
            stored[stored == self.blank] = self.blank + (1 if self.blank <= 0 else -1)
            stored[np.isnan(values)] = self.blank
        return stored


def flip_sign_bit(integers: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Shift integers by half their range to the signed or unsigned `dtype`."""
    bits = integers.astype(f"u{dtype.itemsize}")
    return (bits ^ bits.dtype.type(1 << 8 * dtype.itemsize - 1)).view(dtype)
