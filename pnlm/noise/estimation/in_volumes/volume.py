"""Combines the estimates from a volume's three orientations into one noise model.

The kind, σ and the variance function come from one orientation, which is chosen by the data alone.
They are therefore the same for any order of the axes. Only the field, the drift and the direction
of the noise come from the image's own planes.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ...model import NoiseModel
from ..noise_map import LONGEST_DRIFT, as_drift, interpolation
from ..sample import PatchSample, spread_indices
from .volume_sample import Orientation, VolumeGrid, VolumeSample

SERIES_TOLERANCE = 1.2  # σ may be up to this many times what the change between volumes allows.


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
    estimate: Callable[[PatchSample], NoiseModel],
) -> NoiseModel:
    """Turn the model of the `chosen` orientation into the volume's, in the image's own axes."""
    orientation, model = orientations[chosen], models[chosen]
    if not model.sigma:
        return model
    if len(sample.voxels) > 1:
        # Detail that all the volumes share is signal, and cancels in their differences. Identical
        # volumes say nothing about the noise.
        patches = orientation.patches.patches
        change = (patches - np.roll(patches, patches.shape[1] // len(sample.voxels), 1)) / 2**0.5
        bound = estimate(replace(orientation.patches, patches=change)).sigma or math.inf
        model = replace(model, sigma=min(model.sigma, SERIES_TOLERANCE * bound))
    model = replace(model, field=(), drift=())
    for each, own in zip(orientations, models, strict=True):
        if each.axes[0] == 0:
            field = own.field if each.axes[1] == 1 else tuple(zip(*own.field, strict=True))
            model = replace(model, field=field, drift=_drift_in_image(own, each, sample.grid))

    # Noise that is smeared along y or x has its σ measured best across that axis. It looks white
    # there, so only the image's own planes show its spectrum.
    looks_white = not np.ptp(model.spectra, axis=1).any()
    if orientation.is_smoothest and (orientation.is_preferred or looks_white):
        for each, own in zip(orientations, models, strict=True):
            if each.axes[0] == 0 and own.anisotropy and own.opponent == model.opponent:
                model = replace(model, spectra=own.spectra, anisotropy=own.anisotropy)
                return _turn_anisotropy(model, each.axes)
    return _turn_anisotropy(model, orientation.axes)


def _drift_in_image(model: NoiseModel, planes: Orientation, grid: VolumeGrid) -> tuple[float, ...]:
    """Interpolate a drift through the sampled planes to equal steps through all of the image's."""
    if not model.drift:
        return ()
    volume, z = grid.locate(np.array(spread_indices(math.prod(grid.plane_shape), LONGEST_DRIFT)))
    drift = np.reshape(model.drift, (len(grid.volumes), -1))
    by_volume = interpolation(volume, np.array(grid.volumes)) @ drift
    sampled = np.array(grid.indices[0])[planes.indices[0]]
    return as_drift((by_volume * interpolation(z, sampled)).sum(1))


def _turn_anisotropy(model: NoiseModel, axes: tuple[int, ...]) -> NoiseModel:
    """State the direction of the noise in the image's own planes, or drop it if it is unknown."""
    if not model.anisotropy or axes == (0, 1, 2):
        return model
    if axes == (0, 2, 1):
        return replace(model, anisotropy=tuple(-each for each in model.anisotropy))
    isotropic = replace(model, anisotropy=())
    spectra = np.array(model.spectra) / np.mean(isotropic.psd().deviations ** 2)
    return replace(isotropic, spectra=tuple(map(tuple, spectra.tolist())))
