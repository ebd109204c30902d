"""Compilation through Numba's public interface alone.

The loader falls back to this when `compiler` does not work with the installed Numba. The results
have the same bytes, but the machine code cannot be cached, so every process compiles again.
"""

import contextlib
import importlib
from collections.abc import Callable, Iterator
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from . import arguments


@contextlib.contextmanager
def jit_enabled() -> Iterator[None]:
    """Override NUMBA_DISABLE_JIT, a debugging aid for other code. Kernels cannot run as Python."""
    setting, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
    try:
        yield
    finally:
        numba.config.DISABLE_JIT = setting


def make_dispatcher(module: str, variant: tuple[int, ...]) -> Any:
    """Return a kernel's Numba dispatcher, not yet compiled. Call this under `jit_enabled`."""
    from ..simd.vectors import outlined

    return outlined(importlib.import_module(arguments.module_of(module)).build(*variant))


def field_types(signature: type) -> dict[str, Any]:
    """Return the Numba type of each field of a kernel's arguments. An array becomes a pointer."""
    scalars = {int: types.int64, float: types.float32}
    return {
        name: scalars.get(spec) or types.CPointer(getattr(types, spec.dtype))
        for name, spec in arguments.fields(signature).items()
    }


def _record_reader(signature: type) -> Any:
    """Return an intrinsic that reads the record of `arguments.pack` into a named tuple."""
    members = list(field_types(signature).values())
    result = types.NamedTuple(members, signature)

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        values = []
        for index, member in enumerate(members):
            address = builder.gep(args[0], [ir.IntType(64)(index * arguments.FIELD_BYTES)])
            pointer = builder.bitcast(address, context.get_value_type(member).as_pointer())
            values.append(builder.load(pointer, align=1))
        return context.make_tuple(builder, result, values)

    @intrinsic
    def read_record(_: Any, record: Any) -> Any:
        return result(record), generate

    return read_record


def compile_kernel(module: str, variant: tuple[int, ...]) -> tuple[Callable[..., None], object]:
    """Return a C function of the record of arguments, and the object that owns its machine code."""
    with jit_enabled():
        function = make_dispatcher(module, variant)
        read_record = _record_reader(arguments.class_of(module))

        @numba.cfunc(types.void(types.voidptr))
        def entry(record: Any) -> None:
            function(read_record(record))

    return entry.ctypes, entry
