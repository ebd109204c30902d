"""Turns a kernel's name into something callable: from the cache if possible, else by compiling."""

import contextlib
import ctypes
import logging
import os
import platform
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from types import ModuleType
from typing import TYPE_CHECKING

from . import arguments, cache

if TYPE_CHECKING:
    from subprocess import Popen

Request = tuple[str, tuple[int, ...]]  # a module, and its variant

POLL_SECONDS = 0.01
log = logging.getLogger("pnlm.compile")

# Elsewhere, object code may need helpers that only Numba resolves, such as Windows's stack probe.
LINKS_WITHOUT_NUMBA = sys.platform == "linux" and platform.machine() in ("x86_64", "aarch64")

_lock = threading.Lock()
_loaded: dict[str, "Kernel"] = {}
_rehearsed: ContextVar[list[Request] | None] = ContextVar("rehearsed", default=None)
_expected: dict[Request, "Popen[bytes]"] = {}
_own_work: list[Request] = []

if hasattr(os, "register_at_fork"):  # a child must not inherit LLVM in the middle of a job
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


class Kernel:
    """A compiled function of one job (see `jobs`). It runs without the GIL."""

    def __init__(self, module: str, address: int, owner: object) -> None:
        self._job_name = module.capitalize()
        # Numba's calling convention: status = function(&result, &exception, arguments...)
        self._function = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 3)(address)
        self._owner = owner  # keeps the machine code mapped

    def __call__(self, job: arguments.Job) -> None:
        if type(job).__name__ != self._job_name:
            raise TypeError(f"this kernel takes a {self._job_name}, not a {type(job).__name__}")
        unused = (ctypes.c_void_p * 2)()
        self._function(unused, unused, arguments.packed(job))


def kernel(module: str, *variant: int) -> Callable[[arguments.Job], None]:
    """The kernel that `build(*variant)` in the named module defines."""
    if (wanted := _rehearsed.get()) is not None:
        if (module, variant) not in wanted:
            wanted.append((module, variant))
        return lambda job: None
    name = _name(module, variant)
    with _lock:
        if name not in _loaded:
            _loaded[name] = Kernel(module, *(_from_cache(name) or _obtain(module, variant)))
        return _loaded[name]


def has_begun() -> bool:
    return bool(_loaded or _expected)


@contextlib.contextmanager
def tracing() -> Iterator[list[Request]]:
    """Within it, this thread's requests for kernels are only noted."""
    wanted: list[Request] = []
    token = _rehearsed.set(wanted)
    try:
        yield wanted
    finally:
        _rehearsed.reset(token)


def expect(requests: list[Request], helper: "Popen[bytes]", own_work: list[Request]) -> None:
    """`helper` is compiling `requests` into the cache. We do our own before we wait for it."""
    _expected.update(dict.fromkeys(requests, helper))
    _own_work[:] = own_work


def _obtain(module: str, variant: tuple[int, ...]) -> tuple[int, object]:
    log.info("compiling kernels for this CPU; later runs reuse them")
    if helper := _expected.pop((module, variant), None):
        while own := next((each for each in _own_work if _name(*each) not in _loaded), None):
            _loaded[_name(*own)] = Kernel(own[0], *_compile(*own))
        name = _name(module, variant)
        while helper.poll() is None and cache.read(name) is None:
            time.sleep(POLL_SECONDS)
        if found := _from_cache(name):
            return found
    return _compile(module, variant)


def _name(module: str, variant: tuple[int, ...]) -> str:
    form = [] if LINKS_WITHOUT_NUMBA else ["numba"]
    return "-".join([module, *(str(int(value)) for value in variant), *form])


def _from_cache(name: str) -> tuple[int, object] | None:
    if (saved := cache.read(name)) is None:
        return None
    try:
        address, owner = _link(*saved) if LINKS_WITHOUT_NUMBA else _compiler().restored(*saved)
    except (RuntimeError, OSError):
        return None
    return (address, owner) if address else None


def _link(symbol: str, code: bytes) -> tuple[int, object]:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address(symbol), engine


def _compiler() -> ModuleType:
    from . import compiler

    return compiler


def _compile(module: str, variant: tuple[int, ...]) -> tuple[int, object]:
    compiler = _compiler()
    compiled = compiler.compile_kernel(module, variant)
    saved = compiler.object_code if LINKS_WITHOUT_NUMBA else compiler.serialised
    if code := saved(compiled):
        cache.write(_name(module, variant), compiled.symbol, code)
    return compiled.address, compiled.owner
