"""Explicit SIMD for Numba.

A `Pack` is one or more *parts*, each of which fills one vector register of the `target`. Arithmetic
broadcasts scalars to all lanes, and repeats a shorter pack to the length of a longer one. Parts
hold the channels of a pixel, or adjacent vectors whose long dependency chains should overlap.

No fast-math flag is set anywhere: results must not depend on how LLVM orders a sum.
"""

import operator
from collections.abc import Callable
from functools import reduce
from itertools import product
from typing import Any, Protocol

from llvmlite import ir
from numba import njit
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model

from .target import LANES


class Lanes(Protocol):
    """A `Pack`, in annotations."""

    def __add__(self, other: "Lanes | float") -> "Lanes": ...
    def __sub__(self, other: "Lanes | float") -> "Lanes": ...
    def __mul__(self, other: "Lanes | float") -> "Lanes": ...
    def __truediv__(self, other: "Lanes | float") -> "Lanes": ...
    def __radd__(self, other: float) -> "Lanes": ...
    def __rsub__(self, other: float) -> "Lanes": ...
    def __lt__(self, other: "Lanes | float") -> "Lanes": ...


COMPILE_OPTIONS = {"error_model": "numpy", "_nrt": False}
inlined = njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **COMPILE_OPTIONS)
outlined = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **COMPILE_OPTIONS)

INT32, INT64 = ir.IntType(32), ir.IntType(64)
_ELEMENTS = {types.float32: ir.FloatType(), types.int32: INT32, types.boolean: ir.IntType(1)}


class Pack(types.Type):
    def __init__(self, dtype: Any, parts: int) -> None:
        self.dtype, self.parts = dtype, parts
        self.vector = ir.VectorType(_ELEMENTS[dtype], LANES)
        super().__init__(f"Pack({dtype}, {parts})")


@register_model(Pack)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pack: Pack) -> None:
        super().__init__(manager, pack, ir.ArrayType(pack.vector, pack.parts))


def shuffle(b: Any, x: Any, y: Any, lanes: Any) -> Any:
    lanes = list(lanes)
    return b.shuffle_vector(x, y, ir.Constant(ir.VectorType(INT32, len(lanes)), lanes))


def split(context: Any, b: Any, value: Any, kind: Any, like: Pack) -> list[Any]:
    """The LLVM vectors of a pack or scalar, broadcast to `like`."""
    if isinstance(kind, Pack):
        return [b.extract_value(value, i % kind.parts) for i in range(like.parts)]
    scalar = context.cast(b, value, kind, like.dtype)
    vector = b.insert_element(ir.Constant(like.vector, ir.Undefined), scalar, INT32(0))
    return [shuffle(b, vector, vector, [0] * LANES)] * like.parts


def join(b: Any, parts: list[Any]) -> Any:
    return cgutils.pack_array(b, parts)


def _common(kinds: Any) -> Pack:
    packs = [kind for kind in kinds if isinstance(kind, Pack)]
    return Pack(packs[-1].dtype, max(pack.parts for pack in packs))


def _lanewise(emit: Callable[..., Any], kinds: Any, dtype: Any = None) -> tuple[Any, Any]:
    """Signature and code generator for `emit(builder, *vectors)` applied to each part."""
    like = _common(kinds)

    def generate(context: Any, b: Any, sig: Any, args: Any) -> Any:
        columns = [split(context, b, v, k, like) for v, k in zip(args, sig.args, strict=True)]
        return join(b, [emit(b, *vectors) for vectors in zip(*columns, strict=True)])

    return signature(Pack(dtype or like.dtype, like.parts), *kinds), generate


def _is_float(vector: Any) -> bool:
    return isinstance(vector.type.element, ir.FloatType)


def _less(b: Any, x: Any, y: Any) -> Any:
    return b.fcmp_ordered("<", x, y) if _is_float(x) else b.icmp_signed("<", x, y)


def call_llvm(b: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return b.call(cgutils.get_or_insert_function(b.module, kind, name), args)


def _operator(symbols: list[Any], emit: Callable[..., Any], dtype: Any = None) -> None:
    class Template(AbstractTemplate):
        def generic(self, args: Any, keywords: Any) -> Any:
            if any(isinstance(arg, Pack) for arg in args):
                return _lanewise(emit, [types.unliteral(arg) for arg in args], dtype)[0]
            return None

    def lower(context: Any, b: Any, sig: Any, args: Any) -> Any:
        return _lanewise(emit, sig.args, dtype)[1](context, b, sig, args)

    for symbol in symbols:
        infer_global(symbol)(type("PackOperator", (Template,), {"key": symbol}))
        for pair in (Pack, Pack), (Pack, types.Number), (types.Number, Pack):
            lower_builtin(symbol, *pair)(lower)


_operator([operator.add, operator.iadd], lambda b, x, y: (b.fadd if _is_float(x) else b.add)(x, y))
_operator([operator.sub, operator.isub], lambda b, x, y: (b.fsub if _is_float(x) else b.sub)(x, y))
_operator([operator.mul, operator.imul], lambda b, x, y: (b.fmul if _is_float(x) else b.mul)(x, y))
_operator([operator.truediv], lambda b, x, y: b.fdiv(x, y))
_operator([operator.and_], lambda b, x, y: b.and_(x, y))
_operator([operator.or_], lambda b, x, y: b.or_(x, y))
_operator([operator.lshift], lambda b, x, y: b.shl(x, y))
_operator([operator.rshift], lambda b, x, y: b.ashr(x, y))
_operator([operator.lt], _less, types.boolean)

FLOATS, INTS = Pack(types.float32, 1).vector, Pack(types.int32, 1).vector


def fused(b: Any, x: Any, y: Any, z: Any) -> Any:
    return call_llvm(b, f"llvm.fmuladd.v{LANES}f32", FLOATS, x, y, z)


@intrinsic
def fma(_: Any, x: Any, y: Any, z: Any) -> Any:
    """x * y + z, fused where the CPU can."""
    return _lanewise(fused, (x, y, z))


@intrinsic
def outer_product(_: Any, x: Any, y: Any, sums: Any) -> Any:
    """sums + each part of x times each part of y, with y's parts running fastest."""

    def generate(context: Any, b: Any, sig: Any, args: Any) -> Any:
        xs, ys, totals = (
            split(context, b, *each, each[1]) for each in zip(args, sig.args, strict=True)
        )
        pairs = zip(product(xs, ys), totals, strict=True)
        return join(b, [fused(b, *pair, total) for pair, total in pairs])

    return sums(x, y, sums), generate


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    return _lanewise(lambda b, v: call_llvm(b, f"llvm.sqrt.v{LANES}f32", FLOATS, v), (x,))


@intrinsic
def minimum(_: Any, x: Any, y: Any) -> Any:
    """The smaller one, or y where x is NaN."""
    return _lanewise(lambda b, u, v: b.select(_less(b, u, v), u, v), (x, y))


@intrinsic
def maximum(_: Any, x: Any, y: Any) -> Any:
    return _lanewise(lambda b, u, v: b.select(_less(b, v, u), u, v), (x, y))


@intrinsic
def where(_: Any, mask: Any, x: Any, y: Any) -> Any:
    return _lanewise(lambda b, m, u, v: b.select(m, u, v), (mask, x, y))


@intrinsic
def below(_: Any, x: Any, y: Any) -> Any:
    """0 <= x < y, in one unsigned comparison."""
    return _lanewise(lambda b, u, v: b.icmp_unsigned("<", u, v), (x, y), types.boolean)


@intrinsic
def to_float(_: Any, x: Any) -> Any:
    return _lanewise(lambda b, v: b.sitofp(v, FLOATS), (x,), types.float32)


@intrinsic
def to_int(_: Any, x: Any) -> Any:
    return _lanewise(lambda b, v: b.fptosi(v, INTS), (x,), types.int32)


@intrinsic
def bits(_: Any, x: Any) -> Any:
    return _lanewise(lambda b, v: b.bitcast(v, INTS), (x,), types.int32)


@intrinsic
def from_bits(_: Any, x: Any) -> Any:
    return _lanewise(lambda b, v: b.bitcast(v, FLOATS), (x,), types.float32)


def unary(pack: Pack, result: Any, emit: Callable[..., Any], *literals: Any) -> tuple[Any, Any]:
    """Signature and code generator for `emit(builder, parts)`."""

    def generate(context: Any, b: Any, sig: Any, args: Any) -> Any:
        return emit(b, split(context, b, args[0], pack, pack))

    return signature(result, pack, *literals), generate


def _total(b: Any, parts: list[Any]) -> Any:
    return reduce(b.fadd if _is_float(parts[0]) else b.add, parts)


@intrinsic
def sum_parts(_: Any, x: Any) -> Any:
    return unary(x, Pack(x.dtype, 1), lambda b, parts: join(b, [_total(b, parts)]))


@intrinsic
def sum_lanes(_: Any, x: Any) -> Any:
    """Over all parts."""

    def emit(b: Any, parts: list[Any]) -> Any:
        v = _total(b, parts)
        while (half := v.type.count // 2) >= 1:
            v = _total(b, [shuffle(b, v, v, range(first, first + half)) for first in (0, half)])
        return b.extract_element(v, INT32(0))

    return unary(x, x.dtype, emit)


@intrinsic
def lane_bits(_: Any, mask: Any) -> Any:
    """An integer with one bit for each lane of each part."""

    def emit(b: Any, parts: list[Any]) -> Any:
        words = [b.zext(b.bitcast(part, ir.IntType(LANES)), INT64) for part in parts]
        return reduce(b.or_, [b.shl(word, INT64(i * LANES)) for i, word in enumerate(words)])

    return unary(mask, types.int64, emit)


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    """The position of the lowest bit that is set."""
    return types.int64(word), lambda c, b, _, args: b.cttz(args[0], ir.IntType(1)(1))


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    def emit(b: Any, parts: list[Any]) -> Any:
        word = b.bitcast(reduce(b.or_, parts), ir.IntType(LANES))
        return b.icmp_unsigned("!=", word, word.type(0))

    return unary(mask, types.boolean, emit)


@intrinsic(prefer_literal=True)
def full(_: Any, value: Any, parts: Any) -> Any:
    """A pack of one value: int32 for an integer, float32 otherwise."""
    dtype = types.int32 if isinstance(value, types.Integer) else types.float32
    pack = Pack(dtype, parts.literal_value)
    return pack(value, parts), lambda c, b, _, args: join(b, split(c, b, args[0], value, pack))


def _addresses(b: Any, base: Any, index: Any, stride: Any, count: int, vector: Any) -> list[Any]:
    offsets = [b.add(index, b.mul(stride, INT64(i))) for i in range(count)]
    return [b.bitcast(b.gep(base, [offset]), vector.as_pointer()) for offset in offsets]


@intrinsic(prefer_literal=True)
def load(_: Any, pointer: Any, index: Any, parts: Any, stride: Any) -> Any:
    """A constant number of parts, from `pointer[index]` on, `stride` elements apart."""
    pack = Pack(pointer.dtype, parts.literal_value)

    def generate(context: Any, b: Any, sig: Any, args: Any) -> Any:
        places = _addresses(b, args[0], args[1], args[3], pack.parts, pack.vector)
        return join(b, [b.load(place, align=4) for place in places])

    return pack(pointer, types.int64, parts, types.int64), generate


@intrinsic
def store(_: Any, pointer: Any, index: Any, pack: Any, stride: Any) -> Any:
    def generate(context: Any, b: Any, sig: Any, args: Any) -> Any:
        places = _addresses(b, args[0], args[1], args[3], pack.parts, pack.vector)
        for part, place in zip(split(context, b, args[2], pack, pack), places, strict=True):
            b.store(part, place, align=4)

    return types.void(pointer, types.int64, pack, types.int64), generate


@intrinsic(prefer_literal=True)
def splats(_: Any, pointer: Any, index: Any, parts: Any, stride: Any) -> Any:
    """Like `load`, but each part repeats one element."""
    pack, one = Pack(pointer.dtype, parts.literal_value), Pack(pointer.dtype, 1)

    def generate(context: Any, b: Any, sig: Any, args: Any) -> Any:
        places = _addresses(b, args[0], args[1], args[3], pack.parts, pack.vector.element)
        return join(b, [split(context, b, b.load(p), pack.dtype, one)[0] for p in places])

    return pack(pointer, types.int64, parts, types.int64), generate


@intrinsic(prefer_literal=True)
def load_planes(_: Any, pointer: Any, index: Any, planes: Any, stride: Any, parts: Any) -> Any:
    """`parts` adjacent vectors from each of `planes` planes, which lie `stride` elements apart."""
    pack = Pack(pointer.dtype, planes.literal_value * parts.literal_value)

    def generate(context: Any, b: Any, sig: Any, args: Any) -> Any:
        places = _in_planes(b, args[0], args[1], args[3], pack, parts.literal_value)
        return join(b, [b.load(place, align=4) for place in places])

    return pack(pointer, types.int64, planes, types.int64, parts), generate


@intrinsic(prefer_literal=True)
def store_planes(_: Any, pointer: Any, index: Any, pack: Any, stride: Any, parts: Any) -> Any:
    def generate(context: Any, b: Any, sig: Any, args: Any) -> Any:
        places = _in_planes(b, args[0], args[1], args[3], pack, parts.literal_value)
        for part, place in zip(split(context, b, args[2], pack, pack), places, strict=True):
            b.store(part, place, align=4)

    return types.void(pointer, types.int64, pack, types.int64, parts), generate


def _in_planes(b: Any, base: Any, index: Any, stride: Any, pack: Pack, parts: int) -> list[Any]:
    starts = [b.add(index, b.mul(stride, INT64(i))) for i in range(pack.parts // parts)]
    rows = [_addresses(b, base, start, INT64(LANES), parts, pack.vector) for start in starts]
    return [place for row in rows for place in row]


def _cast_to(dtype: Any) -> Any:
    @intrinsic
    def cast(_: Any, pointer: Any) -> Any:
        kind = _ELEMENTS[dtype].as_pointer()
        return types.CPointer(dtype)(pointer), lambda c, b, _, args: b.bitcast(args[0], kind)

    return cast


as_floats, as_ints = _cast_to(types.float32), _cast_to(types.int32)


@intrinsic
def given(_: Any, pointer: Any) -> Any:
    """Whether an optional array is there."""
    return types.boolean(pointer), lambda c, b, _, args: cgutils.is_not_null(b, args[0])


@intrinsic
def at(_: Any, pointer: Any, index: Any) -> Any:
    """&pointer[index]"""
    return pointer(pointer, types.int64), lambda c, b, _, args: b.gep(args[0], [args[1]])


@intrinsic(prefer_literal=True)
def lane_numbers(_: Any, parts: Any) -> Any:
    """0, 1, 2, ... through all parts."""
    starts = range(0, parts.literal_value * LANES, LANES)
    vectors = [ir.Constant(INTS, list(range(start, start + LANES))) for start in starts]
    return Pack(types.int32, len(vectors))(parts), lambda c, b, _, args: join(b, vectors)


def constants(values: Any) -> Any:
    """A function that gives a pack with each of these floats in one part."""
    vectors = [ir.Constant(FLOATS, [float(value)] * LANES) for value in values]

    @intrinsic
    def pack(_: Any) -> Any:
        return Pack(types.float32, len(vectors))(), lambda c, b, _, args: join(b, vectors)

    return pack
