"""The CPU that kernels are compiled for, and every width and block size that follows from it.

Importing this does not import Numba.
"""

import contextlib
import os
from typing import NamedTuple

import llvmlite.binding as llvm


class Target(NamedTuple):
    lanes: int  # float32 values in a vector register
    registers: int


TARGETS = {
    "avx512": Target(lanes=16, registers=32),
    "avx2": Target(lanes=8, registers=16),
    "neon": Target(lanes=4, registers=32),
    "sse": Target(lanes=4, registers=16),
}


def features() -> str:
    """As Numba will see them."""
    if (chosen := os.environ.get("NUMBA_CPU_FEATURES")) is not None:
        return chosen
    if os.environ.get("NUMBA_CPU_NAME") != "generic":
        with contextlib.suppress(RuntimeError):  # not every platform can list its features
            return llvm.get_host_cpu_features().flatten()
    return ""


def _detected() -> str:
    if llvm.get_process_triple().startswith(("aarch64", "arm64")):
        return "neon"
    present = features().split(",")
    return "avx512" if "+avx512f" in present else "avx2" if "+avx2" in present else "sse"


# Any target's widths give right results on any CPU, which is how the tests try them all.
NAME = chosen if (chosen := os.environ.get("PNLM_TARGET", "")) in TARGETS else _detected()
LANES, REGISTERS = TARGETS[NAME]

# Vectors of one row that a loop takes at once, so that their dependency chains overlap.
MEASURING_VECTORS = 4 if LANES == 4 and REGISTERS == 32 else 3
# A matrix product holds rows × vectors sums in half of the registers, and operands in the rest.
PRODUCT_VECTORS = 2
PRODUCT_ROWS = REGISTERS // 2 // PRODUCT_VECTORS
# Vectors of candidates that block matching measures at once.
MATCHING_VECTORS = 16 // LANES


def gathering_vectors(channels: int) -> int:
    """A vector of pixels takes a value and a sum for each channel, a weight and its sum."""
    fitting = (REGISTERS - 2) // (2 * channels + 1)
    return min(2 ** (fitting.bit_length() - 1), 32 // LANES)
