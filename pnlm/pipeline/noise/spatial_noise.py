"""Estimates the noise that one grid of patches cannot describe: in volumes, and in a thin rim."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from ...diagnostics import Diagnostic
from ...noise.estimation import sigma_map
from ...noise.estimation.in_volumes import volume
from ...noise.estimation.in_volumes.volume_sample import VolumeSample, sample_orientations
from ...noise.estimation.sample import PatchSample
from ...noise.model import NoiseModel
from ..sample.sampling import GroupSample

# This function returns the model of a sample of planes, and adds its diagnostics to a list.
Estimator = Callable[[PatchSample, list[Diagnostic]], NoiseModel]
# This function reads a few whole planes, each as bands of patches from its top to its bottom.
PlaneReader = Callable[[], Iterable[Iterable[PatchSample]]]


def estimate_in_space(
    sample: GroupSample,
    read_planes: PlaneReader,
    estimator: Estimator,
    diagnostics: list[Diagnostic],
) -> NoiseModel:
    """Apply `estimator` to a sample, and refine how its model varies with position.

    A volume is measured in all three orientations. Any other image is read once more, for a full
    map of σ, but only if the sample has padding or shows much stronger noise in some places.
    """
    if sample.volume:
        return _estimate_volume(sample.volume, estimator, diagnostics)
    model, padding = estimator(sample.patches, diagnostics), sample.patches.padding
    if not (model.sigma and sample.strips):
        return model
    # A rim beside padding may lie anywhere in the frame, so the strips can miss it.
    if not (padding or sigma_map.shows_variation(sample.strips, model)):
        return model
    planes = [
        np.concatenate(
            [sigma_map.measure_cells(replace(band, padding=padding), model) for band in bands], 2
        )
        for bands in read_planes()
    ]
    return sigma_map.refine_field(model, sigma_map.Cells(*np.concatenate(planes, 1)))


def _estimate_volume(
    sample: VolumeSample, estimator: Estimator, diagnostics: list[Diagnostic]
) -> NoiseModel:
    """Estimate a volume's noise, and keep the diagnostics of the orientation that is chosen."""
    orientations = sample_orientations(sample)
    found: list[list[Diagnostic]] = [[] for _ in orientations]
    models = [estimator(each.patches, own) for each, own in zip(orientations, found, strict=True)]
    chosen = volume.choose_orientation(orientations, models)
    diagnostics += found[chosen]
    return volume.model_of_volume(sample, orientations, models, chosen)
