"""Drives the saved and the live preview in Chromium, and checks the pixels on the screen."""

import contextlib
import io
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import imageio.v3 as iio
import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms
from playwright.sync_api import sync_playwright
from scenes import as_bytes, grainy, noisy, photo, rms, scene
from scipy import ndimage

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
HOSTILE = "<img src=x onerror=alert(1)> 'a' $b.png"
PNLM = sys.executable, "-m", "pnlm_cli"
WINDOWS = [(1366, 680), (1920, 1000), (375, 700)]

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as driver:
        yield (launched := driver.chromium.launch(executable_path=CHROMIUM))
        launched.close()


@pytest.fixture
def page(browser, tmp_path, monkeypatch):
    """A tab, in an empty folder. An error in a script, or a dialog, fails the test."""
    monkeypatch.chdir(tmp_path)
    context = browser.new_context(
        viewport={"width": 1000, "height": 640}, permissions=["clipboard-read", "clipboard-write"]
    )
    tab, surprises = context.new_page(), []
    tab.set_default_timeout(180_000)  # The first request may have to compile the kernels.
    tab.on("pageerror", lambda error: surprises.append(error))
    tab.on("dialog", lambda dialog: surprises.append(dialog))
    yield tab
    context.close()
    assert not surprises


def pnlm(*arguments):
    subprocess.run([*PNLM, *arguments], check=True, capture_output=True)


@contextlib.contextmanager
def live(page, *arguments):
    command = [*PNLM, "preview", "--live", *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            page.goto(process.stdout.readline().strip())
            yield process
        finally:
            process.terminate()


def open_saved(page, *arguments):
    pnlm("preview", *arguments, "page.html")
    page.goto(Path("page.html").absolute().as_uri())


def screen(page):
    """Wait until the page has finished its work, and return the first pane's RGB pixels."""
    page.wait_for_function("() => !document.getElementById('status').textContent")
    page.evaluate("draw()")
    hidden = ".tag, .divider, .area { visibility: hidden }"
    shot = page.locator(".pane").first.screenshot(style=hidden)
    return np.asarray(Image.open(io.BytesIO(shot)).convert("RGB")).astype(int)


def in_view(page, image):
    """Return the part of an image that the first pane should show at 1:1."""
    box = page.evaluate("panes[0].visible()")
    return image[box["top"] :, box["left"] :][: box["height"], : box["width"]]


def drag(page, start, stop):
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(*stop, steps=3)
    page.mouse.up()


def show_only_the_result(page):
    handle = page.locator(".divider").first.bounding_box()
    drag(page, (handle["x"] + handle["width"] / 2, 100), (0, 100))


def run_the_command(page):
    """Run the command that the page offers, and return the name of its output."""
    page.get_by_role("button", name="Copy").click()
    words = shlex.split(page.evaluate("navigator.clipboard.readText()"))
    pnlm(*words[1:])
    return words[3]


def type_in(page, name, value):
    field = page.get_by_role("spinbutton", name=name, exact=True)
    field.fill(str(value))
    field.press("Enter")


def levels(page):
    return [float(page.input_value(f"#{name}")) for name in ("low", "high", "gamma")]


def roughness(pixels):
    return abs(np.diff(pixels, axis=0)).mean()


def large_photo():
    return as_bytes(grainy(np.tile(scene(200, 250, 3), (5, 5, 1))))


def test_the_live_view_is_what_its_command_writes(page):
    iio.imwrite(HOSTILE, image := large_photo())
    with live(page, HOSTILE, "--noise", "camera"):
        before = screen(page)
        assert page.inner_text("h1") == HOSTILE and "sigma" in page.inner_text("#noise")
        assert (before[:, :300] == in_view(page, image)[:, :300]).all()

        start = page.evaluate("panes[0].visible()")
        drag(page, (600, 300), (477, 255))
        moved = page.evaluate("panes[0].visible()")
        assert (moved["left"] - start["left"], moved["top"] - start["top"]) == (123, 45)
        show_only_the_result(page)
        for name, value in ("Strength", "1.5"), ("Chroma", "2"), ("Keep grain", "0.3"):
            page.get_by_label(name).fill(value)
        page.get_by_role("button", name="fast").click()
        shown = screen(page)
        assert "--noise camera" in page.inner_text("#command")
        assert (shown == in_view(page, iio.imread(run_the_command(page)))).all()

        page.keyboard.down("Space")
        assert (screen(page) == in_view(page, image)).all()
        page.keyboard.up("Space")
        assert (screen(page) == shown).all()
        page.keyboard.press("r")
        removed = np.clip(128 + 4 * (in_view(page, image) - shown), 0, 255)
        assert (screen(page) == removed).all()


def test_the_wheel_zooms_about_the_pointer(page):
    iio.imwrite("in.png", large_photo())
    with live(page, "in.png"):
        start = screen(page)
        page.mouse.move(100, 200)
        page.mouse.wheel(0, -120)
        page.wait_for_function("() => state.zoom === 2")
        assert (screen(page)[100:300:2, 50:150:2] == start[150:250, 75:125]).all()
        page.get_by_role("button", name="fit").click()
        whole = screen(page)
        assert page.evaluate("panes[0].visible().width") == 1250
        flat = whole[40:70]  # The left half is noisy, and the right half is not.
        assert roughness(flat[:, 30:350]) > 1.3 * roughness(flat[:, 370:690])


def test_a_stale_request_is_cancelled_and_the_page_says_that_it_is_working(page):
    iio.imwrite("in.png", large_photo())
    with live(page, "in.png") as process:
        screen(page)
        held, failed = [], []
        page.route("**/view?*preset=best*", lambda route: held.append(route))
        page.on("requestfailed", lambda request: failed.append(request.url))
        with page.expect_request("**/view?*preset=best*"):
            page.get_by_role("button", name="best").click()
        assert page.inner_text("#status").startswith("Working")
        page.get_by_role("button", name="fast").click()
        screen(page)
        (view,) = (url for url in failed if "/view?" in url)
        assert "preset=best" in view

        process.terminate()
        process.wait()
        page.get_by_text("The preview has ended").wait_for()
        assert (
            page.get_by_label("Strength").is_disabled()
            and page.get_by_label("Brightness").is_enabled()
        )


def test_a_window_on_a_deep_stack_shows_faint_detail_in_any_plane_and_channel(page):
    stack = np.full((4, 2, 600, 730), 1000.0)
    stack[:, :, :40] = 30000  # Beside this, a step of 20 is far below one level of the screen.
    stack[3, 1, 300:] += 20
    stack = np.rint(noisy(stack, 10)).astype("u2")
    tifffile.imwrite("in.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    with live(page, "in.tif"):
        screen(page)
        page.get_by_label("Channel").select_option(index=1)
        type_in(page, "Z", 4)
        screen(page)
        type_in(page, "Black", 960)
        type_in(page, "White", 1062)
        shown = screen(page)[..., 0]
        result = tifffile.imread(run_the_command(page))
        for image, side in (stack, np.s_[:, :360]), (result, np.s_[:, 360:]):
            expected = np.clip((in_view(page, image[3, 1]) - 960.0) * 2.5, 0, 255)
            assert abs(shown - expected)[side].max() <= 0.5
        assert shown[400:, 360:].mean() - shown[100:250, 360:].mean() == pytest.approx(50, abs=2)


def test_the_saved_page_needs_no_network_and_has_its_own_controls(page):
    Image.fromarray(photo(size=(120, 160)) // 4).save(HOSTILE)
    requests = []
    page.on("request", lambda request: requests.append(request.url.partition(":")[0]))
    open_saved(page, HOSTILE)
    dark = screen(page)
    assert page.inner_text("h1") == HOSTILE and "Gaussian" in page.inner_text("#noise")
    assert page.evaluate("panes[0].scale()") == 4.5  # The small image spans the pane's width.
    assert roughness(dark[60:160, 20:340]) > 3 * roughness(dark[60:160, 380:700])
    page.get_by_label("Brightness").fill("1")
    assert abs(screen(page) - 2 * dark)[60:500].max() <= 1
    page.get_by_role("button", name="Reset").click()

    page.get_by_role("button", name="best").click()
    page.keyboard.press("ArrowUp")
    page.get_by_label("Keep grain").fill("0.35")
    page.get_by_role("button", name="1:1").click()
    show_only_the_result(page)
    left, top = page.evaluate("panes[0].origin()")
    shown = screen(page)[top : top + 120, left : left + 160]
    assert page.inner_text("#command").endswith("--preset best --strength 1.5 --keep-grain 0.35")
    difference = abs(shown - iio.imread(run_the_command(page)))
    assert difference.max() <= 1 and difference.mean() < 0.02  # Only ties round differently.
    assert requests.count("file") == 1 and set(requests) <= {"file", "data"}


def test_a_colour_profile_is_applied(page):
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    swapped = srgb.replace(b"rXYZ", b"....").replace(b"bXYZ", b"rXYZ").replace(b"....", b"bXYZ")
    red = as_bytes(noisy(np.full((60, 80, 3), [200.0, 60, 30]), 5))
    Image.fromarray(red).save("in.png", icc_profile=swapped)
    open_saved(page, "in.png")
    assert screen(page)[100:500].mean((0, 1)) == pytest.approx([30, 60, 200], abs=3)


def test_both_pages_fill_any_window(page):
    iio.imwrite("in.png", large_photo())

    def check_each_window():
        for width, height in WINDOWS:
            page.set_viewport_size({"width": width, "height": height})
            screen(page)
            sizes = page.evaluate("[document.body.scrollWidth, document.body.scrollHeight]")
            assert sizes == [width, height]
            image, copy = (page.locator(name).bounding_box() for name in ("#panes", "#copy"))
            assert image["width"] * image["height"] > (0.7 if width > 400 else 0.5) * width * height
            assert copy["x"] + copy["width"] <= width and copy["y"] + copy["height"] <= height

    with live(page, "in.png"):
        check_each_window()
    open_saved(page, "in.png")
    check_each_window()


def test_one_dragged_rectangle_rescues_an_enlarged_photo_in_16_bits(page):
    small = scene(160, 200, 3)
    small[30:70, 30:70] = 120
    clean, image = (ndimage.zoom(each, (4, 4, 1)) for each in (small, noisy(small, 8)))
    Image.fromarray(as_bytes(image)).save("in.jpg", quality=98)
    with live(page, "in.jpg"):
        screen(page)
        page.get_by_role("button", name="Point at the noise").click()
        left, top = page.evaluate("panes[0].origin()")
        drag(page, (left + 260, top + 260), (left + 140, top + 150))
        page.get_by_label("Save with 16 bits").check()
        show_only_the_result(page)
        shown = screen(page)
        assert page.inner_text("#command").endswith(
            "in-clean.tif --depth 16 --noise-region 140,150,120,110"
        )
        result = tifffile.imread(run_the_command(page)) / 257
        assert abs(shown - in_view(page, result)).max() < 0.51 and rms(result, clean) < 0.6 * rms(
            image, clean
        )


def test_each_axis_has_its_control_and_each_channel_keeps_its_levels(page):
    stack = np.rint(noisy(np.full((3, 5, 2, 700, 800), 300.0))).astype("u2")
    metadata = {"axes": "TZCYX", "Channel": {"Name": ["DAPI", "GFP"]}}
    tifffile.imwrite("in.ome.tif", stack, metadata=metadata)
    with live(page, "in.ome.tif"):
        screen(page)
        assert page.inner_text("#axes").split() == ["Time", "of", "3", "Z", "of", "5"]
        assert page.evaluate("indices()") == [1, 2]
        type_in(page, "Time", 3)
        type_in(page, "Black", 1024)  # This lies above the present white.
        type_in(page, "White", 1104)
        page.get_by_role("button", name="2:1").click()
        for name, expected in (
            ("GFP", pytest.approx([240, 360, 1], abs=10)),
            ("DAPI", [1024, 1104, 1]),
        ):
            page.get_by_label("Channel").select_option(name)
            screen(page)
            assert levels(page) == expected and page.evaluate("[state.zoom, state.plane]") == [
                2,
                12,
            ]
        assert page.get_by_label("Chroma").is_hidden()


@pytest.mark.parametrize("is_live", [True, False])
def test_a_reload_keeps_the_settings(page, is_live):
    iio.imwrite("in.png", photo(size=(300, 400)))
    with live(page, "in.png") if is_live else contextlib.nullcontext(open_saved(page, "in.png")):
        screen(page)
        for name in "fast", "4:1":
            page.get_by_role("button", name=name).click()
        page.get_by_label("Keep grain").fill("0.5")
        type_in(page, "White", 200)
        drag(page, (600, 300), (480, 260))
        before, command = screen(page), page.inner_text("#command")
        page.wait_for_timeout(500)
        page.reload()
        assert (screen(page) == before).all() and page.inner_text("#command") == command


def test_a_dark_sky_keeps_its_brightness(page):
    stars = 3e5 * (np.random.default_rng(0).random((300, 400)) < 0.002)
    np.save("in.npy", noisy(ndimage.gaussian_filter(stars, 1.5), 10).astype("f4"))
    open_saved(page, "in.npy")
    sky, (_, white, gamma) = np.median(screen(page)[100:400]), levels(page)
    type_in(page, "White", white * 1.01)
    assert gamma < 1 and np.median(screen(page)[100:400]) == pytest.approx(sky, abs=2)
    page.get_by_role("button", name="Stretch to view").click()
    assert np.median(screen(page)[100:400]) >= sky


def test_a_nifti_is_upright_marked_and_in_proportion(page):
    volume = noisy(np.zeros((120, 40, 3)), 1)
    volume[:60, 20:] += 100  # This is the patient's left front.
    nibabel.Nifti1Image(volume, np.diag([1.0, 3, 1, 1])).to_filename("in.nii")
    open_saved(page, "in.nii", "--stack", "planes")
    page.get_by_role("button", name="1:1").click()
    shown, (left, top) = screen(page)[..., 0], page.evaluate("panes[0].origin()")
    rows, columns = np.nonzero(shown > 150)
    assert [rows.min() - top, rows.max() - top, columns.min() - left, columns.max() - left] == [
        0,
        59,
        60,
        119,
    ]
    assert [page.inner_text(side) for side in (".north", ".east", ".south", ".west")] == list(
        "ALPR"
    )


def test_the_saved_page_shows_the_warnings_of_each_strength(page):
    iio.imwrite("in.png", as_bytes(np.kron([[40, 200], [200, 40]], np.ones((40, 40)))))
    open_saved(page, "in.png")
    screen(page)
    assert "changed nothing" in page.inner_text("#warnings")
    page.keyboard.press("ArrowUp")
    screen(page)
    assert "changed nothing" not in page.inner_text("#warnings")


def test_the_space_bar_presses_a_button_that_has_the_focus(page):
    iio.imwrite("in.png", photo())
    open_saved(page, "in.png")
    screen(page)
    page.get_by_role("button", name="best").focus()
    page.keyboard.press("Space")
    assert page.inner_text("#command").endswith("--preset best")


def test_a_phone_shows_the_whole_command_has_large_buttons_and_pinches(page):
    iio.imwrite(name := "a-photo-with-quite-a-long-name-from-a-phone.png", large_photo())
    page.set_viewport_size({"width": 375, "height": 700})
    with live(page, name, "--strength", "1.5", "--keep-grain", "0.3"):
        screen(page)
        command = page.locator("#command")
        assert command.evaluate("each => each.scrollHeight <= each.clientHeight")
        assert command.bounding_box()["y"] + command.bounding_box()["height"] <= 700
        boxes = [each.bounding_box() for each in page.get_by_role("button").all()]
        assert min(min(box["width"], box["height"]) for box in boxes) >= 44
        session = page.context.new_cdp_session(page)
        for kind, reach in ("touchStart", 30), ("touchMove", 45), ("touchMove", 60):
            points = [{"x": 100, "y": 150 + sign * reach, "id": sign + 1} for sign in (-1, 1)]
            session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
        page.wait_for_function("() => Math.abs(state.zoom - 2) < 0.01")
