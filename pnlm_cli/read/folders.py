"""Finds the images in a folder, and pairs each with its output before any work starts."""

import fnmatch
import os
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ..formats.metadata.record import find_settings
from ..formats.table import EXTENSIONS, RAW, WRITABLE, Format, extension_of, recognise
from ..messages.errors import UserError, accessing
from ..write.atomic import same_file
from .walk import Excluded, walk


@dataclass(frozen=True)
class FileTask:
    """One input file and its output."""

    source: Path
    target: Path
    format: Format | None  # This is the output's format. None keeps the input's.
    size: int
    is_skippable: bool = False  # See `Format.is_skippable`.
    residual: Path | None = None

    def make_folders(self) -> None:
        for path in filter(None, [self.target, self.residual]):
            with accessing(path, "write"):
                path.parent.mkdir(parents=True, exist_ok=True)


@dataclass
class FolderScan:
    """The work that a folder holds, and what was passed over or could not be listed."""

    tasks: list[FileTask] = field(default_factory=list)
    passed_over: Counter[str] = field(default_factory=Counter)  # It counts extensions and kinds.
    warnings: list[str] = field(default_factory=list)
    failures: list[UserError] = field(default_factory=list)

    def pass_over(self, path: Path, why: object = None) -> None:
        extension = extension_of(path.name)
        self.passed_over[f".{extension}" if extension else "other"] += 1
        if why and str(why) not in self.warnings:
            self.warnings.append(str(why))


def scan_folder(
    source: Path,
    target: Path,
    recursive: bool,
    patterns: Sequence[str],
    extension: str | None,
    residuals: Path | None = None,
) -> FolderScan:
    """Find the images in the folder `source`, and name their outputs in the folder `target`."""
    found = FolderScan()
    for path in _files(source, [target, residuals or target], recursive, found):
        relative = path.relative_to(source)
        if patterns and not _matches(relative, patterns):
            continue
        input_format = _format_of(path)
        # A pattern names the extension if it stops matching once that is made an impossible one.
        is_asked_for = bool(patterns) and not _matches(relative.with_suffix(".\1"), patterns)
        if input_format is None or (input_format.is_container and not is_asked_for):
            found.pass_over(path)
        elif input_format is RAW and not is_asked_for:
            found.pass_over(path, f'camera raw is taken only if asked for: --glob "*{path.suffix}"')
        else:
            written = extension or (
                input_format.extension if input_format is RAW else input_format.written_as
            )
            output = (
                _with_extension(target / relative, written, input_format)
                if written
                else target / relative
            )
            size = path.stat().st_size if path.exists() else 0
            chosen = WRITABLE.get(extension_of(output.name)) if written else None
            residual = residuals and residuals / output.relative_to(target)
            if residual and (chosen or input_format).only_from_itself:
                residual = residual.with_name(f"{residual.name}.tif")
            found.tasks.append(
                FileTask(path, output, chosen, size, input_format.is_skippable, residual)
            )
    _drop_earlier_outputs(found)
    _check_name_clashes(found, in_place=same_file(source, target))
    return found


def list_images(folder: Path, recursive: bool, found: FolderScan) -> list[Path]:
    """Return a folder's still images, and count the other files in `found`."""
    if os.path.isfile(folder):
        raise UserError(folder, "is a file", "name the folder that holds the images")
    images = []
    for path in _files(folder, [], recursive, found):
        if (row := _format_of(path)) is None or row.only_from_itself:
            found.pass_over(path)
        else:
            images.append(path)
    return images


class Namesakes:
    """Finds the file in a folder that has another file's name, apart from the extension."""

    def __init__(self, folder: Path, recursive: bool) -> None:
        self.folder = folder
        self._by_stem: dict[str, list[Path]] = {}
        for path in list_images(folder, recursive, FolderScan()):
            self._by_stem.setdefault(_stem(path.relative_to(folder)), []).append(path)

    def of(self, path: Path, relative: Path) -> Path:
        """Return the namesake of the file `path`, which has the name `relative` in its folder."""
        found = self._by_stem.get(_stem(relative), [])
        if self.folder / relative in found:
            return self.folder / relative
        if len(found) != 1:
            cause = f"has {len(found) or 'no'} files of its name in {self.folder}"
            raise UserError(path, cause, "give each pair one name, apart from the extension")
        return found[0]


def _stem(relative: Path) -> str:
    name, extension = relative.as_posix(), extension_of(relative.name)
    return (name[: -len(extension) - 1] if extension else name).removesuffix(".ome")


def _matches(relative: Path, patterns: Sequence[str]) -> bool:
    names = relative.name.lower(), relative.as_posix().lower()
    return any(fnmatch.fnmatchcase(name, pattern.lower()) for name in names for pattern in patterns)


def _with_extension(path: Path, extension: str, input_format: Format) -> Path:
    has_two_parts = input_format.is_skippable and "." in extension_of(path.name)
    return (path.with_suffix("") if has_two_parts else path).with_suffix(f".{extension}")


def _files(
    folder: Path, outputs: Sequence[Path], recursive: bool, found: FolderScan
) -> Iterator[Path]:
    """Yield a folder's files, and record in `found` what is left out or cannot be listed."""
    for entry in walk(folder, outputs, recursive):
        if isinstance(entry, Excluded):
            found.passed_over[entry.kind] += 1
        elif isinstance(entry, UserError):
            found.failures.append(entry)
        else:
            yield entry


def _format_of(path: Path) -> Format | None:
    """Recognise a file by its name or its content, so that a broken photo fails loudly."""
    if os.path.exists(path) and not os.path.isfile(path):
        return None
    named = EXTENSIONS.get(extension_of(path.name))
    if named and (named is RAW or not named.is_skippable):
        return named
    try:
        with path.open("rb") as file:
            return recognise(file) or named
    except OSError:
        return named


def _identity(path: Path) -> str:
    name = os.path.realpath(path)
    return name.casefold() if sys.platform in ("darwin", "win32") else name


def _drop_earlier_outputs(found: FolderScan) -> None:
    """Do not take for an input what an earlier run has converted from another file beside it.

    Its record shows that. Without a place for one, its being newer than that file does.
    """
    origins = {
        _identity(task.target): task.source
        for task in found.tasks
        if not same_file(task.source, task.target)
    }

    def is_output(task: FileTask) -> bool:
        if (origin := origins.get(_identity(task.source))) is None:
            return False
        if (row := _format_of(task.source)) and not row.holds_record:
            return os.path.getmtime(task.source) >= os.path.getmtime(origin)
        return bool(find_settings(task.source))

    found.tasks = [task for task in found.tasks if not is_output(task)]


def check_other_files(found: FolderScan, inputs: Sequence[str], report: str | None) -> None:
    """Refuse a run that would write to a file which an option names, or report into an image."""
    read = {_identity(Path(name)) for name in inputs}
    written = [path for task in found.tasks for path in (task.target, task.residual) if path]
    for path in written:
        if _identity(path) in read:
            raise UserError(
                path,
                "would be replaced, but an option reads it",
                "move it out of the output folder",
            )
    if report and _identity(Path(report)) in read | set(map(_identity, written)):
        raise UserError(report, "is another file of this run", "choose another name for the report")


def _check_name_clashes(found: FolderScan, in_place: bool) -> None:
    """Make sure that no two files get one output, and that no output replaces another input."""
    readers = {_identity(task.source): task for task in found.tasks}
    writers: dict[str, FileTask] = {}
    for task in sorted(found.tasks, key=lambda task: task.is_skippable):
        name = _identity(task.target)
        rival, replaced = writers.get(name), readers.get(name)
        if rival:
            cause = f"would be written from both {rival.source} and {task.source}"
            error = UserError(task.target, cause, "rename one, or narrow the run with --glob")
        elif replaced and not (in_place and name == _identity(task.source)):
            cause = f"is an input, and would be replaced by the output of {task.source}"
            error = UserError(replaced.source, cause, "choose another output folder")
        else:
            writers[name] = task
            continue
        if not task.is_skippable:
            raise error
        found.pass_over(task.source, error)
    kept = set(writers.values())
    for task in kept:
        if task.residual and ((name := _identity(task.residual)) in readers or name in writers):
            cause = "the residual would replace another file of this run"
            raise UserError(task.residual, cause, "give --residual a folder of its own")
    found.tasks = [task for task in found.tasks if task in kept]
