"""Plots a benchmark's PSNR against σ or against the swept parameter, and against time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .peers import Peer
from .table import Row, shown_parameters

MARKERS = "osD^v<>P"


def draw(figure: Any, table: Sequence[Row]) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

    rows = [row for row in table if row.denoiser]
    varying = _varying_values(rows)
    # The parameter with the most values is the x axis. The others distinguish the curves.
    swept = max(varying, key=lambda name: (varying[name], name != "sigma"), default="sigma")
    curves: dict[str, list[Row]] = {}
    for row in rows:
        curves.setdefault(_label(row, [name for name in varying if name != swept]), []).append(row)

    left, right = figure.subplots(1, 2, sharey=True)
    for number, (label, members) in enumerate(curves.items()):
        style = {"color": f"C{number % 10}", "marker": MARKERS[number % len(MARKERS)]}
        members = sorted(members, key=lambda row: _values(row).get(swept, 0))
        psnrs, _, seconds = np.transpose([row.means for row in members])
        spreads = [0 if row.spreads is None else row.spreads[0] for row in members]
        if not varying:
            left.errorbar([label], psnrs, spreads, **style)
        elif swept in _values(members[0]):
            left.errorbar([_values(row)[swept] for row in members], psnrs, spreads, **style)
        else:  # The parameter has no effect on this method.
            left.axhline(psnrs[0], color=style["color"], linestyle="--")
        right.plot(seconds, psnrs, label=label, linewidth=0.5, **style)
    unit = (
        " in %" * any(row.level.text.endswith("%") for row in rows if row.level)
        if swept == "sigma"
        else ""
    )
    left.set(xlabel=swept + unit if varying else "", ylabel="mean PSNR in dB")
    left.tick_params("x", labelrotation=0 if varying else 20)
    right.set(xlabel="seconds for an image", xscale="log")
    right.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    right.xaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
    for axes in left, right:
        axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper", fontsize=8)


def _values(row: Row) -> dict[str, float]:
    """Return a row's σ and parameters. A peer's strength was tuned, and not swept."""
    sigma = {"sigma": float(row.level.text.rstrip("% "))} if row.level else {}
    return sigma | ({} if isinstance(row.denoiser, Peer) else row.stated)


def _varying_values(rows: Sequence[Row]) -> dict[str, int]:
    """Return how many values σ and each parameter take, if that is more than one."""
    names = "sigma", *shown_parameters(rows)
    counts = {name: len({_values(row).get(name) for row in rows} - {None}) for name in names}
    return {name: count for name, count in counts.items() if count > 1}


def _label(row: Row, names: Sequence[str]) -> str:
    assert row.denoiser is not None
    values = (f"{name} {_values(row)[name]:g}" for name in names if name in _values(row))
    return ", ".join([f"{row.denoiser.method} ({row.denoiser.preset})", *values])
