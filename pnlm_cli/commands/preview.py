"""`pnlm preview` writes or serves a page for choosing settings by eye."""

import os
import sys
import threading
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..formats.table import FORMATS
from ..messages.console import Console, show
from ..messages.errors import accessing
from ..write import atomic
from . import flags
from .help import GroupedCommand

if TYPE_CHECKING:
    from ..preview.document import Document
    from ..preview.page import Request

SET_BY_THE_PAGE = "preset", "strength", "chroma", "keep_grain", "noise_region"
NOT_FOR_DENOISE = "places", "plane", "live", "quiet", "verbose", "source", "target"


def _places(
    context: click.Context, parameter: click.Parameter, given: tuple[str, ...]
) -> list[tuple[int, int]]:
    return list(map(flags.parse_place, given))


@click.command(
    cls=GroupedCommand,
    epilog="""\b
Examples:
  pnlm preview photo.jpg --live
  pnlm preview photo.jpg
  pnlm preview stack.tif look.html --plane 12 --at 300,200""",
)
@click.argument("source", type=flags.FILE, metavar="IN")
@click.argument("target", type=flags.FILE, metavar="[OUT.html]", required=False)
@click.option(
    "--live",
    is_flag=True,
    help="Write no file, but serve the page to this computer alone, and denoise whatever is in "
    "view. Ctrl-C ends it.",
)
@click.option(
    "--at",
    "places",
    multiple=True,
    metavar="X,Y",
    callback=_places,
    help="Centre a crop here, in the picture as it is shown; may be repeated.",
)
@flags.plane
@flags.denoising
@flags.limit
@flags.verbosity
@click.pass_obj
def preview(console: Console, source: str, target: str | None, **given: Any) -> None:
    """Choose settings by eye, on a web page.

    It opens in the browser when run from a terminal. Without --live, the page holds a few crops,
    and is saved as OUT, by default IN-preview.html in this folder.
    """
    from ..preview.document import Document
    from ..preview.page import Request
    from ..read.opening import open_picture

    start = time.perf_counter()
    if given["live"] and target:
        raise click.UsageError(f"{target}: --live writes no file; leave out one of the two")
    if not given["live"]:
        target = _check_target(source, target, given)
    settings = flags.settings(console, given, source)
    request = Request(
        source,
        given["places"],
        given["plane"],
        _stated_flags(),
        given["noise_region"] or "",
        given["depth"],
    )
    with open_picture(source, settings.max_pixels) as picture:
        document = Document(picture, settings.options_for(FORMATS[picture.format], picture))
        if target is None:
            _serve(console, request, document)
        else:
            _save(console, request, document, target)
            console.say(f"{target}: written; {time.perf_counter() - start:.2f} s")


def _check_target(source: str, target: str | None, given: dict[str, Any]) -> str:
    target = target or f"{Path(source).stem if source != atomic.STDIO else 'stdin'}-preview.html"
    if target != atomic.STDIO and Path(target).suffix.lower() not in (".html", ".htm"):
        raise click.UsageError(f"{target}: a preview is a web page; name a .html file")
    atomic.check_output(target, [source, *flags.side_inputs(given)])
    return target


def _save(console: Console, request: "Request", document: "Document", target: str) -> None:
    from ..preview.saved import saved_page

    with atomic.replacing(target) as file:
        html, warnings = saved_page(request, document)
        file.write(html.encode())
    for warning in warnings:
        console.warn(f"{request.source}: {warning}")
    if target != atomic.STDIO:
        _open_in_browser(Path(target).absolute().as_uri())


def _serve(console: Console, request: "Request", document: "Document") -> None:
    from ..preview.live import LivePreview
    from ..preview.server import LOOPBACK, Server

    live = LivePreview(request, document)
    for warning in live.warnings:
        console.warn(f"{request.source}: {warning}")
    with accessing(LOOPBACK, "listen on"):
        server = Server(live.answer)
    with server:
        show(server.url)
        console.say(f"{request.source}: open this address in a browser; Ctrl-C ends the preview")
        # Starting some browsers returns only once they are closed.
        threading.Thread(target=_open_in_browser, args=[server.url], daemon=True).start()
        server.serve_forever()


def _open_in_browser(url: str) -> None:
    if sys.stdout and sys.stdout.isatty() and _has_a_screen():
        import webbrowser

        webbrowser.open(url)


def _has_a_screen() -> bool:
    """Without one, a browser for text would take the terminal over, and show nothing."""
    is_desktop = sys.platform in ("darwin", "win32")
    return is_desktop or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))


def _stated_flags() -> list[str]:
    context, words = click.get_current_context(), []
    for parameter in context.command.params:
        name, value = parameter.name or "", context.params.get(parameter.name or "")
        is_stated = context.get_parameter_source(name) == click.core.ParameterSource.COMMANDLINE
        if is_stated and name not in SET_BY_THE_PAGE + NOT_FOR_DENOISE:
            flag = parameter.secondary_opts[0] if value is False else parameter.opts[-1]
            words += [flag] if isinstance(value, bool) else [flag, str(value)]
    return words
