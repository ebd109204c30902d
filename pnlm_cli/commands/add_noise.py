"""`pnlm add-noise` adds white noise to an image, for tests."""

from typing import TYPE_CHECKING, Any

import click

from pnlm.options import resolve_sigma

from ..formats.table import choose_output_format
from ..messages.console import Console
from ..write.atomic import check_output, replacing
from . import flags

if TYPE_CHECKING:
    import numpy as np

    from ..formats.picture import Frame

STRIP_ROWS = 256


@click.command(
    "add-noise",
    epilog="""\b
Example:
  pnlm add-noise clean.png noisy.png --sigma 30 --seed 1""",
)
@click.argument("source", type=flags.FILE, metavar="IN")
@click.argument("target", type=flags.FILE, metavar="OUT")
@click.option("--sigma", required=True, metavar="S", help=flags.SIGMA_HELP)
@click.option(
    "--seed",
    type=click.IntRange(min=0),
    metavar="N",
    help="Give a seed to get the same noise each time.",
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
    check_output(target)
    settings, random = flags.settings(console, given), np.random.default_rng(seed)
    chosen = choose_output_format(target, given["extension"], source)
    with replacing(target) as file, open_picture(source, settings.max_pixels) as picture:
        conversion = Conversion(picture, chosen, target)
        pixels = (_with_noise(frame, given["sigma"], random) for frame in conversion.source.frames)
        conversion.write(file, pixels, settings.encoding)
    for warning in picture.warnings + conversion.warnings:
        console.warn(f"{source}: {warning}")


def _with_noise(frame: "Frame", stated: str, random: "np.random.Generator") -> "np.ndarray":
    """Return a frame's pixels with noise in the channels that `denoise` would work on."""
    from pnlm.pipeline import full_scale, group_channels, preserve_masks

    before, sigma = frame.read(), resolve_sigma(stated, full_scale(frame.limits))
    after, info = before.copy(), frame.describe()
    for group in group_channels(info) if sigma else ():
        for top in range(0, len(after), STRIP_ROWS):
            strip = slice(top, top + STRIP_ROWS), slice(None), group.selector
            values = after[strip] + random.normal(0, sigma, after[strip].shape)
            after[strip] = values.round().clip(*frame.limits) if frame.limits else values
    preserve_masks(info, before, after)
    return after
