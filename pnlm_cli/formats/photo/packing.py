"""Pack samples whose bit depth is not a whole number of bytes."""

import numpy as np


def pack(rows: np.ndarray, bits: int) -> np.ndarray:
    """Pack the low `bits` bits of (rows, samples) integers into a (rows, bytes) uint8 array.

    The most significant bit comes first, and each row is padded to a whole byte.
    """
    big_endian = np.ascontiguousarray(rows, rows.dtype.newbyteorder(">"))
    unpacked = np.unpackbits(big_endian.view(np.uint8).reshape(*rows.shape, -1), axis=-1)
    return np.packbits(unpacked[..., -bits:].reshape(len(rows), -1), axis=-1)
