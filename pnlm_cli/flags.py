"""The options that commands share. `pnlm.options.Options` checks the values."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import click

from pnlm.options import METHODS, PRESETS, STACK_MODES, OptionError, Options

from .console import NORMAL, QUIET, VERBOSE
from .formats import EXTENSIONS, MAX_PIXELS

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def _all(*decorators: Decorator) -> Decorator:
    def apply(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _extension(context: click.Context, parameter: click.Parameter, value: str | None) -> str | None:
    if value is not None and (value := value.lower().lstrip(".")) not in EXTENSIONS:
        raise click.BadParameter(f"use one of {', '.join(EXTENSIONS)}")
    return value


SIGMA_HELP = "White noise of this deviation, in the file's own values (30) or of full scale (12%)."

impulses = click.option(
    "--impulses",
    is_flag=True,
    help="The image also has hot pixels or salt-and-pepper noise. Stars look the same.",
)
denoising = _all(
    click.option("--sigma", metavar="S", help=f"{SIGMA_HELP} Left out, the noise is measured."),
    click.option(
        "--sigma-map", metavar="FILE", help="A grey image of the deviation at each pixel."
    ),
    click.option(
        "--noise",
        default="auto",
        metavar="KIND",
        help="auto (default), gaussian, poisson, camera, or a saved profile.",
    ),
    click.option(
        "--preset",
        type=click.Choice(PRESETS),
        default="balanced",
        help="balanced (default), quicker, cleaner, or the paper's equations alone.",
    ),
    click.option(
        "--strength",
        type=float,
        default=1.0,
        metavar="X",
        help="1 is neutral, more is smoother, 0 changes nothing.",
    ),
    click.option(
        "--chroma", type=float, default=1.0, metavar="X", help="The same, for colour noise alone."
    ),
    impulses,
    click.option(
        "--stack",
        type=click.Choice(STACK_MODES),
        default="planes",
        help="Plane by plane (default), in 3-D, or across frames.",
    ),
    click.option(
        "--frames",
        type=int,
        metavar="N",
        help="How many frames --stack time searches; odd (default 5).",
    ),
    click.option(
        "--method", type=click.Choice(METHODS), metavar="NAME", help=f"One of {', '.join(METHODS)}."
    ),
    click.option(
        "--patch-size", type=int, metavar="N", help="The patch's full width; odd (paper: 7)."
    ),
    click.option(
        "--search-size",
        type=int,
        metavar="N",
        help="The search window's full width; odd (paper: 21).",
    ),
    click.option(
        "--rho", type=float, metavar="X", help="The factor on sigma in probabilistic weights."
    ),
    click.option(
        "--alpha",
        type=float,
        metavar="P",
        help="The probability kept between the critical values; 1 rejects nothing.",
    ),
    click.option(
        "--h", type=float, metavar="X", help="The classic weight's h, in squared sample values."
    ),
    click.option("--threads", type=int, metavar="N", help="Default: all allowed cores."),
    click.option(
        "--scheduler", metavar="ADDRESS", help="Run a batch or a Zarr store on this Dask cluster."
    ),
)
writing = _all(
    click.option(
        "--format",
        "extension",
        metavar="EXT",
        callback=_extension,
        help="Write png, tif, jpg, webp, bmp, pnm or npy.",
    ),
    click.option(
        "--quality",
        type=click.IntRange(1, 100),
        metavar="1-100",
        help="For JPEG (default 95) and lossy WebP.",
    ),
    click.option("--small", is_flag=True, help="Smaller lossless files, more slowly."),
)
limit = click.option(
    "--max-pixels",
    type=click.IntRange(min=1),
    default=MAX_PIXELS,
    metavar="N",
    help=f"Refuse a page that claims more pixels (default {MAX_PIXELS:,}).",
)
verbosity = _all(
    click.option("-q", "--quiet", is_flag=True, help="Only warnings and errors."),
    click.option("-v", "--verbose", is_flag=True, help="More detail."),
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object per line.")


def level(flags: dict[str, Any]) -> int:
    return QUIET if flags.get("quiet") else VERBOSE if flags.get("verbose") else NORMAL


def spelled(option: str) -> str:
    return "--" + option.replace("_", "-")


def options(flags: dict[str, Any]) -> Options:
    try:
        chosen = Options(**{f.name: flags[f.name] for f in fields(Options) if f.name in flags})
    except OptionError as error:
        raise click.UsageError(f"{spelled(error.option)} {error.problem}") from None
    if flags.get("sigma_map") and (
        chosen.sigma is not None or chosen.noise not in ("auto", "gaussian")
    ):
        raise click.UsageError(
            "--sigma-map cannot be combined with --sigma or --noise; give only one"
        )
    return chosen
