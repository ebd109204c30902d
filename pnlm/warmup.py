"""Compiles ahead of time the kernels that the presets use, by rehearsing them on small images."""

from itertools import product

import numpy as np

from pnlm_kernels import loader

from .estimation.sample import PatchSample, limits_of
from .noise.model import NoiseModel, white
from .options import PRESETS, STACK_MODES, Options
from .plan import Plan
from .regions import PixelRegion
from .vst.packed import DTYPES

SIDE = 32
CONTRAST = 200
SIGMAS = 5, 50  # they give each of the shapes in `constants`
GRAIN = 6.0, 5.0, 4.0, 3.0, 2.0, 1.0, 0.5, 0.2


def _models(channels: int) -> list[NoiseModel]:
    """Level and varying, white and grainy."""
    plain = [white(sigma, channels) for sigma in SIGMAS]
    curves = ((0.5, 1.5),) * channels
    varying = [
        NoiseModel("camera", m.sigma, (0, CONTRAST), curves, m.spectra, m.opponent) for m in plain
    ]
    grainy = NoiseModel(
        "camera", SIGMAS[0], (0, CONTRAST), curves, (GRAIN,) * channels, channels == 3
    )
    return [*plain, *varying, grainy]


def compile_all() -> int:
    """For grey and colour, at the presets' own patch sizes. Returns how many there are."""
    ramp = np.linspace(0, CONTRAST, SIDE)[:, None, None]
    with loader.tracing() as wanted:
        for channels in 1, 3:
            image = np.broadcast_to(ramp, (2, SIDE, SIDE, channels))
            for model, preset, stack in product(_models(channels), PRESETS, STACK_MODES):
                _rehearse(image.astype(np.uint8), Options(noise=model, preset=preset, stack=stack))
            for dtype, model in product(DTYPES, _models(channels)):
                _rehearse(image.astype(dtype), Options(noise=model, preset="fast"))
    wanted.append(("median", ()))
    for module, variant in wanted:
        loader.kernel(module, *variant)
    return len(wanted)


def _rehearse(image: np.ndarray, options: Options) -> None:
    image = np.ascontiguousarray(image)
    plan = Plan(PatchSample.of(list(image), limits_of(image.dtype)), options)
    plan.trace_kernels(PixelRegion(image), image.dtype)
