"""`pnlm preview`: what the page holds, and how it behaves in Chromium."""

import base64
import io
import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps
from playwright.sync_api import sync_playwright
from scenes import as_bytes, grainy, noisy, photo, scene

import pnlm

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
HOSTILE = "<img src=x onerror=alert(1)> 'a' $b.png"


def facts_of(name):
    return json.loads(re.search(r'application/json">(.*?)</script>', Path(name).read_text())[1])


def pixels(address):
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(address.partition(",")[2]))))


def region(crop):
    return slice(crop["top"], crop["top"] + crop["height"]), slice(
        crop["left"], crop["left"] + crop["width"]
    )


@pytest.mark.parametrize("turn", [1, 6, 7])
def test_a_crop_is_that_part_of_what_its_command_writes(cli, turn):
    exif = Image.Exif()
    exif[274] = turn
    Image.fromarray(as_bytes(grainy(scene(400, 60, 3)))).save("in.png", exif=exif)
    cli("preview", "in.png", "--chroma", 1.5, "--at", "50,50", "--strength", 0.8)
    facts = facts_of("in-preview.html")
    assert facts["crops"][0]["name"] == "At 50, 50" and len(facts["crops"]) > 1
    cli(*shlex.split(facts["command"])[1:], "--preset", "best", "--strength", 0.8)
    whole = np.asarray(ImageOps.exif_transpose(Image.open("in-clean.png")))
    results = facts["after"]["best"][facts["strengths"].index(0.8)]
    for crop, result in zip(facts["crops"], results, strict=True):
        assert (pixels(result) == whole[region(crop)]).all()


def test_a_deep_stack_gets_one_stretch(cli):
    stack = np.rint(noisy(np.stack([scene() + 900] * 5))).astype("u2")
    tifffile.imwrite("in.tif", stack)
    cli("preview", "in.tif", "a.html", "--plane", 1)
    facts = facts_of("a.html")
    before, after = pixels(facts["crops"][0]["before"]), pixels(facts["after"]["balanced"][1][0])
    lines = [
        np.polyfit(a.ravel(), b.ravel(), 1)
        for a, b in ((stack[1], before), (pnlm.denoise(stack)[1], after))
    ]
    assert np.ptp(before) == 255 and lines[0] == pytest.approx(lines[1], rel=0.01)
    assert "--plane" in cli("preview", "in.tif", "a.html", "--plane", 5, code=1).err
    cli("preview", "in.tif", "in.tif", code=2)


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
def test_in_a_browser(cli):
    Image.fromarray(photo(size=(270, 400))).save(HOSTILE)
    cli("preview", HOSTILE, "page.html")
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=CHROMIUM)
        page = browser.new_context(permissions=["clipboard-read", "clipboard-write"]).new_page()
        surprises = []
        page.on("pageerror", lambda error: surprises.append(error))
        page.on("dialog", lambda dialog: surprises.append(dialog))
        page.goto(Path("page.html").absolute().as_uri())
        page.on(
            "request", lambda request: request.url.startswith("data:") or surprises.append(request)
        )
        window = page.locator(".window").first

        def seen():
            page.wait_for_timeout(100)
            return np.asarray(Image.open(io.BytesIO(window.screenshot())).convert("L"), float)[
                20:100
            ]

        def roughness(part):
            return abs(np.diff(part, axis=0)).mean()

        assert page.inner_text("h1") == HOSTILE and "Gaussian" in page.inner_text("#noise")
        assert roughness(seen()[:, 30:150]) > 3 * roughness(seen()[:, 230:350])

        box = window.bounding_box()
        page.mouse.move(box["x"] + 192, box["y"] + 200)
        page.mouse.down()
        page.mouse.move(box["x"] + 5, box["y"] + 200)
        page.mouse.up()
        assert roughness(seen()[:, 30:150]) < 8

        page.get_by_role("button", name="best").click()
        page.keyboard.press("ArrowUp")
        page.get_by_role("button", name="Copy").click()
        copied = shlex.split(page.evaluate("navigator.clipboard.readText()"))
        assert copied[2] == HOSTILE and copied[4:] == ["--preset", "best", "--strength", "1.5"]

        page.keyboard.press("r")
        assert seen()[:, 30:].mean() == pytest.approx(128, abs=3) and seen()[:, 30:].std() > 30
        page.get_by_role("button", name="4:1").click()
        assert (np.diff(seen()[:, 40:]) == 0).mean() > 0.74  # blocks of four, not smoothed

        page.set_viewport_size({"width": 375, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= 375
        assert not surprises
        browser.close()
