"""Divides a series of volumes into windows, and corrects its noise model by comparing them.

One volume cannot tell fine anatomy from noise. A combination of volumes in which the anatomy
cancels can, so the usual estimator is applied to that.
"""

import math
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...diagnostics import Diagnostic, Kind
from ...noise.estimation.estimate import MIN_VARIATION
from ...noise.estimation.in_volumes import series
from ...noise.estimation.in_volumes.volume_field import LONGEST_DRIFT
from ...noise.estimation.sample import spread_indices
from ...noise.estimation.sigma_map import as_factors
from ...noise.model import NoiseModel
from ...options import Options, SeriesOptions
from ...tiles.regions import box_sums
from ...vst import transforms
from ...vst.variation import MIN_FACTOR, SMOOTHING_HALO
from ..sample.sampling import read_sample, read_whole_planes
from ..source.image import ArraySource, ImageInfo, ImageSource, Region, Selection
from ..source.resolve import resolve_images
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

    Volumes are numbered in the image's own order, through all the axes before z.
    """

    volumes: range
    members: tuple[int, ...]


def is_series(info: ImageInfo, options: Options) -> bool:
    """Return whether the options let volumes draw on each other, and the image has several.

    Only the axis T counts. NIfTI keeps the components of a vector or a tensor on a later one.
    """
    is_wanted = isinstance(options, SeriesOptions) and options.preset != "paper"
    return is_wanted and info.axes.lstrip("Q") == "TZYX" and info.size_of("T") > 1


def select_volume(info: ImageInfo, number: int, *zyx: range) -> Region:
    """Return the region of some planes, rows and columns of one volume."""
    position = map(int, np.unravel_index(number, info.shape[:-3]))
    return (*(range(index, index + 1) for index in position), *zyx)


def sampled_planes(info: ImageInfo) -> list[int]:
    """Return the planes on which a window is planned. The outer ones may be air."""
    depth, height, width = info.shape[-3:]
    count = min(max(SAMPLED_VOXELS // (height * width), FEWEST_PLANES), depth)
    return [(2 * index + 1) * depth // (2 * count) for index in range(count)]


def _read_volumes(source: ImageSource, numbers: range | tuple[int, ...]) -> np.ndarray:
    """Return the sampled planes of some volumes, as (volumes, planes, y, x) floats."""
    info = source.info
    zyx: Selection = tuple(sampled_planes(info)), *info.whole[-2:]
    parts = [source.read((*select_volume(info, number), *zyx)) for number in numbers]
    volumes = np.array(parts, float).reshape(len(parts), -1, *info.shape[-2:])
    volumes[~(abs(volumes) < LARGEST_SAMPLE)] = np.nan
    return volumes


def _divide(info: ImageInfo) -> list[range]:
    """Divide each run of volumes along T into windows of about equal length."""
    length, voxels = info.size_of("T"), math.prod(info.shape[-3:])
    longest = min(max(WINDOW_SAMPLES // voxels, FEWEST_VOLUMES), MOST_VOLUMES)
    count = math.ceil(length / longest)
    cuts = [length * index // count for index in range(count + 1)]
    firsts = range(0, math.prod(info.shape[:-3]), length)
    return [range(first + a, first + b) for first in firsts for a, b in pairwise(cuts)]


def plan_series(
    source: ImageSource, model: NoiseModel, options: Options, diagnostics: list[Diagnostic]
) -> tuple[list[Window], NoiseModel]:
    """Return a series' windows and noise model, and add any volumes left alone to `diagnostics`.

    `model` was found on single volumes. It is corrected only if it was measured, and not given.
    """
    windows, levels, factors = [], [], []
    with np.errstate(all="ignore"):
        for volumes in _divide(source.info):
            found = series.survey(_read_volumes(source, volumes))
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
    source: ImageSource,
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
    volumes = _read_volumes(source, members)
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

    planes, by_plane = sampled_planes(source.info), np.array(measured.drift or (1.0,))
    by_plane = np.interp(np.linspace(0, 1, len(planes)), np.linspace(0, 1, len(by_plane)), by_plane)
    drift = np.outer(factors, np.interp(range(source.info.size_of("Z")), planes, by_plane)).ravel()
    # Every plane looks the whole drift up, so an unbounded one would take quadratic time.
    drift = drift[list(spread_indices(len(drift), LONGEST_DRIFT))]
    return replace(
        model,
        kind="camera" if model.kind == "gaussian" and np.ptp(measured.spectra) else model.kind,
        sigma=measured.sigma * math.sqrt(drift.mean()),
        spectra=measured.spectra,
        anisotropy=measured.anisotropy,
        field=measured.field,
        drift=as_factors(drift / drift.mean()) if np.ptp(np.log(drift)) > MIN_VARIATION else (),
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
    read_planes = partial(read_whole_planes, source, image, group, [0])
    return estimate_group(read_sample(source, image, group), read_planes, plain, False, None, [])
