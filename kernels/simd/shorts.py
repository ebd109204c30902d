"""Operations on packs of shorts, which are 16-bit integers. A vector holds 2 × LANES of them.

Shorts count as unsigned, except in `multiply_fractions`. The operators +, − and × of `vectors` also
work on them, and wrap around. Every target computes the same bits.
"""

from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .target import LANES, features
from .vectors import (
    FLOATS,
    INT16,
    INT32,
    INT64,
    Pack,
    call_llvm,
    join,
    lanewise,
    shuffle,
    split,
    unary,
    vector_addresses,
)

SHORT_LANES = 2 * LANES
SHORTS = Pack(types.uint16, 1).vector
_WIDENED = ir.VectorType(INT32, SHORT_LANES)


def _widened_constant(value: int) -> Any:
    return ir.Constant(_WIDENED, [value] * SHORT_LANES)


def saturating_sum(builder: Any, x: Any, y: Any) -> Any:
    """Emit min(x + y, 65535) for two vectors of shorts."""
    return call_llvm(builder, f"llvm.uadd.sat.v{SHORT_LANES}i16", SHORTS, x, y)


@intrinsic
def add_saturating(_: Any, x: Any, y: Any) -> Any:
    """Return min(x + y, 65535)."""
    return lanewise(saturating_sum, (x, y))


@intrinsic
def at_least(_: Any, x: Any, y: Any) -> Any:
    """Return the larger value in each lane."""
    return lanewise(
        lambda builder, u, v: builder.select(builder.icmp_unsigned(">", u, v), u, v), (x, y)
    )


@intrinsic
def zero_from(_: Any, x: Any, position: Any, stop: Any) -> Any:
    """Return x where `position` is less than `stop`, and 0 elsewhere."""

    def emit(builder: Any, value: Any, u: Any, v: Any) -> Any:
        return builder.select(builder.icmp_unsigned("<", u, v), value, SHORTS(None))

    return lanewise(emit, (x, position, stop))


def _fraction_instruction() -> str | None:
    """Return the LLVM intrinsic for `multiply_fractions`, if the CPU has one of this width."""
    if llvm.get_process_triple().startswith(("aarch64", "arm64")):
        return "llvm.aarch64.neon.sqrdmulh.v8i16" if LANES == 4 else None
    feature, name = {
        4: ("+ssse3", "llvm.x86.ssse3.pmul.hr.sw.128"),
        8: ("+avx2", "llvm.x86.avx2.pmul.hr.sw"),
        16: ("+avx512bw", "llvm.x86.avx512.pmul.hr.sw.512"),
    }[LANES]
    return name if feature in features().split(",") else None


@intrinsic
def multiply_fractions(_: Any, x: Any, y: Any) -> Any:
    """Return the rounded product of signed fractions in units of 2**−15. Only one may be −1."""

    def emit(builder: Any, u: Any, v: Any) -> Any:
        if name := _fraction_instruction():
            return call_llvm(builder, name, SHORTS, u, v)
        product = builder.mul(builder.sext(u, _WIDENED), builder.sext(v, _WIDENED))
        rounded = builder.add(product, _widened_constant(1 << 14))
        return builder.trunc(builder.ashr(rounded, _widened_constant(15)), SHORTS)

    return lanewise(emit, (x, y))


def _narrow(builder: Any, first: Any, second: Any) -> Any:
    """Emit the shorts of two int32 vectors, clipped to their range."""
    if LANES == 16 and "+avx512bw" in features().split(","):
        # LLVM finds this instruction by itself only for narrower vectors. It takes four lanes from
        # each input in turn, so a shuffle puts them back in order.
        packed = call_llvm(builder, "llvm.x86.avx512.packusdw.512", SHORTS, first, second)
        order = sorted(range(SHORT_LANES), key=lambda lane: lane // 4 % 2)
        return shuffle(builder, packed, packed, order)
    v = shuffle(builder, first, second, range(SHORT_LANES))
    for comparison, limit in (">", _widened_constant(0)), ("<", _widened_constant(0xFFFF)):
        v = builder.select(builder.icmp_signed(comparison, v, limit), v, limit)
    return builder.trunc(v, SHORTS)


@intrinsic
def to_shorts(_: Any, x: Any) -> Any:
    """Return int32 lanes as shorts, clipped to their range, in half as many parts."""

    def emit(builder: Any, parts: list[Any]) -> Any:
        pairs = zip(parts[::2], parts[1::2], strict=True)
        return join(builder, [_narrow(builder, *pair) for pair in pairs])

    return unary(x, Pack(types.uint16, x.parts // 2), emit)


@intrinsic(prefer_literal=True)
def full_shorts(_: Any, value: Any, parts: Any) -> Any:
    """Return a pack of shorts that is filled with the low 16 bits of an integer."""
    pack = Pack(types.uint16, parts.literal_value)
    return pack(value, parts), lambda c, builder, _, args: join(
        builder, split(c, builder, args[0], value, pack)
    )


@intrinsic(prefer_literal=True)
def load_as_floats(_: Any, pointer: Any, index: Any, parts: Any) -> Any:
    """Load a constant number of float32 vectors from `pointer[index]` on, converting shorts."""
    pack = Pack(types.float32, parts.literal_value)
    are_shorts = pointer.dtype == types.uint16
    stored = ir.VectorType(INT16, LANES) if are_shorts else FLOATS

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        addresses = vector_addresses(builder, args[0], args[1], INT64(LANES), pack.parts, stored)
        vectors = [builder.load(address, align=2) for address in addresses]
        return join(builder, [builder.uitofp(v, FLOATS) if are_shorts else v for v in vectors])

    return pack(pointer, types.int64, parts), generate
