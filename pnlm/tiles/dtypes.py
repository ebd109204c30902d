"""The ranges of sample types, and conversion between them."""

import numpy as np

Limits = tuple[float, float] | None  # These are the values at which integer samples clip.


def limits_of(dtype: np.dtype) -> Limits:
    """Return an integer type's lowest and highest value, or None for floats."""
    return (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else None


def full_scale(limits: Limits) -> float:
    """Return the distance from black to white, which is 1 for floats."""
    return limits[1] - limits[0] if limits else 1.0


def cast_into(values: np.ndarray, out: np.ndarray, limits: Limits = None) -> None:
    """Copy `values` (..., channels) into `out`, which may have another type.

    Values that go into integers are rounded, and clipped to `limits` or else to the type's range.
    """
    if out.dtype.kind in "iu" and values.dtype != out.dtype:
        black, white = limits or limits_of(out.dtype) or (0, 0)
        values = values.astype(np.result_type(values, out, np.float32), copy=False)
        # As floats, the largest 64-bit integers round up and out of range.
        top = white if white < 2**53 else np.nextafter(float(white), 0)
        values = np.clip(values, black, top)
        np.rint(values, out=values)
        values[np.isnan(values)] = max(black, 0)
    for channel in range(out.shape[-1]):  # This is much faster than copying all of them at once.
        out[..., channel] = values[..., channel]
