"""List the files below a folder, without entering the folders that are not the user's own."""

import os
import stat
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ..messages.errors import UserError, accessing
from ..write.atomic import same_file

# A drive from another system, or a network share, shows these without their hidden attribute.
_SYSTEM_FOLDERS = {
    "$recycle.bin",
    "recycler",
    "system volume information",
    "lost+found",
    "__macosx",
    "#recycle",
    "#snapshot",
    "@eadir",
    "@recycle",
}
# macOS shows these as single files. A change to the pictures inside corrupts their database.
_LIBRARY_SUFFIXES = {
    ".photoslibrary",
    ".photolibrary",
    ".migratedphotolibrary",
    ".aplibrary",
    ".lrdata",
    ".lrlibrary",
    ".cocatalog",
    ".imovielibrary",
    ".fcpbundle",
    ".app",
}
_JUNCTION_TAG = 0xA0000003  # This is IO_REPARSE_TAG_MOUNT_POINT.


class Excluded(NamedTuple):
    """Stands for a file or a folder that is left out. `kind` says why, as in "system folder"."""

    kind: str


def walk(
    folder: Path, outputs: Sequence[Path], recursive: bool
) -> Iterator[Path | Excluded | UserError]:
    """Yield each file in order, each thing left out, and an error for each unreadable subfolder.

    The folders `outputs` are never entered.
    """
    with accessing(folder, "read"):
        entries = sorted(folder.iterdir())
    for path in entries:
        if not os.path.isdir(path):
            yield Excluded("hidden") if _is_hidden(path) else path
        elif not recursive or any(same_file(path, output) for output in outputs):
            continue
        elif kind := _excluded_folder(path):
            yield Excluded(kind)
        else:
            try:
                yield from walk(path, outputs, recursive)
            except UserError as error:
                yield error


def _excluded_folder(path: Path) -> str | None:
    """Return the kind of a folder that must not be entered, or None for an ordinary one."""
    if path.name.lower() in _SYSTEM_FOLDERS:
        return "system folder"
    if path.suffix.lower() in _LIBRARY_SUFFIXES:
        return "application's library"
    if path.is_symlink() or _status(path, "st_reparse_tag") == _JUNCTION_TAG:
        return "linked folder"
    return "hidden folder" if _is_hidden(path) else None


def _is_hidden(path: Path) -> bool:
    """Return whether the name, an attribute on Windows or a flag on macOS hides the entry."""
    hiding_attributes = stat.FILE_ATTRIBUTE_HIDDEN | stat.FILE_ATTRIBUTE_SYSTEM
    return bool(
        path.name.startswith(".")
        or _status(path, "st_file_attributes") & hiding_attributes
        or _status(path, "st_flags") & stat.UF_HIDDEN
    )


def _status(path: Path, field: str) -> int:
    """Return a field of `os.lstat` that only some systems have, or else 0."""
    try:
        return getattr(os.lstat(path), field, 0)
    except OSError:
        return 0
