"""Finds each channel group's noise model: stated by the user, from a profile, or estimated."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import mosaic
from ..diagnostics import Diagnostic, Kind, first_of_each_kind
from ..dtypes import full_scale
from ..estimation import flicker
from ..estimation.estimate import estimate
from ..estimation.outliers import find_outliers, remove_outliers
from ..estimation.sample import PATCHES_TO_ESTIMATE, PatchSample
from ..noise.model import FLAT, NoiseModel, as_rgb, white
from ..options import OptionError, Options, resolve_sigma
from ..vst.impulses import Outliers
from . import checks
from .assumed_noise import raise_until_visible, suggest_sigma
from .channels import ChannelGroup
from .image import ImageSource
from .resolve import ResolvedImage, resolve_images
from .sampling import GroupSample, read_sample
from .second_opinion import lower_if_implausible
from .x_trans_plan import limit_estimate, view_for_sampling

POOLED_PATCHES = 2 * PATCHES_TO_ESTIMATE  # This many are used for one profile of several images.
NEGLIGIBLE_NOISE = 0.1  # This is a fraction of the σ that would be suggested for a clean image.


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
    source, image = view_for_sampling(source, image, group)
    options, whole = image.groups[group], read_sample(source, image, group)
    kept = _channels_to_denoise(whole.patches, options)
    sample = GroupSample(
        whole.patches.with_channels(kept),
        [(a.with_channels(kept), b.with_channels(kept)) for a, b in whole.frame_pairs],
    )
    is_mosaic = _is_mosaic(sample.patches, options)
    if outliers := find_outliers(sample.patches, is_mosaic):
        sample = sample._replace(patches=remove_outliers(sample.patches, outliers, is_mosaic))
        is_mosaic = _is_mosaic(sample.patches, options)  # Outliers can hide the pattern.
    diagnostics = checks.check_mosaic(is_mosaic, options) + checks.check_outliers(outliers, options)
    if options.measures_noise:
        model = _estimated_model(sample, options, is_mosaic, diagnostics)
        if outliers and options.impulses and not model.sigma:
            # Without any noise, the image would be copied with its outliers.
            faint = NEGLIGIBLE_NOISE * suggest_sigma(sample.patches)
            model = _stated_model(sample.patches, Options(sigma=faint))
    else:
        model = given_model(sample.patches, options)
    model = limit_estimate(model, source, options)

    varying = group._replace(channels=tuple(group.channels[index] for index in kept))
    # An array cannot name its alpha, but one constant channel beside grey or RGB must be that.
    is_opaque_alpha = image.info.roles is None and (len(kept), len(group.channels)) in (
        (1, 2),
        (3, 4),
    )
    reported = group if options.measures_noise and not is_opaque_alpha else varying
    return GroupNoise(
        varying, sample.patches, options, is_mosaic, model, reported.channels, diagnostics, outliers
    )


def _channels_to_denoise(sample: PatchSample, options: Options) -> list[int]:
    """Return the sample's channels that are not constant, unless a profile describes them all."""
    every_channel = list(range(sample.channels))
    if isinstance(options.noise, NoiseModel) and options.noise.channels == sample.channels:
        return every_channel
    return (sample.channels > 1 and sample.varying_channels()) or every_channel


def _is_mosaic(sample: PatchSample, options: Options) -> bool:
    if options.mosaic is None:
        return options.preset != "paper" and mosaic.is_mosaic(sample)
    return options.mosaic


def _estimated_model(
    sample: GroupSample, options: Options, is_mosaic: bool, diagnostics: list[Diagnostic]
) -> NoiseModel:
    """Estimate the noise and check the estimate. Add any doubt or assumption to `diagnostics`."""
    patches = mosaic.sample_of_phases(sample.patches) if is_mosaic else sample.patches
    # A sensor's own samples always hold noise, so a mosaic is never taken to be clean.
    estimated = estimate(patches, options.noise, options.impulses, assume_noise=is_mosaic)
    model = lower_if_implausible(estimated, patches)
    figures = {"estimated": estimated.sigma, "lowered": model.sigma}
    if 0 < model.sigma < estimated.sigma:
        diagnostics.append(Diagnostic(Kind.MODEL_LOWERED, figures))
    elif model.sigma < estimated.sigma:
        instead = (("sigma", suggest_sigma(patches)),)
        diagnostics.append(Diagnostic(Kind.MODEL_REJECTED, figures, instead))
    if sample.frame_pairs and not is_mosaic:
        model = flicker.reveal_hidden_noise(model, sample.frame_pairs)
    if options.strength > 1 and not model.sigma and patches.varying_channels():
        model = _assumed_model(patches, options)
        asked = (("strength", options.strength),)
        diagnostics.append(Diagnostic(Kind.ASSUMED_NOISE, {"sigma": model.sigma}, asked))
    return model


def _assumed_model(patches: PatchSample, options: Options) -> NoiseModel:
    """Return the faint noise that an image which seems clean might still have."""
    model = estimate(patches, options.noise, options.impulses, assume_noise=True)
    model = lower_if_implausible(model, patches)
    if model.sigma < (least := suggest_sigma(patches) / 2):
        model = _stated_model(patches, Options(sigma=least))
    return raise_until_visible(model, patches, options)


def given_model(sample: PatchSample, options: Options) -> NoiseModel:
    """Return the model that the options state, as a σ or as a profile."""
    if options.sigma is not None:
        return _stated_model(sample, options)
    model: NoiseModel = options.noise
    if model.channels != sample.channels:
        problem = f"describes {model.channels} channel(s), but the image has {sample.channels}"
        raise OptionError("noise", f"{problem}; measure a profile on an image of the same kind")
    return model


def _stated_model(sample: PatchSample, options: Options) -> NoiseModel:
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


def pool_estimates(estimates: Sequence[GroupNoise]) -> NoiseModel:
    """Estimate one model from the same channel group of several images with the same noise."""
    first = estimates[0]
    samples = [each.sample for each in estimates]
    if any(each.group != first.group for each in estimates):
        # The images differ in which channels are constant, so use those with the fewest.
        first = max(estimates, key=lambda each: len(each.group.channels))
        samples = [each.sample for each in estimates if each.group == first.group]
    if first.is_mosaic:
        samples = [mosaic.sample_of_phases(sample) for sample in samples]
    pooled, options = PatchSample.pooled(samples, POOLED_PATCHES), first.options
    model = estimate(pooled, options.noise, options.impulses, assume_noise=first.is_mosaic)
    return replace(first, model=lower_if_implausible(model, pooled)).reported_model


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
