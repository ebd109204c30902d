"""Samples that do not fill whole bytes."""

import numpy as np


def pack(rows: np.ndarray, bits: int) -> np.ndarray:
    """(rows, samples) as bytes, most significant bit first, with each row padded to a byte."""
    big_endian = np.ascontiguousarray(rows, rows.dtype.newbyteorder(">"))
    spread = np.unpackbits(big_endian.view(np.uint8).reshape(*rows.shape, -1), axis=-1)
    return np.packbits(spread[..., -bits:].reshape(len(rows), -1), axis=-1)
