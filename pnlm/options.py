"""The options of a denoising run, checked in one place. This module does not import NumPy."""

import math
import numbers
import operator
import os
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

from .diagnostics import Diagnostic, Kind
from .methods.table import METHODS, Method
from .presets.table import PRESETS, Preset

PresetName = Literal["balanced", "fast", "best", "paper"]
NoiseKind = Literal["auto", "gaussian", "poisson", "camera", "speckle", "rician"]
StackMode = Literal["planes", "volume", "time", "series"]

NOISE_KINDS: tuple[str, ...] = get_args(NoiseKind)
STACK_MODES: tuple[str, ...] = get_args(StackMode)
KINDS_WITH_A_SIGMA = ("auto", "gaussian", "rician")
KINDS_FROM_AN_AREA = ("auto", "gaussian", "camera")
DTYPES = (
    *(f"{sign}int{bits}" for sign in ("u", "") for bits in (8, 16, 32, 64)),
    *(f"float{bits}" for bits in (16, 32, 64)),
)
METHOD_OPTIONS = "method", "patch_size", "search_size", "rho", "alpha", "h"
DEPTHS = 8, 10, 12, 16
AXIS_LETTERS = "TZCYX"
LARGEST_WINDOW = 255
RANGES = {
    "rho": (1e-3, 1e3),
    "alpha": (1e-3, 1),
    "h": (1e-300, 1e300),
    "strength": (0, 1e3),
    "chroma": (0, 1e3),
    "keep_grain": (0, 1),
}


class OptionError(ValueError):
    """An option is wrong. The command reports its name as a flag, and Python as a keyword."""

    def __init__(self, option: str, problem: str) -> None:
        super().__init__(option, problem)
        self.option, self.problem = option, problem

    def __str__(self) -> str:
        return f"{self.option} {self.problem}"


@dataclass(frozen=True)
class Options:
    """The options that `pnlm.denoise` documents. None means that the preset or the image decides.

    `noise` is the name of a kind, a `NoiseModel`, the path of a profile, or a profile's list of
    models. `mask` is a `Mask`. `noise_region` is stored as ((top, bottom), (left, right)). Only the
    command has `depth`, the bits to which the result is scaled. A wrong value raises an
    `OptionError`.
    """

    sigma: Any = None
    noise: Any = "auto"
    preset: str = "balanced"
    method: str | None = None
    patch_size: int | None = None
    search_size: int | None = None
    rho: float | None = None
    alpha: float | None = None
    h: float | None = None
    strength: float = 1.0
    chroma: float = 1.0
    stack: str = "planes"
    frames: int | None = None
    impulses: bool = False
    threads: int | None = None
    dtype: str | None = None
    axes: str | None = None
    mosaic: bool | None = None
    spacing: tuple[float, ...] | None = None
    keep_grain: float = 0.0
    mask: Any = None
    noise_region: Any = None
    depth: int | None = None

    def __post_init__(self) -> None:
        check_choice("preset", self.preset, PRESETS)
        if self.method is not None:
            check_choice("method", self.method, METHODS)
        check_choice("stack", self.stack, STACK_MODES)
        if self.dtype is not None:
            check_choice("dtype", self.dtype, DTYPES)
        if self.threads is not None and (not _is_whole(self.threads) or self.threads < 1):
            raise OptionError("threads", f"must be a whole number from 1 up, not {self.threads!r}")
        if self.mosaic not in (None, True, False):
            raise OptionError("mosaic", f"must be True, False or None, not {self.mosaic!r}")
        checks = {
            **dict.fromkeys(("patch_size", "search_size", "frames"), _check_size),
            **dict.fromkeys(RANGES, _check_number),
            "axes": _check_axes,
            "spacing": _check_spacing,
            "noise_region": _check_region,
        }
        for name, check in checks.items():
            value = getattr(self, name)
            if value is not None or name in ("strength", "chroma", "keep_grain"):
                object.__setattr__(self, name, check(name, value))
        self._check_combinations()

    def _check_combinations(self) -> None:
        if self.sigma is not None:
            if not self.has_sigma_map:
                resolve_sigma(self.sigma, 1)
            kinds = ("auto", "gaussian") if self.has_sigma_map else KINDS_WITH_A_SIGMA
            if self.noise not in kinds:
                raise OptionError("noise", "cannot be combined with a stated sigma; give only one")
        if self.noise_region and (self.sigma is not None or self.noise not in KINDS_FROM_AN_AREA):
            problem = "measures the noise, which a sigma, a profile or another kind of noise states"
            raise OptionError("noise_region", f"{problem}; give only one")
        if self.depth and self.dtype:
            raise OptionError("depth", "scales the values, which a dtype does not; give only one")
        method = self.chosen_method
        if self.preset not in method.presets:
            problem = f"{method.name} is not part of the preset {self.preset}"
            raise OptionError("method", f"{problem}; use one of {', '.join(method.presets)}")
        if self.stack != "planes" and not method.works_in_stacks:
            others = ", ".join(row.name for row in METHODS.values() if row.works_in_stacks)
            problem = f"{self.stack} is not supported by the method {method.name}"
            raise OptionError("stack", f"{problem}; use planes, or one of the methods {others}")
        if self.stack == "series" and not self.chosen_preset.is_tuned:
            raise OptionError(
                "stack", f"series is not part of the preset {self.preset}; use volume"
            )
        if self.frames is not None and self.stack != "time":
            raise OptionError("frames", "needs the stack mode 'time'")

    @property
    def measures_noise(self) -> bool:
        return self.sigma is None and isinstance(self.noise, str) and self.noise in NOISE_KINDS

    @property
    def plane_distance(self) -> float:
        """The distance between two planes of a volume, in pixels."""
        z, y, x = self.spacing or (1, 1, 1)
        return z / math.sqrt(y * x)

    @property
    def chosen_preset(self) -> Preset:
        return PRESETS[self.preset]

    @property
    def chosen_method(self) -> Method:
        return METHODS[self.method or self.chosen_preset.method]

    @property
    def has_sigma_map(self) -> bool:
        return isinstance(self.sigma, list | tuple) or getattr(self.sigma, "ndim", 0) > 0

    @property
    def thread_count(self) -> int:
        if self.threads is not None:
            return int(self.threads)
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1

    def for_one_volume(self) -> "Options":
        """Return the options under which each volume of a series is measured and filtered."""
        return replace(self, stack="volume") if self.stack == "series" else self

    def with_chroma_as_strength(self) -> "Options":
        """Return the options for a channel that holds nothing but colour, such as a video's U."""
        strength = min(self.strength * self.chroma, RANGES["strength"][1])
        return replace(self, strength=strength, chroma=1.0, keep_grain=0.0)

    def ignored(self) -> list[Diagnostic]:
        """Report the options that were given, but mean nothing to the chosen method and mode."""
        method = self.chosen_method
        found = [
            Diagnostic(Kind.IGNORED_BY_METHOD, {"method": method.name}, ((name, None),))
            for name in method.ignores
            if getattr(self, name) is not None
        ]
        if self.spacing is not None and self.stack not in ("volume", "series"):
            pair = ("spacing", None), ("stack", "volume")
            found.append(Diagnostic(Kind.IGNORED_WITHOUT, options=pair))
        return found

    def unlike_the_paper(self) -> list[Diagnostic]:
        """Report a method or a parameter of the paper under a preset that adds to it."""
        is_stated = any(getattr(self, name) is not None for name in METHOD_OPTIONS)
        if is_stated and self.chosen_preset.is_tuned and "paper" in self.chosen_method.presets:
            return [
                Diagnostic(Kind.NOT_AS_PUBLISHED, {"preset": self.preset}, (("preset", "paper"),))
            ]
        return []


def resolve_sigma(sigma: Any, full_scale: float) -> float:
    """Return σ in sample values, from a number or from text such as "30" or "12%"."""
    is_percentage = isinstance(sigma, str) and sigma.strip().endswith("%")
    try:
        value = float(sigma.strip()[:-1]) / 100 * full_scale if is_percentage else float(sigma)
    except (TypeError, ValueError):
        value = math.nan
    if not 0 <= value < math.inf:
        raise OptionError("sigma", f"must be 0 or more, such as 30 or 12%, not {sigma!r}")
    return value


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise OptionError(name, f"must be one of {', '.join(choices)}, not {value!r}")


def _check_size(name: str, size: Any) -> int:
    if not _is_whole(size) or size % 2 == 0 or not 1 <= size <= LARGEST_WINDOW:
        wanted = f"an odd whole number from 1 to {LARGEST_WINDOW}"
        raise OptionError(name, f"must be {wanted}, not {size!r}")
    return operator.index(size)


def _check_number(name: str, value: Any) -> float:
    least, most = RANGES[name]
    if not isinstance(value, numbers.Real) or not least <= float(value) <= most:
        wanted = "above 0" if name == "h" else f"from {least:g} to {most:g}"
        raise OptionError(name, f"must be a number {wanted}, not {value!r}")
    return float(value)


def _check_axes(name: str, axes: Any) -> str:
    letters = axes.upper() if isinstance(axes, str) else ""
    are_known = {"Y", "X"} <= set(letters) <= set(AXIS_LETTERS)
    if not are_known or len(set(letters)) < len(letters):
        wanted = "Y, X and any of T, Z and C, each once and in the array's order, such as ZYX"
        raise OptionError(name, f"must be {wanted}, not {axes!r}")
    return letters


def _check_spacing(name: str, spacing: Any) -> tuple[float, ...]:
    try:
        sizes = tuple(map(float, spacing.split(",") if isinstance(spacing, str) else spacing))
    except (TypeError, ValueError):
        sizes = ()
    if len(sizes) != 3 or not all(1e-100 < size < 1e100 for size in sizes):
        wanted = "three sizes above 0, as Z,Y,X, such as 2,0.5,0.5"
        raise OptionError(name, f"must be {wanted}, not {spacing!r}")
    return sizes


def _check_region(name: str, region: Any) -> tuple[tuple[int | None, int | None], ...]:
    """Return the ends of two slices as tuples, which can be hashed and stored as JSON."""
    try:
        slices = [each if isinstance(each, slice) else slice(*each) for each in region]
        ends = tuple((each.start, each.stop) for each in slices if each.step in (None, 1))
    except TypeError:
        slices, ends = [], ()
    if (
        len(slices) != 2
        or len(ends) != 2
        or not all(end is None or _is_whole(end) for end in sum(ends, ()))
    ):
        wanted = "the rows and the columns as a pair of slices, such as numpy.s_[20:84, 300:364]"
        raise OptionError(name, f"must be {wanted}, not {region!r}")
    return tuple((None if a is None else int(a), None if b is None else int(b)) for a, b in ends)


def _is_whole(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)
