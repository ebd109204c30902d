"""pnlm's own entries in a benchmark: every combination of the listed settings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple, Protocol

import numpy as np

from pnlm.methods.table import METHODS
from pnlm.options import OptionError, Options
from pnlm.pipeline import ArraySource, ImageInfo, Pipeline
from pnlm.presets.table import PRESETS

from ..messages.diagnostics import as_flag, as_messages
from ..messages.errors import checking_options
from .scenes import Scene

PARAMETERS = "patch_size", "search_size", "rho", "alpha", "h", "strength"
DEFAULTS = ("paper", "nlm"), ("paper", "pnlm"), ("balanced", "pnlm"), ("best", "pbm3d")


class Result(NamedTuple):
    """The denoised pixels, the values that ran for any of `PARAMETERS`, and the warnings."""

    pixels: np.ndarray
    parameters: dict[str, Any]
    warnings: list[str]


class Denoiser(Protocol):
    """A row of the table. `stated` has the parameters that the user or the tuning has set."""

    @property
    def preset(self) -> str: ...
    @property
    def method(self) -> str: ...
    @property
    def stated(self) -> dict[str, Any]: ...
    def run(self, scene: Scene, noisy: np.ndarray, sigma: float | None) -> Result: ...


@dataclass(frozen=True)
class Ours:
    """One choice of pnlm's options. Without a σ, it measures the noise."""

    options: Options

    @property
    def preset(self) -> str:
        return self.options.preset

    @property
    def method(self) -> str:
        return self.options.chosen_method.name

    @property
    def stated(self) -> dict[str, Any]:
        values = {name: getattr(self.options, name) for name in PARAMETERS}
        return {name: value for name, value in values.items() if value is not None}

    def run(self, scene: Scene, noisy: np.ndarray, sigma: float | None) -> Result:
        source = ArraySource(noisy, ImageInfo(noisy.shape, noisy.dtype, "QYXC"))
        with checking_options(scene.name):
            pipeline = Pipeline([source], replace(self.options, sigma=sigma))
        pixels, stages = pipeline.images[0].denoise(source), pipeline.stages
        # Only a single pass has one value for each parameter. The strength scales ρ and h.
        is_plain = len(stages) == 1 and self.options.strength == 1
        resolved = (
            {k: v for k, v in stages[0].parameters.items() if k in PARAMETERS} if is_plain else {}
        )
        return Result(pixels, resolved | self.stated, as_messages(pipeline.diagnostics))


def combinations(
    presets: Sequence[str],
    methods: Sequence[str],
    parameters: Mapping[str, Sequence[Any]],
    threads: int | None = None,
) -> tuple[list[Ours], list[str]]:
    """Return a denoiser for each distinct combination, and warnings about those that are left out.

    A method that is listed without a preset runs as published. A wrong value raises OptionError.
    """
    pairs = [
        (preset, method) for preset in presets for method in methods or [PRESETS[preset].method]
    ]
    if not presets:
        pairs = [("paper" if "paper" in METHODS[m].presets else "best", m) for m in methods] or [
            *DEFAULTS
        ]
    possible = [(preset, method) for preset, method in pairs if preset in METHODS[method].presets]
    warnings = [
        f"{m} is not part of the preset {p}, so that pair is left out"
        for p, m in pairs
        if (p, m) not in possible
    ]
    if not possible:
        raise OptionError(
            "method", f"{pairs[0][1]} is not part of the preset {pairs[0][0]}; leave one out"
        )
    listed = {name: values for name, values in parameters.items() if values}
    found = []
    for (preset, method), values in product(possible, product(*listed.values())):
        options = Options(
            preset=preset, method=method, threads=threads, **dict(zip(listed, values, strict=True))
        )
        unused: dict[str, Any] = dict.fromkeys(METHODS[method].ignores)
        found.append(Ours(replace(options, **unused)))
    for name in listed:
        if all(name in METHODS[method].ignores for _, method in possible):
            warnings.append(f"{as_flag(name)} has no effect on any of these methods")
    return list(dict.fromkeys(found)), warnings
