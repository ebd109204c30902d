"""Between an image's interleaved samples and packs that hold one channel in each part.

A sample of `size` 1 or 2 bytes is an unsigned integer, and one of 4 a float32.
"""

from functools import reduce
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from .arguments import Pointer
from .target import LANES
from .vectors import (
    FLOATS,
    INT32,
    Lanes,
    Pack,
    inlined,
    join,
    shuffle,
    splats,
    split,
    where,
)


def _stored(size: int, count: int) -> Any:
    return ir.VectorType(ir.FloatType() if size == 4 else ir.IntType(8 * size), count)


@intrinsic(prefer_literal=True)
def load_samples(_: Any, samples: Any, size: Any, channels: Any) -> Any:
    count = channels.literal_value
    stored = _stored(size.literal_value, count * LANES)

    def generate(context: Any, b: Any, sig: Any, args: Any) -> Any:
        wide = b.load(b.bitcast(args[0], stored.as_pointer()), align=1)
        parts = [shuffle(b, wide, wide, range(c, stored.count, count)) for c in range(count)]
        return join(b, [p if p.type == FLOATS else b.uitofp(p, FLOATS) for p in parts])

    return Pack(types.float32, count)(samples, size, channels), generate


@intrinsic(prefer_literal=True)
def store_samples(_: Any, samples: Any, size: Any, pack: Any) -> Any:
    """Integer samples must be whole and in range already."""
    narrow, count = _stored(size.literal_value, LANES), pack.parts

    def generate(context: Any, b: Any, sig: Any, args: Any) -> Any:
        parts = split(context, b, args[2], pack, pack)
        parts = [p if narrow == FLOATS else b.fptoui(p, narrow) for p in parts]
        x, y = (
            shuffle(b, parts[i % count], parts[(i + 1) % count], range(2 * LANES)) for i in (0, 2)
        )
        wide = shuffle(b, x, y, (i % count * LANES + i // count for i in range(count * LANES)))
        b.store(wide, b.bitcast(args[0], wide.type.as_pointer()), align=1)

    return types.void(samples, size, pack), generate


@intrinsic(prefer_literal=True)
def transform(_: Any, matrix: Any, pack: Any, rows: Any) -> Any:
    """matrix @ pack, summed in order and unfused, so that it has the same bits as NumPy gives."""
    result = Pack(types.float32, rows.literal_value)

    def generate(context: Any, b: Any, sig: Any, args: Any) -> Any:
        parts = split(context, b, args[1], pack, pack)

        def term(row: int, k: int) -> Any:
            factor = b.load(b.gep(args[0], [INT32(row * pack.parts + k)]))
            return b.fmul(parts[k], split(context, b, factor, types.float32, pack)[0])

        terms = [[term(row, k) for k in range(pack.parts)] for row in range(result.parts)]
        return join(b, [reduce(b.fadd, each) for each in terms])

    return result(matrix, pack, rows), generate


def declipped(size: int, channels: int) -> Any:
    """A function that loads samples, and moves those at black or white by `shifts`."""
    white = 256.0**size - 1

    @inlined
    def values(samples: Pointer, shifts: Pointer) -> Lanes:
        v = load_samples(samples, size, channels)
        if size < 4:
            down = splats(shifts, 0, channels, 1)
            up = splats(shifts, channels, channels, 1)
            v += where(v < 0.5, down, where(v < white, 0.0, up))
        return v

    return values
