"""The quality gate: the PSNR of each preset on each family of noise must stay as it is stored.

A gain fails too, so that every change of quality shows in a diff. The figures are today's
results, faults included, and are not targets. `make quality-figures` runs this file as a script,
which measures them again and rewrites `psnr.csv`.
"""

import csv
from pathlib import Path

import numpy as np
import pytest
from noise_families import FAMILIES
from scenes import rms

import pnlm
from pnlm.options import PRESETS

STORED = Path(__file__).with_name("psnr.csv")
TOLERANCE_DB = 0.05
ROWS = [(family, sigma) for family in FAMILIES for sigma in ("blind", "given")]


def psnr(clean, error):
    return 20 * np.log10(clean.max() / error)


def measure(family, sigma):
    """Return the PSNR of the noisy image and of each preset. A given σ is the noise's true RMS."""
    clean, image, options = FAMILIES[family]()
    stated = rms(image, clean) if sigma == "given" else None
    errors = {"noisy": rms(image, clean)}
    for preset in PRESETS:
        # The paper has no method for a series, so it takes each volume alone.
        alone = {"stack": "volume"} if (family, preset) == ("series", "paper") else {}
        result = pnlm.denoise(image, stated, preset=preset, dtype="float32", **options | alone)
        errors[preset] = rms(result, clean)
    return {name: psnr(clean, error) for name, error in errors.items()}


def stored_figures():
    with STORED.open(newline="") as file:
        rows = {(row.pop("family"), row.pop("sigma")): row for row in csv.DictReader(file)}
    return {key: {name: float(text) for name, text in row.items()} for key, row in rows.items()}


@pytest.mark.parametrize(("family", "sigma"), ROWS)
def test_the_quality_is_as_stored(family, sigma):
    advice = "if the change is intended, run `make quality-figures` and commit the result"
    expected = pytest.approx(stored_figures()[family, sigma], abs=TOLERANCE_DB)
    assert measure(family, sigma) == expected, advice


if __name__ == "__main__":
    rows = [[*key, *(f"{value:.2f}" for value in measure(*key).values())] for key in ROWS]
    with STORED.open("w", newline="") as file:
        header = ["family", "sigma", "noisy", *PRESETS]
        csv.writer(file, lineterminator="\n").writerows([header, *rows])
