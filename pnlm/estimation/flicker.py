"""A codec smooths each frame, so that no noise shows in one. It still shows between frames."""

import math
from dataclasses import replace

import numpy as np

from ..noise.model import NoiseModel, white
from ..noise.psd import NoisePSD
from . import spectra
from .quantiles import quantile
from .sample import SIDE, PatchSample, full_scale

STILL_SHARE = 0.5  # of the squares, which are taken to show no motion
MOST = 0.012  # of full scale; a larger difference there is motion after all


def flicker(earlier: PatchSample, later: PatchSample) -> NoiseModel:
    """The changes in the still parts of two grey frames, as noise. With none still, σ is 0."""
    is_picture = np.ptp(later.patches[0], axis=(1, 2)) > 0
    differences = (later.patches - earlier.patches)[0, is_picture]
    if not len(differences) or differences.shape[1:] != (SIDE, SIDE):
        return white(0.0, channels=1)
    differences -= differences.mean()
    changes = np.sqrt(np.square(differences).mean((1, 2)))
    limit = float(quantile(changes, STILL_SHARE))
    if not 0 < limit < MOST * full_scale(later.limits):
        return white(0.0, channels=1)
    energies = np.square(spectra.coefficients(differences[changes <= limit]))
    powers = spectra.averages(energies.mean(0), spectra.BAND_MEMBERS).astype(float)
    variance = float(NoisePSD.from_radial(powers[None]).deviations[0] ** 2)
    model = white(math.sqrt(variance), channels=1, kind="camera")
    return replace(model, spectra=(tuple(powers / variance),)) if variance else model
