"""Drives both previews in Firefox. Playwright cannot drive Debian's build, so Marionette does."""

import io
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
from marionette_driver import By, Keys, Wait
from marionette_driver.marionette import Marionette
from PIL import Image
from scenes import as_bytes, grainy, scene

import pnlm

FIREFOX = shutil.which("firefox-esr") or shutil.which("firefox")
PREVIEW = sys.executable, "-m", "pnlm_cli", "preview"

pytestmark = pytest.mark.skipif(not FIREFOX, reason="needs Firefox")


@pytest.fixture(scope="module")
def firefox():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
    browser = Marionette(bin=FIREFOX, headless=True, port=port, gecko_log="-", startup_timeout=180)
    browser.start_session()
    yield browser
    browser.quit(in_app=False)
    browser.cleanup()


@pytest.fixture
def image(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    iio.imwrite("in.png", pixels := as_bytes(grainy(scene(300, 400, 3))))
    return pixels


def evaluate(firefox, expression):
    """Wait until the page has finished its work, and evaluate an expression among its scripts."""
    is_idle = "return !document.getElementById('status').textContent"
    Wait(firefox, timeout=180).until(lambda _: firefox.execute_script(is_idle, sandbox=None))
    return firefox.execute_script("return window.eval(arguments[0])", [expression], sandbox=None)


def command(firefox):
    return evaluate(firefox, "document.getElementById('command').textContent")


def test_a_dragged_rectangle_gives_the_pixels_of_the_library(firefox, image):
    with subprocess.Popen([*PREVIEW, "--live", "in.png"], stdout=subprocess.PIPE) as server:
        try:
            firefox.navigate(server.stdout.readline().decode().strip())
            left, top = evaluate(firefox, "panes[0].origin()")
            firefox.find_element(By.ID, "point").click()
            mouse = firefox.actions.sequence("pointer", "mouse", {"pointerType": "mouse"})
            mouse.pointer_move(left + 10, top + 20).pointer_down()
            mouse.pointer_move(left + 74, top + 68).pointer_up().perform()
            assert command(firefox).endswith("--noise-region 10,20,64,48")
            evaluate(firefox, "draw()")
            shot = firefox.screenshot(format="binary", full=False)
        finally:
            server.terminate()
    shown = np.asarray(Image.open(io.BytesIO(shot)).convert("RGB"))[top:, left:]
    expected = pnlm.denoise(image, noise_region=np.s_[20:68, 10:74])
    right_of_the_divider = np.s_[50:250, 280:400]
    assert (shown[right_of_the_divider] == expected[right_of_the_divider]).all()


def test_the_saved_page_keeps_its_settings_through_a_reload(firefox, image):
    subprocess.run([*PREVIEW, "in.png", "page.html"], check=True, capture_output=True)
    firefox.navigate(Path("page.html").absolute().as_uri())
    assert "--" not in command(firefox)
    firefox.find_element(By.ID, "keep_grain").send_keys(Keys.END)
    Wait(firefox).until(lambda _: "keep_grain" in firefox.get_url())
    firefox.refresh()
    assert command(firefox).endswith("--keep-grain 1")
