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


def command(firefox):
    """Wait until the page has finished its work, and return the command that it offers."""

    def text(name):
        return firefox.find_element(By.ID, name).get_property("textContent")

    Wait(firefox, timeout=90).until(lambda _: text("command") and not text("status"))
    return text("command")


def test_a_dragged_rectangle_gives_the_pixels_of_the_library(firefox, image):
    with subprocess.Popen([*PREVIEW, "--live", "in.png"], stdout=subprocess.PIPE) as server:
        try:
            firefox.navigate(server.stdout.readline().decode().strip())
            command(firefox)
            firefox.find_element(By.XPATH, "//button[.='1:1']").click()
            firefox.find_element(By.ID, "point").click()
            pane = firefox.find_element(By.CSS_SELECTOR, ".pane").rect
            x, y = int(pane["x"] + pane["width"] / 2) - 150, int(pane["y"] + pane["height"] / 2)
            mouse = firefox.actions.sequence("pointer", "mouse", {"pointerType": "mouse"})
            mouse.pointer_move(x, y).pointer_down().pointer_move(x + 64, y + 48).pointer_up()
            mouse.perform()
            left, top, *size = map(int, command(firefox).split("--noise-region ")[1].split(","))
            assert size == [64, 48]
            area = np.s_[top : top + 48, left : left + 64]
            right_of_the_divider = np.s_[50:250, 280:400]
            expected = pnlm.denoise(image, noise_region=area)[right_of_the_divider]

            def shows_the_result(_):
                shot = Image.open(io.BytesIO(firefox.screenshot(format="binary", full=False)))
                shown = np.asarray(shot.convert("RGB"))[y - top :, x - left :]
                return np.array_equal(shown[right_of_the_divider], expected)

            assert Wait(firefox, timeout=15).until(shows_the_result)
        finally:
            server.terminate()


def test_the_saved_page_keeps_its_settings_through_a_reload(firefox, image):
    subprocess.run([*PREVIEW, "in.png", "page.html"], check=True, capture_output=True)
    firefox.navigate(Path("page.html").absolute().as_uri())
    assert "--" not in command(firefox)
    firefox.find_element(By.ID, "keep_grain").send_keys(Keys.END)
    Wait(firefox).until(lambda _: "keep_grain=1&" in firefox.get_url())
    firefox.refresh()
    assert command(firefox).endswith("--keep-grain 1")
