"""Assembles the page, and the facts that its saved and its live form have in common."""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

from pnlm.diagnostics import Kind, first_of_each_kind

from ..formats.picture import Picture
from ..formats.row_order import anatomical_view
from ..formats.table import FORMATS, WRITABLE, extension_of
from ..messages import shell
from ..messages.console import printable
from ..messages.diagnostics import as_messages
from ..messages.errors import UserError
from ..messages.noise import sentences
from . import samples
from .display import Display
from .document import Channel, Document, Settings
from .planes import Plane, Run

PRESETS = "fast", "balanced", "best"
MOST_STRETCH = 32  # A larger ratio of a pixel's sides is a mistake in the file.
WEB = Path(__file__).parent / "web"


class Request(NamedTuple):
    """What the user asked `pnlm preview` for."""

    source: str
    places: list[tuple[int, int]]
    plane: int | None
    flags: list[str]  # The command on the page passes these on to `denoise`.
    noise_region: str = ""  # This is the flag's value, which counts in the picture as it is shown.
    depth: int | None = None

    def plane_number(self, document: Document) -> int:
        """Return the plane of the first channel to start with. By default it is the middle one."""
        return document.channels[0].middle_plane if self.plane is None else self.plane

    def check_places(self, name: str, plane: Plane) -> None:
        height, width, _ = plane.noisy.shape
        for x, y in self.places:
            if not (0 <= x < width and 0 <= y < height):
                cause = f"--at {x},{y} lies outside its {width} × {height} pixels"
                raise UserError(name, cause, "give a place within")


def html(mode: str, facts: dict[str, Any]) -> str:
    """Return the page. `mode` is "saved" or "live", and names the script that gets the pixels."""
    scripts = "samples", "pane", "levels", "controls", "address", mode
    parts = {
        "/*connections*/": "'self'" if mode == "live" else "'none'",
        "/*style*/": (WEB / "page.css").read_text("utf-8"),
        "/*script*/": "\n".join((WEB / f"{name}.js").read_text("utf-8") for name in scripts),
        # With "<" escaped, nothing in a name can end the script that holds it.
        "/*facts*/": json.dumps(facts).replace("<", "\\u003c"),
    }
    page = (WEB / "page.html").read_text("utf-8")
    for mark, text in parts.items():
        page = page.replace(mark, text)
    return page


def file_facts(request: Request, document: Document) -> dict[str, Any]:
    """Return what the page says about the whole file."""
    picture, preset = document.picture, document.options.preset
    is_still_photo = picture.frames[0].limits == (0, 255) and not picture.video
    can_be_deeper = is_still_photo and not (request.depth or document.options.dtype)
    deeper = request._replace(flags=[*request.flags, "--depth", "16"], depth=16)
    return {
        "name": printable(os.path.basename(picture.name)),
        "presets": [*PRESETS, *([] if preset in PRESETS else [preset])],
        "start": Settings.of(document.options)._asdict() | {"noise_region": request.noise_region},
        "command": _command(request, picture),
        "deepCommand": can_be_deeper and _command(deeper, picture),
        "quote": shell.quote("0,0").partition("0")[0],
        "directions": "" if picture.affine is None else anatomical_view(picture.affine)[1],
        "fileWarnings": picture.warnings,
    }


def plane_facts(
    document: Document, channel: Channel, plane: Plane, display: Display
) -> dict[str, Any]:
    """Return a plane's size, its first appearance, and a reduced copy of it."""
    factor = samples.overview_factor(plane.noisy.shape)
    overview = samples.reduce(display.samples(plane.noisy), factor)
    aspect = min(max(document.pixel_aspect(channel), 1 / MOST_STRETCH), MOST_STRETCH)
    has_own_colour = bool((overview != overview[..., :1]).any())
    return {
        "size": plane.noisy.shape[1::-1],
        "stretch": [max(aspect, 1), max(1 / aspect, 1)],
        "hasColour": has_own_colour or plane.frame.is_chroma or bool(document.options.mosaic),
        "display": display.facts(),
        "overview": samples.pack(overview, display.least_step),
    }


def findings(run: Run, document: Document) -> dict[str, list[str]]:
    """Return the noise that a run found, and its warnings, in words."""
    diagnostics = first_of_each_kind(run.diagnostics)
    # The components of a video are planned one by one, but `denoise` judges them together.
    if document.picture.video and len(document.channels) > 1:
        untrue = {Kind.IGNORED_WITHOUT_COLOUR, Kind.ALL_GRAIN_KEPT}
        if any(model.sigma for model, _ in run.noise):
            untrue |= {Kind.NO_NOISE, Kind.CONSTANT_IMAGE}
        diagnostics = [each for each in diagnostics if each.kind not in untrue]
    return {
        "noise": sentences(*run.noise[0]),
        "warnings": as_messages(diagnostics, in_preview=True),
    }


def _command(request: Request, picture: Picture) -> str:
    """Return the `denoise` command without the settings, which the page adds."""
    source, row = request.source, FORMATS[picture.format]
    own = extension_of(source)
    stem = os.path.basename(source[: -len(own) - 1] if own else source)
    extension = row.written_as or (own if own in WRITABLE else row.extension)
    if request.depth and request.depth not in WRITABLE.get(extension, FORMATS["TIFF"]).depths:
        extension = "tif"
    target = f"{stem.lstrip('-') or 'stdin'}-clean.{extension}"
    words = ["pnlm", "denoise", shell.file_argument(source), target, *request.flags]
    return " ".join(map(shell.quote, words))
