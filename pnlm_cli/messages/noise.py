"""Describes a noise model in words, and as JSON."""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pnlm import NoiseModel
from pnlm.options import Options
from pnlm.pipeline import EXPONENTS, Limits, NoisePSD, full_scale

KINDS_IN_WORDS = {
    "gaussian": "white Gaussian noise",
    "poisson": "Poisson-Gaussian noise, which grows with brightness",
    "correlated": "correlated noise, which neighbouring pixels share",
    "non-uniform": "non-uniform noise, whose strength or spectrum varies",
    "speckle": "speckle, which multiplies the brightness",
    "rician": "Rician noise, as in an MRI magnitude",
}
# Below this fraction, the image hardly uses its type's range, so a percentage would say nothing.
LEAST_PERCENTAGE_SHOWN = 0.002
MOST_MODELS_RECORDED = 32
VISIBLE_GRAIN = 1.1  # Noise that is correlated over fewer pixels than this looks white.


def figures_of(model: NoiseModel) -> dict[str, Any]:
    psd = model.psd()
    noisy = NoisePSD(psd.power[psd.deviations > 0])
    fractions = model.variances.mean(1) / (model.variances.mean() or 1)
    gain, intercept = model.variance_parameters()
    has_formula = model.kind in EXPONENTS
    return {
        "kind": model.kind,
        "sigma": model.sigma,
        "channel_sigmas": (np.sqrt(fractions) * model.sigma).tolist(),
        "grain_pixels": math.sqrt(noisy.correlation_area.max(initial=1)),
        "gain": gain.tolist() if has_formula else None,
        "intercept": intercept.tolist() if has_formula else None,
    }


def noise_name(model: NoiseModel) -> str:
    """Return one word for the noise. The kind "camera" is also that of CT, MRI, film and scans."""
    if model.kind != "camera":
        return model.kind
    return "correlated" if figures_of(model)["grain_pixels"] > VISIBLE_GRAIN else "non-uniform"


def as_json(name: str, models: list[NoiseModel]) -> str:
    figures = [figures_of(model) for model in models]
    sigma = math.sqrt(sum(model.sigma**2 for model in models) / len(models))
    return json.dumps({"file": name, "kind": models[0].kind, "sigma": sigma, "models": figures})


def origin_of(options: Options) -> str:
    """Say where the noise model comes from: "given", "measured" or "profile"."""
    if options.sigma is not None:
        return "given"
    return "measured" if options.measures_noise else "profile"


def for_record(models: Sequence[NoiseModel] | None, options: Options) -> str:
    """Describe the noise in one line of ASCII. None stands for models that are yet to be found."""
    if models is None:
        return f"noise ({origin_of(options)}): modelled for each segment of the video"
    described = [", ".join(sentences(model, None)) for model in models[:MOST_MODELS_RECORDED]]
    text = " / ".join(described + ["..."] * (len(models) > len(described))) or "none"
    return f"noise ({origin_of(options)}): " + text.replace("×", "*").replace("²", "^2")


def in_words(name: str, model: NoiseModel, limits: Limits) -> list[str]:
    headline, *details = sentences(model, limits)
    return [f"{name}: {headline}", *(f"  {line}" for line in details)]


def sentences(model: NoiseModel, limits: Limits) -> list[str]:
    if model.sigma == 0:
        return ["no noise to measure (sigma 0)"]
    figures = figures_of(model)
    fraction = model.sigma / full_scale(limits) if limits else 0
    percentage = f" ({fraction:.1%} of full scale)" if fraction >= LEAST_PERCENTAGE_SHOWN else ""
    lines = [f"{KINDS_IN_WORDS[noise_name(model)]}; sigma {model.sigma:.4g}{percentage}"]
    if model.channels > 1 and model.kind != "camera":
        lines.append(
            "by channel: " + ", ".join(f"{sigma:.3g}" for sigma in figures["channel_sigmas"])
        )
    if model.kind in EXPONENTS:
        term = "brightness²" if model.kind == "speckle" else "brightness"
        lines += [
            f"variance = {a:.4g} × {term} {b:+.4g}"
            for a, b in zip(*model.variance_parameters(), strict=True)
        ]
    variations = {
        "with brightness": np.mean(model.relative_variances, 0) if model.kind == "camera" else (),
        "across the frame": model.field,
        "through the stack": model.drift,
    }
    for where, factors in variations.items():
        if len(factors) and np.ptp(factors):
            low, high = model.sigma * np.sqrt([np.min(factors), np.max(factors)])
            lines.append(f"sigma runs from {low:.3g} to {high:.3g} {where}")
    if figures["grain_pixels"] > VISIBLE_GRAIN:
        lines.append(f"the coarsest grain is about {figures['grain_pixels']:.1f} pixels wide")
    if model.sinusoids:
        period = 1 / math.hypot(*model.sinusoids[0][:2])
        lines.append(f"a regular pattern with a period of {period:.1f} pixels lies over it")
    return lines
