"""Formats that store integers with a slope and an intercept. What is denoised is the real value."""

from typing import NamedTuple

import numpy as np

from pnlm.vst.stabilise import store


class Scaling(NamedTuple):
    """value = stored × slope + intercept"""

    stored: np.dtype
    slope: float = 1.0
    intercept: float = 0.0
    blank: int | None = None  # the stored integer that stands for no value

    @property
    def is_offset_binary(self) -> bool:
        """FITS has no unsigned 16 bits and no signed 8, and shifts them by half their range."""
        half = 2 ** (8 * self.stored.itemsize - 1)
        shift = {"i": half, "u": -half}.get(self.stored.kind)
        return self.slope == 1 and self.intercept == shift

    @property
    def is_real(self) -> bool:
        return (self.slope, self.intercept) != (1, 0) and not self.is_offset_binary

    @property
    def dtype(self) -> np.dtype:
        """Of the values."""
        if self.is_offset_binary:
            return np.dtype(f"{'u' if self.stored.kind == 'i' else 'i'}{self.stored.itemsize}")
        return np.dtype(float) if self.is_real else self.stored.newbyteorder("=")

    @property
    def no_data(self) -> float | None:
        return None if self.blank is None or self.is_real else self.blank + self.intercept

    def values(self, stored: np.ndarray) -> np.ndarray:
        if self.is_offset_binary:
            return _other_sign(stored, self.dtype)
        if not self.is_real:
            return stored.astype(self.dtype)
        values = stored.astype(float) * self.slope + self.intercept
        return values if self.blank is None else np.where(stored == self.blank, np.nan, values)

    def as_stored(self, values: np.ndarray) -> np.ndarray:
        if self.is_offset_binary:
            return _other_sign(values, self.stored.newbyteorder("="))
        if not self.is_real:
            return values
        stored = np.empty(values.shape, self.stored.newbyteorder("="))
        store(((values - self.intercept) / self.slope)[..., None], stored[..., None])
        if self.blank is not None:
            stored[stored == self.blank] = self.blank + (1 if self.blank <= 0 else -1)
            stored[np.isnan(values)] = self.blank
        return stored


def _other_sign(integers: np.ndarray, dtype: np.dtype) -> np.ndarray:
    bits = integers.astype(f"u{dtype.itemsize}")
    return (bits ^ bits.dtype.type(1 << 8 * dtype.itemsize - 1)).view(dtype)
