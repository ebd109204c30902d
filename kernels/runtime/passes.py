"""A shorter pipeline of compiler passes, which gives the same kernels in less time.

Numba treats every function as a program of its own: it optimises each helper three times and
generates its machine code, although only the copy that is inlined into a kernel ever runs. Here a
helper is only translated, and LLVM optimises the whole kernel once.

Like `compiler`, which alone selects this pipeline, the module relies on Numba's internals. If Numba
renames a pass or a method that is overridden below, its own version runs, which only takes longer.
"""

import contextlib
import importlib
from collections.abc import Iterator
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_lock import global_compiler_lock
from numba.core.types import BaseFunction

from ..simd.vectors import PIPELINE

# These passes serve arrays, closures, context managers, exceptions and lists of literals. No kernel
# has any of those.
UNUSED_PASSES = {
    "with_lifting",
    "inline_closure_likes",
    "Rewrite dynamic raises",
    "make_function_op_code_to_jit_function",
    "inline_inlinables",
    "find_literally",
    "literal_unroll",
    "LiteralPropagation",
    "inline_overloads",
    "nopython_rewrites",
}
_call_types: dict[tuple[Any, ...], Any] = {}


class _KernelLibrary(JITCodeLibrary):
    """The LLVM module of a kernel. Numba's first two rounds of optimisation are left out."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        made = self._codegen._module_pass_manager()
        # Numba 0.61 has LLVM's older pass manager, which needs no builder.
        manager, *builder = made if isinstance(made, tuple) else [made]
        manager.run(self._final_module, *builder)


class _HelperLibrary(_KernelLibrary):
    """The LLVM module of a function that is always inlined, and so needs no machine code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # This keeps a copy for the callers.
        for function in self.get_defined_functions():
            function.linkage = "available_externally"
        super()._finalize_final_module()


class _KernelCompiler(CompilerBase):
    """The pipeline for a kernel and for each of its helpers."""

    def define_pipelines(self) -> list[Any]:
        state = self.state
        library = _HelperLibrary if state.flags.forceinline else _KernelLibrary
        state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        pipeline = DefaultPassBuilder.define_nopython_pipeline(state)
        pipeline.passes = [each for each in pipeline.passes if each[0].name() not in UNUSED_PASSES]
        pipeline._ENFORCING = False  # This would analyse the function again after every pass.
        pipeline.finalize()
        return [pipeline]


@contextlib.contextmanager
def shortened() -> Iterator[None]:
    """Let the kernels that are compiled in this block take the shorter pipeline.

    Numba's lock is held meanwhile, so no other code is compiled with these changes.
    """
    infer = BaseFunction.get_call_type

    def infer_once(function: Any, context: Any, args: Any, keywords: Any) -> Any:
        """Numba would try every overload of an operator again, each time that it meets one."""
        key = function, tuple(args), tuple(dict(keywords).items())
        if key not in _call_types:
            _call_types[key] = infer(function, context, args, keywords)
        return _call_types[key]

    with global_compiler_lock, _replaced(BaseFunction, "get_call_type", infer_once):
        # Numba imports SciPy's linear algebra only to see if it is installed, which it is here.
        with _replaced(importlib.import_module("numba.np.linalg"), "ensure_blas", lambda: None):
            importlib.import_module("numba.np.arraymath")
        usual = PIPELINE.set(_KernelCompiler)
        try:
            yield
        finally:
            PIPELINE.reset(usual)


@contextlib.contextmanager
def _replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    original = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, original)
