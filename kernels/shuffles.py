"""Operations on packs that move values between lanes: sliding sums, transposes and sorting."""

from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from .jobs import LANES
from .vectors import INT64, INTS, Pack, call_llvm, join, shuffle, split, unary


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


@intrinsic(prefer_literal=True)
def swap(_: Any, x: Any, distance: Any) -> Any:
    """Lane i takes lane i ^ distance, counting through all parts. `distance` is a constant."""
    across, within = divmod(distance.literal_value, LANES)

    def emit(b: Any, parts: list[Any]) -> Any:
        sources = [parts[(i ^ across) % len(parts)] for i in range(len(parts))]
        return join(b, [shuffle(b, v, v, [i ^ within for i in range(LANES)]) for v in sources])

    return unary(x, x, emit, distance)


def _transposed(b: Any, parts: list[Any]) -> list[Any]:
    """Transposes the two 8 × 8 matrices that eight parts hold side by side."""
    for step in 1, 2, 4:
        low = [LANES + i - step if i & step else i for i in range(LANES)]
        high = [LANES + i if i & step else i + step for i in range(LANES)]
        parts = [
            shuffle(b, parts[j & ~step], parts[j | step], high if j & step else low)
            for j in range(8)
        ]
    return parts


def _rows(b: Any, base: Any, places: Any) -> list[Any]:
    starts = [b.sext(b.load(b.gep(places, [INT64(i)])), INT64) for i in range(LANES)]
    kind = ir.VectorType(ir.FloatType(), 8).as_pointer()
    return [b.bitcast(b.gep(base, [start]), kind) for start in starts]


@intrinsic
def gather_rows(_: Any, pointer: Any, places: Any) -> Any:
    """Eight parts: lane i of part j is pointer[places[i] + j]."""

    def generate(context: Any, b: Any, sig: Any, args: Any) -> Any:
        rows = [b.load(row, align=4) for row in _rows(b, *args)]
        pairs = [shuffle(b, rows[i], rows[i + 8], range(LANES)) for i in range(8)]
        return join(b, _transposed(b, pairs))

    return Pack(types.float32, 8)(pointer, places), generate


@intrinsic
def add_rows(_: Any, pointer: Any, places: Any, pack: Any) -> Any:
    """The reverse of `gather_rows`, adding to what is there, lane by lane."""

    def generate(context: Any, b: Any, sig: Any, args: Any) -> Any:
        pairs = _transposed(b, split(context, b, args[2], pack, pack))
        for i, row in enumerate(_rows(b, args[0], args[1])):
            half = shuffle(b, pairs[i % 8], pairs[i % 8], range(i // 8 * 8, i // 8 * 8 + 8))
            b.store(b.fadd(b.load(row, align=4), half), row, align=4)

    return types.void(pointer, places, pack), generate


@intrinsic
def keep_smallest(_: Any, best: Any, candidates: Any) -> Any:
    """The smaller half of two integer packs, in rising order. `best` must be in rising order."""
    count = best.parts * LANES

    def exchange(b: Any, parts: list[Any], distance: int, falling: Callable[[int], bool]) -> Any:
        result = []
        for p, v in enumerate(parts):
            other = parts[p ^ distance // LANES]
            other = shuffle(b, other, other, [i ^ distance % LANES for i in range(LANES)])
            low, high = (
                call_llvm(b, f"llvm.s{op}.v16i32", INTS, v, other) for op in ("min", "max")
            )
            lanes = range(p * LANES, (p + 1) * LANES)
            picks = [i % LANES + LANES * (bool(i & distance) != falling(i)) for i in lanes]
            result.append(shuffle(b, low, high, picks))
        return result

    def generate(context: Any, b: Any, sig: Any, args: Any) -> Any:
        # A bitonic network sorts the candidates into falling order; the lanewise minimum with a
        # rising pack is then bitonic, and one merge sorts it.
        kept, parts = (split(context, b, arg, best, best) for arg in args)
        levels = count.bit_length() - 1
        for level in range(1, levels + 1):
            for step in reversed(range(level)):
                parts = exchange(b, parts, 1 << step, partial(_bit_clear, level))
        parts = [
            call_llvm(b, "llvm.smin.v16i32", INTS, *pair) for pair in zip(kept, parts, strict=True)
        ]
        for step in reversed(range(levels)):
            parts = exchange(b, parts, 1 << step, lambda _: False)
        return join(b, parts)

    return best(best, candidates), generate


def _bit_clear(bit: int, lane: int) -> bool:
    return not lane >> bit & 1
