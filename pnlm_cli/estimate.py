"""`pnlm estimate`: the noise in words, as JSON, as a plot, and as a profile."""

import json
import math
from typing import IO, Any

import numpy as np

from pnlm.noise.grain import FREQUENCIES, Grain
from pnlm.noise.model import NoiseModel, as_profile
from pnlm.measuring.sample import MEASURING, Limits, Sample, full_scale
from pnlm.options import Options
from pnlm.plan import noise_model

from .errors import Problem, missing_extra
from .picture import Picture
from .process import channels, sampled

_WORDS = {
    "gaussian": "white Gaussian noise",
    "poisson": "Poisson-Gaussian noise, which grows with brightness",
    "camera": "camera noise, whose grain or level is not the same throughout",
    "speckle": "speckle, which multiplies the brightness",
    "rician": "Rician noise, as in an MRI magnitude",
}


def samples(picture: Picture) -> list[Sample]:
    """One for each channel that is denoised on its own."""
    if not (found := channels(picture)):
        raise Problem(
            picture.name,
            "is a 1-bit image, which has no noise to measure",
            "give a grey or colour one",
        )
    return [
        Sample.of(sampled(picture, c, MEASURING), picture.frames[c.frames[0]].limits) for c in found
    ]


def pooled(by_file: dict[str, list[Sample]], options: Options) -> list[NoiseModel]:
    """One set of models for files from the same camera and settings."""
    (first_name, first), *_ = by_file.items()

    def kind(file: list[Sample]) -> list[Any]:
        return [(len(sample.squares), sample.squares.shape[2:], sample.limits) for sample in file]

    for name, file in by_file.items():
        if kind(file) != kind(first):
            raise Problem(
                name,
                f"differs in channels or depth from {first_name}",
                "save one profile for each kind of file",
            )
    by_channel = zip(*by_file.values(), strict=True)
    return [
        noise_model(Sample.pooled(same, 4 * MEASURING) if same[1:] else same[0], options)
        for same in by_channel
    ]


def _facts(model: NoiseModel) -> dict[str, Any]:
    grain = Grain.from_radial(np.array(model.spectra))
    noisy = Grain(grain.power[grain.deviations > 0])
    gain, intercept = (
        (values.tolist() for values in model.lines()) if model.kind == "poisson" else (None, None)
    )
    return {
        "kind": model.kind,
        "sigma": model.sigma,
        "channel_sigmas": np.sqrt(
            model.variances.mean(1) / (model.variances.mean() or 1) * model.sigma**2
        ).tolist(),
        "grain_pixels": math.sqrt(noisy.coarseness.max(initial=1)),
        "gain": gain,
        "intercept": intercept,
    }


def as_json(name: str, models: list[NoiseModel]) -> str:
    facts = [_facts(model) for model in models]
    sigma = math.sqrt(sum(model.sigma**2 for model in models) / len(models))
    return json.dumps({"file": name, "kind": models[0].kind, "sigma": sigma, "models": facts})


def in_words(name: str, model: NoiseModel, limits: Limits) -> list[str]:
    if model.sigma == 0:
        return [f"{name}: no noise to measure (sigma 0)"]
    facts = _facts(model)
    share = f" ({model.sigma / full_scale(limits):.1%} of full scale)" if limits else ""
    lines = [f"{name}: {_WORDS[model.kind]}; sigma {model.sigma:.4g}{share}"]
    if len(model.spectra) > 1 and model.kind != "camera":
        lines.append(
            "by channel: " + ", ".join(f"{sigma:.3g}" for sigma in facts["channel_sigmas"])
        )
    if model.kind == "poisson":
        lines += [
            f"variance = {a:.4g} × brightness {b:+.4g}" for a, b in zip(*model.lines(), strict=True)
        ]
    if model.kind == "camera":
        deviations = np.sqrt(model.variances.mean(0))
        lines.append(
            f"sigma runs from {deviations.min():.3g} to {deviations.max():.3g} with brightness"
        )
    if facts["grain_pixels"] > 1.1:
        lines.append(f"the coarsest grain is about {facts['grain_pixels']:.1f} pixels wide")
    return [lines[0], *(f"  {line}" for line in lines[1:])]


def save(file: IO[bytes], models: list[NoiseModel]) -> None:
    file.write(as_profile(models).encode())


def new_figure() -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise missing_extra("--plot", "plot") from None
    return Figure(figsize=(10, 4), layout="constrained")


def plot(figure: Any, file: IO[bytes], models: dict[str, tuple[NoiseModel, Sample]]) -> None:
    left, right = figure.subplots(1, 2)
    for name, (model, sample) in models.items():
        finite = sample.squares[np.isfinite(sample.squares)]
        low, high = np.percentile(finite if finite.size else [0, 1], [1, 99])
        x = np.linspace(low, high, 100)
        label = name.replace("$", r"\$")
        left.plot(x, np.sqrt(model.variance(x).mean(-1)), label=label)
        parts = (
            ("luma", "red-blue", "green-magenta") if model.opponent else ("",) * len(model.spectra)
        )
        for part, spectrum in zip(parts, model.spectra, strict=True):
            if model.sigma and any(spectrum):
                right.semilogy(
                    FREQUENCIES,
                    np.multiply(spectrum, model.variances.mean()),
                    "o-",
                    label=f"{label} {part}",
                )
    left.set(title="Noise against brightness", xlabel="sample value", ylabel="sigma")
    left.set_ylim(0, 1.15 * left.get_ylim()[1])
    right.set(title="Spectrum (level for white noise)", xlabel="cycles per pixel", ylabel="power")
    for axes in left, right:
        axes.grid(alpha=0.3)
        if 0 < len(axes.lines) <= 12:
            axes.legend(fontsize=8)
    figure.savefig(file, format="png", dpi=110)
