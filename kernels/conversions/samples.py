"""Conversions between an image's interleaved samples and packs with one channel in each part.

A sample whose `size` is 1 or 2 bytes is an unsigned integer, and one of 4 bytes is a float32.
"""

from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..runtime.arguments import Pointer
from ..simd.target import LANES
from ..simd.vectors import FLOATS, INT32, Lanes, Pack, inlined, join, shuffle, splats, split, where


def _storage_type(size: int, count: int) -> Any:
    return ir.VectorType(ir.FloatType() if size == 4 else ir.IntType(8 * size), count)


@intrinsic(prefer_literal=True)
def load_samples(_: Any, samples: Any, size: Any, channels: Any) -> Any:
    """Load LANES interleaved pixels as a float pack with one part for each channel."""
    count = channels.literal_value
    stored = _storage_type(size.literal_value, count * LANES)

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        wide = builder.load(builder.bitcast(args[0], stored.as_pointer()), align=1)
        parts = [shuffle(builder, wide, wide, range(c, stored.count, count)) for c in range(count)]
        return join(builder, [p if p.type == FLOATS else builder.uitofp(p, FLOATS) for p in parts])

    return Pack(types.float32, count)(samples, size, channels), generate


@intrinsic(prefer_literal=True)
def store_samples(_: Any, samples: Any, size: Any, pack: Any) -> Any:
    """Store a pack as interleaved pixels. Integer samples must be rounded and in range already."""
    narrow, count = _storage_type(size.literal_value, LANES), pack.parts

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        parts = split(context, builder, args[2], pack, pack)
        parts = [p if narrow == FLOATS else builder.fptoui(p, narrow) for p in parts]
        x, y = (
            shuffle(builder, parts[i % count], parts[(i + 1) % count], range(2 * LANES))
            for i in (0, 2)
        )
        wide = shuffle(
            builder, x, y, (i % count * LANES + i // count for i in range(count * LANES))
        )
        builder.store(wide, builder.bitcast(args[0], wide.type.as_pointer()), align=1)

    return types.void(samples, size, pack), generate


@intrinsic(prefer_literal=True)
def transform(_: Any, matrix: Any, pack: Any, rows: Any) -> Any:
    """Return matrix @ pack. It is summed in order and unfused, to give the same bits as NumPy."""
    result = Pack(types.float32, rows.literal_value)

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        parts = split(context, builder, args[1], pack, pack)

        def term(row: int, k: int) -> Any:
            factor = builder.load(builder.gep(args[0], [INT32(row * pack.parts + k)]))
            return builder.fmul(parts[k], split(context, builder, factor, types.float32, pack)[0])

        terms = [[term(row, k) for k in range(pack.parts)] for row in range(result.parts)]
        return join(builder, [reduce(builder.fadd, each) for each in terms])

    return result(matrix, pack, rows), generate


def declipping_loader(size: int, channels: int) -> Any:
    """Return a function that loads samples, and adds `shifts` to those at black or white."""
    white = 256.0**size - 1

    @inlined
    def load_declipped(samples: Pointer, shifts: Pointer) -> Lanes:
        v = load_samples(samples, size, channels)
        if size < 4:
            at_black = splats(shifts, 0, channels, 1)
            at_white = splats(shifts, channels, channels, 1)
            v += where(v < 0.5, at_black, where(v < white, 0.0, at_white))
        return v

    return load_declipped
