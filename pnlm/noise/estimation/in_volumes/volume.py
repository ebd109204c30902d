"""Combines the estimates from a volume's three orientations into one noise model.

The kind, σ and the variance function come from one orientation, which is chosen by the data alone.
They are therefore the same for any order of the axes. Only the field, the drift and the direction
of the noise are stated in the image's own axes.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...model import NoiseModel
from . import volume_field
from .volume_sample import Orientation, VolumeSample


def choose_orientation(orientations: Sequence[Orientation], models: Sequence[NoiseModel]) -> int:
    """Return the index of the preferred orientation, or else of the one with the median σ.

    Of two, the one with less noise is chosen, unless it has none.
    """
    for index, orientation in enumerate(orientations):
        if orientation.is_preferred:
            return index
    rising = sorted(range(len(models)), key=lambda index: models[index].sigma)
    return rising[0] if len(rising) == 2 and models[rising[0]].sigma else rising[len(rising) // 2]


def model_of_volume(
    sample: VolumeSample,
    orientations: Sequence[Orientation],
    models: Sequence[NoiseModel],
    chosen: int,
) -> NoiseModel:
    """Turn the model of the `chosen` orientation into the volume's, in the image's own axes."""
    orientation, model = orientations[chosen], models[chosen]
    if not model.sigma:
        return model
    logs, weights = volume_field.measure_factors(sample, orientation, model)
    model = volume_field.bound_by_series(sample, orientation, model, logs)
    model = volume_field.in_image_axes(model, logs, weights, orientation, sample.grid)

    # Noise that is smeared along y or x has its σ measured best across that axis. It looks white
    # there, so only the image's own planes show its spectrum.
    looks_white = not np.ptp(model.spectra, axis=1).any()
    if orientation.is_smoothest and (orientation.is_preferred or looks_white):
        for each, own in zip(orientations, models, strict=True):
            if each.axes[0] == 0 and own.anisotropy and own.opponent == model.opponent:
                model = replace(model, spectra=own.spectra, anisotropy=own.anisotropy)
                return _turn_anisotropy(model, each.axes)
    return _turn_anisotropy(model, orientation.axes)


def _turn_anisotropy(model: NoiseModel, axes: tuple[int, ...]) -> NoiseModel:
    """State the direction of the noise in the image's own planes, or drop it if it is unknown."""
    if not model.anisotropy or axes == (0, 1, 2):
        return model
    if axes == (0, 2, 1):
        return replace(model, anisotropy=tuple(-each for each in model.anisotropy))
    isotropic = replace(model, anisotropy=())
    spectra = np.array(model.spectra) / np.mean(isotropic.psd().deviations ** 2)
    return replace(isotropic, spectra=tuple(map(tuple, spectra.tolist())))
