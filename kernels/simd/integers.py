"""The larger and the smaller of two integers in a kernel.

Numba compiles a function for each new combination of types that `max` and `min` meet, and each
adds about 20 ms to the first run. These two emit their instructions directly.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic


def _chooser(comparison: str) -> Any:
    """Return an intrinsic that gives its first argument if the comparison holds, else the other."""

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.select(builder.icmp_signed(comparison, *args), *args)

    @intrinsic
    def choose(_: Any, x: Any, y: Any) -> Any:
        if isinstance(x, types.Integer) and isinstance(y, types.Integer):
            return types.int64(types.int64, types.int64), generate
        return None

    return choose


larger, smaller = _chooser(">"), _chooser("<")
