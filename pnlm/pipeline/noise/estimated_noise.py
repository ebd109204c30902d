"""Estimates the noise of a channel group, checks the estimate, and says what was doubted."""

import math
from collections.abc import Callable
from dataclasses import replace

from ...diagnostics import Diagnostic, Kind
from ...mosaics import bayer
from ...noise.estimation import sensor
from ...noise.estimation.estimate import estimate
from ...noise.estimation.frame_differences import raise_to_differences
from ...noise.estimation.in_volumes import volume
from ...noise.estimation.in_volumes.volume_sample import sample_orientations
from ...noise.estimation.outliers import remove_outliers, without_giants
from ...noise.estimation.periodic import find_sinusoids
from ...noise.estimation.sample import PatchSample
from ...noise.model import NoiseModel
from ...options import Options
from ...vst.impulses import Outliers
from ..sample.sampling import GroupSample
from ..source.image import ImageInfo
from .assumed_noise import raise_until_visible, suggest_sigma
from .given_noise import stated_model
from .second_opinion import lower_if_implausible

NEGLIGIBLE_NOISE = 0.1  # This is a fraction of the σ that would be suggested for a clean image.
WIDEST_INTERVAL = 2.0  # An estimate is unsure if the ends of its interval differ by this factor.
LEAST_STEP = 1.3  # A suggested strength differs from 1 by at least this factor.


def estimate_group(
    sample: GroupSample,
    read_dense: Callable[[PatchSample], PatchSample | None],
    info: ImageInfo,
    options: Options,
    is_mosaic: bool,
    outliers: Outliers | None,
    diagnostics: list[Diagnostic],
) -> NoiseModel:
    """Return the model of a sample from which any `outliers` have been removed.

    If the noise varies across the frame, it is estimated again on what `read_dense` makes of the
    sample. A volume is measured in all three orientations. Any doubt or assumption is added to
    `diagnostics`.
    """

    def estimator(patches: PatchSample, found: list[Diagnostic]) -> NoiseModel:
        if patches is not sample.patches:
            patches, _ = without_giants(patches)
            patches = remove_outliers(patches, outliers, is_mosaic) if outliers else patches
        return _checked_estimate(sample._replace(patches=patches), info, options, is_mosaic, found)

    found: list[Diagnostic] = []
    if sample.volume and not is_mosaic:
        orientations = sample_orientations(sample.volume)
        doubts: list[list[Diagnostic]] = [[] for _ in orientations]
        models = list(map(estimator, [each.patches for each in orientations], doubts))
        found = doubts[chosen := volume.choose_orientation(orientations, models)]
        model = volume.model_of_volume(sample.volume, orientations, models, chosen, estimate)
        if (
            model.field
            and (mapped := estimator(read_dense(sample.patches) or sample.patches, [])).field
        ):
            # The volume's blocks show its level. Only whole planes show how that varies.
            own = next(m for m, o in zip(models, orientations, strict=True) if o.axes[0] == 0)
            model = replace(
                model,
                kind=mapped.kind,
                sigma=model.sigma * mapped.sigma / own.sigma,
                levels=mapped.levels,
                relative_variances=mapped.relative_variances,
                field=mapped.field,
            )
    else:
        model = estimator(sample.patches, found)
        # A noisy rim beside padding may lie anywhere in the frame, so the sample can miss it.
        may_vary = model.field or (model.sigma and sample.patches.padding and not is_mosaic)
        if may_vary and (dense := read_dense(sample.patches)):
            model = estimator(dense, found := [])
    diagnostics += found
    may_be_printed = options.noise == "auto" and options.chosen_preset.inspects_image
    if (
        model.sigma
        and may_be_printed
        and not is_mosaic
        and (waves := find_sinusoids(sample.patches))
    ):
        model, period = replace(model, sinusoids=waves), 1 / math.hypot(*waves[0][:2])
        diagnostics.append(
            Diagnostic(Kind.PERIODIC_PATTERN, {"period": period}, (("noise", model.kind),))
        )
    if outliers and options.impulses and not model.sigma:
        # Without any noise, the image would be copied with its outliers.
        faint = NEGLIGIBLE_NOISE * suggest_sigma(sample.patches)
        return stated_model(sample.patches, Options(sigma=faint))
    return model


def _checked_estimate(
    sample: GroupSample,
    info: ImageInfo,
    options: Options,
    is_mosaic: bool,
    diagnostics: list[Diagnostic],
) -> NoiseModel:
    """Estimate the noise on one grid of patches, and get a second opinion on the estimate."""
    patches = bayer.sample_of_phases(sample.patches) if is_mosaic else sample.patches
    # A sensor's own samples always hold noise, so raw data is never taken to be clean.
    is_raw = is_mosaic or info.neutral is not None
    measured = bayer.without_pattern(sample.patches) if is_mosaic else patches
    estimated = estimate(measured, options.noise, options.impulses, assume_noise=is_raw)
    if is_raw and options.noise in ("auto", "poisson"):
        estimated = sensor.check(estimated, measured, info.stated_noise)
        estimated = sensor.follow_colours(estimated, measured, patches) if is_mosaic else estimated
    model = lower_if_implausible(estimated, patches)
    figures = {"estimated": estimated.sigma, "lowered": model.sigma}
    if 0 < model.sigma < estimated.sigma:
        diagnostics.append(Diagnostic(Kind.MODEL_LOWERED, figures))
    elif model.sigma < estimated.sigma:
        instead = (("sigma", suggest_sigma(patches)),)
        diagnostics.append(Diagnostic(Kind.MODEL_REJECTED, figures, instead))
    elif options.strength == 1:
        diagnostics += _doubts(model)
    if not is_mosaic and (model.sigma or options.noise == "auto"):
        model = raise_to_differences(model, sample.pairs)
    if options.strength > 1 and not model.sigma and patches.varying_channels():
        model = _assumed_model(patches, options)
        asked = (("strength", options.strength),)
        diagnostics.append(Diagnostic(Kind.ASSUMED_NOISE, {"sigma": model.sigma}, asked))
    return model


def _doubts(model: NoiseModel) -> list[Diagnostic]:
    """Report a wide confidence interval, with the strengths that would match its two ends."""
    if not (model.sigma and model.interval):
        return []
    low, high = model.interval
    if high < WIDEST_INTERVAL * low:
        return []
    strengths = max(high / model.sigma, LEAST_STEP), min(low / model.sigma, 1 / LEAST_STEP)
    advice = tuple(("strength", float(f"{each:.2g}")) for each in strengths)
    figures = {"sigma": model.sigma, "low": low, "high": high}
    return [Diagnostic(Kind.UNSURE, {k: float(f"{v:.2g}") for k, v in figures.items()}, advice)]


def _assumed_model(patches: PatchSample, options: Options) -> NoiseModel:
    """Return the faint noise that an image which seems clean might still have."""
    model = estimate(patches, options.noise, options.impulses, assume_noise=True)
    model = lower_if_implausible(model, patches)
    if model.sigma < (least := suggest_sigma(patches) / 2):
        model = stated_model(patches, Options(sigma=least))
    return raise_until_visible(model, patches, options)
