"""Turns a kernel's name into something callable: from the cache if possible, else by compiling."""

import contextlib
import ctypes
import importlib
import logging
import os
import threading
from typing import Any

import numpy as np

from . import cache
from .jobs import RECORDS

log = logging.getLogger("pnlm.compile")

_lock = threading.Lock()
_loaded: dict[str, "Kernel"] = {}

if hasattr(os, "register_at_fork"):  # a child must not inherit LLVM in the middle of a job
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


class Kernel:
    """A compiled function of one job record. It runs without the GIL."""

    def __init__(self, record: np.dtype, address: int, owner: object) -> None:
        self._record = record
        # Numba's calling convention: status = function(&result, &exception, arguments...)
        self._function = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 3)(address)
        self._owner = owner  # keeps the machine code mapped

    def __call__(self, **fields: float) -> None:
        values = tuple(fields[name] for name in self._record.names or ())
        unused = (ctypes.c_void_p * 2)()
        self._function(unused, unused, np.array(values, self._record).tobytes())


def kernel(module: str, *variant: int) -> Kernel:
    """The kernel that `build(*variant)` in the named module defines."""
    name = _name(module, variant)
    with _lock:
        if name not in _loaded:
            _loaded[name] = Kernel(RECORDS[module], *(_link(name) or _compile(module, variant)))
        return _loaded[name]


def is_cached(module: str, *variant: int) -> bool:
    return cache.read(_name(module, variant)) is not None


def _name(module: str, variant: tuple[int, ...]) -> str:
    return "-".join([module, *(str(int(value)) for value in variant)])


def _link(name: str) -> tuple[int, Any] | None:
    if (saved := cache.read(name)) is None:
        return None
    import llvmlite.binding as llvm

    symbol, code = saved
    try:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine()
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        address = engine.get_function_address(symbol)
    except (RuntimeError, OSError):
        return None
    return (address, engine) if address else None


def _compile(module: str, variant: tuple[int, ...]) -> tuple[int, Any]:
    log.info("compiling kernels for this CPU; later runs reuse them")
    import numba

    from .vectors import outlined

    function = outlined(importlib.import_module(f"{__package__}.{module}").build(*variant))
    function.compile((numba.from_dtype(RECORDS[module]),))
    (compiled,) = function.overloads.values()
    library, symbol = compiled.library, compiled.fndesc.llvm_func_name
    # Numba has no public way to the object code. If this one goes, we lose only the cache.
    with contextlib.suppress(AttributeError, RuntimeError, ValueError):
        # LLVM aborts the process on a symbol that it cannot find, so save no code that needs one.
        module_ir = library._final_module
        values = [*module_ir.functions, *module_ir.global_variables]
        if all(value.name.startswith("llvm.") for value in values if value.is_declaration):
            cache.write(_name(module, variant), symbol, library._get_compiled_object())
    return library.get_pointer_to_function(symbol), function
