"""The options that commands share. `pnlm.options.Options` checks the values."""

import os
from collections.abc import Callable
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import click

from pnlm.methods.table import METHODS
from pnlm.options import DEPTHS, DTYPES, NOISE_KINDS, STACK_MODES, OptionError, Options
from pnlm.presets.table import PRESETS

from ..formats.table import EXTENSIONS, MAX_PIXELS, USUAL_EXTENSIONS, WRITABLE, Y4M, extension_of
from ..messages.console import NORMAL, QUIET, VERBOSE, Console
from ..messages.diagnostics import as_flag, as_messages
from ..write.atomic import STDIO, add_cleanup, checksum_of, same_file

if TYPE_CHECKING:
    from ..read.settings import Settings

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def _all(*decorators: Decorator) -> Decorator:
    """Combine several of Click's decorators into one."""

    def apply(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _extension(context: click.Context, parameter: click.Parameter, value: str | None) -> str | None:
    if value is not None and (value := value.lower().lstrip(".")) not in WRITABLE:
        raise click.BadParameter(f"use one of {USUAL_EXTENSIONS}")
    return value


def _noise(context: click.Context, parameter: click.Parameter, value: str) -> str:
    return value.lower() if value.lower() in NOISE_KINDS else value


def parse_rectangle(text: str) -> tuple[tuple[int, int], tuple[int, int]]:
    """Return the ends of the rows and of the columns of "X,Y,W,H", or raise ValueError."""
    x, y, width, height = map(int, text.split(","))
    if min(x, y) < 0 or min(width, height) < 1:
        raise ValueError("the area is empty, or begins outside the picture")
    return (y, y + height), (x, x + width)


def _check_rectangle(
    context: click.Context, parameter: click.Parameter, value: str | None
) -> str | None:
    try:
        return value and parse_rectangle(value) and value.replace(" ", "")
    except ValueError:
        wanted = "the left column, the top row, the width and the height"
        raise click.BadParameter(f"give {wanted}, as in --noise-region 300,20,64,64") from None


def parse_place(text: str) -> tuple[int, int]:
    """Return the x and the y of a value of --at."""
    try:
        x, y = map(int, text.split(","))
    except ValueError:
        raise click.BadParameter("give two whole numbers, as in --at 1200,800") from None
    return x, y


def _complete_noise(context: click.Context, parameter: click.Parameter, typed: str) -> list[Any]:
    """Offer the kinds of noise that begin with what was typed, or else the names of files."""
    kinds = [kind for kind in NOISE_KINDS if kind.startswith(typed)]
    return kinds or FILE.shell_complete(context, parameter, typed)


# This type checks nothing, as pnlm words its own errors. It makes the shell complete file names.
FILE = click.Path(readable=False)
SIGMA_HELP = (
    "The standard deviation of white noise, in the file's own values (30) or as a percentage of "
    "full scale (12%)."
)

dtype = click.option(
    "--dtype",
    type=click.Choice(DTYPES, case_sensitive=False),
    metavar="TYPE",
    help="The result's sample type, such as float32. Values are not scaled.",
)
describing = _all(
    click.option(
        "--noise-region",
        metavar="X,Y,W,H",
        callback=_check_rectangle,
        help="Measure the noise in this featureless area, such as a piece of sky. X and Y are its "
        "top left corner, in the picture as it is shown.",
    ),
    click.option(
        "--mask",
        type=FILE,
        metavar="FILE",
        help="A grey image or volume that says where to denoise. Where it is black, pixels are "
        "copied and not measured. Greys blend.",
    ),
    click.option(
        "--impulses",
        is_flag=True,
        help="Also remove hot pixels, fireflies and salt and pepper. Stars and thin lines stay.",
    ),
    click.option(
        "--axes",
        metavar="ZYX",
        help="Name the axes of an array that does not name them, each with T, Z, C, Y or X.",
    ),
    click.option(
        "--mosaic/--no-mosaic",
        default=None,
        help="Say whether the image is a sensor's colour mosaic. Default: as the file says, or "
        "else as detected.",
    ),
)
paper_parameters = _all(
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
        help="The probability that two equal patches pass the test; 1 rejects no patch.",
    ),
    click.option(
        "--h", type=float, metavar="X", help="The classic weight's h, in squared sample values."
    ),
)
threads = click.option(
    "--threads", type=int, metavar="N", help="How many threads to use. Default: one per core."
)
plane = click.option(
    "--plane",
    type=click.IntRange(min=0),
    metavar="N",
    help="Show this plane of a stack, counted from 0. Default: the middle one.",
)
denoising = _all(
    click.option(
        "--preset",
        type=click.Choice(list(PRESETS), case_sensitive=False),
        default="balanced",
        metavar="NAME",
        help="balanced (default), fast, best, or paper for the paper's equations alone.",
    ),
    click.option(
        "--strength",
        type=float,
        default=1.0,
        metavar="X",
        help="How much to smooth. The default is 1, more is smoother, and 0 changes nothing.",
    ),
    click.option(
        "--chroma",
        type=float,
        default=1.0,
        metavar="X",
        help="A further factor on the strength, for colour noise alone.",
    ),
    click.option(
        "--keep-grain",
        type=float,
        default=0.0,
        metavar="X",
        help="Add this fraction of the removed luminance back, and no colour noise; from 0 "
        "(default) to 1. Try 0.3 if the result looks too smooth. 1 removes colour "
        "noise alone.",
    ),
    click.option("--sigma", metavar="S", help=f"{SIGMA_HELP} Default: the noise is measured."),
    click.option(
        "--sigma-map",
        type=FILE,
        metavar="FILE",
        help="A grey image that gives the noise's standard deviation at each pixel.",
    ),
    click.option(
        "--noise",
        default="auto",
        metavar="KIND",
        shell_complete=_complete_noise,
        callback=_noise,
        help="auto (default), gaussian, poisson, camera, speckle, rician, or a saved profile.",
    ),
    describing,
    click.option(
        "--stack",
        type=click.Choice(STACK_MODES, case_sensitive=False),
        metavar="MODE",
        help="planes denoises each plane alone, volume works in 3-D, time follows motion across "
        "frames, and series denoises the volumes of a 4-D series together. Default: series or "
        "volume for NIfTI, time for video, and planes for all else.",
    ),
    click.option(
        "--spacing",
        metavar="Z,Y,X",
        help="A voxel's size, for --stack volume and series. Default: from the file.",
    ),
    click.option(
        "--frames",
        type=int,
        metavar="N",
        help="An odd window of frames for --stack time (default: 9, or 5 with fast; "
        "a long video gets a faster, recursive average).",
    ),
    click.option(
        "--method",
        type=click.Choice(list(METHODS), case_sensitive=False),
        metavar="NAME",
        help=f"One of {', '.join(METHODS)}.",
    ),
    paper_parameters,
    threads,
    dtype,
    click.option(
        "--depth",
        type=click.Choice(DEPTHS),
        metavar="BITS",
        help="Write 8, 10, 12 or 16 bits, with the values scaled to them.",
    ),
)
scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="Run a batch or a Zarr store on this Dask cluster."
)
recursive = click.option("-r", "--recursive", is_flag=True, help="Also take the subfolders.")
overwrite = click.option("--overwrite", is_flag=True, help="Allow OUT to be IN itself.")
writing = _all(
    click.option(
        "--format",
        "extension",
        metavar="EXT",
        callback=_extension,
        help=f"Write one of {USUAL_EXTENSIONS}.",
    ),
    click.option(
        "--quality",
        type=click.IntRange(1, 100),
        metavar="1-100",
        help="The quality of JPEG, AVIF and video (default 95), and of lossy WebP and JPEG XL.",
    ),
    click.option(
        "--small", is_flag=True, help="Take longer to make lossless files and videos smaller."
    ),
)
limit = click.option(
    "--max-pixels",
    type=click.IntRange(min=1),
    default=MAX_PIXELS,
    metavar="N",
    help=f"Refuse a page that claims more pixels (default {MAX_PIXELS:,}).",
)
verbosity = _all(
    click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors."),
    click.option("-v", "--verbose", is_flag=True, help="Print more detail."),
)
report = click.option(
    "--report",
    type=FILE,
    metavar="FILE.jsonl",
    help="Append a JSON line for each file, with its noise, its stages and its warnings.",
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object per line.")


def options(given: dict[str, Any]) -> Options:
    """Turn the given flags into the pipeline's options. A wrong value is a usage error."""
    stated = {f.name: given[f.name] for f in fields(Options) if given.get(f.name) is not None}
    stated.pop("mask", None)  # It is a file's name here. `Settings.options_for` supplies the mask.
    if given.get("noise_region"):
        stated["noise_region"] = parse_rectangle(given["noise_region"])
    try:
        chosen = Options(**stated)
    except OptionError as error:
        raise click.UsageError(f"{as_flag(error.option)} {error.problem}") from None
    if chosen.depth and given.get("residual"):
        raise click.UsageError("--residual is in the input's values, so it cannot go with --depth")
    states_noise = (
        chosen.sigma is not None or chosen.noise not in ("auto", "gaussian") or chosen.noise_region
    )
    if given.get("sigma_map") and states_noise:
        raise click.UsageError(
            "--sigma-map cannot be combined with --sigma, --noise or --noise-region; give only one"
        )
    return chosen


def settings(console: Console, given: dict[str, Any], source: str = "") -> "Settings":
    """Check the given flags, load the files that they name, and set the console's verbosity."""
    console.verbosity = QUIET if given.get("quiet") else VERBOSE if given.get("verbose") else NORMAL
    own_format = Y4M if source == STDIO else EXTENSIONS.get(extension_of(source))
    own_mode = None if given.get("stack") or not own_format else own_format.stack
    if own_mode == "time" and given.get("frames"):
        given = given | {"stack": own_mode}
    chosen = options(given)
    is_volume = own_mode == "series" and chosen.chosen_method.works_in_stacks
    effective = replace(chosen, stack="volume") if is_volume else chosen
    for message in as_messages(effective.ignored()):
        console.warn(message)
    for message in as_messages(chosen.unlike_the_paper()):
        console.say(f"pnlm: note: {message}")
    if chosen.noise not in NOISE_KINDS and not (
        os.path.exists(chosen.noise) or "." in chosen.noise
    ):
        kinds = ", ".join(NOISE_KINDS)
        raise click.UsageError(f"--noise must be one of {kinds} or a profile, not {chosen.noise!r}")

    from ..formats.picture import Encoding
    from ..read.mask_files import read_mask
    from ..read.settings import Settings, with_files_loaded

    compile_in_parallel()
    return Settings(
        options=with_files_loaded(chosen, given.get("sigma_map"), given["max_pixels"]),
        encoding=Encoding(given.get("quality"), given.get("small", False)),
        max_pixels=given["max_pixels"],
        stack_is_stated=bool(given.get("stack")),
        mask=read_mask(given["mask"], given["max_pixels"]) if given.get("mask") else None,
        flags=_for_record(chosen, given),
    )


def compile_in_parallel() -> None:
    """Let other processes share the first run's compiling. They end when a signal ends this one."""
    from pnlm.pipeline import allow_parallel_compilation, stop_compiling

    allow_parallel_compilation()
    add_cleanup(stop_compiling)


def _for_record(chosen: Options, given: dict[str, Any]) -> str:
    """Return the preset and the other stated flags that affect the pixels, in a fixed order.

    A file is named by a checksum of its content, so the record holds no path.
    """
    stated = {f.name: getattr(chosen, f.name) for f in fields(Options) if f.name != "threads"}
    stated = {name: value for name, value in stated.items() if value != getattr(Options, name)}
    stated = {"preset": chosen.preset} | stated
    stated |= {
        name: given[name] for name in ("stack", "quality", "noise_region") if given.get(name)
    }
    if sigma := chosen.sigma:
        stated["sigma"] = f"{float(sigma.strip().rstrip('%')):g}" + "%" * ("%" in sigma)
    if chosen.spacing:
        stated["spacing"] = ",".join(f"{size:g}" for size in chosen.spacing)
    for name in "sigma_map", "mask", "noise":
        if given.get(name) and given[name] not in NOISE_KINDS:
            stated[name] = _checksum(given[name])
    return " ".join(as_flag(name, value) for name, value in stated.items())


def _checksum(name: str) -> str:
    if not os.path.isfile(name):  # This is a Zarr store, or a pipe that has been read.
        return "(given)"
    with open(name, "rb") as file:
        return f"(CRC-32 {checksum_of(file):08x})"


def side_inputs(given: dict[str, Any]) -> list[str]:
    """Return the files that options name as inputs: a map of σ, a mask and a noise profile."""
    profile = None if given["noise"] in NOISE_KINDS else given["noise"]
    return list(filter(None, [given.get("sigma_map"), given["mask"], profile]))


def guard_input(source: str, target: str, may_overwrite: bool) -> None:
    if not may_overwrite and same_file(source, target):
        raise click.UsageError(
            f"{target}: the output is the input itself; add --overwrite to replace it"
        )
