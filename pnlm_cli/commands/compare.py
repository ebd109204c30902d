"""`pnlm compare` scores images against a reference."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..messages.console import Console, show
from ..messages.errors import UserError
from ..read.folders import FolderScan, Namesakes, list_images
from ..read.wildcards import expand_wildcards
from ..write import atomic
from . import flags

if TYPE_CHECKING:
    from ..messages.scores import Score


@click.command(
    epilog="""\b
Examples:
  pnlm compare clean.png noisy.png denoised.png --sheet sheet.png
  pnlm compare clean/ noisy/ denoised/"""
)
@click.argument("reference", type=flags.FILE)
@click.argument("images", type=flags.FILE, metavar="IMAGE...", nargs=-1, required=True)
@flags.as_json
@click.option(
    "--sheet",
    type=flags.FILE,
    metavar="FILE.png",
    help="Draw them side by side. Name the noisy image first to see the method noise.",
)
@flags.recursive
@flags.limit
@click.pass_obj
def compare(
    console: Console, reference: str, images: tuple[str, ...], sheet: str | None, **given: Any
) -> int:
    """Score images against a reference, by PSNR and SSIM.

    If REFERENCE is a folder, each image is paired with its namesake there, and each IMAGE may be a
    folder too.
    """
    from ..messages.scores import score
    from ..read.opening import open_picture

    names = expand_wildcards(images)
    if os.path.isdir(reference):
        if sheet:
            raise click.UsageError("--sheet draws one scene, so give it files and not folders")
        namesakes = Namesakes(Path(reference), given["recursive"])
        return max([_compare_by_name(console, namesakes, Path(name), given) for name in names])
    atomic.check_output(sheet, [reference, *names])
    code, scores = 0, []
    with open_picture(reference, given["max_pixels"]) as truth:
        for name in names:
            try:
                if os.path.isdir(name):
                    raise UserError(name, "is a folder", "give a folder of references too")
                with open_picture(name, given["max_pixels"]) as picture:
                    result = score(truth, picture)
            except UserError as problem:
                console.error(problem)
                code = 1
                continue
            show(result.as_json() if given["as_json"] else f"{name}: {result.in_words()}")
            scores += [result] if sheet else []
        if sheet and not code:
            from ..write.sheet import draw

            with atomic.replacing(sheet) as file:
                draw(file, [score(truth, truth), *scores])
    return code


def _compare_by_name(
    console: Console, namesakes: Namesakes, name: Path, given: dict[str, Any]
) -> int:
    """Score a file or a folder's images, print a folder's means too, and return the exit code."""
    code, figures = 0, []
    for result in _scores(namesakes, name, given):
        if isinstance(result, UserError):
            console.error(result)
            code = 1
            continue
        show(result.as_json() if given["as_json"] else f"{result.name}: {result.in_words()}")
        figures.append((result.psnr, result.ssim))
    if figures and name.is_dir() and not given["as_json"]:
        psnr, ssim = (sum(values) / len(figures) for values in zip(*figures, strict=True))
        show(f"{name}: mean of {len(figures)}, PSNR {psnr:.2f} dB, SSIM {ssim:.4f}")
    return code


def _scores(
    namesakes: Namesakes, name: Path, given: dict[str, Any]
) -> Iterator["Score | UserError"]:
    from ..messages.scores import score
    from ..read.opening import open_picture

    found, limit = FolderScan(), given["max_pixels"]
    folder = name if name.is_dir() else name.parent
    paths = list_images(name, given["recursive"], found) if name.is_dir() else [name]
    yield from found.failures
    if not paths:
        yield UserError(name, "holds no image", "check the path, or give -r for its subfolders")
    for path in paths:
        try:
            with open_picture(str(path), limit) as picture:
                reference = namesakes.of(path, path.relative_to(folder))
                with open_picture(str(reference), limit) as truth:
                    yield score(truth, picture)
        except UserError as error:
            yield error
