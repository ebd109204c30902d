"""Finds a channel group's noise in the featureless area that `noise_region` names."""

from dataclasses import replace

import numpy as np

from ...diagnostics import Diagnostic, Kind
from ...mosaics import bayer
from ...noise.estimation import sensor
from ...noise.estimation.flat_area import SMALLEST_SIDE, measure_area
from ...noise.estimation.sample import PatchSample
from ...noise.model import FLAT, NoiseModel
from ...options import OptionError, Options

FEWEST_SAMPLES = 50  # With this many independent samples, σ has a standard error of 10%.
FEWEST_PIXELS = 32 * 32  # A smaller area does not show the coarse part of the spectrum.
MOST_CLIPPED = 0.05  # This is a fraction of the samples.


def model_from_area(
    planes: list[np.ndarray], sample: PatchSample, options: Options, is_mosaic: bool
) -> tuple[NoiseModel, list[Diagnostic]]:
    """Measure an area in some planes (y, x, channels), and say what makes it unfit."""
    pixels = min(planes, key=np.size).size // sample.channels
    if is_mosaic:
        planes = [plane[y::2, x::2] for plane in planes for y, x in np.ndindex(2, 2)]
        height, width = np.min([plane.shape[:2] for plane in planes], 0)
        planes = [plane[:height, :width] for plane in planes]
    values = np.array(planes)
    if min(values.shape[1:3]) < SMALLEST_SIDE or np.isfinite(values).mean() < 0.5:
        problem = "is too small to measure, or is mostly masked"
        raise OptionError("noise_region", f"{problem}; give at least 32 × 32 pixels of the picture")
    model, samples, has_structure = measure_area(planes)
    if options.noise == "gaussian":
        spectra = np.outer(model.psd().deviations ** 2, FLAT).tolist()
        model = replace(model, kind="gaussian", spectra=tuple(map(tuple, spectra)), anisotropy=())
    elif is_mosaic and model.sigma:
        model = sensor.through_area(model, bayer.without_pattern(sample), planes)

    clipped = float(np.isin(values, sample.limits or ()).mean())
    findings = {
        Kind.BLANK_AREA: not model.sigma,
        Kind.SMALL_AREA: model.sigma and (samples < FEWEST_SAMPLES or pixels < FEWEST_PIXELS),
        Kind.CLIPPED_AREA: model.sigma and clipped > MOST_CLIPPED,
        Kind.AREA_WITH_EDGE: has_structure,
    }
    option = (("noise_region", None),)
    return model, [
        Diagnostic(kind, {"fraction": clipped}, option) for kind, holds in findings.items() if holds
    ]
