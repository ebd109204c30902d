"""Estimates the noise that one grid of patches cannot describe: in volumes, and in a thin rim."""

from dataclasses import replace

import numpy as np

from ..estimation import sigma_map
from ..estimation.sample import PatchSample
from ..estimation.volume import Estimator, estimate_volume
from ..noise.model import NoiseModel
from .channels import ChannelGroup
from .image import ImageSource
from .resolve import ResolvedImage
from .sampling import GroupSample, read_whole_planes


def estimate_in_space(
    source: ImageSource,
    image: ResolvedImage,
    group: ChannelGroup,
    sample: GroupSample,
    channels: list[int],
    estimator: Estimator,
) -> NoiseModel:
    """Apply `estimator` to a sample of some of a group's `channels`, and refine the model's field.

    A volume is measured in all three orientations. Any other image is read once more, for a full
    map of σ, but only if the sample shows noise that is much stronger in some places.
    """

    def estimate_with_map(patches: PatchSample) -> NoiseModel:
        model = estimator(patches)
        if not model.sigma:
            return model
        return sigma_map.refine_field(model, sigma_map.measure_cells(patches, model))

    if sample.volume:
        return estimate_volume(sample.volume, estimate_with_map)
    model = estimator(sample.patches)
    if not (model.sigma and sample.strips):
        return model
    # A rim beside padding may lie anywhere in the frame, so the strips can miss it.
    if not (sample.patches.padding or sigma_map.shows_variation(sample.strips, model)):
        return model

    def measure(band: PatchSample) -> sigma_map.Cells:
        padded = replace(band.with_channels(channels), padding=sample.patches.padding)
        return sigma_map.measure_cells(padded, model)

    planes = [
        np.concatenate([measure(band) for band in bands], axis=2)
        for bands in read_whole_planes(source, image, group)
    ]
    return sigma_map.refine_field(model, sigma_map.Cells(*np.concatenate(planes, axis=1)))
