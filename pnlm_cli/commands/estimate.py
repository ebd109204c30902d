"""`pnlm estimate`"""

import contextlib
import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from pnlm.options import NOISE_KINDS, OptionError, Options

from ..messages.console import Console, printable, show
from ..messages.errors import UserError
from ..write import atomic
from . import flags

if TYPE_CHECKING:
    from pnlm.estimation.sample import PatchSample
    from pnlm.noise.model import NoiseModel


@click.command(
    epilog="""\b
Examples:
  pnlm estimate photo.jpg
  pnlm estimate shoot/*.jpg --save iso6400.json
  pnlm batch shoot/ clean/ --noise iso6400.json"""
)
@click.argument("sources", metavar="IN...", nargs=-1, required=True)
@flags.as_json
@click.option(
    "--save", metavar="PROFILE.json", help="Save one profile, measured on all inputs together."
)
@click.option(
    "--plot", metavar="FILE.png", help="Plot the noise against brightness, and its spectrum."
)
@click.option(
    "--noise", type=click.Choice(NOISE_KINDS), default="auto", help="Force a kind of noise."
)
@flags.describing
@flags.limit
@click.pass_obj
def estimate(
    console: Console, sources: tuple[str, ...], save: str | None, plot: str | None, **given: Any
) -> int:
    """Measure the noise in images."""
    from pnlm.noise.model import as_profile

    from ..messages.noise import as_json, in_words
    from ..write.plot import draw, new_figure

    options, code = flags.options(given), 0
    atomic.protect(sources, save)
    atomic.protect([*sources, *filter(None, [save])], plot)
    figure = new_figure() if plot else None
    by_file, plotted = {}, {}
    for name in sources:
        try:
            samples, models = _measured(console, name, options, given["max_pixels"])
        except UserError as problem:
            console.error(problem)
            code = 1
            continue
        if given["as_json"]:
            show(as_json(name, models))
        for number, (model, sample) in enumerate(zip(models, samples, strict=True), 1):
            label = printable(name) + f" (channel {number})" * (len(models) > 1)
            for line in [] if given["as_json"] else in_words(label, model, sample.limits):
                show(line)
            if plot:
                plotted[label if len(sources) > 1 else os.path.basename(label)] = model, sample
        if save:
            by_file[name] = samples
    with contextlib.ExitStack() as stack:
        if save and not code:
            profile = as_profile(_pooled(by_file, options) if len(by_file) > 1 else models)
            stack.enter_context(atomic.replacing(save)).write(profile.encode())
        if plot and not code:
            draw(figure, stack.enter_context(atomic.replacing(plot)), plotted)
    return code


def _measured(
    console: Console, name: str, options: Options, max_pixels: int
) -> tuple[list["PatchSample"], list["NoiseModel"]]:
    """One of each for every channel that is denoised on its own."""
    from pnlm.estimation.sample import PATCHES_TO_ESTIMATE
    from pnlm.plan import noise_model

    from ..denoise.frames import channels, sampled
    from ..read import axes
    from ..read.opening import open_picture

    with open_picture(name, max_pixels) as opened:
        doubt = None if options.axes else axes.doubt(opened)
        for warning in filter(None, [*opened.warnings, doubt]):
            console.warn(f"{name}: {warning}")
        picture, _ = axes.regrouped(opened, options.axes)
        samples = [sampled(picture, channel, PATCHES_TO_ESTIMATE) for channel in channels(picture)]
    if not samples:
        raise UserError(
            name, "is a 1-bit image, which has no noise to measure", "give a grey or colour one"
        )
    if options.mosaic is None:
        options = replace(options, mosaic=picture.frames[0].mosaic)
    try:
        return samples, [noise_model(sample, options) for sample in samples]
    except OptionError as error:
        raise UserError.of_option(name, error) from None


def _pooled(by_file: dict[str, list["PatchSample"]], options: Options) -> list["NoiseModel"]:
    """One set of models for files from the same camera and settings."""
    from pnlm.plan import pooled_model

    def kind(file: list["PatchSample"]) -> list[Any]:
        return [(sample.channels, sample.patches.shape[2:], sample.limits) for sample in file]

    (first_name, first), *_ = by_file.items()
    for name, file in by_file.items():
        if kind(file) != kind(first):
            cause = f"differs in channels or depth from {first_name}"
            raise UserError(name, cause, "save one profile for each kind of file")
    return [pooled_model(same, options) for same in zip(*by_file.values(), strict=True)]
