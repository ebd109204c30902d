"""Makes and saves Matplotlib's figures, and plots a noise model for `pnlm estimate --plot`."""

from typing import IO, Any

import numpy as np

from pnlm import NoiseModel
from pnlm.pipeline import FREQUENCIES, PatchSample

from ..formats.table import extension_of
from ..messages.errors import importing_extra

COMPONENTS = "luma", "red-blue", "green-magenta"
LONGEST_LEGEND = 12


def new_figure(need: str = "--plot", size: tuple[float, float] = (10, 4)) -> Any:
    """Return an empty figure. If Matplotlib is missing, the error names what has the `need`."""
    with importing_extra(need, "plot"):
        from matplotlib.figure import Figure
    return Figure(figsize=size, layout="constrained")


def save_figure(figure: Any, file: IO[bytes], name: str) -> None:
    """Write a figure as SVG or PDF if its name asks for that, and otherwise as PNG."""
    kind = extension_of(name)
    figure.savefig(file, format=kind if kind in ("svg", "pdf") else "png", dpi=110)


def draw(figure: Any, models: dict[str, tuple[NoiseModel, PatchSample]]) -> None:
    left, right = figure.subplots(1, 2)
    for name, (model, sample) in models.items():
        finite = sample.patches[np.isfinite(sample.patches)]
        low, high = np.percentile(finite if finite.size else [0, 1], [1, 99])
        x, label = np.linspace(low, high, 100), _escape_label(name)
        left.plot(x, np.sqrt(model.variance(x).mean(-1)), label=label)
        parts = COMPONENTS if model.opponent else ("",) * model.channels
        for part, spectrum in zip(parts, model.spectra, strict=True):
            if model.sigma and any(spectrum):
                powers = np.multiply(spectrum, model.variances.mean())
                right.semilogy(FREQUENCIES, powers, "o-", label=f"{label} {part}")
    left.set(title="Noise against brightness", xlabel="sample value", ylabel="sigma")
    left.set_ylim(0, 1.15 * left.get_ylim()[1])
    right.set(title="Spectrum (level for white noise)", xlabel="cycles per pixel", ylabel="power")
    for axes in left, right:
        axes.grid(alpha=0.3)
        if 0 < len(axes.lines) <= LONGEST_LEGEND:
            axes.legend(fontsize=8)


def _escape_label(name: str) -> str:
    """Escape a name. Matplotlib hides a label that begins with "_", reads "$" as a formula,
    and lacks some glyphs.
    """
    from matplotlib import font_manager

    glyphs = font_manager.get_font(
        font_manager.findfont(font_manager.FontProperties())
    ).get_charmap()
    shown = "".join(c if ord(c) in glyphs else ascii(c)[1:-1] for c in name)
    return " " + shown.replace("$", r"\$")
