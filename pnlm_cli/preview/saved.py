"""The saved page, which holds a few crops under every preset and several strengths."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from . import page, samples
from .display import Display
from .document import Document
from .places import Crop, choose_crops, crop_around, is_small
from .planes import Plane, Run

STRENGTHS = 0.5, 1.0, 1.5, 2.0


def saved_page(request: page.Request, document: Document) -> tuple[str, list[str]]:
    """Return the page's HTML, and the warnings about its image."""
    channel, number = document.channels[0], request.plane_number(document)
    plane = document.plane(channel, number)
    request.check_places(document.picture.name, plane)
    display = Display(document.picture, plane)
    crops, facts = _crops(request, plane, display), page.file_facts(request, document)
    # The page adds the grain itself, so that its slider needs no further results.
    start = replace(document.options, keep_grain=0.0)

    def pack(pixels: np.ndarray) -> dict[str, Any]:
        return samples.pack(display.samples(pixels), display.least_step)

    def denoise(run: Run) -> list[dict[str, Any]]:
        return [pack(plane.denoise(run, crop.region)) for crop in crops]

    # The first run measures the noise for all, and the others then get a thread each.
    first = Run(start)
    results = {(start.preset, start.strength): denoise(first)}
    strengths = sorted({*STRENGTHS, start.strength})
    others = [pair for pair in product(facts["presets"][::-1], strengths) if pair not in results]
    runs = [Run(replace(start, preset=name, strength=value, threads=1)) for name, value in others]
    with ThreadPoolExecutor(start.thread_count) as pool:
        results |= zip(others, pool.map(denoise, runs), strict=True)

    found = page.findings(first, document)
    by_settings = {
        (run.options.preset, run.options.strength): page.findings(run, document)
        for run in (first, *runs)
    }
    facts |= page.plane_facts(document, channel, plane, display) | found
    facts |= {
        "findings": {
            name: [by_settings[name, each] for each in strengths] for name in facts["presets"]
        },
        "notes": _notes(document, number),
        "strengths": strengths,
        "crops": [crop._asdict() | {"before": pack(plane.noisy[crop.region])} for crop in crops],
        "after": {name: [results[name, each] for each in strengths] for name in facts["presets"]},
    }
    return page.html("saved", facts), document.picture.warnings + found["warnings"]


def _crops(request: page.Request, plane: Plane, display: Display) -> list[Crop]:
    """Return the crops that the user placed, and then automatic ones. A small image is one crop."""
    shape = plane.noisy.shape
    chosen = [crop_around(f"At {x}, {y}", x, y, shape) for x, y in request.places]
    if is_small(shape):
        return chosen or [Crop("Whole image", 0, 0, shape[1], shape[0])]
    automatic = choose_crops(display.samples(plane.noisy))
    return chosen + automatic[: max(len(automatic) - len(chosen), 0)]


def _notes(document: Document, number: int) -> list[str]:
    picture, axes = document.picture, document.channels[0].axes
    indices = np.unravel_index(number, tuple(axes.values())) if axes else ()
    place = ", ".join(
        f"{name} {i + 1} of {axes[name]}" for name, i in zip(axes, indices, strict=True)
    )
    notes = [f"This is {place} (--plane {number})."] if axes else []
    if len(document.channels) > 1 and not picture.video:
        notes.append("The first channel is shown.")
    if picture.development or picture.video or document.options.impulses:
        notes.append("Kept grain is only approximate here; with --live it is exact.")
    return notes
