"""Decides which files of a batch an earlier run has finished.

Another folder shows that by the outputs that exist. In place, every output exists from the start,
so pnlm reads the record that it left in each file. For the formats without a place for a record, a
hidden file lists the checksums of the originals until the run has ended.
"""

import contextlib
import json
import os
import zlib
from collections.abc import Sequence
from pathlib import Path

from ..formats.metadata.record import find_settings
from ..formats.table import EXTENSIONS, extension_of
from ..read.folders import FileTask
from ..write import atomic


class Resumption:
    """Sorts a batch's tasks. `flags` are the settings of this run, as a record has them.

    `notes` has a warning for each file that was made with other settings. `in_place_count` files
    are skipped because they were denoised in place.
    """

    def __init__(
        self, tasks: Sequence[FileTask], folder: Path, flags: str, overwrite: bool
    ) -> None:
        self._journal = folder / f".pnlm-originals-{zlib.crc32(flags.encode()):08x}.json"
        self._originals: dict[str, int] = {}
        with contextlib.suppress(OSError, ValueError, TypeError):
            self._originals = dict(json.loads(self._journal.read_bytes()))
        self.wanted: list[FileTask] = []
        self.notes: dict[FileTask, str] = {}
        self.in_place_count = 0
        for task in tasks:
            in_place = atomic.same_file(task.source, task.target)
            if not os.path.isfile(task.target) or (overwrite and not in_place):
                self.wanted.append(task)
                continue
            earlier = find_settings(task.target)
            if overwrite and (flags in earlier or self._was_replaced(task, folder)):
                self.in_place_count += 1
            elif overwrite:
                self.wanted.append(task)
            if earlier and flags not in earlier:
                self.notes[task] = (
                    f"was denoised before, with {earlier[-1]}, and this run denoises it again"
                    if overwrite
                    else f"was skipped, but was made with other settings ({earlier[-1]}); "
                    "add --overwrite to make it again"
                )

    def _was_replaced(self, task: FileTask, folder: Path) -> bool:
        """Return whether a file without a record has changed since an interrupted run began."""
        row = EXTENSIONS.get(extension_of(task.target.name))
        if row and row.holds_record:
            return False
        with contextlib.suppress(OSError), task.target.open("rb") as file:
            checksum = atomic.checksum_of(file)
            name = task.target.relative_to(folder).as_posix()
            return self._originals.setdefault(name, checksum) != checksum
        return False

    def begin(self) -> None:
        """Store the checksums. Call this before the first file is replaced."""
        if self._originals:
            with atomic.replacing(self._journal) as file:
                file.write(json.dumps(self._originals).encode())

    def finish(self) -> None:
        atomic.remove(self._journal)
