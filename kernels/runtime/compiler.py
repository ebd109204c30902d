"""Compilation to object code that can be cached.

Numba has no public way to a function's object code, so this module uses its internals. Any of them
may change in a new release. The loader therefore treats every exception from here, including one on
import, as the signal to use `fallback` instead. A warm run does not usually import this module.
"""

import pickle
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import models, register_model

from . import arguments, fallback, passes
from .arguments import FIELD_BYTES


class Compiled(NamedTuple):
    """A compiled kernel. Its code stays in memory for as long as `dispatcher` is referenced."""

    address: int
    dispatcher: object
    symbol: str
    library: Any


class _ArgumentRecord(types.Record):
    """A record with pointers in it. No NumPy dtype has those, but Numba needs only its size."""

    @property
    def dtype(self) -> np.dtype:
        return np.dtype((np.void, self.size))


register_model(_ArgumentRecord)(models.RecordModel)


def _record_type(signature: type) -> Any:
    """Return the Numba type of the record that `arguments.pack` makes."""
    layout = [
        (name, {"type": member, "offset": index * FIELD_BYTES})
        for index, (name, member) in enumerate(fallback.field_types(signature).items())
    ]
    return _ArgumentRecord(layout, len(layout) * FIELD_BYTES, aligned=True)


def compile_kernel(module: str, variant: tuple[int, ...]) -> Compiled:
    """Compile a kernel to a function with Numba's internal calling convention."""
    with fallback.jit_enabled():
        from ..simd.vectors import UNSUPPORTED_OPTIONS

        if UNSUPPORTED_OPTIONS:
            raise RuntimeError(f"Numba lacks the options {UNSUPPORTED_OPTIONS}")
        dispatcher = fallback.make_dispatcher(module, variant)
        with passes.shortened():
            dispatcher.compile((_record_type(arguments.class_of(module)),))
    (result,) = dispatcher.overloads.values()
    library, symbol = result.library, result.fndesc.llvm_func_name
    _check_calling_convention(library._final_module.get_function(symbol))
    if not (address := library.get_pointer_to_function(symbol)):
        raise RuntimeError("Numba gave no address for the kernel")
    return Compiled(address, dispatcher, symbol, library)


def _check_calling_convention(function: Any) -> None:
    """Raise unless an LLVM function takes (&result, &exception, &record), as the loader assumes.

    A call with any other convention would crash the process instead of raising an exception.
    """
    parameters = list(function.arguments)
    names = [parameter.name.partition(".")[0] for parameter in parameters]
    if names != ["retptr", "excinfo", "arg"] or not all(p.type.is_pointer for p in parameters):
        raise RuntimeError(f"Numba's calling convention has changed to {names}")


def object_code(compiled: Compiled) -> bytes | None:
    """Return an object file that links without Numba, or None if it needs an external symbol.

    LLVM aborts the process on a symbol that it cannot find, so such code must never be cached.
    """
    module = compiled.library._final_module
    values = [*module.functions, *module.global_variables]
    if any(value.is_declaration and not value.name.startswith("llvm.") for value in values):
        return None
    code = compiled.library._get_compiled_object()
    if not isinstance(code, bytes) or compiled.symbol.encode() not in code:
        raise RuntimeError("Numba gave no object code for the kernel")
    return code


def serialise(compiled: Compiled) -> bytes:
    """Return the kernel in the form that Numba's own cache stores, which suits any platform."""
    return pickle.dumps(compiled.library.serialize_using_object_code())


def deserialise(symbol: str, code: bytes) -> tuple[int, object]:
    """Load the result of `serialise`. Return the kernel's address and the owner of its code."""
    from numba.core.registry import cpu_target

    library = cpu_target.target_context.codegen().unserialize_library(pickle.loads(code))
    return library.get_pointer_to_function(symbol), library
