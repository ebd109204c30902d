"""`pnlm estimate` measures the noise, and can save it as a profile."""

import contextlib
import os
from typing import TYPE_CHECKING, Any

import click

from pnlm.options import NOISE_KINDS

from ..messages.console import Console, printable, show
from ..messages.diagnostics import as_messages
from ..messages.errors import UserError, checking_options
from ..read.wildcards import expand_wildcards
from ..write import atomic
from . import flags

if TYPE_CHECKING:
    from pnlm import NoiseModel
    from pnlm.pipeline import GroupNoise

    from ..read.settings import Settings


@click.command(
    epilog="""\b
Examples:
  pnlm estimate photo.jpg
  pnlm estimate shoot/*.jpg --save iso6400.json
  pnlm batch shoot/ clean/ --noise iso6400.json"""
)
@click.argument("sources", type=flags.FILE, metavar="IN...", nargs=-1, required=True)
@flags.as_json
@click.option(
    "--save",
    type=flags.FILE,
    metavar="PROFILE.json",
    help="Save one profile, measured on all inputs together.",
)
@click.option(
    "--plot",
    type=flags.FILE,
    metavar="FILE.png",
    help="Plot the noise against brightness, and its spectrum.",
)
@click.option(
    "--noise",
    type=click.Choice(NOISE_KINDS, case_sensitive=False),
    default="auto",
    help="Force a kind of noise.",
)
@flags.describing
@flags.limit
@click.pass_obj
def estimate(
    console: Console, sources: tuple[str, ...], save: str | None, plot: str | None, **given: Any
) -> int:
    """Measure the noise in images."""
    from pnlm.pipeline import as_profile

    from ..messages.noise import as_json, in_words
    from ..write.plot import draw, new_figure, save_figure

    settings, code = flags.settings(console, given), 0
    sources = tuple(expand_wildcards(sources))
    inputs = [*sources, *flags.side_inputs(given)]
    atomic.check_output(save, inputs)
    atomic.check_output(plot, [*inputs, *filter(None, [save])])
    figure = new_figure() if plot else None
    by_file, plotted = {}, {}
    for name in sources:
        try:
            groups = _estimate_file(console, name, settings)
        except UserError as error:
            console.error(error)
            code = 1
            continue
        models = [group.reported_model for group in groups]
        if given["as_json"]:
            show(as_json(name, models))
        for number, (model, group) in enumerate(zip(models, groups, strict=True), 1):
            label = printable(name) + f" (channel {number})" * (len(models) > 1)
            for line in [] if given["as_json"] else in_words(label, model, group.sample.limits):
                show(line)
            if plot:
                plotted[label if len(sources) > 1 else os.path.basename(label)] = (
                    model,
                    group.sample,
                )
        if save:
            by_file[name] = groups
    with contextlib.ExitStack() as stack:
        if save and not code:
            profile = as_profile(_pool(by_file) if len(by_file) > 1 else models)
            stack.enter_context(atomic.replacing(save)).write(profile.encode())
        if plot and not code:
            draw(figure, plotted)
            save_figure(figure, stack.enter_context(atomic.replacing(plot)), plot)
    return code


def _estimate_file(console: Console, name: str, settings: "Settings") -> list["GroupNoise"]:
    """Return the noise of each channel group in a file or a Zarr store, and print any warnings."""
    from pnlm.pipeline import estimate_images

    from ..read.images import open_images

    with open_images(name, settings) as opened, checking_options(name):
        groups, diagnostics = estimate_images(opened.sources, opened.options)
    for warning in opened.warnings + as_messages(diagnostics):
        console.warn(f"{name}: {warning}")
    if not groups:
        cause = "is a 1-bit image, which has no noise to measure"
        raise UserError(name, cause, "give a grey or colour one")
    return groups


def _pool(by_file: dict[str, list["GroupNoise"]]) -> list["NoiseModel"]:
    """Estimate one set of models from files that were taken with the same camera and settings."""
    from pnlm.pipeline import pool_estimates

    def kind(groups: list["GroupNoise"]) -> list[Any]:
        return [(g.reported_channels, g.sample.patches.shape[2:], g.sample.limits) for g in groups]

    (first_name, first), *_ = by_file.items()
    for name, groups in by_file.items():
        if kind(groups) != kind(first):
            cause = f"differs in channels or depth from {first_name}"
            raise UserError(name, cause, "save one profile for each kind of file")
    return [pool_estimates(same) for same in zip(*by_file.values(), strict=True)]
