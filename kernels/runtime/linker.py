"""Loads a kernel's object code with llvmlite alone, which spares a start the import of Numba.

If linking goes wrong, LLVM ends the process instead of raising an exception. So on a platform where
pnlm is not tested, a child process first tries each kernel.
"""

import ctypes
import platform
import struct
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from . import arguments

IS_TESTED_PLATFORM = (
    platform.machine() in ("x86_64", "aarch64")
    if sys.platform == "linux"
    else sys.platform == "win32" and "AMD64" in sys.version
)
CHECK_SECONDS = 60
PASSED = b"passed"

_processes_allowed = False


def allow_processes() -> None:
    """Let the kernels' runtime start processes. Only the command may call this.

    They run `sys.executable`. In an application that embeds Python, that is the application itself,
    so the library never starts one of its own accord.
    """
    global _processes_allowed
    _processes_allowed = True


def may_start_processes() -> bool:
    return _processes_allowed and not getattr(sys, "frozen", False)


def python_command(module: str, *words: str) -> list[str]:
    """Return the command that calls `main` of a module in this folder, with these arguments."""
    script = (
        "import sys; sys.path.append(sys.argv.pop(1)); "
        f"from pnlm_kernels.runtime.{module} import main; main()"
    )
    # -P keeps the working folder off the import path.
    return [sys.executable, "-P", "-c", script, str(Path(__file__).parents[2]), *words]


def link(symbol: str, code: bytes) -> tuple[int, object]:
    """Load an object file. Return the symbol's address, and the owner of the code."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address(symbol), engine


def function_at(address: int) -> Callable[[bytes], object]:
    """Wrap code with Numba's internal convention, status = f(&result, &exception, &record)."""
    function = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 3)(address)
    unused = (ctypes.c_void_p * 2)()  # Kernels return nothing and raise nothing.
    return partial(function, unused, unused)


def passes_self_check(module: str, symbol: str, code: bytes) -> bool:
    """Return whether a process without Numba can link this kernel's code, and call it."""
    import subprocess

    command = python_command("linker", module, symbol)
    try:
        done = subprocess.run(command, input=code, capture_output=True, timeout=CHECK_SECONDS)
    except (OSError, subprocess.TimeoutExpired):
        return False
    return done.returncode == 0 and done.stdout.endswith(PASSED)


def main() -> None:
    """Act as the self-check. Every size is 0, and every array lies in the middle of zeros."""
    module, symbol = sys.argv[1:]
    address, _owner = link(symbol, sys.stdin.buffer.read())
    zeros = np.zeros(1 << 22, np.uint8)
    middle = zeros[len(zeros) // 2 :].ctypes.data
    specs = arguments.fields(arguments.class_of(module)).values()
    values = [middle if isinstance(spec, arguments.ArraySpec) else 0 for spec in specs]
    function_at(address)(struct.pack(f"={len(values)}Q", *values))
    sys.stdout.buffer.write(PASSED)
