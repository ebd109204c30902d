"""Denoises the crops under each setting, and puts them into the page."""

import json
import os
import shlex
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pnlm.options import Options
from pnlm.pipeline import Pipeline

from .. import formats
from ..formats import orientation
from ..messages.console import printable
from ..messages.diagnostics import as_messages
from ..messages.errors import UserError
from ..messages.noise import sentences
from ..picture import Picture
from ..read.opening import open_picture
from ..read.settings import Settings
from .display import Display
from .places import Crop, choose_crops, crop_around
from .plane import PreviewPlane

PRESETS = "fast", "balanced", "best"
STRENGTHS = 0.5, 1.0, 1.5, 2.0
HERE = Path(__file__).parent


class Request(NamedTuple):
    """What the user asked `pnlm preview` for."""

    source: str
    settings: Settings
    places: list[tuple[int, int]]
    plane: int | None
    flags: list[str]  # The command on the page passes these on to `denoise`.


def page(request: Request) -> tuple[str, list[str]]:
    """Return the page's HTML, and the warnings about its image."""
    with open_picture(request.source, request.settings.max_pixels) as picture:
        options = request.settings.options_for(picture.format)
        data, warnings = _page_data(request, picture, options)
    # With "<" escaped, nothing in a name can end the script that holds it.
    parts = {
        "/*style*/": (HERE / "page.css").read_text("utf-8"),
        "/*script*/": (HERE / "page.js").read_text("utf-8"),
        "/*facts*/": json.dumps(data).replace("<", "\\u003c"),
    }
    html = (HERE / "page.html").read_text("utf-8")
    for mark, text in parts.items():
        html = html.replace(mark, text)
    return html, picture.warnings + warnings


def _page_data(
    request: Request, picture: Picture, options: Options
) -> tuple[dict[str, Any], list[str]]:
    """Return everything that the page's script shows, and the warnings."""
    plane = PreviewPlane(picture, options, request.plane)
    frame, stored = plane.frame, plane.noisy
    turn = orientation.from_exif(picture.metadata.exif)
    shown, display = orientation.upright(stored, turn), Display(picture, frame, stored)
    places = _places(request, picture.name, display.colours(shown))
    regions = [orientation.stored_region(place.region, stored.shape, turn) for place in places]

    presets = [*PRESETS, *([options.preset] if options.preset not in PRESETS else [])]
    strengths = sorted({*STRENGTHS, options.strength})
    pipelines = {
        (preset, strength): plane.plan(
            replace(options, preset=preset, strength=strength, threads=1)
        )
        for preset, strength in product(presets, strengths)
    }

    def crops(pipeline: Pipeline) -> list[str]:
        denoised = (plane.denoise(pipeline, *region) for region in regions)
        return [display.crop(orientation.upright(pixels, turn)) for pixels in denoised]

    with ThreadPoolExecutor(options.thread_count) as pool:
        after = dict(zip(pipelines, pool.map(crops, pipelines.values()), strict=True))
    first = pipelines[options.preset, options.strength]
    notes = [
        plane.note,
        "The display is stretched, alike for before and after." if display.is_stretched else "",
    ]
    if picture.development:
        samples = "mosaic" if frame.mosaic else "linear data"
        notes.append(f"This is the sensor's {samples}, before development.")
    data = {
        "name": printable(os.path.basename(picture.name)),
        "size": shown.shape[1::-1],
        "thumbnail": display.thumbnail(shown),
        "noise": sentences(first.models[0], frame.limits),
        "notes": list(filter(None, notes)),
        "crops": [
            place._asdict() | {"before": display.crop(shown[place.region])} for place in places
        ],
        "presets": presets,
        "strengths": strengths,
        "start": {"preset": options.preset, "strength": options.strength},
        "after": {
            preset: [after[preset, strength] for strength in strengths] for preset in presets
        },
        "command": _command(request, picture),
    }
    return data, as_messages(first.diagnostics)


def _places(request: Request, name: str, shown: np.ndarray) -> list[Crop]:
    height, width, _ = shown.shape
    for x, y in request.places:
        if not (0 <= x < width and 0 <= y < height):
            raise UserError(
                name,
                f"--at {x},{y} lies outside its {width} × {height} pixels",
                "give a place within",
            )
    chosen = [crop_around(f"At {x}, {y}", x, y, shown.shape) for x, y in request.places]
    automatic = choose_crops(shown)
    return chosen + automatic[: max(len(automatic) - len(chosen), 0)]


def _command(request: Request, picture: Picture) -> str:
    """Return the `denoise` command without the preset and the strength, which the page adds."""
    source, row = request.source, formats.FORMATS[picture.format]
    own = formats.extension(source)
    stem = os.path.basename(source[: -len(own) - 1] if own else source)
    extension = row.written_as or (own if own in formats.WRITABLE else row.extension)
    names = [source, f"{stem.lstrip('-') or 'stdin'}-clean.{extension}"]
    if source.startswith("-") and source != "-":
        names[0] = os.path.join(os.curdir, source)
    words = ["pnlm", "denoise", *names, *request.flags]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
