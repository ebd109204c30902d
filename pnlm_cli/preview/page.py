"""Denoises the crops under each setting, and puts them into the page."""

import functools
import json
import os
import shlex
import subprocess
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pnlm.options import Options

from .. import formats
from ..denoise.frames import Denoising, channels
from ..formats import orientation
from ..messages.console import printable
from ..messages.errors import UserError
from ..messages.noise import sentences
from ..picture import Picture
from ..read import axes
from ..read.opening import open_picture
from ..read.settings import Settings
from .display import Display
from .places import Place, around, telling

PRESETS = "fast", "balanced", "best"
STRENGTHS = 0.5, 1.0, 1.5, 2.0
HERE = Path(__file__).parent


class Request(NamedTuple):
    source: str
    settings: Settings
    places: list[tuple[int, int]]
    plane: int | None
    flags: list[str]  # those that `denoise` should get too


def page(request: Request) -> tuple[str, list[str]]:
    """The HTML, and warnings."""
    with open_picture(request.source, request.settings.max_pixels) as opened:
        options = request.settings.options_for(opened.format)
        picture, _ = axes.regrouped(opened, options.axes)
        facts, warnings = _facts(request, picture, options)
    # With "<" escaped, nothing in a name can end the script that holds it.
    parts = {
        "/*style*/": (HERE / "page.css").read_text("utf-8"),
        "/*script*/": (HERE / "page.js").read_text("utf-8"),
        "/*facts*/": json.dumps(facts).replace("<", "\\u003c"),
    }
    html = (HERE / "page.html").read_text("utf-8")
    for mark, text in parts.items():
        html = html.replace(mark, text)
    return html, picture.warnings + warnings


def _facts(
    request: Request, picture: Picture, options: Options
) -> tuple[dict[str, Any], list[str]]:
    index, plane_note = _chosen_frame(picture, request.plane)
    _remember_frames(picture)
    frame = picture.frames[index]
    stored = frame.read()
    turn = orientation.of(picture.metadata.exif)
    shown, display = orientation.upright(stored, turn), Display(picture, frame, stored)
    places = _places(request, picture.name, display.colours(shown))
    regions = [orientation.stored_region(place.region, stored.shape, turn) for place in places]

    presets = [*PRESETS, *([options.preset] if options.preset not in PRESETS else [])]
    strengths = sorted({*STRENGTHS, options.strength})
    jobs = {
        (preset, strength): Denoising(
            picture, replace(options, preset=preset, strength=strength, threads=1), index
        )
        for preset, strength in product(presets, strengths)
    }

    def crops(job: Denoising) -> list[str]:
        return [
            display.crop(orientation.upright(job.crop(index, *region), turn)) for region in regions
        ]

    with ThreadPoolExecutor(options.thread_count) as pool:
        after = dict(zip(jobs, pool.map(crops, jobs.values()), strict=True))
    first = jobs[options.preset, options.strength]
    notes = [
        plane_note,
        "The display is stretched, alike for before and after." if display.is_stretched else "",
    ]
    if picture.development:
        notes.append("This is the sensor's mosaic, before development.")
    facts = {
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
    return facts, first.warnings


def _remember_frames(picture: Picture) -> None:
    """Every setting needs the same few, and threads must not read one file at the same time."""
    lock = threading.Lock()

    def remembering(read: Callable[[], np.ndarray]) -> Callable[[], np.ndarray]:
        once = functools.cache(read)

        def locked() -> np.ndarray:
            with lock:
                return once()

        return locked

    for frame in picture.frames:
        frame.read = remembering(frame.read)


def _chosen_frame(picture: Picture, plane: int | None) -> tuple[int, str]:
    """Among the planes of the first channel."""
    if not (found := channels(picture)):
        raise UserError(
            picture.name, "is a 1-bit image, which has no noise", "give a grey or colour one"
        )
    frames = found[0].frames
    number = len(frames) // 2 if plane is None else plane
    if number >= len(frames):
        raise UserError(
            picture.name, f"has no plane {number}", f"give --plane from 0 to {len(frames) - 1}"
        )
    notes = [f"This is plane {number} of 0 to {len(frames) - 1}."] if len(frames) > 1 else []
    if any(channel.frames != frames for channel in found):
        notes.append("The first channel is shown.")
    return frames[number], " ".join(notes)


def _places(request: Request, name: str, shown: np.ndarray) -> list[Place]:
    height, width, _ = shown.shape
    for x, y in request.places:
        if not (0 <= x < width and 0 <= y < height):
            raise UserError(
                name,
                f"--at {x},{y} lies outside its {width} × {height} pixels",
                "give a place within",
            )
    chosen = [around(f"At {x}, {y}", x, y, shown.shape) for x, y in request.places]
    automatic = telling(shown)
    return chosen + automatic[: max(len(automatic) - len(chosen), 0)]


def _command(request: Request, picture: Picture) -> str:
    """Without the preset and the strength, which the page adds."""
    source, row = request.source, formats.FORMATS[picture.format]
    own = formats.extension(source)
    stem = os.path.basename(source[: -len(own) - 1] if own else source)
    extension = row.written_as or (own if own in formats.WRITABLE else row.extension)
    names = [source, f"{stem.lstrip('-') or 'stdin'}-clean.{extension}"]
    if source.startswith("-") and source != "-":
        names[0] = os.path.join(os.curdir, source)
    words = ["pnlm", "denoise", *names, *request.flags]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
