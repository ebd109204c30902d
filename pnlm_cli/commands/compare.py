"""`pnlm compare` scores images against a reference."""

from typing import Any

import click

from ..messages.console import Console, show
from ..messages.errors import UserError
from ..read.wildcards import expand_wildcards
from ..write import atomic
from . import flags


@click.command(
    epilog="""\b
Example:
  pnlm compare clean.png noisy.png denoised.png --sheet sheet.png"""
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
@flags.limit
@click.pass_obj
def compare(
    console: Console, reference: str, images: tuple[str, ...], sheet: str | None, **given: Any
) -> int:
    """Score images against a reference, by PSNR and SSIM."""
    from ..messages.scores import score
    from ..read.opening import open_picture

    names = expand_wildcards(images)
    atomic.check_output(sheet, [reference, *names])
    code, scores = 0, []
    with open_picture(reference, given["max_pixels"]) as truth:
        for name in names:
            try:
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
