"""Compiles a kernel with Numba. A run that finds its kernels in the cache never imports this."""

import contextlib
import importlib
import pickle
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numba.core import config, types
from numba.core.datamodel import models
from numba.core.registry import cpu_target
from numba.extending import register_model

from . import arguments, jobs

FIELD_BYTES = 8


class Compiled(NamedTuple):
    address: int
    owner: object  # keeps the machine code mapped
    symbol: str
    library: Any


class _JobRecord(types.Record):
    """NumPy has no dtype with pointers in it, and Numba asks a record's only for its size."""

    @property
    def dtype(self) -> np.dtype:
        return np.dtype((np.void, self.size))


register_model(_JobRecord)(models.RecordModel)


def _record_type(kind: type) -> Any:
    layout = []
    for number, (name, use) in enumerate(arguments.fields(kind).items()):
        scalar = {int: types.int64, float: types.float32}.get(use)
        own = scalar or types.CPointer(getattr(types, use.dtype))
        layout.append((name, {"type": own, "offset": number * FIELD_BYTES}))
    return _JobRecord(layout, len(layout) * FIELD_BYTES, aligned=True)


@contextlib.contextmanager
def _jit_enabled() -> Iterator[None]:
    """NUMBA_DISABLE_JIT is for debugging other code. These kernels exist only as machine code."""
    setting, config.DISABLE_JIT = config.DISABLE_JIT, 0
    try:
        yield
    finally:
        config.DISABLE_JIT = setting


def compile_kernel(module: str, variant: tuple[int, ...]) -> Compiled:
    with _jit_enabled():
        from .vectors import outlined

        function = outlined(importlib.import_module(f"{__package__}.{module}").build(*variant))
        function.compile((_record_type(getattr(jobs, module.capitalize())),))
    (compiled,) = function.overloads.values()
    library, symbol = compiled.library, compiled.fndesc.llvm_func_name
    return Compiled(library.get_pointer_to_function(symbol), function, symbol, library)


def object_code(compiled: Compiled) -> bytes | None:
    """For linking without Numba. It has no public way to this; if ours goes, so does the cache."""
    with contextlib.suppress(AttributeError, RuntimeError, ValueError):
        # LLVM aborts the process on a symbol that it cannot find, so save no code that needs one.
        module = compiled.library._final_module
        values = [*module.functions, *module.global_variables]
        if all(value.name.startswith("llvm.") for value in values if value.is_declaration):
            return compiled.library._get_compiled_object()
    return None


def serialised(compiled: Compiled) -> bytes:
    """As Numba's own cache stores a function, on any platform."""
    return pickle.dumps(compiled.library.serialize_using_object_code())


def restored(symbol: str, code: bytes) -> tuple[int, object]:
    library = cpu_target.target_context.codegen().unserialize_library(pickle.loads(code))
    return library.get_pointer_to_function(symbol), library
