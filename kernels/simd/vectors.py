"""Explicit SIMD for Numba, written with its public extension interface.

A `Pack` is one or more *parts*, each of which fills one vector register of the `target`. Arithmetic
broadcasts scalars to all lanes, and repeats a shorter pack to the length of a longer one. Parts
hold the channels of a pixel, or adjacent vectors whose long dependency chains should overlap.

A function marked `intrinsic` receives Numba types, and returns a signature and a generator of LLVM
code. Its docstring describes what a kernel gets by calling it, without the first parameter.

No fast-math flag is set anywhere, because results must not depend on how LLVM orders a sum.
"""

import contextlib
import operator
from collections.abc import Callable
from contextvars import ContextVar
from functools import reduce
from itertools import product
from typing import Any, Protocol

from llvmlite import ir
from numba import njit, types
from numba.core.compiler import Compiler
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .target import LANES


class Lanes(Protocol):
    """The type that stands for a `Pack` in annotations."""

    def __add__(self, other: "Lanes | float") -> "Lanes": ...
    def __sub__(self, other: "Lanes | float") -> "Lanes": ...
    def __mul__(self, other: "Lanes | float") -> "Lanes": ...
    def __truediv__(self, other: "Lanes | float") -> "Lanes": ...
    def __radd__(self, other: float) -> "Lanes": ...
    def __rsub__(self, other: float) -> "Lanes": ...
    def __lt__(self, other: "Lanes | float") -> "Lanes": ...


def _supports(option: str) -> bool:
    """Return whether the installed Numba is known to have an undocumented compiler option."""
    with contextlib.suppress(Exception):
        from numba.core.cpu import CPUTargetOptions

        return hasattr(CPUTargetOptions, option)
    return False


# These options leave out Numba's runtime and its wrappers, so that the code links on its own. They
# are undocumented, and the kernels give the same results without them.
_STANDALONE = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
UNSUPPORTED_OPTIONS = [name for name in _STANDALONE if not _supports(name)]
_OPTIONS = {name: value for name, value in _STANDALONE.items() if name not in UNSUPPORTED_OPTIONS}

# This is the class of the compiler's pipeline. `runtime.passes` chooses a faster one.
PIPELINE = ContextVar("pipeline", default=Compiler)


def _pipeline(*args: Any) -> Any:
    return PIPELINE.get()(*args)


# These decorators compile a kernel, and a function that is inlined into its callers.
outlined = njit(error_model="numpy", pipeline_class=_pipeline, **_OPTIONS)
inlined = njit(forceinline=True, error_model="numpy", pipeline_class=_pipeline, **_OPTIONS)

INT16, INT32, INT64 = ir.IntType(16), ir.IntType(32), ir.IntType(64)
_ELEMENTS = {
    types.float32: ir.FloatType(),
    types.int32: INT32,
    types.uint16: INT16,
    types.boolean: ir.IntType(1),
}


class Pack(types.Type):
    """The Numba type of `parts` vectors, each with LANES elements, or twice as many of uint16."""

    def __init__(self, dtype: Any, parts: int) -> None:
        self.dtype, self.parts = dtype, parts
        self.vector = ir.VectorType(_ELEMENTS[dtype], 2 * LANES if dtype == types.uint16 else LANES)
        self.alignment = 2 if dtype == types.uint16 else 4
        super().__init__(f"Pack({dtype}, {parts})")


@register_model(Pack)
class _PackModel(models.PrimitiveModel):
    """The representation of a pack in LLVM, which is an array of vectors."""

    def __init__(self, manager: Any, pack: Pack) -> None:
        super().__init__(manager, pack, ir.ArrayType(pack.vector, pack.parts))


def shuffle(builder: Any, x: Any, y: Any, lanes: Any) -> Any:
    """Emit a vector of the given lanes, which are numbered through x and then y."""
    lanes = list(lanes)
    return builder.shuffle_vector(x, y, ir.Constant(ir.VectorType(INT32, len(lanes)), lanes))


def split(context: Any, builder: Any, value: Any, kind: Any, like: Pack) -> list[Any]:
    """Emit the LLVM vectors of a pack or a scalar, broadcast to the type `like`."""
    if isinstance(kind, Pack):
        return [builder.extract_value(value, i % kind.parts) for i in range(like.parts)]
    scalar = context.cast(builder, value, kind, like.dtype)
    vector = builder.insert_element(ir.Constant(like.vector, ir.Undefined), scalar, INT32(0))
    return [shuffle(builder, vector, vector, [0] * like.vector.count)] * like.parts


def join(builder: Any, parts: list[Any]) -> Any:
    """Emit a pack that consists of the given LLVM vectors."""
    pack = ir.Constant(ir.ArrayType(parts[0].type, len(parts)), ir.Undefined)
    for index, part in enumerate(parts):
        pack = builder.insert_value(pack, part, index)
    return pack


def _broadcast_type(kinds: Any) -> Pack:
    """Return the pack type to which operands of these types are broadcast."""
    packs = [kind for kind in kinds if isinstance(kind, Pack)]
    return Pack(packs[-1].dtype, max(pack.parts for pack in packs))


def lanewise(emit: Callable[..., Any], kinds: Any, dtype: Any = None) -> tuple[Any, Any]:
    """Return a signature and a generator that apply `emit(builder, *vectors)` to each part."""
    like = _broadcast_type(kinds)

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        columns = [split(context, builder, v, k, like) for v, k in zip(args, sig.args, strict=True)]
        return join(builder, [emit(builder, *vectors) for vectors in zip(*columns, strict=True)])

    return Pack(dtype or like.dtype, like.parts)(*kinds), generate


def _is_float(vector: Any) -> bool:
    return isinstance(vector.type.element, ir.FloatType)


def _less(builder: Any, x: Any, y: Any) -> Any:
    return builder.fcmp_ordered("<", x, y) if _is_float(x) else builder.icmp_signed("<", x, y)


def call_llvm(builder: Any, name: str, result: Any, *args: Any) -> Any:
    """Emit a call of the LLVM intrinsic `name`."""
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(
        builder.module.globals.get(name) or ir.Function(builder.module, kind, name), args
    )


def _define_operator(symbols: list[Any], emit: Callable[..., Any], dtype: Any = None) -> None:
    """Define binary operators for two packs, and for a pack and a scalar."""

    def infer(x: Any, y: Any) -> Any:
        if isinstance(x, Pack) or isinstance(y, Pack):
            return lanewise(emit, [types.unliteral(x), types.unliteral(y)], dtype)[0]
        return None

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return lanewise(emit, sig.args, dtype)[1](context, builder, sig, args)

    for symbol in symbols:
        type_callable(symbol)(lambda context: infer)
        for pair in (Pack, Pack), (Pack, types.Number), (types.Number, Pack):
            lower_builtin(symbol, *pair)(lower)


_define_operator(
    [operator.add, operator.iadd],
    lambda builder, x, y: (builder.fadd if _is_float(x) else builder.add)(x, y),
)
_define_operator(
    [operator.sub, operator.isub],
    lambda builder, x, y: (builder.fsub if _is_float(x) else builder.sub)(x, y),
)
_define_operator(
    [operator.mul, operator.imul],
    lambda builder, x, y: (builder.fmul if _is_float(x) else builder.mul)(x, y),
)
_define_operator([operator.truediv], lambda builder, x, y: builder.fdiv(x, y))
_define_operator([operator.and_], lambda builder, x, y: builder.and_(x, y))
_define_operator([operator.or_], lambda builder, x, y: builder.or_(x, y))
_define_operator([operator.lshift], lambda builder, x, y: builder.shl(x, y))
_define_operator([operator.rshift], lambda builder, x, y: builder.ashr(x, y))
_define_operator([operator.lt], _less, types.boolean)

FLOATS, INTS = Pack(types.float32, 1).vector, Pack(types.int32, 1).vector


def fused(builder: Any, x: Any, y: Any, z: Any) -> Any:
    return call_llvm(builder, f"llvm.fmuladd.v{LANES}f32", FLOATS, x, y, z)


@intrinsic
def fma(_: Any, x: Any, y: Any, z: Any) -> Any:
    """Return x * y + z, fused where the CPU can do so."""
    return lanewise(fused, (x, y, z))


@intrinsic
def outer_product(_: Any, x: Any, y: Any, sums: Any) -> Any:
    """Return `sums` plus each part of x times each part of y, with y's parts running fastest."""

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        xs, ys, totals = (
            split(context, builder, *each, each[1]) for each in zip(args, sig.args, strict=True)
        )
        pairs = zip(product(xs, ys), totals, strict=True)
        return join(builder, [fused(builder, *pair, total) for pair, total in pairs])

    return sums(x, y, sums), generate


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    return lanewise(
        lambda builder, v: call_llvm(builder, f"llvm.sqrt.v{LANES}f32", FLOATS, v), (x,)
    )


@intrinsic
def minimum(_: Any, x: Any, y: Any) -> Any:
    """Return the smaller value in each lane, or y where x is NaN."""
    return lanewise(lambda builder, u, v: builder.select(_less(builder, u, v), u, v), (x, y))


@intrinsic
def maximum(_: Any, x: Any, y: Any) -> Any:
    """Return the larger value in each lane, or y where x is NaN."""
    return lanewise(lambda builder, u, v: builder.select(_less(builder, v, u), u, v), (x, y))


@intrinsic
def where(_: Any, mask: Any, x: Any, y: Any) -> Any:
    return lanewise(lambda builder, m, u, v: builder.select(m, u, v), (mask, x, y))


@intrinsic
def below(_: Any, x: Any, y: Any) -> Any:
    """Return the mask 0 <= x < y, which takes one unsigned comparison."""
    return lanewise(lambda builder, u, v: builder.icmp_unsigned("<", u, v), (x, y), types.boolean)


@intrinsic
def to_float(_: Any, x: Any) -> Any:
    return lanewise(lambda builder, v: builder.sitofp(v, FLOATS), (x,), types.float32)


@intrinsic
def to_int(_: Any, x: Any) -> Any:
    return lanewise(lambda builder, v: builder.fptosi(v, INTS), (x,), types.int32)


@intrinsic
def bits(_: Any, x: Any) -> Any:
    """Reinterpret float32 lanes as int32."""
    return lanewise(lambda builder, v: builder.bitcast(v, INTS), (x,), types.int32)


@intrinsic
def from_bits(_: Any, x: Any) -> Any:
    """Reinterpret int32 lanes as float32."""
    return lanewise(lambda builder, v: builder.bitcast(v, FLOATS), (x,), types.float32)


def unary(pack: Pack, result: Any, emit: Callable[..., Any], *literals: Any) -> tuple[Any, Any]:
    """Return a signature and a generator that apply `emit(builder, parts)` to one pack."""

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return emit(builder, split(context, builder, args[0], pack, pack))

    return result(pack, *literals), generate


def _add_all(builder: Any, parts: list[Any]) -> Any:
    return reduce(builder.fadd if _is_float(parts[0]) else builder.add, parts)


@intrinsic
def sum_parts(_: Any, x: Any) -> Any:
    """Return the sum of a pack's parts, as a pack of one part."""
    return unary(
        x, Pack(x.dtype, 1), lambda builder, parts: join(builder, [_add_all(builder, parts)])
    )


@intrinsic
def sum_lanes(_: Any, x: Any) -> Any:
    """Return the scalar sum of all lanes of all parts."""

    def emit(builder: Any, parts: list[Any]) -> Any:
        v = _add_all(builder, parts)
        while (half := v.type.count // 2) >= 1:
            v = _add_all(
                builder, [shuffle(builder, v, v, range(first, first + half)) for first in (0, half)]
            )
        return builder.extract_element(v, INT32(0))

    return unary(x, x.dtype, emit)


@intrinsic
def lane_bits(_: Any, mask: Any) -> Any:
    """Return a mask as an integer with one bit for each lane of each part."""

    def emit(builder: Any, parts: list[Any]) -> Any:
        words = [builder.zext(builder.bitcast(part, ir.IntType(LANES)), INT64) for part in parts]
        return reduce(
            builder.or_, [builder.shl(word, INT64(i * LANES)) for i, word in enumerate(words)]
        )

    return unary(mask, types.int64, emit)


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    """Return the position of the lowest bit that is set."""
    return types.int64(word), lambda c, builder, _, args: builder.cttz(args[0], ir.IntType(1)(1))


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    """Return whether a mask is set in any lane of any part."""

    def emit(builder: Any, parts: list[Any]) -> Any:
        word = builder.bitcast(reduce(builder.or_, parts), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", word, word.type(0))

    return unary(mask, types.boolean, emit)


@intrinsic(prefer_literal=True)
def full(_: Any, value: Any, parts: Any) -> Any:
    """Return a pack filled with one value. It is int32 for an integer, and float32 otherwise."""
    dtype = types.int32 if isinstance(value, types.Integer) else types.float32
    pack = Pack(dtype, parts.literal_value)
    return pack(value, parts), lambda c, builder, _, args: join(
        builder, split(c, builder, args[0], value, pack)
    )


def vector_addresses(
    builder: Any, base: Any, index: Any, stride: Any, count: int, vector: Any
) -> list[Any]:
    """Emit `count` pointers to the type `vector`, from `base[index]` on and `stride` apart."""
    offsets = [builder.add(index, builder.mul(stride, INT64(i))) for i in range(count)]
    return [builder.bitcast(builder.gep(base, [offset]), vector.as_pointer()) for offset in offsets]


@intrinsic(prefer_literal=True)
def load(_: Any, pointer: Any, index: Any, parts: Any, stride: Any) -> Any:
    """Load a constant number of parts, from `pointer[index]` on and `stride` elements apart."""
    pack = Pack(pointer.dtype, parts.literal_value)

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        addresses = vector_addresses(builder, args[0], args[1], args[3], pack.parts, pack.vector)
        return join(builder, [builder.load(address, align=pack.alignment) for address in addresses])

    return pack(pointer, types.int64, parts, types.int64), generate


@intrinsic
def store(_: Any, pointer: Any, index: Any, pack: Any, stride: Any) -> Any:
    """Store a pack's parts, from `pointer[index]` on and `stride` elements apart."""

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        addresses = vector_addresses(builder, args[0], args[1], args[3], pack.parts, pack.vector)
        for part, address in zip(
            split(context, builder, args[2], pack, pack), addresses, strict=True
        ):
            builder.store(part, address, align=pack.alignment)

    return types.void(pointer, types.int64, pack, types.int64), generate


@intrinsic
def prefetch(_: Any, pointer: Any, index: Any) -> Any:
    """Begin to load `pointer[index]` into the cache. The address need not be valid."""

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        address = builder.bitcast(builder.gep(args[0], [args[1]]), ir.IntType(8).as_pointer())
        # The three numbers ask for a read, into the nearest cache, of data and not of code.
        call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), address, *map(INT32, (0, 3, 1)))

    return types.void(pointer, types.int64), generate


@intrinsic(prefer_literal=True)
def splats(_: Any, pointer: Any, index: Any, parts: Any, stride: Any) -> Any:
    """Load one element for each part, `stride` elements apart, and repeat it in all lanes."""
    pack, one = Pack(pointer.dtype, parts.literal_value), Pack(pointer.dtype, 1)

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        addresses = vector_addresses(
            builder, args[0], args[1], args[3], pack.parts, pack.vector.element
        )
        return join(
            builder,
            [split(context, builder, builder.load(p), pack.dtype, one)[0] for p in addresses],
        )

    return pack(pointer, types.int64, parts, types.int64), generate


@intrinsic(prefer_literal=True)
def load_planes(_: Any, pointer: Any, index: Any, planes: Any, stride: Any, parts: Any) -> Any:
    """Load `parts` adjacent vectors from each of `planes` planes, `stride` elements apart."""
    pack = Pack(pointer.dtype, planes.literal_value * parts.literal_value)

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        addresses = _plane_addresses(builder, args[0], args[1], args[3], pack, parts.literal_value)
        return join(builder, [builder.load(address, align=pack.alignment) for address in addresses])

    return pack(pointer, types.int64, planes, types.int64, parts), generate


@intrinsic(prefer_literal=True)
def store_planes(_: Any, pointer: Any, index: Any, pack: Any, stride: Any, parts: Any) -> Any:
    """Store a pack in the layout that `load_planes` reads."""

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        addresses = _plane_addresses(builder, args[0], args[1], args[3], pack, parts.literal_value)
        for part, address in zip(
            split(context, builder, args[2], pack, pack), addresses, strict=True
        ):
            builder.store(part, address, align=pack.alignment)

    return types.void(pointer, types.int64, pack, types.int64, parts), generate


def _plane_addresses(
    builder: Any, base: Any, index: Any, stride: Any, pack: Pack, parts: int
) -> list[Any]:
    """Emit the address of each part for `load_planes` and `store_planes`."""
    starts = [builder.add(index, builder.mul(stride, INT64(i))) for i in range(pack.parts // parts)]
    rows = [
        vector_addresses(builder, base, start, INT64(LANES), parts, pack.vector) for start in starts
    ]
    return [address for row in rows for address in row]


def _cast_to(dtype: Any) -> Any:
    """Return an intrinsic that casts a pointer to one to `dtype`."""

    @intrinsic
    def cast(_: Any, pointer: Any) -> Any:
        kind = _ELEMENTS[dtype].as_pointer()
        return types.CPointer(dtype)(pointer), lambda c, builder, _, args: builder.bitcast(
            args[0], kind
        )

    return cast


as_floats, as_ints, as_shorts = map(_cast_to, (types.float32, types.int32, types.uint16))


@intrinsic
def is_given(_: Any, pointer: Any) -> Any:
    """Return whether an optional array was passed, that is, whether its pointer is not null."""

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.icmp_unsigned("!=", args[0], args[0].type(None))

    return types.boolean(pointer), generate


@intrinsic
def at(_: Any, pointer: Any, index: Any) -> Any:
    """Return the address of `pointer[index]`."""
    return pointer(pointer, types.int64), lambda c, builder, _, args: builder.gep(
        args[0], [args[1]]
    )


@intrinsic(prefer_literal=True)
def lane_numbers(_: Any, parts: Any) -> Any:
    """Return a pack that counts 0, 1, 2, ... through the lanes of all its parts."""
    starts = range(0, parts.literal_value * LANES, LANES)
    vectors = [ir.Constant(INTS, list(range(start, start + LANES))) for start in starts]
    return Pack(types.int32, len(vectors))(parts), lambda c, builder, _, args: join(
        builder, vectors
    )


def constants(values: Any) -> Any:
    """Return a function that gives a pack with each of these floats repeated in one part."""
    vectors = [ir.Constant(FLOATS, [float(value)] * LANES) for value in values]

    @intrinsic
    def pack(_: Any) -> Any:
        return Pack(types.float32, len(vectors))(), lambda c, builder, _, args: join(
            builder, vectors
        )

    return pack
