"""Turns a stated σ, a map of σ or a profile into the noise model of a channel group."""

import math

import numpy as np

from ...noise.estimation.sample import PatchSample
from ...noise.model import NoiseModel, as_rgb, white
from ...options import OptionError, Options, resolve_sigma
from ...tiles.dtypes import full_scale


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
    """Return white noise of the stated σ. For a map, that is its RMS where it is not zero."""
    if not options.has_sigma_map:
        sigma = resolve_sigma(options.sigma, full_scale(sample.limits))
    elif peak := float(options.sigma.max()):
        sum_of_squares = np.square(options.sigma / peak).sum(dtype=float)
        sigma = peak * math.sqrt(sum_of_squares / np.count_nonzero(options.sigma))
    else:
        sigma = 0.0
    kind = "rician" if options.noise == "rician" else "gaussian"
    if sample.is_grey():
        return as_rgb(white(sigma, 1, kind))
    return white(sigma, sample.channels, kind)
