"""Adds white Gaussian noise to a file, for `pnlm add-noise`."""

from collections.abc import Iterator

import numpy as np

from pnlm.options import resolve_sigma
from pnlm.pipeline import cast_into, full_scale, group_channels, limits_of, preserve_masks

from ..formats.picture import Frame
from ..formats.table import Format
from ..read.opening import open_picture
from ..read.settings import Settings
from ..write.atomic import replacing
from ..write.conversion import Conversion

STRIP_ROWS = 256
NOTABLY_CLIPPED = 0.05  # This is a fraction of the samples.


def add_noise_to_file(
    source: str,
    target: str,
    output_format: Format | None,
    settings: Settings,
    seed: list[int] | int | None,
) -> list[str]:
    """Write the file with the noise that the settings state, and return the warnings."""
    options, random, clipped = settings.options, np.random.default_rng(seed), []
    with replacing(target) as file, open_picture(source, settings.max_pixels) as picture:
        conversion = Conversion(picture, output_format, target, options.dtype)

        def pixels() -> Iterator[np.ndarray]:
            for frame in conversion.source.frames:
                noisy, fraction = _with_noise(frame, options.sigma, options.dtype, random)
                clipped.append(fraction)
                yield noisy

        conversion.write(file, pixels(), settings.encoding)
    warnings = picture.warnings + conversion.warnings
    if (fraction := np.mean(clipped)) > NOTABLY_CLIPPED:
        remedy = "to keep it unclipped, as papers do, give --dtype float32 and write a .tif"
        warnings.append(
            f"{fraction:.0%} of the samples were clipped, which weakens the noise; {remedy}"
        )
    return warnings


def _with_noise(
    frame: Frame, stated: str, dtype: str | None, random: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Add noise to the channels that `denoise` works on. Also return the fraction that clips."""
    before, sigma = frame.read(), resolve_sigma(stated, full_scale(frame.limits))
    after, info, clipped = np.empty(before.shape, dtype or before.dtype), frame.describe(), 0
    limits = frame.limits if after.dtype == before.dtype else limits_of(after.dtype)
    cast_into(before, after)
    for group in group_channels(info) if sigma else ():
        for top in range(0, len(after), STRIP_ROWS):
            strip = slice(top, top + STRIP_ROWS), slice(None), group.selector
            values = before[strip] + random.normal(0, sigma, before[strip].shape)
            after[strip] = values.round().clip(*limits) if limits else values
            clipped += int(np.count_nonzero(values.round() != after[strip])) if limits else 0
    preserve_masks(info, before, after)
    return after, clipped / after.size
