"""Tests of how kernels are compiled, cached and loaded, mostly in real processes."""

import hashlib
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
from processes import call
from scenes import photo
from systems import not_on_windows

import pnlm
from pnlm_kernels.runtime import cache, linker, loader

PNLM = [sys.executable, "-m", "pnlm_cli"]
SMALL = ["denoise", "in.png", "out.png", "--sigma", "20", "--preset", "paper"]
SLOWER = "every start will be slower"
links_without_numba = pytest.mark.skipif(
    not linker.IS_TESTED_PLATFORM, reason="needs a platform on which llvmlite links the kernels"
)


@pytest.fixture(autouse=True)
def sample(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    iio.imwrite("in.png", photo(None))


def python(*lines, **environment):
    """Run a script with the kernel cache in the folder `cache`, which starts empty."""
    return call(sys.executable, "-c", "\n".join(lines), PNLM_CACHE_DIR="cache", **environment)


def entries():
    return sorted(Path("cache").glob("*"))


# This script runs the two smallest kernels, which convert samples to planes and back.
ROUND_TRIP = """
import logging
import numpy as np
from pnlm.vst import packed
logging.basicConfig(format="%(name)s %(levelname)s %(message)s")
samples = np.arange(40, dtype="u1").reshape(1, 2, 20, 1)
shifts, out = np.zeros((2, 1), "f4"), np.zeros_like(samples)
planes = packed.to_planes(samples, np.array([[0.5]]), 4, shifts)
packed.to_samples(samples, np.array([[2.0]]), shifts, planes, out, planes + 3)
assert (planes.ravel() == (np.arange(40) - 4) / 2).all() and (out == samples + 6).all()
"""

# Numba itself needs some of its internals, so `hide` removes an attribute for pnlm's code alone.
HIDE = """
import sys
import llvmlite.binding as llvm
from numba import types
from numba.core import callconv, codegen, compiler, cpu

def hide(owner, name):
    def get(self, attribute):
        if attribute == name and sys._getframe(1).f_globals["__name__"].startswith("pnlm_"):
            raise AttributeError(name)
        return object.__getattribute__(self, attribute)
    owner.__getattribute__ = get
"""
UNTESTED = "from pnlm_kernels.runtime import linker; linker.IS_TESTED_PLATFORM = False\n"
OTHER_CONVENTION = """
convention = callconv.CPUCallConv
function_type, decorate = convention.get_function_type, convention.decorate_function
def with_another_parameter(self, *args):
    old = function_type(self, *args)
    return type(old)(old.return_type, [*old.args, old.args[0]])
def call(builder, function, args, *more, call=llvmlite.ir.IRBuilder.call, **options):
    if len(args) == len(function.function_type.args) - 1:
        args = [*args, args[0]]
    return call(builder, function, args, *more, **options)
convention.get_function_type = with_another_parameter
convention.get_arguments = lambda self, function: function.args[2:-1]
llvmlite.ir.IRBuilder.call = call
"""
BREAKAGES = {
    "_final_module": "hide(codegen.CPUCodeLibrary, '_final_module')",
    "_get_compiled_object": "del codegen.CodeLibrary._get_compiled_object",
    "wrong object code": "codegen.CodeLibrary._get_compiled_object = lambda self: b'other'",
    "library": "hide(compiler.CompileResult, 'library')",
    "fndesc": "hide(compiler.CompileResult, 'fndesc')",
    "record type": "types.Record.__init_subclass__ = classmethod(lambda cls: 1 / 0)",
    "compiler options": "m = cpu._options_mixin; del m._nrt, m.no_cfunc_wrapper",
    "calling convention": "import llvmlite.ir" + OTHER_CONVENTION,
    "linker": "del llvm.ExecutionEngine.add_object_file",
    "linker finds nothing": "llvm.ExecutionEngine.add_object_file = lambda self, file: None",
    "cache key": "import llvmlite; del llvmlite.__version__",
    "serialising": UNTESTED + "del codegen.CPUCodeLibrary.serialize_using_object_code",
    "unserialising": UNTESTED + "codegen.Codegen.unserialize_library = lambda *_: 1 / 0",
}


@links_without_numba
@pytest.mark.parametrize("breakage", BREAKAGES)
def test_a_broken_internal_falls_back_to_plain_numba(breakage):
    check = "from pnlm_kernels.runtime import loader; assert loader.uses_plain_numba()"
    (warning,) = python(HIDE, BREAKAGES[breakage], ROUND_TRIP, check).stderr.splitlines()
    assert warning.startswith("pnlm.compile WARNING") and SLOWER in warning
    assert not entries()


@links_without_numba
def test_entries_that_no_longer_link_are_deleted():
    assert not python(ROUND_TRIP).stderr and len(entries()) == 2
    assert python(HIDE, BREAKAGES["linker"], ROUND_TRIP).stderr.count(SLOWER) == 1
    assert not entries()


def test_plain_numba_gives_the_same_bytes_from_every_kernel():
    frames = np.stack([np.roll(photo(None)[:40, :48], t, 1) for t in range(3)]).astype("f4")
    np.save("frames.npy", frames)
    cases = [
        {"sigma": 20, "preset": "best", "stack": "time"},
        {"sigma": 20, "method": "pnlem", "stack": "planes"},
        {"noise": "speckle", "preset": "fast", "stack": "planes"},
    ]
    done = python(
        "import hashlib, sys, numpy as np, pnlm",
        "sys.modules['pnlm_kernels.runtime.compiler'] = None",
        f"for options in {cases}:",
        "    result = pnlm.denoise(np.load('frames.npy'), **options)",
        "    print(hashlib.sha256(result.tobytes()).hexdigest())",
        "from pnlm_kernels.runtime import loader",
        "print(len({module for module, _ in loader._loaded}))",
        NUMBA_DISABLE_JIT="1",
    )
    *digests, kernel_count = done.stdout.split()
    results = [pnlm.denoise(frames, **options) for options in cases]
    assert digests == [hashlib.sha256(result.tobytes()).hexdigest() for result in results]
    sources = Path(loader.__file__).parents[1].rglob("*.py")
    kernels = [path for path in sources if "\ndef build(" in path.read_text("utf-8")]
    assert int(kernel_count) == len(kernels)
    assert done.stderr.count(SLOWER) == 1 and not entries()


def test_the_cache_works_without_numbas_version_file():
    without_file = """
import pathlib
read = pathlib.Path.read_bytes
pathlib.Path.read_bytes = lambda p: read(p.with_stem("gone") if p.name == "_version.py" else p)
"""
    assert not python(without_file, ROUND_TRIP).stderr and len(entries()) == 2
    other_version = "import importlib.metadata as m; m.version = lambda name: '99'"
    python(without_file, other_version, ROUND_TRIP)
    assert len(entries()) == 4


@pytest.mark.parametrize("allowed", [False, True])
def test_denoise_starts_no_process_unless_that_was_allowed(allowed):
    done = python(
        "import sys, numpy.testing",  # SciPy imports this, and in NumPy 2.0 it runs lscpu.
        "events = 'subprocess.', 'os.fork', 'os.exec', 'os.posix_spawn', 'os.spawn', 'os.system'",
        "sys.addaudithook(lambda event, _: event.startswith(events) and print(event))",
        "import numpy as np, pnlm",
        "from pnlm_kernels.runtime import linker",
        "linker.allow_processes()" if allowed else "",
        "pnlm.denoise(np.random.default_rng(0).normal(99, 20, (64, 64)).astype('f4'), 20,",
        "             preset='paper', threads=2)",
    )
    assert bool(done.stdout) == allowed and entries()


def test_a_cache_that_is_missing_damaged_or_unwritable_gives_the_same_result(tmp_path):
    expected, folder = pnlm.denoise(photo(None), 20, preset="paper"), tmp_path / "cache"
    environment = os.environ | {"PNLM_CACHE_DIR": str(folder)}
    first = [subprocess.Popen([*PNLM, *SMALL, "-q"], env=environment) for _ in range(3)]
    assert [process.wait() for process in first] == [0] * 3

    def compiles(folder):
        output = call(*PNLM, *SMALL, PNLM_CACHE_DIR=str(folder)).stderr
        assert (iio.imread("out.png") == expected).all()
        return "compiling" in output or "every run compiles" in output

    assert not compiles(folder)
    assert not list(folder.glob("*.part"))
    (saved,) = folder.glob("means*")
    saved.write_bytes(saved.read_bytes()[:-100] + bytes(100))
    assert compiles(folder) and not compiles(folder)
    assert compiles(tmp_path / "in.png" / "cache")


@links_without_numba
def test_code_that_does_not_load_is_compiled_again(tmp_path, monkeypatch):
    loader.kernel("median")
    symbol, code = cache.read("median")
    monkeypatch.setenv("PNLM_CACHE_DIR", str(tmp_path))
    cache.write("median", symbol, code)
    assert loader._load_cached("median", ())
    next(tmp_path.glob("median-*")).rename(cache._path("matching"))
    assert loader._load_cached("matching", ()) is None
    cache.write("median", "no_such_symbol", code)
    assert loader._load_cached("median", ()) is None and cache.read("median") is None


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names an x86 CPU")
def test_a_generic_cpu_gives_the_same_picture():
    call(*PNLM, *SMALL, NUMBA_CPU_NAME="x86-64", NUMBA_CPU_FEATURES="")
    assert (
        abs(iio.imread("out.png") - pnlm.denoise(photo(None) * 1.0, 20, preset="paper")).max()
        < 0.55
    )


@pytest.mark.parametrize("target", ["avx512", "avx2", "neon"])
def test_every_targets_widths_pass_the_kernels_tests(target):
    from pnlm_kernels.simd.target import NAME

    if target == NAME:
        pytest.skip("the other tests have these widths")
    tests = "any_size or aggregated or (collaborative and 3.0-9)"
    tests += " or wiener or residual or motion or merging or halving or local_means"
    kernels = Path(__file__).with_name("test_kernels.py")
    call(sys.executable, "-m", "pytest", "-q", kernels, "-k", tests, PNLM_TARGET=target)


@not_on_windows("file modes")
def test_code_that_others_can_write_is_not_loaded(tmp_path, monkeypatch):
    monkeypatch.setenv("PNLM_CACHE_DIR", str(tmp_path))
    cache.write("any", "symbol", b"code")
    assert cache.read("any") == ("symbol", b"code")
    cache._path("any").chmod(0o666)
    assert cache.read("any") is None


CRASHING_CHECK = (
    "linker.python_command = lambda *_: [sys.executable, '-c', 'import os; os.abort()']"
)


@links_without_numba
@pytest.mark.parametrize(
    ("setup", "needs_numba"),
    [
        ("linker.allow_processes()", False),
        (f"linker.allow_processes(); {CRASHING_CHECK}", True),
        ("", True),
    ],
    ids=["passed", "crashed", "not allowed"],
)
def test_an_untested_platform_needs_numba_unless_the_self_check_passes(setup, needs_numba):
    script = "import sys", UNTESTED, setup, ROUND_TRIP, "print('numba' in sys.modules)"
    assert python(*script, NUMBA_DISABLE_JIT="1").stdout.split() == ["True"]
    written = {path: path.stat().st_mtime_ns for path in entries()}
    done = python(*script, NUMBA_DISABLE_JIT="1")
    assert done.stdout.split() == [str(needs_numba)] and not done.stderr
    assert len(written) == 2 and written == {path: path.stat().st_mtime_ns for path in entries()}


@links_without_numba
def test_the_self_check_passes_every_kernel_and_no_damaged_one():
    frames = np.stack([photo(None)[:40, :48]] * 3)
    pnlm.denoise(frames, 20, preset="best", stack="time")
    pnlm.denoise(frames[0], 20, method="pnlem")
    pnlm.denoise(frames[0], noise="speckle", preset="fast")
    for module, variant in dict(loader._loaded.keys()).items():
        symbol, code = cache.read(loader._cache_name(module, variant, loader.PLAIN))
        assert linker.passes_self_check(module, symbol, code), module
    assert not linker.passes_self_check(module, "no_such_symbol", code)
    assert not linker.passes_self_check(module, symbol, code[:200])


@pytest.mark.parametrize("folder", ["filters", "conversions", "simd", "runtime"])
def test_the_cache_notices_a_change_in_any_folder(folder):
    shutil.copytree(Path(loader.__file__).parents[1], "pnlm_kernels")
    script = "from pnlm_kernels.runtime import cache; print(cache.fingerprint().hex())"
    before = python(script).stdout
    assert python(script).stdout == before
    with max(Path("pnlm_kernels", folder).glob("*.py")).open("a") as file:
        file.write("# A change.")
    assert python(script).stdout != before
