"""`pnlm bench` scores and times denoisers on a folder of images."""

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pnlm.methods.table import METHODS
from pnlm.options import OptionError, Options, resolve_sigma
from pnlm.presets.table import PRESETS

from ..messages.console import NORMAL, QUIET, Console, show
from ..messages.diagnostics import as_flag
from ..messages.errors import UserError
from ..read.folders import FolderScan, Namesakes, list_images
from ..write import atomic
from . import flags

if TYPE_CHECKING:
    from ..bench.runs import Experiment
    from ..bench.scenes import Source

DEFAULT_SIGMAS = "10", "30", "50"
DEFAULT_TRIALS = 3
PEERS = "opencv", "scikit-image", "bm3d"


def _list_option(flag: str, kind: click.ParamType, help_text: str) -> flags.Decorator:
    """Return an option that takes values with commas between them, and may also be repeated."""

    def split(
        context: click.Context, parameter: click.Parameter, given: tuple[str, ...]
    ) -> list[Any]:
        words = " ".join(given).replace(",", " ").replace(" %", "%").split()
        if given and not words:
            raise click.BadParameter("give one value or more, with commas between them")
        return list(dict.fromkeys(kind.convert(word, parameter, context) for word in words))

    return click.option(flag, multiple=True, metavar="LIST", callback=split, help=help_text)


def _choice(names: Any) -> click.ParamType:
    return click.Choice(list(names), case_sensitive=False)


@click.command(
    epilog="""\b
Examples:
  pnlm bench clean/
  pnlm bench clean/ --sigma 20,40 --method nlm,pnlm --csv runs.csv
  pnlm bench clean/ --sigma 30 --preset paper --rho 0.8,0.9,1,1.1,1.2 --plot rho.png
  pnlm bench noisy/ --clean clean/ --peer opencv"""
)
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@_list_option(
    "--sigma",
    click.STRING,
    "The levels of noise, in each file's own values (30) or as percentages of full scale (12%). "
    "Default: 10, 30 and 50 of 255, at any depth.",
)
@click.option(
    "--clean",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Add no noise, but score the real noisy images against their namesakes here. The noise "
    "is measured, unless --sigma states it.",
)
@_list_option("--preset", _choice(PRESETS), f"Any of {', '.join(PRESETS)}.")
@_list_option(
    "--method",
    _choice(METHODS),
    f"Any of {', '.join(METHODS)}. Without --preset, each runs as published.",
)
@_list_option("--patch-size", click.INT, "The patch's full width; odd (paper: 7).")
@_list_option("--search-size", click.INT, "The search window's full width; odd (paper: 21).")
@_list_option("--rho", click.FLOAT, "The factor on sigma in probabilistic weights.")
@_list_option("--alpha", click.FLOAT, "The probability that two equal patches pass the test.")
@_list_option("--h", click.FLOAT, "The classic weight's h, in squared sample values.")
@_list_option("--strength", click.FLOAT, "How much to smooth. The default is 1.")
@_list_option("--peer", _choice(PEERS), f"Also run any of {', '.join(PEERS)}, if installed.")
@click.option(
    "--trials",
    type=click.IntRange(min=1),
    metavar="N",
    help=f"How often to draw the noise. Default: {DEFAULT_TRIALS}, or 1 with --clean.",
)
@click.option(
    "--seed",
    type=click.IntRange(min=0),
    default=0,
    metavar="N",
    help="The noise's seed (default 0).",
)
@click.option("--csv", type=flags.FILE, metavar="FILE", help="Write every run to this file.")
@click.option(
    "--plot",
    type=flags.FILE,
    metavar="FILE",
    help="Draw PSNR against sigma or the swept parameter, and against time; as PNG, SVG or PDF.",
)
@flags.recursive
@flags.threads
@flags.limit
@click.option("-q", "--quiet", is_flag=True, help="Print only the table, warnings and errors.")
@click.pass_obj
def bench(console: Console, folder: Path, csv: str | None, plot: str | None, **given: Any) -> int:
    """Score and time denoisers on a folder of clean images.

    Each image gets seeded white noise in floating point, without clipping, as in the paper. Every
    combination of the listed values runs, and a LIST has commas between its values. By default,
    the paper's NLM and PNLM are compared with the presets balanced and best.
    """
    from ..bench import table
    from ..bench.plot import draw
    from ..write.plot import new_figure, save_figure

    console.verbosity = QUIET if given["quiet"] else NORMAL
    experiment, found = _experiment(console, given), FolderScan()
    sources = _sources(console, folder, given, found)
    inputs = [str(path) for source in sources for path in source[1:] if path]
    atomic.check_output(csv, inputs)
    atomic.check_output(plot, [*inputs, *filter(None, [csv])])
    figure, runs = new_figure(size=(11, 4.5)) if plot else None, []
    for failure in found.failures:
        console.error(failure)
    with contextlib.ExitStack() as outputs:  # A name that cannot be written fails before the work.
        csv_file, plot_file = (
            name and outputs.enter_context(atomic.replacing(name)) for name in (csv, plot)
        )
        with console.progress() as progress:
            for number, result in enumerate(experiment.run(sources, console.warn, progress), 1):
                if isinstance(result, UserError):
                    found.failures.append(result)
                    console.error(result)
                else:
                    runs += result
                    console.say(f"{result[0].image}: done ({number} of {len(sources)})")
        if not runs:
            raise UserError(
                folder,
                "holds no image that can be scored",
                "check the path, or give -r for its subfolders",
            )
        rows, threads = table.summarise(runs), experiment.ours[0].options.thread_count
        if csv_file:
            table.write_csv(csv_file, runs)
        if plot and plot_file:
            draw(figure, rows)
            save_figure(figure, plot_file, plot)
    for line in *table.as_lines(rows), "", *table.notes(runs, threads):
        console.say(line) if atomic.STDIO in (csv, plot) else show(line)
    return 1 if found.failures else 0


def _experiment(console: Console, given: dict[str, Any]) -> "Experiment":
    """Check the lists, and warn of whatever in them will not run."""
    from ..bench.denoisers import PARAMETERS, combinations
    from ..bench.peers import PACKAGES, Peer
    from ..bench.runs import Experiment
    from ..bench.scenes import Level

    parameters = {name: given[name] for name in PARAMETERS}
    try:
        ours, warnings = combinations(
            given["preset"], given["method"], parameters, given["threads"]
        )
        if not all(resolve_sigma(text, 1) for text in given["sigma"]):
            raise OptionError("sigma", "must be above 0")
    except OptionError as error:
        raise click.UsageError(f"{as_flag(error.option)} {error.problem}") from None
    peers, threads = [], Options(threads=given["threads"]).thread_count
    for name in given["peer"]:
        if command := PACKAGES[name].missing:
            warnings.append(f"{name} is not installed, so it is left out; run: {command}")
        else:
            peers.append(Peer(name, threads))
    for warning in warnings:
        console.warn(warning)
    levels: list[Level | None] = [Level(text) for text in given["sigma"]]
    levels = levels or (
        [None] if given["clean"] else [Level(text, True) for text in DEFAULT_SIGMAS]
    )
    trials = given["trials"] or (1 if given["clean"] else DEFAULT_TRIALS)
    flags.compile_in_parallel()
    return Experiment(levels, ours, peers, trials, given["seed"], given["max_pixels"])


def _sources(
    console: Console, folder: Path, given: dict[str, Any], found: FolderScan
) -> list["Source"]:
    """List the images. One without a namesake is added to the failures in `found`."""
    from ..bench.scenes import Source

    paths, sources = list_images(folder, given["recursive"], found), []
    if found.passed_over:
        kinds = ", ".join(f"{count} {kind}" for kind, count in found.passed_over.most_common())
        console.say(f"{folder}: passed over what is not a still image ({kinds})")
    namesakes = given["clean"] and Namesakes(given["clean"], given["recursive"])
    for path in paths:
        relative = path.relative_to(folder)
        try:
            pair = (namesakes.of(path, relative), path) if namesakes else (path, None)
            sources.append(Source(relative.as_posix(), *pair))
        except UserError as error:
            found.failures.append(error)
    return sources
