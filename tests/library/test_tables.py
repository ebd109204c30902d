"""The tables of methods and presets, and the manual's example of adding to them."""

import re
import shutil
import sys
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
from processes import call
from scenes import best_blur_error, noisy, rms, scene

import pnlm
from pnlm.methods.table import ALL_PRESETS, METHODS
from pnlm.methods.weights.classic import classic_weights
from pnlm.methods.weights.float_table import tabulate
from pnlm.methods.weights.form import WeightParameters
from pnlm.methods.window import Window
from pnlm.options import PresetName
from pnlm.presets.table import PRESETS

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs/architecture.md").read_text("utf-8")
CLEAN = scene()
IMAGE = noisy(CLEAN)


def test_the_lists_of_presets_agree():
    assert tuple(PRESETS) == get_args(PresetName) == ALL_PRESETS


@pytest.mark.parametrize(("method", "preset"), list(product(METHODS, PRESETS)))
def test_a_method_works_in_the_presets_that_it_allows_and_is_refused_in_the_others(method, preset):
    if preset in METHODS[method].presets:
        assert rms(pnlm.denoise(IMAGE, 20, method=method, preset=preset), CLEAN) < 12
    else:
        with pytest.raises(ValueError, match=f"not part of the preset {preset}"):
            pnlm.denoise(IMAGE, 20, method=method, preset=preset)


@pytest.mark.parametrize(("method", "option"), list(product(METHODS, ["h", "rho", "patch_size"])))
def test_a_method_ignores_exactly_what_its_row_says(method, option):
    value = {"h": 9000, "rho": 0.6, "patch_size": 3}[option]
    usual, changed = (pnlm.denoise(IMAGE, 20, method=method, **o) for o in ({}, {option: value}))
    assert np.array_equal(usual, changed) == (option in METHODS[method].ignores)


def test_the_manuals_new_weight_and_estimator_each_take_one_module_and_one_row(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "pnlm", "pnlm")
    modules = re.findall(r"(?s)```python\n# (pnlm/\S+)\n(.*?)```", MANUAL)
    rows = re.findall(r"(?m)^Method\(.*\),$", MANUAL)
    assert len(modules) == len(rows) == 2
    for name, code in modules:
        Path(name).write_text(code, "utf-8")
    table = Path("pnlm/methods/table.py")
    table.write_text(
        table.read_text("utf-8").replace("_ROWS = [", "_ROWS = [" + "".join(rows)), "utf-8"
    )
    np.save("in.npy", IMAGE)

    def denoise(method):
        flags = "--sigma", "20", "--preset", "paper", "--method", method
        call(sys.executable, "-m", "pnlm_cli", "denoise", "in.npy", "out.npy", *flags)
        return np.load("out.npy")

    for row in rows:
        result = denoise(row.split('"')[1])
        assert rms(result, CLEAN) < best_blur_error(IMAGE, CLEAN)
        assert rms(result, pnlm.denoise(IMAGE, 20, preset="paper")) > 0.5


def test_a_weight_may_differ_between_offsets_in_any_field():
    window = Window(3, 5)
    weights = classic_weights(window, WeightParameters(np.ones((1, 1, 1)), 1, 1, h=9))
    falling = -np.square(window.forward_offsets()).sum(1) / 4
    plain, spatial = (tabulate(each, 9).rows for each in (weights, replace(weights, c=falling)))
    assert np.allclose(spatial["c"] - plain["c"], falling / np.log(2))
    for wrong in {"b": 0 * falling}, {"c": 0.0}:
        with pytest.raises(ValueError, match="b above 0"):
            replace(weights, **wrong)


def test_the_walk_through_names_the_line_that_evaluates_the_weight():
    file, line = re.search(
        r"`(kernels/\S+short_means\.py)`[^`]*the line\s+`([^`]+)`", MANUAL
    ).groups()
    assert line in (ROOT / file).read_text("utf-8") and "_weight(" in line
