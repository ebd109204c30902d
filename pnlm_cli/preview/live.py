"""The live page's resources: the page itself, a plane's facts, and a denoised rectangle."""

import functools
import json
import threading
from collections.abc import Callable, Mapping

from pnlm.options import KINDS_FROM_AN_AREA

from ..commands.flags import parse_rectangle
from ..read.noise_region import as_stored
from . import page, samples
from .display import Display
from .document import Document, Settings
from .planes import Plane, Run
from .server import Response

MOST_PIXELS = 1 << 26  # No window shows more than this in one request.


class LivePreview:
    """Answers the page's requests about one file. It works on one request at a time."""

    def __init__(self, request: page.Request, document: Document) -> None:
        self._document = document
        self._lock = threading.Lock()
        self._plane = functools.lru_cache(2)(self._open_plane)
        number = request.plane_number(document)
        plane, _ = self._plane(0, number)
        request.check_places(document.picture.name, plane)
        # A wrong option, such as a profile that does not fit, must end the command now.
        first = Run(document.options)
        plane.denoise(first, (slice(0, 1), slice(0, 1)))
        self.warnings = document.picture.warnings + page.findings(first, document)["warnings"]
        facts = page.file_facts(request, document) | {
            "channels": [{"name": c.name, "axes": list(c.axes.items())} for c in document.channels],
            "frameRate": document.picture.video and document.picture.video.rate,
            "size": plane.noisy.shape[1::-1],
            "canPointAtNoise": document.options.measures_noise
            and document.options.noise in KINDS_FROM_AN_AREA,
            "plane": number,
            "centre": request.places[0] if request.places else None,
        }
        self._html = page.html("live", facts).encode()

    def answer(
        self, resource: str, query: Mapping[str, str], checkpoint: Callable[[], None]
    ) -> Response | None:
        """Return a resource, or None if there is no such one. A wrong query raises ValueError."""
        if resource == "":
            return Response("text/html; charset=utf-8", [self._html])
        if resource == "alive":
            return Response("text/plain", [])
        if resource not in ("plane", "view"):
            return None
        with self._lock:
            checkpoint()  # The page may have moved on while this request was waiting.
            channel = _whole_number(query, "channel", range(len(self._document.channels)))
            count = self._document.channels[channel].plane_count
            plane, display = self._plane(channel, _whole_number(query, "plane", range(count)))
            if resource == "view":
                return self._view(plane, display, query, checkpoint)
            facts = page.plane_facts(
                self._document, self._document.channels[channel], plane, display
            )
            return Response("application/json", [json.dumps(facts).encode()])

    def _open_plane(self, channel: int, number: int) -> tuple[Plane, Display]:
        plane = self._document.plane(self._document.channels[channel], number)
        return plane, Display(self._document.picture, plane)

    def _view(
        self,
        plane: Plane,
        display: Display,
        query: Mapping[str, str],
        checkpoint: Callable[[], None],
    ) -> Response:
        """Return a rectangle before and after denoising, reduced by the query's factor."""
        height, width, _ = plane.noisy.shape
        left = _whole_number(query, "left", range(width))
        top = _whole_number(query, "top", range(height))
        right = left + _whole_number(query, "width", range(1, width - left + 1))
        bottom = top + _whole_number(query, "height", range(1, height - top + 1))
        factor = _whole_number(query, "factor", range(1, 1 << 16))
        if (right - left) * (bottom - top) > MOST_PIXELS:
            raise ValueError("the rectangle is too large")
        strength, chroma, grain = (float(query.get(name, "")) for name in Settings._fields[1:4])
        area = None
        if shown := query.get("noise_region"):
            area = as_stored(parse_rectangle(shown), self._document.picture)
        options = self._document.with_settings(
            Settings(query.get("preset", ""), strength, chroma, grain, area)
        )

        run, part = Run(options, checkpoint), (slice(top, bottom), slice(left, right))
        pair = plane.noisy[part], plane.denoise(run, part)
        arrays = [samples.reduce(display.samples(pixels), factor) for pixels in pair]
        message = samples.as_message(page.findings(run, self._document), arrays)
        return Response("application/octet-stream", message)


def _whole_number(query: Mapping[str, str], name: str, allowed: range) -> int:
    if (value := int(query.get(name, ""))) not in allowed:
        raise ValueError(f"{name} must lie between {allowed.start} and {allowed.stop - 1}")
    return value
