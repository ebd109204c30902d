"""Operations on packs that move values between lanes: sliding sums and transposes."""

from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from .jobs import BLOCK
from .target import LANES
from .vectors import INT64, Pack, join, shuffle, split, unary


def _window_steps(size: int) -> list[int]:
    """How to grow a window from 1 lane to `size`: n > 0 doubles it from n, and 0 adds one lane."""
    if size == 1:
        return []
    return [*_window_steps(size - 1), 0] if size % 2 else [*_window_steps(size // 2), size // 2]


def history_parts(size: int) -> int:
    """How many vectors `sliding_sum` must remember."""
    return max(1, sum(-(-max(step, 1) // LANES) for step in _window_steps(size)))


@intrinsic(prefer_literal=True)
def sliding_sum(_: Any, x: Any, history: Any, size: Any) -> Any:
    """Each integer lane plus the `size` - 1 before it, in a row that is fed in pack by pack.

    Returns the sums, and the history to pass in with the next pack. It takes about log2(size)
    shuffles, where a prefix sum along the row takes 6 and a trip through memory.
    """
    result = types.Tuple([x, history])

    def generate(context: Any, b: Any, sig: Any, args: Any) -> Any:
        values = sums = split(context, b, args[0], x, x)
        old, new = split(context, b, args[1], history, history), []
        for step in _window_steps(size.literal_value):
            delay = max(step, 1)
            kept = -(-delay // LANES)
            stream, old = old[:kept] + sums, old[kept:]
            new += stream[-kept:]
            lanes = range(kept * LANES - delay, (kept + 1) * LANES - delay)
            earlier = [shuffle(b, stream[i], stream[i + 1], lanes) for i in range(x.parts)]
            sums = [b.add(u, v) for u, v in zip(sums if step else values, earlier, strict=True)]
        return context.make_tuple(b, result, [join(b, sums), join(b, new or old)])

    return result(x, history, size), generate


@intrinsic
def overlap_add(_: Any, pack: Any, carries: Any) -> Any:
    """Σ part j, moved j lanes on. `carries` holds what the vector before left over, as one vector
    for each part but the first, and gets this one's. The order of the sum is the same in each lane.
    """

    def generate(context: Any, b: Any, sig: Any, args: Any) -> Any:
        *rest, total = split(context, b, args[0], pack, pack)
        for j, part in enumerate(reversed(rest)):
            place = b.bitcast(b.gep(args[1], [INT64(j * LANES)]), pack.vector.as_pointer())
            before = b.load(place, align=4)
            b.store(total, place, align=4)
            total = b.fadd(shuffle(b, before, total, range(LANES - 1, 2 * LANES - 1)), part)
        return join(b, [total])

    return Pack(pack.dtype, 1)(pack, carries), generate


@intrinsic
def sum_of_neighbours(_: Any, x: Any) -> Any:
    """For each part, the one before it plus the one after. The first part counts as absent."""

    def emit(b: Any, parts: list[Any]) -> Any:
        before, after = [parts[1], parts[2], *parts[1:-1]], [*parts[1:], parts[-2]]
        return join(b, [b.fadd(*pair) for pair in zip(before, after, strict=True)])

    return unary(x, x, emit)


QUAD = 4  # every target can shuffle cheaply within groups of this many lanes


def _transposed_quads(b: Any, four: list[Any]) -> list[Any]:
    """Transposes each 4 × 4 matrix that four vectors hold side by side."""

    def pick(x: Any, y: Any, pattern: tuple[int, ...]) -> Any:
        lanes = [q + i % QUAD + LANES * (i // QUAD) for q in range(0, LANES, QUAD) for i in pattern]
        return shuffle(b, x, y, lanes)

    low = [pick(four[i], four[i + 1], (0, 4, 1, 5)) for i in (0, 2)]
    high = [pick(four[i], four[i + 1], (2, 6, 3, 7)) for i in (0, 2)]
    halves = (0, 1, 4, 5), (2, 3, 6, 7)
    return [pick(pair[0], pair[1], half) for pair in (low, high) for half in halves]


def _quad_at(b: Any, base: Any, index: Any) -> Any:
    return b.bitcast(b.gep(base, [index]), ir.VectorType(ir.FloatType(), QUAD).as_pointer())


def _joined(b: Any, pieces: list[Any]) -> Any:
    while len(pieces) > 1:
        pairs = zip(pieces[::2], pieces[1::2], strict=True)
        pieces = [shuffle(b, x, y, range(2 * x.type.count)) for x, y in pairs]
    return pieces[0]


@intrinsic
def gather_rows(_: Any, pointer: Any, places: Any) -> Any:
    """Eight parts: lane i of part j is pointer[places[i] + j]."""

    def generate(context: Any, b: Any, sig: Any, args: Any) -> Any:
        starts = [b.sext(b.load(b.gep(args[1], [INT64(i)])), INT64) for i in range(LANES)]
        parts = []
        for column in range(0, BLOCK, QUAD):
            quads = [
                b.load(_quad_at(b, args[0], b.add(start, INT64(column))), align=4)
                for start in starts
            ]
            parts += _transposed_quads(b, [_joined(b, quads[i::QUAD]) for i in range(QUAD)])
        return join(b, parts)

    return Pack(types.float32, BLOCK)(pointer, places), generate


@intrinsic
def scatter_rows(_: Any, pointer: Any, stride: Any, pack: Any) -> Any:
    """The reverse of `gather_rows`, for places that lie `stride` apart."""

    def generate(context: Any, b: Any, sig: Any, args: Any) -> Any:
        parts = split(context, b, args[2], pack, pack)
        for column in range(0, BLOCK, QUAD):
            four = _transposed_quads(b, parts[column : column + QUAD])
            for lane in range(LANES):
                vector, first = four[lane % QUAD], lane // QUAD * QUAD
                place = _quad_at(b, args[0], b.add(b.mul(args[1], INT64(lane)), INT64(column)))
                b.store(shuffle(b, vector, vector, range(first, first + QUAD)), place, align=4)

    return types.void(pointer, types.int64, pack), generate


@intrinsic
def add_block(_: Any, image: Any, row: Any, block: Any, weight: Any) -> Any:
    """Adds `weight` times the 8 × 8 floats at `block` to an image."""
    line = ir.VectorType(ir.FloatType(), BLOCK)

    def generate(context: Any, b: Any, sig: Any, args: Any) -> Any:
        image, row, block, weight = args
        weights = b.insert_element(ir.Constant(line, ir.Undefined), weight, INT64(0))
        weights = shuffle(b, weights, weights, [0] * BLOCK)
        for i in range(BLOCK):
            source = b.bitcast(b.gep(block, [INT64(i * BLOCK)]), line.as_pointer())
            place = b.bitcast(b.gep(image, [b.mul(row, INT64(i))]), line.as_pointer())
            added = b.fmul(b.load(source, align=4), weights)
            b.store(b.fadd(b.load(place, align=4), added), place, align=4)

    return types.void(image, types.int64, block, types.float32), generate
