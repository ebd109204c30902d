"""Operations on packs that move values between lanes, such as sliding sums and transposes."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .blocks import BLOCK
from .shorts import saturating_sum
from .target import LANES
from .vectors import INT64, Pack, join, shuffle, split, unary


def _window_steps(size: int) -> list[tuple[int, bool]]:
    """Return the steps that grow a window from 1 lane to `size`.

    Each has the window's lanes so far, and whether it doubles them. Otherwise it adds one lane.
    """
    if size == 1:
        return []
    before = size - 1 if size % 2 else size // 2
    return [*_window_steps(before), (before, size % 2 == 0)]


def history_parts(size: int, lanes: int = LANES) -> int:
    """Return how many vectors of history `sliding_sum` needs, if each has this many lanes."""
    return max(1, sum(-(-delay // lanes) for delay, _ in _window_steps(size)))


@intrinsic(prefer_literal=True)
def sliding_sum(_: Any, x: Any, history: Any, size: Any) -> Any:
    """Sum each integer lane and the `size` − 1 before it, in a row that is fed in pack by pack.

    Return the sums, and the history to pass in with the next pack. This takes about log2(size)
    shuffles, where a prefix sum along the row takes 6 and a trip through memory. Sums of int32
    wrap around, and sums of uint16 saturate.
    """
    result, width = types.Tuple([x, history]), x.vector.count

    def add(builder: Any, u: Any, v: Any) -> Any:
        return saturating_sum(builder, u, v) if x.dtype == types.uint16 else builder.add(u, v)

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        values = sums = split(context, builder, args[0], x, x)
        old, new = split(context, builder, args[1], history, history), []
        for delay, doubles in _window_steps(size.literal_value):
            kept = -(-delay // width)
            stream, old = old[:kept] + (sums if doubles else values), old[kept:]
            new += stream[-kept:]
            lanes = range(kept * width - delay, (kept + 1) * width - delay)
            earlier = [shuffle(builder, stream[i], stream[i + 1], lanes) for i in range(x.parts)]
            sums = [add(builder, u, v) for u, v in zip(sums, earlier, strict=True)]
        return context.make_tuple(builder, result, [join(builder, sums), join(builder, new or old)])

    return result(x, history, size), generate


@intrinsic
def overlap_add(_: Any, pack: Any, carries: Any) -> Any:
    """Return the sum over j of part j shifted by j lanes.

    `carries` has one vector for each part but the first. It holds what the previous call left over,
    and receives what this one does. The order of the sum is the same in each lane.
    """

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        *rest, total = split(context, builder, args[0], pack, pack)
        for j, part in enumerate(reversed(rest)):
            address = builder.bitcast(
                builder.gep(args[1], [INT64(j * LANES)]), pack.vector.as_pointer()
            )
            before = builder.load(address, align=4)
            builder.store(total, address, align=4)
            total = builder.fadd(
                shuffle(builder, before, total, range(LANES - 1, 2 * LANES - 1)), part
            )
        return join(builder, [total])

    return Pack(pack.dtype, 1)(pack, carries), generate


@intrinsic
def sum_of_neighbours(_: Any, x: Any) -> Any:
    """Return, for each part, the sum of the parts before and after it.

    The first part, which holds the DC coefficient, counts as absent. A missing neighbour is
    replaced by the other one.
    """

    def emit(builder: Any, parts: list[Any]) -> Any:
        before, after = [parts[1], parts[2], *parts[1:-1]], [*parts[1:], parts[-2]]
        return join(builder, [builder.fadd(*pair) for pair in zip(before, after, strict=True)])

    return unary(x, x, emit)


# Every target can shuffle cheaply within groups of this many lanes.
QUAD = 4


def _transpose_quads(builder: Any, four: list[Any]) -> list[Any]:
    """Transpose each 4 × 4 matrix that four vectors hold side by side."""

    def pick(x: Any, y: Any, pattern: tuple[int, ...]) -> Any:
        lanes = [q + i % QUAD + LANES * (i // QUAD) for q in range(0, LANES, QUAD) for i in pattern]
        return shuffle(builder, x, y, lanes)

    low = [pick(four[i], four[i + 1], (0, 4, 1, 5)) for i in (0, 2)]
    high = [pick(four[i], four[i + 1], (2, 6, 3, 7)) for i in (0, 2)]
    halves = (0, 1, 4, 5), (2, 3, 6, 7)
    return [pick(pair[0], pair[1], half) for pair in (low, high) for half in halves]


def _quad_at(builder: Any, base: Any, index: Any) -> Any:
    return builder.bitcast(
        builder.gep(base, [index]), ir.VectorType(ir.FloatType(), QUAD).as_pointer()
    )


def _concatenate(builder: Any, pieces: list[Any]) -> Any:
    """Emit one vector that holds all of `pieces`, whose number is a power of two."""
    while len(pieces) > 1:
        pairs = zip(pieces[::2], pieces[1::2], strict=True)
        pieces = [shuffle(builder, x, y, range(2 * x.type.count)) for x, y in pairs]
    return pieces[0]


@intrinsic
def gather_rows(_: Any, pointer: Any, positions: Any) -> Any:
    """Return eight parts, in which lane i of part j is `pointer[positions[i] + j]`."""

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        starts = [
            builder.sext(builder.load(builder.gep(args[1], [INT64(i)])), INT64)
            for i in range(LANES)
        ]
        parts = []
        for column in range(0, BLOCK, QUAD):
            quads = [
                builder.load(_quad_at(builder, args[0], builder.add(start, INT64(column))), align=4)
                for start in starts
            ]
            parts += _transpose_quads(
                builder, [_concatenate(builder, quads[i::QUAD]) for i in range(QUAD)]
            )
        return join(builder, parts)

    return Pack(types.float32, BLOCK)(pointer, positions), generate


@intrinsic
def scatter_rows(_: Any, pointer: Any, stride: Any, pack: Any) -> Any:
    """Undo `gather_rows`, for positions that lie `stride` elements apart."""

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        parts = split(context, builder, args[2], pack, pack)
        for column in range(0, BLOCK, QUAD):
            four = _transpose_quads(builder, parts[column : column + QUAD])
            for lane in range(LANES):
                vector, first = four[lane % QUAD], lane // QUAD * QUAD
                address = _quad_at(
                    builder, args[0], builder.add(builder.mul(args[1], INT64(lane)), INT64(column))
                )
                builder.store(
                    shuffle(builder, vector, vector, range(first, first + QUAD)), address, align=4
                )

    return types.void(pointer, types.int64, pack), generate


@intrinsic
def add_block(_: Any, image: Any, row_stride: Any, block: Any, weight: Any) -> Any:
    """Add `weight` times the 8 × 8 floats at `block` to an image."""
    line = ir.VectorType(ir.FloatType(), BLOCK)

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        image, row_stride, block, weight = args
        weights = builder.insert_element(ir.Constant(line, ir.Undefined), weight, INT64(0))
        weights = shuffle(builder, weights, weights, [0] * BLOCK)
        for i in range(BLOCK):
            source = builder.bitcast(builder.gep(block, [INT64(i * BLOCK)]), line.as_pointer())
            address = builder.bitcast(
                builder.gep(image, [builder.mul(row_stride, INT64(i))]), line.as_pointer()
            )
            added = builder.fmul(builder.load(source, align=4), weights)
            builder.store(builder.fadd(builder.load(address, align=4), added), address, align=4)

    return types.void(image, types.int64, block, types.float32), generate
