"""Divides a series of volumes into windows, and corrects its noise model by comparing them.

One volume cannot tell fine anatomy from noise. A combination of volumes in which the anatomy
cancels can, so the usual estimator is applied to that.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ...diagnostics import Diagnostic, Kind
from ...noise.estimation.in_volumes import series
from ...noise.estimation.noise_map import LONGEST_DRIFT, as_drift
from ...noise.estimation.sample import spread_indices
from ...noise.model import NoiseModel
from ...options import Options
from ...tiles.regions import box_sums
from ...vst import transforms
from ...vst.variation import MIN_FACTOR, SMOOTHING_HALO
from ..sample.sampling import as_planes, read_densely, read_sample
from ..source.channels import ChannelGroup
from ..source.image import ArraySource, ImageInfo, ImageSource, Region
from ..source.resolve import ResolvedImage, resolve_images
from .estimated_noise import estimate_group

# A window holds at most this many volumes, since more would add time and hardly any quality.
MOST_VOLUMES = 72
# A window of large volumes is shortened to this many samples, but not below this many volumes.
WINDOW_SAMPLES, FEWEST_VOLUMES = 40_000_000, 8
# A window is planned on about this many voxels of each volume, in at least this many planes.
SAMPLED_VOXELS, FEWEST_PLANES = 1 << 16, 4
LARGEST_SAMPLE = 1e100  # Larger values are left out, since their squares could overflow.


class Window(NamedTuple):
    """Consecutive volumes of a series, of which the `members` are denoised together.

    Volumes are numbered through all the axes of `Layout.leading_axes` before z.
    """

    volumes: range
    members: tuple[int, ...]


@dataclass(frozen=True)
class Series:
    """Presents one channel of an image as numbered volumes, whatever the order of its axes."""

    source: ImageSource
    image: ResolvedImage
    group: ChannelGroup

    @property
    def shape(self) -> tuple[int, int, int]:
        """The size of a volume along z, y and x."""
        info = self.image.info
        return len(self.image.segment), info.size_of("Y"), info.size_of("X")

    @property
    def sampled_planes(self) -> list[int]:
        """The planes on which a window is planned. The outer ones may be air."""
        depth, height, width = self.shape
        count = min(max(SAMPLED_VOXELS // (height * width), FEWEST_PLANES), depth)
        return [(2 * index + 1) * depth // (2 * count) for index in range(count)]

    def number_of(self, region: Region) -> int:
        """Return the number of the volume in which a region lies."""
        axes = self.image.layout.leading_axes[:-1]
        position = [region[axis].start for axis in axes]
        return int(np.ravel_multi_index(position, [self.image.info.shape[axis] for axis in axes]))

    def select(self, number: int, *zyx: Any) -> Region:
        """Select some planes, and optionally rows and columns, of one volume."""
        layout = self.image.layout
        plane = self.image.plane_region(number * self.shape[0], self.group)
        parts = dict(zip((layout.z, layout.y, layout.x), zyx, strict=False))
        return tuple(parts.get(axis, part) for axis, part in enumerate(plane))

    def read_sample(self, numbers: range | tuple[int, ...]) -> np.ndarray:
        """Return the sampled planes of some volumes as (volumes, planes, y, x), NaN if missing."""
        planes = tuple(self.sampled_planes)
        parts = self.source.read_all([self.select(number, planes) for number in numbers])
        volumes = np.array([as_planes(self.image, self.group, p)[..., 0] for p in parts], float)
        volumes[~(abs(volumes) < LARGEST_SAMPLE)] = np.nan
        return volumes

    def divide(self) -> list[range]:
        """Divide each run of volumes along the series' axis into windows of about equal length."""
        length = len(self.image.plane_ranges[-2])
        longest = min(max(WINDOW_SAMPLES // math.prod(self.shape), FEWEST_VOLUMES), MOST_VOLUMES)
        count = math.ceil(length / longest)
        cuts = [length * index // count for index in range(count + 1)]
        firsts = range(0, self.image.plane_count // self.shape[0], length)
        return [range(first + a, first + b) for first in firsts for a, b in pairwise(cuts)]


def plan_series(
    source: Series, model: NoiseModel, options: Options, diagnostics: list[Diagnostic]
) -> tuple[list[Window], NoiseModel]:
    """Return a series' windows and noise model, and add any volumes left alone to `diagnostics`.

    `model` was found on single volumes. It is corrected only if it was measured, and not given.
    """
    windows, levels, factors = [], [], []
    with np.errstate(all="ignore"):
        for volumes in source.divide():
            found = series.survey(source.read_sample(volumes))
            windows.append(Window(volumes, tuple(volumes[index] for index in found.members)))
            levels += found.levels.tolist()
            factors += [
                level**2 / _relative_variance(model, brightness).mean() if level else 0.0
                for level, brightness in zip(found.levels, found.brightness, strict=True)
            ]
        members = max((window.members for window in windows), key=len)
        if members and options.measures_noise:
            model = _corrected(model, source, members, np.array(levels), np.array(factors), options)
    if alone := len(levels) - sum(len(window.members) for window in windows):
        diagnostics.append(Diagnostic(Kind.VOLUMES_ALONE, {"count": alone, "total": len(levels)}))
    return windows, model


def _relative_variance(model: NoiseModel, brightness: np.ndarray) -> np.ndarray:
    """Return the variance that the model gives each brightness, as a multiple of σ²."""
    if curve := transforms.for_model(model).remaining_variance():
        return np.maximum(np.interp(brightness, *curve), MIN_FACTOR)
    return np.maximum(model.variance(brightness)[..., 0] / model.sigma**2, MIN_FACTOR)


def _corrected(
    model: NoiseModel,
    source: Series,
    members: tuple[int, ...],
    levels: np.ndarray,
    factors: np.ndarray,
    options: Options,
) -> NoiseModel:
    """Keep the model's variance function, and measure all the rest on the volumes `members`.

    `levels` has the noise level of every volume in the series. `factors` has the same as variances
    relative to the variance function. Both are 0 where they are unknown.
    """
    chosen = list(members)
    volumes = source.read_sample(members)
    usable = np.asarray(series.find_usable(volumes).all(0))
    direction = series.noise_direction(volumes[:, usable] / levels[chosen, None]) / levels[chosen]

    factors = np.where(factors > 0, factors / factors[chosen].mean(), 1)
    noise, variance = np.zeros((2, *usable.shape))
    for volume, weight, factor in zip(volumes, direction, factors[chosen], strict=True):
        noise += weight * volume
        variance += weight**2 * factor * _relative_variance(model, _local_means(volume, usable))
    noise = (noise - noise[usable].mean()) / np.sqrt(variance)
    measured = _estimate_planes(np.where(usable, noise, np.nan), options)
    if not measured.sigma:
        return model

    planes, by_plane = source.sampled_planes, np.array(measured.drift or (1.0,))
    by_plane = np.interp(np.linspace(0, 1, len(planes)), np.linspace(0, 1, len(by_plane)), by_plane)
    drift = np.outer(factors, np.interp(range(source.shape[0]), planes, by_plane)).ravel()
    drift = drift[list(spread_indices(len(drift), LONGEST_DRIFT))]
    return replace(
        model,
        kind="camera" if model.kind == "gaussian" and np.ptp(measured.spectra) else model.kind,
        sigma=measured.sigma * math.sqrt(drift.mean()),
        spectra=measured.spectra,
        anisotropy=measured.anisotropy,
        field=measured.field,
        drift=as_drift(drift),
    )


def _local_means(planes: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Return the mean of the usable samples around each pixel of (z, y, x) planes."""
    halo = SMOOTHING_HALO.pixels
    sums, counts = (
        box_sums(np.pad(each, ((0, 0), (halo, halo), (halo, halo))), 2 * halo + 1)
        for each in (np.where(usable, planes, 0), usable.astype(float))
    )
    return sums / np.maximum(counts, 1)


def _estimate_planes(planes: np.ndarray, options: Options) -> NoiseModel:
    """Apply the usual estimator to (z, y, x) planes that hold little but noise."""
    source = ArraySource(planes, ImageInfo(planes.shape, planes.dtype, "ZYX"))
    plain = Options(noise="gaussian" if options.noise == "gaussian" else "auto", mosaic=False)
    (image,) = resolve_images([source.info], plain)
    (group,) = image.groups
    read_dense = partial(read_densely, source, image, group, [0])
    return estimate_group(
        read_sample(source, image, group), read_dense, source.info, plain, False, None, []
    )
