"""What the saved preview holds. tests/gui/test_pages.py shows it in a browser."""

import shlex

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from pages import facts_of, unpack
from PIL import Image, ImageOps
from scenes import as_bytes, grainy, noisy, scene

import pnlm
from pnlm.pipeline import PlannedImage
from pnlm_cli.preview import places, samples, saved


def region(crop):
    return places.Crop(**{key: crop[key] for key in places.Crop._fields}).region


@pytest.fixture
def small_crops(monkeypatch):
    """Make a small image count as a large one."""
    monkeypatch.setattr(places, "CROP_WIDTH", 48)
    monkeypatch.setattr(places, "CROP_HEIGHT", 32)
    monkeypatch.setattr(saved, "STRENGTHS", [1.0])


@pytest.mark.parametrize("turn", [1, 7])
def test_a_crop_is_that_part_of_what_its_command_writes(cli, small_crops, turn):
    exif = Image.Exif()
    exif[274] = turn
    Image.fromarray(as_bytes(grainy(scene(140, 90, 3)))).save("in.png", exif=exif)
    cli("preview", "in.png", "--chroma", 1.5, "--at", "50,50", "--strength", 0.8)
    facts = facts_of("in-preview.html")
    assert facts["crops"][0]["name"] == "At 50, 50" and len(facts["crops"]) == 4
    assert facts["start"]["chroma"] == 1.5
    settings = "--preset", "best", "--strength", 0.8, "--chroma", 1.5
    cli(*shlex.split(facts["command"])[1:], *settings)
    whole = np.asarray(ImageOps.exif_transpose(Image.open("in-clean.png")))
    results = facts["after"]["best"][facts["strengths"].index(0.8)]
    for crop, result in zip(facts["crops"], results, strict=True):
        assert (unpack(result) == whole[region(crop)]).all()


def test_only_the_crops_are_denoised(cli, small_crops, monkeypatch):
    asked, denoise = [], PlannedImage.denoise

    def record(self, source, region, progress):
        asked.append([len(part) for part in region])
        return denoise(self, source, region, progress)

    monkeypatch.setattr(PlannedImage, "denoise", record)
    Image.fromarray(as_bytes(noisy(scene(200, 300)))).save("in.png")
    cli("preview", "in.png", "--sigma", 20)
    assert asked == [[32, 48]] * 4 * 3  # There are four crops and three presets.


def test_a_deep_stack_keeps_its_values(cli, small_crops):
    stack = np.rint(noisy(np.stack([scene() + 900] * 5))).astype("u2")
    tifffile.imwrite("in.tif", stack)
    cli("preview", "in.tif", "a.html", "--plane", 1)
    facts = facts_of("a.html")
    before, after = unpack(facts["crops"][0]["before"]), unpack(facts["after"]["balanced"][0][0])
    assert (before[..., 0] == stack[1]).all() and (after[..., 0] == pnlm.denoise(stack)[1]).all()
    assert 850 < facts["display"]["low"] < 950 < 1100 < facts["display"]["high"] < 1200
    assert "--plane" in cli("preview", "in.tif", "a.html", "--plane", 5, code=1).err
    cli("preview", "in.tif", "in.tif", code=2)
    assert "writes no file" in cli("preview", "in.tif", "b.html", "--live", code=2).err


@given(st.floats(-6, 6), st.floats(-100, 100))
def test_packing_rounds_far_below_the_noise(exponent, offset):
    sigma = 10.0**exponent
    values = (sigma * noisy(np.full((16, 20, 3), offset), 1)).astype("f4")
    assert abs(unpack(samples.pack(values)) - values).max() < sigma / 20
