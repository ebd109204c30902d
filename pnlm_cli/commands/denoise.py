"""`pnlm denoise` denoises one file, stream or store."""

from typing import Any

import click

from ..formats.table import choose_output_format, extension_of
from ..messages.console import VERBOSE, Console
from ..messages.errors import UserError
from ..write import atomic
from . import flags
from .help import GroupedCommand


@click.command(
    cls=GroupedCommand,
    epilog="""\b
Examples:
  pnlm denoise photo.jpg clean.jpg
  pnlm denoise in.png out.png --sigma 30
  pnlm denoise stack.tif clean.tif --stack volume
  pnlm denoise in.mp4 out.mp4""",
)
@click.argument("source", type=flags.FILE, metavar="IN")
@click.argument("target", type=flags.FILE, metavar="OUT")
@flags.denoising
@flags.scheduler
@click.option("--residual", type=flags.FILE, metavar="FILE", help="Also write what was removed.")
@flags.report
@flags.writing
@flags.overwrite
@flags.limit
@flags.verbosity
@click.pass_obj
def denoise(console: Console, source: str, target: str, residual: str | None, **given: Any) -> None:
    """Denoise one image, stack, video or Zarr store. '-' is stdin or stdout."""
    flags.guard_input(source, target, given["overwrite"])
    atomic.check_output(target, flags.side_inputs(given))
    atomic.check_output(residual, [source, target, *flags.side_inputs(given)])
    atomic.check_output(
        given["report"], filter(None, [source, target, residual, *flags.side_inputs(given)])
    )
    is_store = _is_store(source, target, residual, given)
    if atomic.STDIO in (residual, given["report"]):
        raise click.UsageError("--residual and --report need a file name")
    settings = flags.settings(console, given, source)

    from ..write.report import Report

    with (
        Report(given["report"], settings.options, given["mask"]) as report,
        console.progress() as progress,
    ):
        try:
            if is_store:
                from ..jobs.store import denoise_store

                outcome = denoise_store(source, target, settings, given["scheduler"], progress)
            else:
                from ..jobs.file import denoise_file

                output_format = choose_output_format(target, given["extension"], source)
                outcome = denoise_file(source, target, output_format, settings, progress, residual)
        except UserError as error:
            report.add(source, target, error)
            raise
        report.add(source, target, outcome)
    for warning in outcome.warnings:
        console.warn(f"{source}: {warning}")
    console.say(f"{target}: {outcome.summary(settings.options)}")
    for line in outcome.details(source) if console.verbosity == VERBOSE else ():
        console.say(line)


def _is_store(source: str, target: str, residual: str | None, given: dict[str, Any]) -> bool:
    stores = [extension_of(name.rstrip("/\\")) == "zarr" for name in (source, target)]
    if any(stores) and (not all(stores) or residual or given["extension"] or given["depth"]):
        raise click.UsageError(
            "a .zarr store goes with another as IN and OUT, without --format, --depth or --residual"
        )
    if given["scheduler"] and not any(stores):
        raise click.UsageError("--scheduler is for .zarr stores and for `pnlm batch`")
    return any(stores)
