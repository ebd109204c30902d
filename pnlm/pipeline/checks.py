"""The checks behind every diagnostic. Each returns a list, which is empty if all is well."""

from collections.abc import Sequence

import numpy as np

from ..diagnostics import Diagnostic, Kind
from ..mosaics import bayer
from ..noise.estimation.estimate import estimate
from ..noise.estimation.sample import PatchSample
from ..noise.model import NoiseModel
from ..options import METHOD_OPTIONS, Options
from ..tiles.dtypes import limits_of
from .noise.assumed_noise import suggest_sigma
from .noise.second_opinion import consists_of_peaks, measure_residual
from .plan.group_plan import Plan
from .source.channels import channels_with_role
from .source.resolve import ResolvedImage

NARROW_PLANE = 48  # Planes with fewer columns than this may be a misread stack.
SIGMA_FAR_TOO_LOW = 3  # The measured σ may be up to this many times the stated one.
SERIES_SIGMA_FAR_TOO_LOW = 10  # In single planes, a series' fine anatomy measures as noise too.
SIGMA_FAR_TOO_HIGH = 30  # The opposite bound is lenient, because compression hides noise.
NOTABLE_ROUNDING_LOSS = 0.02  # This is a fraction of the signal.
NOTABLY_CLIPPED = 0.005  # This is a fraction of the samples.
LITTLE_REMOVED = 0.35  # This is a fraction of the noise's standard deviation.
# Below this fraction of σ, the paper's weights lose about 1 dB or more.
WEAKENED_BY_CLIPPING = 0.93
MOSTLY_NOISE = 0.7, 2.0  # A patch of little but noise varies by between these multiples of σ.


def check_axes(image: ResolvedImage) -> list[Diagnostic]:
    """Report guessed axes that give implausibly thin planes.

    That happens when the channels come first, or when the stack runs along the last axis.
    """
    info = image.info
    height, width = info.size_of("Y"), info.size_of("X")
    if not info.axes_are_guessed or len(info.shape) < 3:
        return []
    long_axes = sum(size >= 2 * width for size in info.shape)
    if info.axes.endswith("QYX") and info.shape[-3] == 3 and image.stack == "planes":
        suggestion = "TZCYX"[-len(info.shape) :]
    elif image.plane_count > 1 and width < NARROW_PLANE and height >= 2 * width and long_axes >= 2:
        suggestion = "YXZ" if len(info.shape) == 3 else "YXZC" if "C" in info.axes else "YXZT"
    else:
        return []
    figures = {"shape": " × ".join(map(str, info.shape)), "height": height, "width": width}
    return [Diagnostic(Kind.DOUBTFUL_AXES, figures, (("axes", suggestion),))]


def check_mosaic(is_mosaic: bool, options: Options) -> list[Diagnostic]:
    """Report a mosaic that neither the file nor the user has named."""
    if is_mosaic and options.mosaic is None:
        return [Diagnostic(Kind.GUESSED_MOSAIC, options=(("mosaic", False),))]
    return []


def check_outliers(has_outliers: bool, options: Options) -> list[Diagnostic]:
    """Report outliers that will stay in the result."""
    if has_outliers and not options.impulses:
        return [Diagnostic(Kind.OUTLIERS, options=(("impulses", True),))]
    return []


def check_options_apply(
    images: Sequence[ResolvedImage], plans: Sequence[Plan], options: Options
) -> list[Diagnostic]:
    """Report the options that cannot act on these images."""
    if not any(image.groups for image in images):
        return [Diagnostic(Kind.BILEVEL)]
    found = []
    depths = [1 if image.layout.z is None else image.info.shape[image.layout.z] for image in images]
    if options.stack != "planes" and max(depths) == 1:
        found.append(Diagnostic(Kind.SINGLE_PLANE, options=(("stack", options.stack),)))
    elif options.stack == "series" and all(image.layout.series is None for image in images):
        found.append(Diagnostic(Kind.SINGLE_VOLUME, options=(("stack", "series"),)))
    if options.mask:
        found += options.mask.scale.diagnostics()
    has_colour = any(plan.is_mosaic or plan.model.opponent for plan in plans)
    has_colour |= any(channels_with_role(image.info, "chroma") for image in images)
    if options.chroma != 1 and not has_colour:
        found.append(Diagnostic(Kind.IGNORED_WITHOUT_COLOUR, options=(("chroma", None),)))
    is_grey = not has_colour and all(plan.model.channels == 1 for plan in plans)
    if options.keep_grain == 1 and is_grey and not options.impulses:
        pair = ("keep_grain", 1.0), ("keep_grain", 0.3)
        found.append(Diagnostic(Kind.ALL_GRAIN_KEPT, options=pair))
    return found


def check_noise_found(
    models: Sequence[NoiseModel], samples: Sequence[PatchSample], options: Options
) -> list[Diagnostic]:
    """Report that an image comes back unchanged, unless the user asked for that.

    `samples` belong to the groups in which no noise was found.
    """
    was_asked_for = options.strength == 0 or options.sigma is not None or options.noise_region
    if was_asked_for or not models or any(model.sigma for model in models):
        return []
    if not options.measures_noise:
        return [Diagnostic(Kind.EMPTY_PROFILE, options=(("noise", None),))]
    if any(not (each.is_complete.all() or each.has_enough_complete_patches()) for each in samples):
        return [Diagnostic(Kind.TOO_LITTLE_UNMASKED, options=(("sigma", None),))]
    sigma = min(filter(None, map(suggest_sigma, samples)), default=0.0)
    if options.strength > 1 or not sigma:  # Noise would have been assumed, had anything varied.
        return [Diagnostic(Kind.CONSTANT_IMAGE)]
    # The estimator's own upper bound also covers noise that is coarser than the finest detail.
    sigma = max([sigma, *(float(f"{each.interval[1]:.2g}") for each in models if each.interval)])
    return [
        Diagnostic(
            Kind.NO_NOISE, options=(("strength", 2.0), ("sigma", sigma), ("noise_region", None))
        )
    ]


def check_result_range(sample: PatchSample, options: Options) -> list[Diagnostic]:
    """Report a type or a depth that cannot hold the result.

    The result does not exist yet, so the means of the patches' rows approximate its values.
    """
    asked: tuple[str, object]
    if options.depth and sample.limits is None:
        asked, low, high, instead = ("depth", options.depth), 0.0, 1.0, ("dtype", "float32")
    elif options.dtype:
        dtype = np.dtype(options.dtype)
        low, high = limits_of(dtype) or (-float(np.finfo(dtype).max), float(np.finfo(dtype).max))
        asked, instead = (
            ("dtype", options.dtype),
            ("dtype", "float64" if options.dtype == "float32" else "float32"),
        )
    else:
        return []
    with np.errstate(all="ignore"):
        means = sample.patches.mean(3, dtype=float).ravel()
        margin = sample.typical_deviation()  # Noise alone moves a mean at black or white this far.
    if not len(means := means[np.isfinite(means)]):
        return []
    if (fraction := np.mean((means < low - margin) | (means > high + margin))) > NOTABLY_CLIPPED:
        return [
            Diagnostic(
                Kind.OUT_OF_RANGE,
                {"low": low, "high": high, "fraction": fraction},
                (asked, instead),
            )
        ]
    is_rounded = options.dtype and np.dtype(options.dtype).kind in "iu" and sample.limits is None
    if is_rounded and np.ptp(means) and (count := int(np.ptp(np.rint(means))) + 1) <= 2:
        return [Diagnostic(Kind.FEW_LEVELS, {"count": count}, (asked, instead))]
    return []


def check_plan(plan: Plan, sample: PatchSample, is_series: bool = False) -> list[Diagnostic]:
    """Report what may spoil the result of one channel group.

    A probe of single planes cannot tell how much is removed from a series of volumes.
    """
    if plan.stage is None:
        return []
    return (
        _check_padding(plan)
        + _check_rounding(plan, sample)
        + _check_clipping(plan, sample)
        + _check_magnitudes(plan, sample)
        + _check_search_width(plan)
        + _check_sigma_units(plan, sample, is_series)
        + ([] if is_series else _check_removal(plan, sample))
    )


def _check_padding(plan: Plan) -> list[Diagnostic]:
    return [Diagnostic(Kind.PADDING, {"value": plan.padding.value})] if plan.padding else []


def _check_rounding(plan: Plan, sample: PatchSample) -> list[Diagnostic]:
    dtype = plan.options.dtype  # With a depth, this is a float type.
    is_rounded = np.dtype(dtype).kind in "iu" if dtype else sample.limits is not None
    if is_rounded and (loss := sample.rounding_loss()) > NOTABLE_ROUNDING_LOSS:
        return [Diagnostic(Kind.ROUNDING, {"fraction": loss}, (("dtype", "float32"),))]
    return []


def _check_magnitudes(plan: Plan, sample: PatchSample) -> list[Diagnostic]:
    """Report Rician noise on signed data. Resampling alone leaves a few values just below 0."""
    if plan.model.kind != "rician":
        return []
    if np.mean(sample.patches < -plan.model.sigma) <= NOTABLY_CLIPPED:
        return []
    figures = {"fraction": np.mean(sample.patches < 0)}
    return [Diagnostic(Kind.NEGATIVE_MAGNITUDES, figures, (("noise", None),))]


def _check_search_width(plan: Plan) -> list[Diagnostic]:
    """Report a search that is stated wider than any round of collaborative filtering uses."""
    radii = [each.parameters["radius"] for each in plan.filters if "radius" in each.parameters]
    if radii and (plan.options.search_size or 0) > (widest := 2 * max(radii) + 1):
        return [Diagnostic(Kind.IGNORED_WIDTH, {"widest": widest}, (("search_size", None),))]
    return []


def _check_clipping(plan: Plan, sample: PatchSample) -> list[Diagnostic]:
    """Report noise that clipping has made weaker than stated, unless the preset allows for that."""
    options = plan.options
    if options.chosen_preset.corrects_bias or options.sigma is None:
        return []
    if (fraction := sample.noise_left_by_clipping()) >= WEAKENED_BY_CLIPPING:
        return []
    return [Diagnostic(Kind.CLIPPED_NOISE, {"fraction": fraction}, (("preset", "balanced"),))]


def _check_sigma_units(plan: Plan, sample: PatchSample, is_series: bool) -> list[Diagnostic]:
    """Report a stated σ that is far from the noise, as when 30 was meant for an 8-bit image."""
    options, stated = plan.options, plan.model.sigma
    if options.measures_noise or options.has_sigma_map:
        return []
    _, contrast = sample.brightness()
    if sample.typical_deviation() / SIGMA_FAR_TOO_LOW <= stated <= contrast or not contrast:
        return []  # The noise cannot be far enough from the stated σ, so skip estimating it.
    grey_or_colour = bayer.without_pattern(sample) if plan.is_mosaic else sample
    measured = estimate(grey_or_colour, "auto", options.impulses, plan.is_mosaic).sigma
    is_too_high = stated > max(
        SIGMA_FAR_TOO_HIGH * (measured or sample.typical_deviation()), contrast
    )
    tolerance = SERIES_SIGMA_FAR_TOO_LOW if is_series else SIGMA_FAR_TOO_LOW
    if is_too_high or measured > tolerance * stated:
        figures = {"stated": stated, "measured": measured}
        if options.sigma is None:
            return [Diagnostic(Kind.PROFILE_UNITS, figures, (("noise", None),))]
        suggestion = float(f"{measured:.2g}") or suggest_sigma(sample)
        return [Diagnostic(Kind.SIGMA_UNITS, figures, (("sigma", None), ("sigma", suggestion)))]
    return []


def _check_removal(plan: Plan, sample: PatchSample) -> list[Diagnostic]:
    """Denoise a few blocks of the sample, and report if far less goes than the model's noise."""
    options, model = plan.options, plan.model
    if options.sigma is not None or min(options.strength, options.chroma) < 1:
        return []
    is_tuned = all(getattr(options, name) is None for name in METHOD_OPTIONS)
    least, most = MOSTLY_NOISE
    if is_tuned and least * model.sigma <= sample.typical_deviation() <= most * model.sigma:
        return []  # Half of the patches hold little but this noise, and the presets remove that.
    if (fraction := measure_residual(plan, sample).rms) >= LITTLE_REMOVED:
        return []
    if consists_of_peaks(sample, model):  # More strength would erase the faint ones.
        return [Diagnostic(Kind.DENSE_PEAKS, {"fraction": fraction})]
    higher = (("strength", 2 * options.strength),)
    return [Diagnostic(Kind.LITTLE_REMOVED, {"fraction": fraction}, higher)]
