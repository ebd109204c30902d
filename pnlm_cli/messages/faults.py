"""Describe an exception that the user did not cause, with the versions of the libraries."""

import sys
import traceback
from types import FrameType, ModuleType

# These arise when code calls other code wrongly, as after a change in a library's interface. A
# warning is raised only where the tests turn deprecations into errors.
PROGRAMMING_ERRORS = TypeError, AttributeError, NameError, ImportError, Warning


def summarise_error(error: BaseException) -> str:
    """Return an exception's message as one short line, or its class's name if it has none."""
    first = error.args[0] if error.args else None
    text = first.decode(errors="replace") if isinstance(first, bytes) else str(error)
    return " ".join(text.split())[:120] or type(error).__name__


def describe_fault(error: BaseException) -> str:
    """Return words such as "TypeError (...) in pnlm 0.2.0 with av 19.1.0"."""
    from pnlm import __version__

    libraries = " and ".join(_with_versions(_packages_involved(error)))
    description = f"{type(error).__name__} ({summarise_error(error)}) in pnlm {__version__}"
    return f"{description} with {libraries}" if libraries else description


def _packages_involved(error: BaseException) -> set[str]:
    """Return the top-level packages that the failing call may have concerned.

    A call with the wrong arguments fails before the library has a frame in the traceback. So the
    packages that pnlm's innermost frame can see count too.
    """
    packages = {error.name or ""} if isinstance(error, ImportError) else set()
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    for frame in reversed(frames):
        if not _package_of(frame).startswith("pnlm"):
            packages.add(_package_of(frame))
            continue
        for value in (*frame.f_globals.values(), *frame.f_locals.values()):
            packages.add(_package_of(value))
        break
    return {package.partition(".")[0] for package in packages} - sys.stdlib_module_names


def _package_of(value: object) -> str:
    if isinstance(value, FrameType):
        return str(value.f_globals.get("__name__"))
    if isinstance(value, ModuleType):
        return value.__name__
    return str((value if isinstance(value, type) else type(value)).__module__)


def _with_versions(packages: set[str]) -> list[str]:
    """Return the name and version of each installed distribution that provides one of them."""
    from importlib import metadata

    providers = metadata.packages_distributions()
    names = {name for package in packages for name in providers.get(package, [])} - {"pnlm"}
    return [f"{name} {metadata.version(name)}" for name in sorted(names, key=str.lower)]
