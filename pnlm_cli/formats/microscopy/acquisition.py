"""Describe how a microscope's image was acquired, independently of its vendor.

Times are in seconds, positions in micrometres and wavelengths in nanometres. None, or an empty
string, means that the file does not say.
"""

import contextlib
import statistics
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import pairwise
from typing import Any, NamedTuple

from ...messages.errors import OUR_FAULT
from ...messages.faults import PROGRAMMING_ERRORS, describe_fault, summarise_error

Indices = dict[str, int]
Rgb = tuple[int, int, int]
STEP_TOLERANCE = 0.1  # Steps are even if none differs from their mean by more than this fraction.
LARGEST_NUMBER = 1e30  # OME's numbers have single precision.


class Channel(NamedTuple):
    """Describes one channel. `colour` is the one in which it is displayed."""

    name: str = ""
    dye: str = ""
    colour: Rgb | None = None
    excitation: float | None = None
    emission: float | None = None
    exposure: float | None = None


class Plane(NamedTuple):
    """Holds a plane's time since the acquisition date, and the position of the stage."""

    time: float | None = None
    x: float | None = None
    y: float | None = None
    z: float | None = None


class Objective(NamedTuple):
    """Describes the objective. `immersion` is the vendor's word for the medium."""

    model: str = ""
    magnification: float | None = None
    numerical_aperture: float | None = None
    immersion: str = ""
    refractive_index: float | None = None


class Acquisition(NamedTuple):
    """Holds what is common to an image's planes. `time_step` is the one that the file states."""

    date: datetime | None = None
    time_step: float | None = None
    channels: Sequence[Channel] = ()
    objective: Objective = Objective()


def number(value: Any, scale: float = 1) -> float | None:
    """Return a number or a numeral times `scale`, or None if it is missing or not finite."""
    try:
        scaled = float(value) * scale
    except (TypeError, ValueError):
        return None
    return scaled if abs(scaled) < LARGEST_NUMBER else None


def positive(value: Any, scale: float = 1) -> float | None:
    """Return a positive number or None. Vendors write 0 or -1 for a quantity that is unknown."""
    scaled = number(value, scale)
    return scaled if scaled and scaled > 1 / LARGEST_NUMBER else None


def first_known(*values: float | None) -> float | None:
    """Return the first value that is not None. Unlike `or`, this accepts 0."""
    return next((value for value in values if value is not None), None)


def even_step(values: Sequence[float | None]) -> float | None:
    """Return the mean step between increasing values, or None if it is uneven or unknown."""
    known = [value for value in values if value is not None]
    if len(known) < max(len(values), 2):
        return None
    steps = [after - before for before, after in pairwise(known)]
    mean = statistics.fmean(steps)
    return positive(mean) if all(abs(s - mean) <= STEP_TOLERANCE * mean for s in steps) else None


@contextlib.contextmanager
def tolerating_damage(warnings: list[str], what: str) -> Iterator[None]:
    """Turn an exception in the block into a warning, since the pixels do not depend on `what`."""
    try:
        yield
    except PROGRAMMING_ERRORS as error:
        warnings.append(f"its {what} are left out, after {describe_fault(error)}; {OUR_FAULT}")
    except Exception as error:
        warnings.append(
            f"its {what} cannot be read ({summarise_error(error)}), and are left out; "
            "export the file again if you need them"
        )
