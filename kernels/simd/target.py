"""The CPU that kernels are compiled for, and every width and block size that follows from it.

Importing this module does not import Numba.
"""

import contextlib
import os
from typing import NamedTuple

import llvmlite.binding as llvm


class Target(NamedTuple):
    """A SIMD instruction set: the float32 values in a vector register, and the register count."""

    lanes: int
    registers: int


TARGETS = {
    "avx512": Target(lanes=16, registers=32),
    "avx2": Target(lanes=8, registers=16),
    "neon": Target(lanes=4, registers=32),
    "sse": Target(lanes=4, registers=16),
}


def features() -> str:
    """Return the CPU's features as Numba will see them, such as "+avx2,+fma"."""
    if (override := os.environ.get("NUMBA_CPU_FEATURES")) is not None:
        return override
    if os.environ.get("NUMBA_CPU_NAME") != "generic":
        # Not every platform can list its features.
        with contextlib.suppress(RuntimeError):
            return llvm.get_host_cpu_features().flatten()
    return ""


def _detected() -> str:
    """Return the name of the widest target that the CPU supports."""
    if llvm.get_process_triple().startswith(("aarch64", "arm64")):
        return "neon"
    present = features().split(",")
    return "avx512" if "+avx512f" in present else "avx2" if "+avx2" in present else "sse"


# Any target's widths give correct results on any CPU, which is how the tests try them all.
NAME = override if (override := os.environ.get("PNLM_TARGET", "")) in TARGETS else _detected()
LANES, REGISTERS = TARGETS[NAME]

# The distance loop of `means` takes this many vectors of a row at once, so that their dependency
# chains overlap.
DISTANCE_VECTORS = 4 if LANES == 4 and REGISTERS == 32 else 3
# In 16-bit lanes it takes this many. Wider steps would waste more at the end of a row.
SHORT_VECTORS = 1 if LANES == 16 else 3
# A matrix product holds rows × vectors sums in half of the registers, and operands in the rest.
PRODUCT_VECTORS = 2
PRODUCT_ROWS = REGISTERS // 2 // PRODUCT_VECTORS
# Block matching compares this many vectors of candidates at once.
MATCHING_VECTORS = 16 // LANES


def accumulation_vectors(channels: int) -> int:
    """Return how many vectors of pixels `means` can accumulate at once in registers.

    Each vector needs a value and a sum for every channel, and a sum of weights. Two registers are
    set aside for the weight and the neighbour.
    """
    fitting = (REGISTERS - 2) // (2 * channels + 1)
    return min(2 ** (fitting.bit_length() - 1), 32 // LANES)
