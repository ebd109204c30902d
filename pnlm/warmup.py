"""Compiles ahead of time the kernels that the presets use."""

from itertools import product

from pnlm_kernels.loader import kernel

from . import constants
from .uniform.packed import DTYPES

PLAIN_KERNELS = "blend", "wiener", "restore", "median", "matching", "groups", "motion", "warp"
CHANNELS_AND_PLANES = (1, 1), (3, 1), (3, 3)  # grey, grey saved as RGB, and colour


def compile_all() -> int:
    """For grey and colour, at the presets' own patch sizes. Returns how many there are."""
    tables = constants.FIRST_PASS, constants.SECOND_PASS, constants.FAST_PASS, constants.TIME
    shapes = {(each.patch, each.spread, False) for table in tables for each in table.values()}
    shapes.add((constants.PAPER_PATCH, 1, False))
    shapes.add((constants.VOLUME_PASS.patch, constants.VOLUME_PASS.spread, True))
    variants = [(channels, *shape) for channels, shape in product((1, 3), sorted(shapes))]
    variants.append((2, constants.CHROMA_PASS.patch, constants.CHROMA_PASS.spread, False))
    kernels = [
        kernel("means", *variant, varying) for variant in variants for varying in (False, True)
    ]
    kernels += [kernel(name) for name in PLAIN_KERNELS]
    for name, dtype, layout in product(("enter", "leave"), DTYPES, CHANNELS_AND_PLANES):
        kernels.append(kernel(name, dtype.itemsize, *layout))
    return len(kernels)
