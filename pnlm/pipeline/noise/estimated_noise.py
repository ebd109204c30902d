"""Estimates the noise of a channel group, checks the estimate, and says what was doubted."""

from ...diagnostics import Diagnostic, Kind
from ...mosaics import bayer
from ...noise.estimation.estimate import estimate
from ...noise.estimation.outliers import remove_outliers
from ...noise.estimation.sample import PatchSample
from ...noise.model import NoiseModel
from ...options import Options
from ...vst.impulses import Outliers
from ..sample.sampling import GroupSample
from .assumed_noise import raise_until_visible, suggest_sigma
from .given_noise import stated_model
from .second_opinion import lower_if_implausible
from .spatial_noise import PlaneReader, estimate_in_space

NEGLIGIBLE_NOISE = 0.1  # This is a fraction of the σ that would be suggested for a clean image.


def estimate_group(
    sample: GroupSample,
    read_planes: PlaneReader,
    options: Options,
    is_mosaic: bool,
    outliers: Outliers | None,
    diagnostics: list[Diagnostic],
) -> NoiseModel:
    """Return the model of a sample from which any `outliers` have been removed.

    Any doubt or assumption is added to `diagnostics`.
    """

    def estimator(patches: PatchSample, found: list[Diagnostic]) -> NoiseModel:
        if outliers and patches is not sample.patches:  # These are a volume's other planes.
            patches = remove_outliers(patches, outliers, is_mosaic)
        return _checked_estimate(sample._replace(patches=patches), options, is_mosaic, found)

    if is_mosaic:
        model = estimator(sample.patches, diagnostics)
    else:
        model = estimate_in_space(sample, read_planes, estimator, diagnostics)
    if outliers and options.impulses and not model.sigma:
        # Without any noise, the image would be copied with its outliers.
        faint = NEGLIGIBLE_NOISE * suggest_sigma(sample.patches)
        return stated_model(sample.patches, Options(sigma=faint))
    return model


def _checked_estimate(
    sample: GroupSample, options: Options, is_mosaic: bool, diagnostics: list[Diagnostic]
) -> NoiseModel:
    """Estimate the noise on one grid of patches, and get a second opinion on the estimate."""
    patches = bayer.sample_of_phases(sample.patches) if is_mosaic else sample.patches
    # A sensor's own samples always hold noise, so a mosaic is never taken to be clean.
    estimated = estimate(patches, options.noise, options.impulses, assume_noise=is_mosaic)
    model = lower_if_implausible(estimated, patches)
    figures = {"estimated": estimated.sigma, "lowered": model.sigma}
    if 0 < model.sigma < estimated.sigma:
        diagnostics.append(Diagnostic(Kind.MODEL_LOWERED, figures))
    elif model.sigma < estimated.sigma:
        instead = (("sigma", suggest_sigma(patches)),)
        diagnostics.append(Diagnostic(Kind.MODEL_REJECTED, figures, instead))
    if not is_mosaic:
        model = sample.frames.correct(model)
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
        model = stated_model(patches, Options(sigma=least))
    return raise_until_visible(model, patches, options)
