"""Compiles ahead of time the kernels that the presets use."""

from itertools import product

from pnlm_kernels.loader import kernel

from .noise.packed import DTYPES
from .presets import CHROMA_PASS, PASSES, STACKED


def compile_all() -> int:
    """For grey and colour, at the presets' own patch sizes. Returns how many there are."""
    # (patch, spread, deep, varying); a camera's noise varies with brightness.
    shapes = {(7, 1, False, False), (7, 1, False, True), (5, 1, False, False)}
    passes = [p for levels in PASSES.values() for level in levels.values() for p in level]
    for varying in False, True:
        shapes |= {(p.patch, p.spread, False, varying) for p in passes}
        shapes |= {
            (p.patch, p.spread, mode == "volume", varying)
            for mode in STACKED
            for p in STACKED[mode]
        }
    variants = [(channels, *shape) for channels, shape in product((1, 3), sorted(shapes))]
    variants += [(2, CHROMA_PASS.patch, 1, False, varying) for varying in (False, True)]
    kernels = [kernel("means", *variant) for variant in variants]
    kernels += [kernel(name) for name in ("blend", "median", "matching", "groups")]
    sizes = [dtype.itemsize for dtype in DTYPES]
    layouts = product(("enter", "leave"), sizes, ((1, 1), (3, 1), (3, 3)))
    return len(kernels + [kernel(name, size, *shape) for name, size, shape in layouts])
