"""The loader, which turns a kernel's name into a callable.

It tries three sources in turn, and all three give results with the same bytes:

1. It links object code from the `cache`. That does not import Numba, if `linker` can do it.
2. It compiles with `compiler`, which relies on Numba's internals, and caches the object code.
3. If that fails in any way, it compiles with plain Numba in `fallback`, caches nothing, and
   logs one warning.
"""

import contextlib
import logging
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING

from . import arguments, cache, linker

if TYPE_CHECKING:
    from subprocess import Popen

Request = tuple[str, tuple[int, ...]]  # These are a kernel's module and its variant.

POLL_SECONDS = 0.01
log = logging.getLogger("pnlm.compile")

# These suffixes name the forms of a cache entry. The first is plain object code. Numba must load
# the other two, for which the linker's self-check failed or could not be run.
PLAIN, REFUSED, UNCHECKED = "", "-numba", "-unchecked"

_lock = threading.Lock()
_loaded: dict[Request, "Kernel"] = {}
_traced: ContextVar[list[Request] | None] = ContextVar("traced", default=None)
_workers: list["Popen[bytes]"] = []
_queued: set[Request] = set()  # The workers may be compiling these.
_uses_plain_numba = False
_has_warned = False

# A forked child must not inherit LLVM in the middle of a compilation.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


class Kernel:
    """A compiled function of one named tuple of arguments. It runs without the GIL.

    `function` takes the packed record. Its machine code stays in memory while `owner` lives.
    """

    def __init__(self, module: str, function: Callable[[bytes], object], owner: object) -> None:
        self._signature = arguments.class_of(module)
        self._function = function
        self._owner = owner

    def __call__(self, args: arguments.KernelArguments) -> None:
        if type(args) is not self._signature:
            expected, given = self._signature.__name__, type(args).__name__
            raise TypeError(f"this kernel takes {expected}, not {given}")
        self._function(arguments.pack(args))


def kernel(module: str, *variant: int) -> Callable[[arguments.KernelArguments], None]:
    """Return the kernel that `build(*variant)` defines in the module of this name."""
    if (requests := _traced.get()) is not None:
        if (module, variant) not in requests:
            requests.append((module, variant))
        return lambda args: None
    request = module, variant
    with _lock:
        if request not in _loaded:
            _loaded[request] = _load_cached(*request) or _await_or_compile(*request)
        return _loaded[request]


@contextlib.contextmanager
def tracing() -> Iterator[list[Request]]:
    """Collect this thread's requests for kernels in a list. Meanwhile its kernels do nothing."""
    requests: list[Request] = []
    token = _traced.set(requests)
    try:
        yield requests
    finally:
        _traced.reset(token)


def has_begun() -> bool:
    """Return whether any kernel has been loaded or assigned to a worker process."""
    return bool(_loaded or _workers)


def loaded_kernel_count() -> int:
    """Return how many kernels are loaded. If a call raises this, its time includes loading."""
    return len(_loaded)


def uses_plain_numba() -> bool:
    """Return whether this process has turned to `fallback`, whose code is never cached."""
    return _uses_plain_numba


def register_workers(workers: list["Popen[bytes]"], requests: list[Request]) -> None:
    """Record that `workers` take their kernels from a queue of `requests`."""
    _workers.extend(workers)
    _queued.update(requests)


def stop_workers() -> None:
    """End the workers. Call this before the process dies, since they would outlive it."""
    for worker in _workers:
        worker.kill()


def compile_now(module: str, variant: tuple[int, ...]) -> None:
    """Compile a kernel that this process has claimed from the queue."""
    _queued.discard((module, variant))
    kernel(module, *variant)


def _cache_name(module: str, variant: tuple[int, ...], form: str) -> str:
    return "-".join([module, *(str(int(value)) for value in variant)]) + form


def _usable_forms() -> list[str]:
    """Return the forms to look for. If an entry can be checked now, it is compiled again."""
    if linker.IS_TESTED_PLATFORM:
        return [PLAIN]
    return [PLAIN, REFUSED] if linker.may_start_processes() else [PLAIN, REFUSED, UNCHECKED]


def _load_cached(module: str, variant: tuple[int, ...]) -> Kernel | None:
    """Return the cached kernel, or None. An entry that does not link is deleted."""
    for form in _usable_forms():
        name = _cache_name(module, variant, form)
        if entry := cache.read(name):
            try:
                return _link(module, form, *entry)
            except Exception:
                # The kernel is now compiled again, which reports the failure if it recurs.
                cache.delete(name)
    return None


def _link(module: str, form: str, symbol: str, code: bytes) -> Kernel:
    """Load a cache entry into memory."""
    if form == PLAIN:
        address, owner = linker.link(symbol, code)
    else:
        from . import compiler

        address, owner = compiler.deserialise(symbol, code)
    if not address:
        raise RuntimeError("the linker did not find the kernel")
    return Kernel(module, linker.function_at(address), owner)


def _await_or_compile(module: str, variant: tuple[int, ...]) -> Kernel:
    """Return a kernel that is not in the cache: from a worker that claimed it, or by compiling."""
    if not _has_warned and (cause := cache.why_unwritable()):
        _warn_once(
            f"the kernels' cache cannot be written ({cause}), so every run compiles them again; "
            "set PNLM_CACHE_DIR to a folder that can be written"
        )
    if not _has_warned:
        log.info("compiling kernels for this CPU; later runs reuse them")
    if (module, variant) in _queued:
        names = [_cache_name(module, variant, form) for form in _usable_forms()]
        while not _uses_plain_numba and not any(map(cache.read, names)):
            if all(worker.poll() is not None for worker in _workers):
                break
            time.sleep(POLL_SECONDS)
        if cached := _load_cached(module, variant):
            return cached
    return _compile(module, variant)


def _compile(module: str, variant: tuple[int, ...]) -> Kernel:
    """Compile a kernel for the cache. Once that has failed, use plain Numba from then on."""
    global _uses_plain_numba
    from . import fallback

    if _uses_plain_numba:
        return Kernel(module, *fallback.compile_kernel(module, variant))
    try:
        return _compile_and_cache(module, variant)
    except Exception as error:
        # A fault in the kernel itself is raised again here, and so is never blamed on Numba.
        compiled = Kernel(module, *fallback.compile_kernel(module, variant))
        _uses_plain_numba = True
        _warn_of_slow_starts(f"{type(error).__name__}: {error}".splitlines()[0])
        return compiled


def _compile_and_cache(module: str, variant: tuple[int, ...]) -> Kernel:
    """Compile a kernel through Numba's internals, and cache its code once that has been linked."""
    from . import compiler

    cache.fingerprint()  # This raises if entries cannot be keyed, before any time is spent.
    compiled = compiler.compile_kernel(module, variant)
    form, code = PLAIN, compiler.object_code(compiled)
    if not linker.IS_TESTED_PLATFORM:
        if not linker.may_start_processes():
            form, code = UNCHECKED, compiler.serialise(compiled)
        elif not (code and linker.passes_self_check(module, compiled.symbol, code)):
            form, code = REFUSED, compiler.serialise(compiled)
    if code is None:
        _warn_of_slow_starts(f"the kernel {module} needs Numba's runtime")
    else:
        _link(module, form, compiled.symbol, code)
        cache.write(_cache_name(module, variant, form), compiled.symbol, code)
    return Kernel(module, linker.function_at(compiled.address), compiled.dispatcher)


def _warn_of_slow_starts(cause: str) -> None:
    _warn_once(
        f"kernels cannot be cached with Numba {sys.modules['numba'].__version__} ({cause}). "
        "Results are the same, but every start will be slower. Upgrade pnlm, or install an "
        "earlier Numba"
    )


def _warn_once(message: str) -> None:
    """Log, once in each process, that kernels cannot be cached."""
    global _has_warned
    if not _has_warned:
        _has_warned = True
        log.warning("%s", message)
