"""Compiles the presets' kernels ahead of time, by tracing each preset on small images."""

from itertools import product
from pathlib import Path

import numpy as np

from pnlm_kernels.runtime import cache, loader

from ..noise.estimation.sample import PatchSample
from ..noise.model import NoiseModel, white
from ..options import Options
from ..presets.table import PRESETS
from ..tiles.dtypes import limits_of
from ..tiles.regions import PixelBlock
from ..vst.packed import DTYPES
from .plan.group_plan import Plan

SIDE = 32
CONTRAST = 200
SIGMA = 20  # Any level will do, as no window depends on it.
CORRELATED_SPECTRUM = 6.0, 5.0, 4.0, 3.0, 2.0, 1.0, 0.5, 0.2

STACK_MODES = "planes", "volume", "time"  # A series needs the same kernels as a volume.


def kernel_cache_folder() -> Path:
    return cache.folder()


def compile_all_kernels() -> int:
    """Compile for grey and colour at the presets' own patch sizes. Return the number of kernels."""
    ramp = np.linspace(0, CONTRAST, SIDE)[:, None, None]
    with loader.tracing() as wanted:
        for channels in 1, 3:
            image = np.broadcast_to(ramp, (2, SIDE, SIDE, channels))
            for model, preset, stack in product(_models(channels), PRESETS, STACK_MODES):
                _trace(image.astype(np.uint8), model, Options(preset=preset, stack=stack))
            for dtype, model in product(DTYPES, _models(channels)):
                _trace(image.astype(dtype), model, Options(preset="fast"))
    wanted.append(("median", ()))
    for module, variant in wanted:
        loader.kernel(module, *variant)
    return len(wanted)


def _models(channels: int) -> list[NoiseModel]:
    """Return white noise, noise that grows with brightness, and correlated noise."""
    constant = white(SIGMA, channels)
    levels, curves = (0, CONTRAST), ((0.5, 1.5),) * channels
    growing = NoiseModel("camera", SIGMA, levels, curves, constant.spectra, constant.opponent)
    spectra = (CORRELATED_SPECTRUM,) * channels
    correlated = NoiseModel("camera", SIGMA, levels, curves, spectra, channels == 3)
    return [constant, growing, correlated]


def _trace(image: np.ndarray, model: NoiseModel, options: Options) -> None:
    image = np.ascontiguousarray(image)
    plan = Plan(PatchSample.of(list(image), limits_of(image.dtype)), model, options)
    plan.trace_kernels(PixelBlock(image), image.dtype)
