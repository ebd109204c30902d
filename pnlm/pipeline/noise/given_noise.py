"""Turns a stated σ, a map of σ or a profile into the noise model of a channel group."""

import math

import numpy as np

from ...noise.estimation.quantiles import median
from ...noise.estimation.sample import PatchSample
from ...noise.model import NoiseModel, as_rgb, white
from ...options import OptionError, Options, resolve_sigma
from ...tiles.dtypes import full_scale

LARGEST_USUAL = 30  # An entry of a map is usual up to this many times the median.
SORTED_ENTRIES = 1 << 16  # The median is taken of about this many.


def given_model(sample: PatchSample, options: Options) -> NoiseModel:
    """Return the model that the options state, as a σ or as a profile."""
    if options.sigma is not None:
        return stated_model(sample, options)
    model: NoiseModel = options.noise
    if model.channels != sample.channels:
        problem = f"describes {model.channels} channel(s), but the image has {sample.channels}"
        raise OptionError("noise", f"{problem}; measure a profile on an image of the same kind")
    return model


def stated_model(sample: PatchSample, options: Options) -> NoiseModel:
    """Return white noise of the stated σ. For a map, that is the RMS of its usual entries."""
    sigma = (
        _typical_sigma(options.sigma)
        if options.has_sigma_map
        else resolve_sigma(options.sigma, full_scale(sample.limits))
    )
    kind = "rician" if options.noise == "rician" else "gaussian"
    if sample.is_grey():
        return as_rgb(white(sigma, 1, kind))
    return white(sigma, sample.channels, kind)


def _typical_sigma(sigma_map: np.ndarray) -> float:
    """Return a map's RMS without its zeros, and without the huge entries that mark bad pixels."""
    if not (entries := sigma_map[sigma_map > 0]).size:
        return 0.0
    middle = float(median(entries[:: max(entries.size // SORTED_ENTRIES, 1) | 1]))
    usual = entries[entries <= LARGEST_USUAL * middle] / middle
    return middle * math.sqrt(np.square(usual).mean(dtype=float))
