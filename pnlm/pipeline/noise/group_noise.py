"""Finds each channel group's noise model: stated by the user, from a profile, or estimated."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...diagnostics import Diagnostic, Kind, first_of_each_kind
from ...mosaics import bayer
from ...noise.estimation import sensor
from ...noise.estimation.estimate import estimate
from ...noise.estimation.outliers import find_outliers, remove_outliers, without_giants
from ...noise.estimation.sample import PATCHES_TO_ESTIMATE, PatchSample
from ...noise.model import FLAT, NoiseModel
from ...options import Options
from ...vst.impulses import Outliers
from .. import checks
from ..plan.x_trans_plan import limit_estimate, view_for_sampling
from ..sample.sampling import read_densely, read_noise_area, read_sample
from ..source.channels import ChannelGroup
from ..source.image import ImageSource
from ..source.mask import masked
from ..source.resolve import ResolvedImage, resolve_images
from .area_noise import model_from_area
from .estimated_noise import estimate_group
from .given_noise import given_model
from .second_opinion import lower_if_implausible
from .series_noise import Series, Window, plan_series

POOLED_PATCHES = 2 * PATCHES_TO_ESTIMATE  # This many are used for one profile of several images.
MOST_CACHED_GROUPS = 64


@dataclass(frozen=True)
class GroupNoise:
    """The noise of one channel group, and the patches on which it was found.

    A constant channel has no noise, and it is copied. It is left out of `group`, `sample` and
    `model`, so that it cannot affect the others. `reported_model` is the model that users see.
    """

    group: ChannelGroup
    sample: PatchSample
    options: Options
    is_mosaic: bool
    model: NoiseModel
    reported_channels: tuple[int, ...]
    diagnostics: list[Diagnostic]
    outliers: Outliers | None  # If there are any, they have been removed from `sample`.
    windows: Sequence[Window] = ()  # Only a series of volumes has these.

    @property
    def reported_model(self) -> NoiseModel:
        """The model with its constant channels put back, so that it fits the image as a profile."""
        if self.reported_channels == self.group.channels:
            return self.model
        return _add_noise_free_channels(self.model, self.group.channels, self.reported_channels)


def estimate_images(
    sources: Sequence[ImageSource], options: Options
) -> tuple[list[GroupNoise], list[Diagnostic]]:
    """Return the noise of every channel group in a file's images, and what was guessed."""
    found, diagnostics = [], []
    images = resolve_images([source.info for source in sources], options)
    for source, image in zip(sources, images, strict=True):
        diagnostics += checks.check_axes(image)
        for group in image.groups:
            found.append(noise := find_group_noise(source, image, group))
            diagnostics += noise.diagnostics
    return found, first_of_each_kind(diagnostics)


def find_group_noise(source: ImageSource, image: ResolvedImage, group: ChannelGroup) -> GroupNoise:
    """Sample one channel group, and find its noise model."""
    source, image = view_for_sampling(masked(source, image.mask), image, group)
    options, whole = image.groups[group], read_sample(source, image, group)
    kept = _channels_to_denoise(whole.patches, options)
    sample = whole.with_channels(kept)
    patches, has_giants = without_giants(sample.patches)
    sample = sample._replace(patches=patches)
    is_mosaic = _is_mosaic(sample.patches, options)
    if outliers := find_outliers(sample.patches, is_mosaic):
        sample = sample._replace(patches=remove_outliers(sample.patches, outliers, is_mosaic))
        is_mosaic = _is_mosaic(sample.patches, options)  # Outliers can hide the pattern.
    elif has_giants and options.impulses:
        outliers = Outliers()
    diagnostics = checks.check_mosaic(is_mosaic, options)
    diagnostics += checks.check_outliers(has_giants or bool(outliers), options)
    if image.noise_area:
        planes = [plane[..., kept] for plane in read_noise_area(source, image, group)]
        model, doubts = model_from_area(planes, sample.patches, options, is_mosaic)
        diagnostics += doubts
    elif options.measures_noise:
        read_dense = partial(read_densely, source, image, group, kept)
        model = estimate_group(
            sample, read_dense, image.info, options, is_mosaic, outliers, diagnostics
        )
        model = limit_estimate(model, source, options)
    else:
        model = given_model(sample.patches, options)
    windows: list[Window] = []
    if image.layout.series is not None and model.sigma and not is_mosaic:
        windows, model = plan_series(Series(source, image, group), model, options, diagnostics)

    varying = group._replace(channels=tuple(group.channels[index] for index in kept))
    # An array cannot name its alpha, but one constant channel beside grey or RGB must be that.
    has_one_constant = len(group.channels) in (2, 4) and len(kept) == len(group.channels) - 1
    is_opaque_alpha = image.info.roles is None and has_one_constant
    reported = group if options.measures_noise and not is_opaque_alpha else varying
    noise = GroupNoise(
        varying, sample.patches, options, is_mosaic, model, reported.channels, diagnostics, outliers
    )
    return replace(noise, windows=windows)


class NoiseCache:
    """Remembers the noise of recent channel groups, for a preview that tries many settings.

    Between calls, the options may differ only in `preset`, `strength`, `chroma`, `keep_grain` and
    `noise_region`.
    """

    def __init__(self) -> None:
        self._found: dict[object, GroupNoise] = {}
        self._lock = threading.Lock()

    def find(self, source: ImageSource, image: ResolvedImage, group: ChannelGroup) -> GroupNoise:
        """Return what `find_group_noise` would."""
        options = image.groups[group]
        # A strength above 1 makes pnlm assume noise where it finds none, and say so.
        key = (
            source,
            group,
            image.segment,
            image.noise_area,
            options.chosen_preset.inspects_image,
            options.strength > 1,
        )
        with self._lock:
            noise = self._found.pop(key, None) or find_group_noise(source, image, group)
            self._found[key] = noise
            if len(self._found) > MOST_CACHED_GROUPS:
                del self._found[next(iter(self._found))]
        asked = (("strength", options.strength),)
        diagnostics = [
            replace(each, options=asked) if each.kind is Kind.ASSUMED_NOISE else each
            for each in noise.diagnostics
        ]
        return replace(noise, options=options, diagnostics=diagnostics)


def _channels_to_denoise(sample: PatchSample, options: Options) -> list[int]:
    """Return the sample's channels that are not constant, unless a profile describes them all."""
    every_channel = list(range(sample.channels))
    if isinstance(options.noise, NoiseModel) and options.noise.channels == sample.channels:
        return every_channel
    return (sample.channels > 1 and sample.varying_channels()) or every_channel


def _is_mosaic(sample: PatchSample, options: Options) -> bool:
    if options.mosaic is None:
        return options.chosen_preset.inspects_image and bayer.is_mosaic(sample)
    return options.mosaic


def pool_estimates(estimates: Sequence[GroupNoise]) -> NoiseModel:
    """Estimate one model from the same channel group of several images with the same noise."""
    first = estimates[0]
    if first.options.noise_region:  # Structure can only add to what an area measures.
        return sorted((each.reported_model for each in estimates), key=lambda m: m.sigma)[
            (len(estimates) - 1) // 2
        ]
    samples = [each.sample for each in estimates]
    if any(each.group != first.group for each in estimates):
        # The images differ in which channels are constant, so use those with the fewest.
        first = max(estimates, key=lambda each: len(each.group.channels))
        samples = [each.sample for each in estimates if each.group == first.group]
    pooled, options = PatchSample.pooled(samples, POOLED_PATCHES), first.options
    measured = bayer.without_pattern(pooled) if first.is_mosaic else pooled
    model = estimate(measured, options.noise, options.impulses, assume_noise=first.is_mosaic)
    if first.is_mosaic and options.noise in ("auto", "poisson"):
        model = sensor.check(model, measured, None)
    return replace(first, model=lower_if_implausible(model, measured)).reported_model


def _add_noise_free_channels(
    model: NoiseModel, present: tuple[int, ...], wanted: tuple[int, ...]
) -> NoiseModel:
    """Extend a model of the `present` channels to the `wanted` ones, which add no noise."""
    channel_ratio = len(wanted) / len(present)  # σ is a root mean square over all the channels.
    curves = dict(zip(present, channel_ratio * np.array(model.relative_variances), strict=True))
    spectra = dict(zip(present, model.spectra, strict=True))
    if model.opponent:  # A profile can have luma and chroma only for exactly three channels.
        spectra = dict.fromkeys(present, tuple(np.mean(model.spectra, axis=0).tolist()))
    silence = np.zeros(len(model.levels))
    return replace(
        model,
        sigma=model.sigma / math.sqrt(channel_ratio),
        relative_variances=tuple(tuple(curves.get(c, silence).tolist()) for c in wanted),
        spectra=tuple(spectra.get(channel, FLAT) for channel in wanted),
        opponent=False,
    )
