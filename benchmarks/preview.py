"""Times the preview: how soon the live page follows a slider, and how long a saved page takes.

The live page runs in Chromium. Its time is taken in the browser, from the slider's event until the
frame with the new picture has been drawn. It takes turns with `pnlm.denoise` on the same pixels.
"""

import contextlib
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import imageio.v3 as iio
from playwright.sync_api import Page, sync_playwright

import pnlm

from .command import write_photo
from .common import PNLM, Results, output, time_interleaved

WINDOW = {"width": 1530, "height": 848}  # The image gets 1250 × 800 pixels of this.
STRENGTHS = 1.1, 1.2, 1.3, 1.4, 1.5, 1.6, 1.7
IS_IDLE = "() => !document.getElementById('status').textContent"
MOVE_THE_SLIDER = """(value) => new Promise((done) => {
  const [slider, status] = ["strength", "status"].map((id) => document.getElementById(id));
  const start = performance.now();
  const finish = () => setTimeout(() => done((performance.now() - start) / 1000));
  const observer = new MutationObserver(() => {
    if (status.textContent) return;
    observer.disconnect();
    requestAnimationFrame(finish);
  });
  observer.observe(status, { childList: true });
  slider.value = value;
  slider.dispatchEvent(new Event("input"));
})"""


def follow_the_slider(page: Page, photo: Path) -> list[dict[str, object]]:
    """Return a row for each preset. Like the page, the library already has the noise model."""
    image = iio.imread(photo)
    model, box = pnlm.estimate_noise(image), page.evaluate("panes[0].visible()")
    view = image[box["top"] :, box["left"] :][: box["height"], : box["width"]].copy()
    rows = []
    for preset in "fast", "balanced", "best":
        page.get_by_role("button", name=preset).click()
        page.wait_for_function(IS_IDLE)
        pnlm.denoise(view, noise=model, preset=preset)
        pairs = []
        for strength in STRENGTHS:
            start = time.perf_counter()
            pnlm.denoise(view, noise=model, preset=preset, strength=strength)
            pairs.append((time.perf_counter() - start, page.evaluate(MOVE_THE_SLIDER, strength)))
        library, live = map(statistics.median, zip(*pairs, strict=True))
        rows.append({"preset": preset, "page, s": live, "library, s": library})
        rows[-1]["ratio"] = live / library
    return rows


@contextlib.contextmanager
def live_page(photo: Path, window: dict[str, int]) -> Iterator[Page]:
    """Open a photo's live preview in Chromium, and wait for its first picture."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        sys.exit("this needs Chromium; install it, as with `apt install chromium`")
    command = [*PNLM, "preview", "-q", "--live", photo.name]
    with (
        subprocess.Popen(command, cwd=photo.parent, stdout=subprocess.PIPE, text=True) as server,
        sync_playwright() as driver,
    ):
        try:
            page = driver.chromium.launch(executable_path=chromium).new_page(viewport=window)
            page.goto(server.stdout.readline().strip())
            page.wait_for_function(IS_IDLE)
            yield page
        finally:
            server.terminate()


def saved_page(results: Results, photos: dict[str, Path]) -> None:
    rows = []
    for name, photo in photos.items():
        page = photo.with_name("preview.html")
        targets = {"preview": page, "denoise": photo.with_name("out.jpg")}
        runs = {
            f"{command}, s": partial(output, [*PNLM, command, "-q", photo, target])
            for command, target in targets.items()
        }
        times = time_interleaved(runs, rounds=3)
        rows.append({"JPEG": name} | times | {"page, MB": page.stat().st_size / 1e6})
    results.table("The saved page", rows)


def main() -> None:
    results = Results("preview")
    with tempfile.TemporaryDirectory() as folder:
        small = write_photo(Path(folder, "small.jpg"), 512, 512, noise_blur=1)
        large = write_photo(Path(folder, "large.jpg"), 4000, 6000, noise_blur=1)
        with live_page(large, WINDOW) as page:
            results.table("A 1 MP view of a 24 MP JPEG", follow_the_slider(page, large))
        saved_page(results, {"512 × 512": small, "24 MP": large})


if __name__ == "__main__":
    main()
