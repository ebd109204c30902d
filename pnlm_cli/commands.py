"""The commands. Each imports what it needs when it runs, so that `--help` is instant."""

import contextlib
import os
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pnlm import __version__
from pnlm.options import NOISE_KINDS

from . import flags, formats, output
from .console import VERBOSE, Console, printable
from .errors import Problem, accessing, brief

if TYPE_CHECKING:
    from .files import Settings


def run(arguments: list[str]) -> int:
    """Returns the exit code: 0, 1 if any file failed, or 2 for wrong usage."""
    with Console() as console:
        try:
            code = cli.main(arguments, "pnlm", standalone_mode=False, obj=console)
            sys.stdout.flush()
            return code or 0
        except click.exceptions.NoArgsIsHelpError as error:
            error.show()
            return 2
        except click.UsageError as error:
            command = error.ctx.command_path if error.ctx else "pnlm"
            console.error(
                f"{' '.join(error.format_message().split()).rstrip('.')}; see `{command} --help`"
            )
            return 2
        except Problem as problem:
            console.error(problem)
        except (BrokenPipeError, SystemExit):  # the reader left, as `head` does; Click then exits
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        except Exception as error:
            if console.verbosity == VERBOSE:
                raise
            console.error(
                f"unexpected {type(error).__name__} ({brief(error)}); run with -v, and report it"
            )
        return 1


@click.group(
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="""\b
Examples:
  pnlm denoise photo.jpg clean.jpg
  pnlm denoise in.png out.png --sigma 30
  pnlm batch shoot/ clean/ -r --preset best
  pnlm estimate photo.jpg""",
)
@click.version_option(__version__, prog_name="pnlm")
def cli() -> None:
    """Remove noise from images, with Probabilistic Non-Local Means."""


def _settings(console: Console, given: dict[str, Any]) -> "Settings":
    console.verbosity = flags.level(given)
    options = flags.options(given)
    for name in options.unused():
        console.warn(f"{flags.spelled(name)} has no effect on the method {options.chosen_method}")
    from .files import Settings, with_files_loaded
    from .picture import Encoding

    if options.noise not in NOISE_KINDS and not (
        os.path.exists(options.noise) or "." in options.noise
    ):
        raise click.UsageError(
            f"--noise must be one of {', '.join(NOISE_KINDS)} or a profile, not {options.noise!r}"
        )
    options = with_files_loaded(options, given.get("sigma_map"), given["max_pixels"])
    return Settings(options, Encoding(given["quality"], given["small"]), given["max_pixels"])


def _side_inputs(given: dict[str, Any]) -> list[str]:
    return [
        name for name in (given["sigma_map"], given["noise"]) if name and name not in NOISE_KINDS
    ]


_OVERWRITE = click.option("--overwrite", is_flag=True, help="Allow OUT to be IN itself.")


def _guard_input(source: str, target: str, overwrite: bool) -> None:
    if not overwrite and output.same_file(source, target):
        raise click.UsageError(
            f"{target}: the output is the input itself; add --overwrite to replace it"
        )


@cli.command(
    epilog="""\b
Examples:
  pnlm denoise photo.jpg clean.jpg
  pnlm denoise in.png out.png --sigma 30
  pnlm denoise stack.tif clean.tif --stack volume
  cat in.png | pnlm denoise - - --format jpg > out.jpg"""
)
@click.argument("source", metavar="IN")
@click.argument("target", metavar="OUT")
@flags.denoising
@click.option("--residual", metavar="FILE", help="Also write what was removed.")
@flags.writing
@_OVERWRITE
@flags.limit
@flags.verbosity
@click.pass_obj
def denoise(console: Console, source: str, target: str, residual: str | None, **given: Any) -> None:
    """Denoise one image, stack or Zarr store. '-' is stdin or stdout."""
    _guard_input(source, target, given["overwrite"])
    output.protect(_side_inputs(given), target)
    output.protect([source, target, *_side_inputs(given)], residual)
    stores = [formats.extension(name.rstrip("/\\")) == "zarr" for name in (source, target)]
    if any(stores) and not (all(stores) and not residual and not given["extension"]):
        raise click.UsageError(
            "a .zarr store goes with another as IN and OUT, without --format or --residual"
        )
    if given["scheduler"] and not any(stores):
        raise click.UsageError("--scheduler is for .zarr stores and for `pnlm batch`")
    if residual == output.STDIO:
        raise click.UsageError("--residual needs a file name")
    settings = _settings(console, given)
    with console.progress() as advance:
        if any(stores):
            from .stores import denoise_store

            outcome = denoise_store(source, target, settings.options, given["scheduler"], advance)
        else:
            from .files import denoise_file

            chosen = formats.output_format(target, given["extension"], source)
            outcome = denoise_file(source, target, chosen, settings, advance, residual)
    for warning in outcome.warnings:
        console.warn(f"{source}: {warning}")
    console.say(f"{target}: {outcome.summary(settings.options)}")
    if console.verbosity == VERBOSE:
        from .estimate import in_words

        for model in outcome.models:
            for line in in_words(source, model, None):
                console.say(line)


@cli.command(
    epilog="""\b
Examples:
  pnlm batch shoot/ clean/ -r
  pnlm batch scans/ clean/ --glob '*.tif' --format png --report report.jsonl"""
)
@click.argument("source", metavar="IN_DIR", type=click.Path(path_type=Path))
@click.argument("target", metavar="OUT_DIR", type=click.Path(path_type=Path))
@click.option("-r", "--recursive", is_flag=True, help="Mirror the whole tree.")
@click.option(
    "--glob",
    "patterns",
    multiple=True,
    metavar="PATTERN",
    help="Only the names that match; may be repeated.",
)
@click.option(
    "--overwrite", is_flag=True, help="Replace outputs that exist; without it, a rerun resumes."
)
@click.option("--dry-run", is_flag=True, help="List the work, and write nothing.")
@click.option("--report", metavar="FILE.jsonl", help="Append a JSON line for each file.")
@flags.denoising
@flags.writing
@flags.limit
@flags.verbosity
@click.pass_obj
def batch(console: Console, source: Path, target: Path, **given: Any) -> int:
    """Denoise every image in a folder."""
    if not given["extension"] and not given["overwrite"] and output.same_file(source, target):
        raise click.UsageError(
            f"{target}: the output folder is the input itself; add --overwrite to replace its files"
        )
    settings = _settings(console, given)
    from . import batch

    found = batch.survey(source, target, given["recursive"], given["patterns"], given["extension"])
    if found.tasks and not given["dry_run"]:
        with accessing(target, "write to"):
            target.mkdir(parents=True, exist_ok=True)
            with output.partial(target / "probe"):
                pass
    chosen = {name: given[name] for name in ("overwrite", "dry_run", "report", "scheduler")}
    return batch.run(found, settings, console, **chosen)


@cli.command(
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
@flags.impulses
@flags.limit
@click.pass_obj
def estimate(
    console: Console, sources: tuple[str, ...], save: str | None, plot: str | None, **given: Any
) -> int:
    """Measure the noise in images."""
    from pnlm.plan import noise_model

    from . import estimate

    options, code = flags.options(given), 0
    output.protect(sources, save)
    output.protect([*sources, *filter(None, [save])], plot)
    figure = estimate.new_figure() if plot else None
    by_file, plotted = {}, {}
    for name in sources:
        try:
            with formats.open_picture(name, given["max_pixels"]) as picture:
                samples = estimate.samples(picture)
        except Problem as problem:
            console.error(problem)
            code = 1
            continue
        models = [noise_model(sample, options) for sample in samples]
        if given["as_json"]:
            click.echo(estimate.as_json(name, models))
        for number, (model, sample) in enumerate(zip(models, samples, strict=True), 1):
            label = printable(name) + f" (channel {number})" * (len(models) > 1)
            if not given["as_json"]:
                click.echo("\n".join(estimate.in_words(label, model, sample.limits)))
            if plot:
                plotted[label if len(sources) > 1 else os.path.basename(label)] = model, sample
        if save:
            by_file[name] = samples
    with contextlib.ExitStack() as stack:
        if save and not code:
            estimate.save(
                stack.enter_context(output.replacing(save)), estimate.pooled(by_file, options)
            )
        if plot and not code:
            estimate.plot(figure, stack.enter_context(output.replacing(plot)), plotted)
    return code


@cli.command(
    epilog="""\b
Example:
  pnlm compare clean.png noisy.png denoised.png --sheet sheet.png"""
)
@click.argument("reference")
@click.argument("images", metavar="IMAGE...", nargs=-1, required=True)
@flags.as_json
@click.option(
    "--sheet",
    metavar="FILE.png",
    help="Draw them side by side. Name the noisy image first to see the method noise.",
)
@flags.limit
@click.pass_obj
def compare(
    console: Console, reference: str, images: tuple[str, ...], sheet: str | None, **given: Any
) -> int:
    """Score images against a reference, by PSNR and SSIM."""
    from .compare import score

    output.protect([reference, *images], sheet)
    code, scores = 0, []
    with formats.open_picture(reference, given["max_pixels"]) as truth:
        for name in images:
            try:
                with formats.open_picture(name, given["max_pixels"]) as picture:
                    result = score(truth, picture)
            except Problem as problem:
                console.error(problem)
                code = 1
                continue
            click.echo(
                result.as_json() if given["as_json"] else f"{printable(name)}: {result.in_words()}"
            )
            scores += [result] if sheet else []
        if sheet and not code:
            from .sheet import draw

            with output.replacing(sheet) as file:
                draw(file, [score(truth, truth), *scores])
    return code


@cli.command(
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
@_OVERWRITE
@flags.limit
@click.pass_obj
def add_noise(console: Console, source: str, target: str, seed: int | None, **given: Any) -> None:
    """Add white Gaussian noise, for tests. Integer samples are rounded and clipped."""
    _guard_input(source, target, given["overwrite"])
    settings = _settings(console, given)
    from .files import add_noise

    chosen = formats.output_format(target, given["extension"], source)
    for warning in add_noise(source, target, chosen, settings, seed):
        console.warn(f"{source}: {warning}")


@cli.command()
@click.pass_obj
def warmup(console: Console) -> None:
    """Compile the kernels ahead of time. This is useful for a container image."""
    from pnlm.warmup import compile_all
    from pnlm_kernels.cache import folder

    start = time.perf_counter()
    with accessing(folder(), "write to"):
        folder().mkdir(parents=True, exist_ok=True)
        with output.partial(folder() / "probe"):
            count = compile_all()
    console.say(f"{folder()}: {count} kernels ready; {time.perf_counter() - start:.1f} s")
