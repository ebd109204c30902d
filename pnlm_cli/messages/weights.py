"""One pixel under both of the paper's weights, in words and as JSON, for `pnlm weights`."""

from typing import Any, NamedTuple

import numpy as np

import pnlm
from pnlm.methods.table import METHODS
from pnlm.options import Options

NAMES = {"pnlm": "probabilistic", "nlm": "classic"}


class Comparison(NamedTuple):
    """`results` has what `pnlm.pixel_weights` returns for each method of `NAMES`."""

    position: tuple[int, int]  # This is (y, x).
    sigma: float
    options: Options
    parameters: dict[str, Any]  # These are the paper's, with its defaults filled in.
    results: dict[str, Any]

    @classmethod
    def at(
        cls, pixels: np.ndarray, position: tuple[int, int], sigma: float, options: Options
    ) -> "Comparison":
        """Evaluate one position in (y, x, channels) pixels."""
        patch, search = options.chosen_preset.plain_window
        patch, search = options.patch_size or patch, options.search_size or search
        parameters: dict[str, Any] = {
            "patch_size": patch,
            "search_size": search,
            "rho": options.rho or 1.0,
            "alpha": options.alpha or options.chosen_preset.alpha,
            "h": options.h or patch**2 * pixels.shape[2] * sigma**2,
        }
        results = {}
        for method in NAMES:
            used: dict[str, Any] = {
                k: v for k, v in parameters.items() if k not in METHODS[method].ignores
            }
            used["method"] = method
            results[method] = pnlm.pixel_weights(pixels, position, sigma, channel_axis=-1, **used)
        return cls(position, sigma, options, parameters, results)

    @property
    def terms(self) -> int:
        """The number of samples in a patch, which is the mean distance of two matching patches."""
        return self.parameters["patch_size"] ** 2 * self.results["pnlm"].samples.shape[2]

    @property
    def noisy_value(self) -> np.ndarray:
        middle = self.parameters["search_size"] // 2
        return self.results["pnlm"].samples[middle, middle]

    def as_json(self) -> dict[str, Any]:
        def numbers(result: Any) -> dict[str, Any]:
            return {
                "value": result.value.squeeze().tolist(),
                "effective_samples": result.effective_samples,
                "weights": result.weights.tolist(),
                "rejected": result.rejected.tolist(),
            }

        (y, x), chosen = self.position, self.results[self.options.chosen_method.name]
        return {
            "x": x,
            "y": y,
            "sigma": self.sigma,
            "method": self.options.chosen_method.name,
            **self.parameters,
            "noisy_value": self.noisy_value.squeeze().tolist(),
            **numbers(chosen),
            "distances": chosen.distances.tolist(),
            "by_method": {method: numbers(result) for method, result in self.results.items()},
        }

    def headline(self) -> str:
        (y, x), origin = self.position, "measured" if self.options.sigma is None else "given"
        parameters = ", ".join(f"{name} {value:g}" for name, value in self.parameters.items())
        return f"x {x}, y {y}: sigma {self.sigma:.4g} ({origin}), {parameters}"

    def in_words(self) -> list[str]:
        probabilistic = self.results["pnlm"]
        middle, lines = probabilistic.distances.size // 2, [self.headline()]
        if len(others := np.delete(probabilistic.distances, middle)):
            lines.append(
                f"  the distances run from {others.min():.1f} to {others.max():.1f}, with a median "
                f"of {np.median(others):.1f}; noise alone gives {self.terms} on average"
            )
        tested = f"  the test rejected {probabilistic.rejected.sum()} of {len(others)} pairs"
        lines.append(
            tested + ", since alpha is 1; try --alpha 0.99" * (self.parameters["alpha"] == 1)
        )
        for method, result in self.results.items():
            lines.append(
                f"  {NAMES[method]} ({method}): {_values(self.noisy_value)} becomes "
                f"{_values(result.value)}; {result.effective_samples:.1f} effective samples; "
                f"the pixel's own weight is {result.weights.flat[middle]:.1%}"
            )
        return lines


def _values(pixel: np.ndarray) -> str:
    return " ".join(f"{value:.5g}" for value in pixel)
