"""`pnlm add-noise` adds white noise to an image or to a folder of images, for tests."""

import os
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..formats.table import choose_output_format
from ..messages.console import Console
from ..messages.errors import UserError
from ..read.folders import scan_folder
from ..write.atomic import check_output
from . import flags

if TYPE_CHECKING:
    from ..read.settings import Settings


@click.command(
    "add-noise",
    epilog="""\b
Examples:
  pnlm add-noise clean.png noisy.png --sigma 30 --seed 1
  pnlm add-noise clean/ noisy/ --sigma 30 --seed 1 --dtype float32""",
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
@flags.dtype
@flags.recursive
@flags.writing
@flags.overwrite
@flags.limit
@click.pass_obj
def add_noise(console: Console, source: str, target: str, seed: int | None, **given: Any) -> int:
    """Add white Gaussian noise to a file, or to each image in a folder.

    Integer samples are rounded and clipped. --dtype float32 keeps the noise unclipped, as papers
    do. A folder is then written as TIFF, unless --format says otherwise.
    """
    from ..jobs.add_noise import add_noise_to_file

    flags.guard_input(source, target, given["overwrite"])
    settings = flags.settings(console, given)
    if os.path.isdir(source):
        return _add_to_folder(console, Path(source), Path(target), seed, settings, given)
    check_output(target)
    chosen = choose_output_format(target, given["extension"], source)
    for warning in add_noise_to_file(source, target, chosen, settings, seed):
        console.warn(f"{source}: {warning}")
    return 0


def _add_to_folder(
    console: Console,
    source: Path,
    target: Path,
    seed: int | None,
    settings: "Settings",
    given: dict[str, Any],
) -> int:
    """Give each image noise of its own, which depends on the seed and on its name alone."""
    from ..jobs.add_noise import add_noise_to_file

    extension = given["extension"] or (None if given["dtype"] in (None, "uint8") else "tif")
    found = scan_folder(source, target, given["recursive"], (), extension)
    if not found.tasks:
        raise UserError(source, "holds no image", "check the path, or give -r for its subfolders")
    for warning in found.warnings:
        console.warn(warning)
    for task in found.tasks:
        name = os.fsencode(task.source.relative_to(source).as_posix())
        own_seed = None if seed is None else [seed, zlib.crc32(name)]
        try:
            task.make_folders()
            paths = str(task.source), str(task.target)
            for warning in add_noise_to_file(*paths, task.format, settings, own_seed):
                console.warn(f"{task.source}: {warning}")
        except UserError as error:
            found.failures.append(error)
    for failure in found.failures:
        console.error(failure)
    return 1 if found.failures else 0
