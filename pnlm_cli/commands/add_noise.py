"""`pnlm add-noise`"""

from typing import TYPE_CHECKING, Any

import click

from pnlm.options import resolve_sigma

from .. import formats
from ..messages.console import Console
from ..write.atomic import replacing
from . import flags

if TYPE_CHECKING:
    import numpy as np

    from ..picture import Frame

BAND_ROWS = 256


@click.command(
    "add-noise",
    epilog="""\b
Example:
  pnlm add-noise clean.png noisy.png --sigma 30 --seed 1""",
)
@click.argument("source", metavar="IN")
@click.argument("target", metavar="OUT")
@click.option("--sigma", required=True, metavar="S", help=flags.SIGMA_HELP)
@click.option(
    "--seed", type=click.IntRange(min=0), metavar="N", help="For the same noise each time."
)
@flags.writing
@flags.overwrite
@flags.limit
@click.pass_obj
def add_noise(console: Console, source: str, target: str, seed: int | None, **given: Any) -> None:
    """Add white Gaussian noise, for tests. Integer samples are rounded and clipped."""
    import numpy as np

    from ..read.opening import open_picture
    from ..write.conversion import Conversion

    flags.guard_input(source, target, given["overwrite"])
    settings, random = flags.settings(console, given), np.random.default_rng(seed)
    chosen = formats.output_format(target, given["extension"], source)
    with replacing(target) as file, open_picture(source, settings.max_pixels) as picture:
        conversion = Conversion(picture, chosen, target)
        pixels = (_noisy(frame, given["sigma"], random) for frame in conversion.source.frames)
        conversion.write(file, pixels, settings.encoding)
    for warning in picture.warnings + conversion.warnings:
        console.warn(f"{source}: {warning}")


def _noisy(frame: "Frame", stated: str, random: "np.random.Generator") -> "np.ndarray":
    from pnlm.estimation.sample import full_scale

    from ..denoise.frames import keep_what_is_hidden

    before, sigma = frame.read(), resolve_sigma(stated, full_scale(frame.limits))
    after = before.copy()
    for samples in frame.noisy_samples() if sigma else ():
        for top in range(0, len(after), BAND_ROWS):
            band = after[top : top + BAND_ROWS, :, samples]
            values = band + random.normal(0, sigma, band.shape)
            band[...] = values.round().clip(*frame.limits) if frame.limits else values
    keep_what_is_hidden(frame, before, after)
    return after
