"""The table of methods, which `--method` chooses from. This module does not import NumPy.

A new weight function or estimator is one module, in `weights` or in `estimators`, and one row here.
"""

import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from .stages import Stage
    from .weights.form import WeightParameters, Weights
    from .window import Window

TUNED_PRESETS = "balanced", "fast", "best"
ALL_PRESETS = *TUNED_PRESETS, "paper"


class Method(NamedTuple):
    """A weight function and an estimator. Each is named as "module.name", and imported on use."""

    name: str
    weight: str
    estimator: str
    ignores: tuple[str, ...]  # These options have no effect on it.
    presets: tuple[str, ...] = ALL_PRESETS
    works_in_stacks: bool = True
    default_h: float = 1.0  # This is h / σ² for each sample of a patch.
    # A tuned preset runs its own passes for such a method, where the others get one plain pass.
    is_tuned: bool = False
    has_groups: bool = False  # True if collaborative filtering refines the estimator's result.

    def load_weight(self) -> "Callable[[Window, WeightParameters], Weights]":
        module, name = self.weight.split(".")
        return getattr(importlib.import_module(f"{__package__}.weights.{module}"), name)

    def load_estimator(self) -> "Callable[[Window, Weights], Stage]":
        module, name = self.estimator.split(".")
        return getattr(importlib.import_module(f"{__package__}.estimators.{module}"), name)


# fmt: off
_ROWS = [
    Method("pnlm", "chi2.chi2_weights", "mean.Mean", ignores=("h",), is_tuned=True),
    Method("nlm", "classic.classic_weights", "mean.Mean", ignores=("rho", "alpha")),
    Method("pnlem", "chi2.chi2_weights", "median.Median", ignores=("h",), works_in_stacks=False),
    # The median's authors set h = (10σ)² for a patch of 7 × 7 pixels.
    Method("nlem", "classic.classic_weights", "median.Median", ignores=("rho", "alpha"),
           works_in_stacks=False, default_h=100 / 7**2),
    Method("pjsnlm", "chi2.chi2_weights", "james_stein.JamesStein", ignores=("h",)),
    Method("jsnlm", "classic.classic_weights", "james_stein.JamesStein", ignores=("rho", "alpha")),
    Method("pbm3d", "chi2.chi2_weights", "mean.Mean", ignores=("h", "patch_size"),
           presets=TUNED_PRESETS, is_tuned=True, has_groups=True),
]
# fmt: on
METHODS = {row.name: row for row in _ROWS}
