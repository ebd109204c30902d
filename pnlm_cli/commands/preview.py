"""`pnlm preview` writes a page for choosing settings by eye."""

import os
import sys
import time
from pathlib import Path
from typing import Any

import click

from ..messages.console import Console
from ..write import atomic
from . import flags

# The page sets the first two itself, and the rest are not `denoise`'s.
NOT_IN_THE_COMMAND = "preset", "strength", "places", "plane", "quiet", "verbose", "source", "target"


def _places(
    context: click.Context, parameter: click.Parameter, given: tuple[str, ...]
) -> list[tuple[int, int]]:
    try:
        return [(int(x), int(y)) for x, y in (place.split(",") for place in given)]
    except ValueError:
        raise click.BadParameter("give two whole numbers, as in --at 1200,800") from None


@click.command(
    epilog="""\b
Examples:
  pnlm preview photo.jpg
  pnlm preview stack.tif look.html --plane 12 --at 300,200"""
)
@click.argument("source", metavar="IN")
@click.argument("target", metavar="[OUT.html]", required=False)
@click.option(
    "--at",
    "places",
    multiple=True,
    metavar="X,Y",
    callback=_places,
    help="Centre a crop here, in the picture as it is shown; may be repeated.",
)
@click.option(
    "--plane",
    type=click.IntRange(min=0),
    metavar="N",
    help="Of a stack, counted from 0. Default: the middle one.",
)
@flags.denoising
@flags.limit
@flags.verbosity
@click.pass_obj
def preview(console: Console, source: str, target: str | None, **given: Any) -> None:
    """Compare presets and strengths by eye, on one page.

    It opens in the browser when run from a terminal. OUT is by default IN-preview.html, here.
    """
    from ..preview.page import Request, page

    start = time.perf_counter()
    target = target or f"{Path(source).stem if source != atomic.STDIO else 'stdin'}-preview.html"
    if target != atomic.STDIO and Path(target).suffix.lower() not in (".html", ".htm"):
        raise click.UsageError(f"{target}: a preview is a web page; name a .html file")
    atomic.check_not_an_input([source, *flags.side_inputs(given)], target)
    request = Request(
        source,
        flags.settings(console, given, source),
        given["places"],
        given["plane"],
        _stated_flags(),
    )
    with atomic.replacing(target) as file:
        html, warnings = page(request)
        file.write(html.encode())
    for warning in warnings:
        console.warn(f"{source}: {warning}")
    console.say(f"{target}: written; {time.perf_counter() - start:.2f} s")
    if target != atomic.STDIO and sys.stdout and sys.stdout.isatty() and _has_a_screen():
        import webbrowser

        webbrowser.open(Path(target).absolute().as_uri())


def _has_a_screen() -> bool:
    """Without one, a browser for text would take the terminal over, and show nothing."""
    is_desktop = sys.platform in ("darwin", "win32")
    return is_desktop or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))


def _stated_flags() -> list[str]:
    context, words = click.get_current_context(), []
    for parameter in context.command.params:
        name, value = parameter.name or "", context.params.get(parameter.name or "")
        is_stated = context.get_parameter_source(name) == click.core.ParameterSource.COMMANDLINE
        if is_stated and name not in NOT_IN_THE_COMMAND:
            flag = parameter.secondary_opts[0] if value is False else parameter.opts[-1]
            words += [flag] if isinstance(value, bool) else [flag, str(value)]
    return words
