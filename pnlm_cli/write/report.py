"""Writes the report, with a JSON line for each file. docs/batch.md describes its format."""

import contextlib
import json
import os
from dataclasses import fields
from pathlib import Path
from typing import IO, Any

from pnlm import __version__
from pnlm.options import Options

from ..messages.errors import UserError, accessing
from ..messages.noise import figures_of, origin_of
from ..messages.outcome import Outcome

VERSION = 1


class Report:
    """Appends lines to a report, so that a resumed run keeps the record of the one before."""

    def __init__(self, name: str | None, options: Options, mask: str | None) -> None:
        self.name, self.origin = name, origin_of(options)
        self.file: IO[bytes] | None = None
        self.settings = {entry.name: getattr(options, entry.name) for entry in fields(options)}
        self.settings["method"] = options.chosen_method.name
        self.settings["mask"] = mask
        if options.has_sigma_map:
            self.settings["sigma"] = "map"
        if not isinstance(options.noise, str):
            self.settings["noise"] = "profile"

    def __enter__(self) -> "Report":
        if self.name is not None:
            with accessing(self.name, "write"):
                unfinished = False
                if os.path.isfile(self.name) and os.path.getsize(self.name):
                    with open(self.name, "rb") as earlier:
                        if earlier.read(2) != b'{"':
                            raise UserError(
                                self.name, "exists, and is not a report", "choose another name"
                            )
                        earlier.seek(-1, os.SEEK_END)
                        unfinished = earlier.read(1) != b"\n"
                self.file = open(self.name, "ab")
                self.file.write(b"\n" * unfinished)
        return self

    def __exit__(self, *_: object) -> None:
        if self.file:
            with contextlib.suppress(OSError):  # Each line was flushed, or its failure reported.
                self.file.close()

    def add(
        self,
        source: Path | str,
        target: Path | str,
        result: Outcome | UserError | None,
        note: str = "",
    ) -> None:
        """Append one file's line. `result` is None for a skipped file, which may have a `note`."""
        if self.file is None:
            return
        done = result if isinstance(result, Outcome) else Outcome()
        line: dict[str, Any] = {
            "version": VERSION,
            "pnlm": __version__,
            "input": str(source),
            "output": str(target),
            "status": "skipped" if result is None else "ok" if result is done else "failed",
            "noise": [{"kind": model.kind, "sigma": model.sigma} for model in done.models],
            "noise_origin": self.origin,
            "models": list(map(figures_of, done.models)),
            "settings": self.settings,
            "stages": [stage._asdict() for stage in done.stages],
            "is_paper": done.is_as_published,
            "seconds": round(done.seconds, 4),
            "warnings": [note] if note else done.warnings,
            "error": str(result) if isinstance(result, UserError) else None,
        }
        with accessing(self.name, "write"):
            self.file.write(json.dumps(line).encode() + b"\n")
            self.file.flush()
