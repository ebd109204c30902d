"""The plugin's widget, opened through its manifest in a real napari window."""

import threading
import time
import warnings
from pathlib import Path

import dask.array as da
import napari
import numpy as np
import pytest
import zarr
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication
from scenes import as_bytes, noisy, photo, rms, scene

import pnlm
from pnlm import diagnostics, options
from pnlm.pipeline import PlannedImage
from pnlm.presets.table import PRESETS
from pnlm_napari import blocks, messages

# An exception in a Qt slot or in a thread would otherwise only be printed.
pytestmark = [
    pytest.mark.usefixtures("no_stray_exception"),
    pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning"),
]
SCREENSHOT = Path(__file__).parents[2] / "out" / "napari.png"
PATIENCE = 120  # This is in seconds. The first run compiles the kernels.


@pytest.fixture
def no_stray_exception(monkeypatch):
    raised = []
    monkeypatch.setattr("sys.excepthook", lambda kind, error, traceback: raised.append(error))
    yield
    assert not raised


@pytest.fixture(scope="module")
def window():
    viewer = napari.Viewer()
    viewer.window.resize(1366, 680)
    yield viewer
    viewer.close()


@pytest.fixture
def viewer(window):
    yield window
    window.layers.clear()


@pytest.fixture
def widget(viewer, monkeypatch):
    small = {"planes": (1, 48, 48), "volume": (4, 48, 48), "time": (4, 48, 48)}
    monkeypatch.setattr(blocks, "BLOCK_SHAPES", small)  # Small images then have several blocks.
    monkeypatch.setattr(blocks, "CPU_COUNT", 2)
    _, opened = viewer.window.add_plugin_dock_widget("pnlm", "Denoise")
    yield opened
    if opened.parent() is not None:
        viewer.window.remove_dock_widget(opened)


class Gate:
    """Counts the blocks that pnlm denoises, and holds each back until it is let through."""

    def __init__(self):
        self.started = []
        self.permits = threading.Semaphore(0)

    def open(self):
        self.permits.release(10_000)


@pytest.fixture
def gate(monkeypatch):
    gate, denoise = Gate(), PlannedImage.denoise

    def held_back(*arguments, **keywords):
        gate.started.append(threading.current_thread())
        assert gate.permits.acquire(timeout=PATIENCE)
        return denoise(*arguments, **keywords)

    monkeypatch.setattr(PlannedImage, "denoise", held_back)
    yield gate
    gate.open()


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        QApplication.processEvents()
        time.sleep(0.005)


def click(button):
    QTest.mouseClick(button, Qt.MouseButton.LeftButton)


def run(widget, preset="balanced", strength=1.0, stack="planes"):
    widget.preset_box.setCurrentText(preset)
    widget.strength_box.setValue(strength)
    widget.stack_box.setCurrentText(stack)
    click(widget.run_button)
    wait_until(lambda: widget.job is None)


def choices(box):
    return [box.itemText(index) for index in range(box.count())]


def stack_of(*leading):
    return as_bytes(noisy(np.broadcast_to(scene(), (*leading, 64, 80))))


def assert_same(result, expected):
    np.testing.assert_array_equal(np.asarray(result), expected, strict=True)


def test_it_offers_the_librarys_choices_and_follows_the_image_layers(viewer, widget):
    assert choices(widget.preset_box) == list(PRESETS)
    assert choices(widget.stack_box) == list(options.STACK_MODES)
    assert not widget.run_button.isEnabled() and not widget.cancel_button.isEnabled()
    first = viewer.add_image(photo(None), name="first")
    viewer.add_labels(np.zeros((8, 8), int))
    viewer.add_image(photo(), name="second")
    first.name = "renamed"
    assert choices(widget.layer_box) == ["second", "renamed"]
    assert widget.layer_box.currentText() == "renamed"
    viewer.layers.remove(first)
    assert widget.layer_box.currentText() == "second" and widget.run_button.isEnabled()


@pytest.mark.parametrize(
    ("image", "settings"),
    [
        (photo(None), {}),
        (photo(None), {"preset": "best"}),
        (photo(3), {"preset": "fast", "strength": 1.5}),
        (noisy(scene()).astype(">f4"), {"preset": "paper"}),
        (stack_of(3), {}),
        (stack_of(9), {"stack": "volume"}),
        (stack_of(9), {"stack": "time"}),
        (stack_of(2, 5), {"stack": "volume"}),
        (stack_of(5, 2), {"stack": "time"}),
        (stack_of(2, 2, 4), {"stack": "volume", "preset": "fast"}),
        (np.stack([photo(3)] * 2), {}),
    ],
    ids=lambda value: str(getattr(value, "shape", value)),
)
def test_the_result_is_that_of_the_library(viewer, widget, image, settings):
    before = image.copy()
    source = viewer.add_image(image)
    run(widget, **settings)
    _, result = viewer.layers
    assert type(result.data) is np.ndarray and result.rgb == source.rgb
    assert_same(result.data, pnlm.denoise(image, **settings))
    assert_same(source.data, before)
    assert rms(result.data, before) > 10 and not widget.warning_label.isVisible()


def test_a_narrow_grey_stack_is_not_taken_for_colour(viewer, widget):
    image = as_bytes(noisy(np.full((20, 64, 3), 100.0)))
    viewer.add_image(image, rgb=False)
    run(widget, strength=2)
    with warnings.catch_warnings(action="ignore"):
        assert_same(viewer.layers[1].data, pnlm.denoise(image, channel_axis=None, strength=2))


def test_alpha_is_copied(viewer, widget):
    image = np.dstack([photo(3), photo(None)[::-1]])
    viewer.add_image(image)
    run(widget)
    assert_same(viewer.layers[1].data, np.dstack([pnlm.denoise(photo(3)), image[..., 3]]))


def test_a_masked_array_keeps_its_mask(viewer, widget):
    image = np.ma.masked_greater(photo(None), 200)
    viewer.add_image(image)
    run(widget)
    assert_same(viewer.layers[1].data.data, pnlm.denoise(image).data)
    assert_same(viewer.layers[1].data.mask, image.mask)


@pytest.mark.parametrize(
    ("scale", "units", "spacing"),
    [((2, 500, -500), ("um", "nm", "nm"), (4, 1, 1)), ((60, 1, 1), ("s", "um", "um"), None)],
)
def test_a_volumes_patches_follow_the_scale(viewer, widget, scale, units, spacing):
    image = stack_of(8)
    viewer.add_image(image, scale=scale, units=units, axis_labels=("depth", "y", "x"))
    run(widget, stack="volume")
    assert_same(viewer.layers[1].data, pnlm.denoise(image, stack="volume", spacing=spacing))
    assert '"depth", which has 8 planes' in widget.axis_label.text()
    assert f"{pnlm.estimate_noise(image, axes='ZYX').sigma:.4g}" in widget.noise_label.text()


def test_the_new_layer_lies_and_looks_like_its_source(viewer, widget):
    given = {
        "scale": (0.5, 0.25),
        "translate": (7, -3),
        "rotate": 10,
        "affine": [[1, 0.1, 5], [0, 1, 2], [0, 0, 1]],
        "units": ("um", "um"),
        "axis_labels": ("row", "column"),
        "colormap": "magma",
        "gamma": 0.7,
        "blending": "additive",
        "opacity": 0.8,
        "contrast_limits": (300, 2000),
        "metadata": {"stain": "DAPI"},
    }
    source = viewer.add_image(photo(None) * np.uint16(10), name="cells", visible=False, **given)
    source.contrast_limits_range = 0, 4095
    run(widget)
    result = viewer.layers["cells denoised"]
    for name in "scale", "translate", "rotate", "contrast_limits", "contrast_limits_range":
        np.testing.assert_allclose(getattr(result, name), getattr(source, name))
    for name in "units", "axis_labels", "colormap", "gamma", "blending", "opacity", "metadata":
        assert getattr(result, name) == getattr(source, name)
    np.testing.assert_allclose(result.data_to_world((9, 30)), source.data_to_world((9, 30)))
    assert result.visible and result.metadata is not source.metadata
    assert widget.layer_box.currentText() == "cells"  # A second run starts from the original.


def test_the_window_shows_the_result_and_the_noise(viewer, widget):
    image = photo(None, size=(160, 200))
    viewer.add_image(image, name="noisy")
    before = viewer.screenshot(flash=False)
    run(widget)
    after = viewer.screenshot(flash=False)
    roughness = [rms(np.diff(each[..., 0].astype(float), axis=0)) for each in (before, after)]
    assert roughness[1] < 0.7 * roughness[0]
    model = pnlm.estimate_noise(image)
    found = f"Found {messages.NOISE_NAMES[model.kind]}, with a sigma of {model.sigma:.4g}."
    assert widget.noise_label.text() == found
    assert widget.status_label.text() == 'Added "noisy denoised".'
    assert widget.noise_label.isVisible() and not widget.progress_bar.isVisible()
    SCREENSHOT.parent.mkdir(exist_ok=True)
    viewer.screenshot(str(SCREENSHOT), canvas_only=False, flash=False)


def as_zarr(image, folder):
    return zarr.create_array(folder / "in.zarr", data=image, chunks=(4, 32, 32))


def as_memory_map(image, folder):
    np.save(folder / "in.npy", image)
    return np.load(folder / "in.npy", mmap_mode="r")


def as_dask(image, folder):
    return da.from_array(image, chunks=(10, 32, 80))


@pytest.mark.parametrize("store", [as_dask, as_zarr, as_memory_map])
def test_a_lazy_layer_stays_lazy(viewer, widget, gate, store, tmp_path):
    image = stack_of(20)
    viewer.add_image(store(image, tmp_path))
    gate.open()
    run(widget)
    result = viewer.layers[1].data
    assert isinstance(result, da.Array) and "lazy" in widget.status_label.text()
    blocks_in_view = len(gate.started)
    assert 0 < blocks_in_view <= result.npartitions / 20
    gate.started.clear()
    result.compute()
    assert len(gate.started) == 20 * blocks_in_view  # So exactly one plane had been denoised.
    assert_same(result, pnlm.denoise(image))


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_each_level_of_a_multiscale_layer_is_denoised(viewer, widget, wrap):
    large = photo(None, size=(128, 160))
    levels = [large, as_bytes(large.reshape(64, 2, 80, 2).mean((1, 3))), large[::16, ::16]]
    viewer.add_image(list(map(wrap, levels)), multiscale=True)
    run(widget)
    result = viewer.layers[1]
    assert result.multiscale and type(result.data[0]) is type(wrap(large))
    with pytest.warns(pnlm.DenoiseWarning, match="found no noise"):
        for denoised, level in zip(result.data, levels, strict=True):
            assert_same(denoised, pnlm.denoise(level))
    assert widget.warning_label.text().startswith("Warning: Level 2: found no noise")


@pytest.mark.parametrize("action", ["default", "ignore", "error"])
def test_every_warning_is_shown_each_time_whatever_the_filters(viewer, widget, action):
    viewer.add_image(as_bytes(np.kron([[50, 200], [200, 50]], np.ones((32, 40)))))
    with warnings.catch_warnings(record=True) as escaped:
        warnings.simplefilter(action, pnlm.DenoiseWarning)
        for _ in range(2):
            run(widget, stack="volume")
            first, second = widget.warning_label.text().split("\n\n")
            assert 'so the stack mode "volume" adds nothing.' in first
            assert "try a strength of 2, state it as in pnlm.denoise(…, sigma=" in second
    assert widget.noise_label.text() == "Found no noise." and widget.warning_label.isVisible()
    assert not [each for each in escaped if each.category is pnlm.DenoiseWarning]


def test_the_warnings_of_other_code_are_left_alone(viewer, widget):
    viewer.add_image(photo(None))
    with pytest.warns(pnlm.DenoiseWarning, match="constant"):
        run(widget)
        pnlm.denoise(np.zeros((32, 32)))
    assert not widget.warning_label.isVisible()


@pytest.mark.parametrize(
    ("kind", "option", "ending"),
    [
        ("OUTLIERS", ("impulses", True), "too, call pnlm.denoise(…, impulses=True) in Python."),
        ("ROUNDING", ("dtype", "float32"), "; call pnlm.denoise(…, dtype='float32') in Python."),
        ("MODEL_REJECTED", ("sigma", 2e-05), "as in pnlm.denoise(…, sigma=2e-05) in Python."),
        ("LITTLE_REMOVED", ("strength", 2.5), "; try a strength of 2.5."),
    ],
)
def test_a_warning_names_a_control_or_a_call(kind, option, ending):
    found = diagnostics.Diagnostic(
        diagnostics.Kind[kind], {"fraction": 0.1, "estimated": 1}, (option,)
    )
    (sentence,) = messages.describe_warnings([(0, found.message(diagnostics.as_keyword))])
    assert sentence.endswith(ending)


def test_the_progress_counts_finished_blocks_while_the_window_responds(viewer, widget, gate):
    viewer.add_image(photo(None, size=(192, 192)))
    click(widget.run_button)
    gate.permits.release(2)
    wait_until(lambda: len(gate.started) > 2 and widget.progress_bar.value() > 0)
    assert widget.progress_bar.isVisible() and widget.progress_bar.value() <= 50
    assert "sigma" in widget.noise_label.text() and not widget.run_button.isEnabled()
    job = widget.job
    gate.open()
    wait_until(lambda: widget.job is None)
    assert job.progress == 1 and len(viewer.layers) == 2
    assert threading.main_thread() not in gate.started


INTERRUPTIONS = {
    "cancel": lambda viewer, widget: click(widget.cancel_button),
    "remove the layer": lambda viewer, widget: viewer.layers.pop(),
    "close the dock": lambda viewer, widget: widget.parent().destroyOnClose(),
    "close the widget": lambda viewer, widget: widget.close(),
}


@pytest.mark.parametrize("interrupt", INTERRUPTIONS.values(), ids=INTERRUPTIONS)
def test_an_interruption_stops_the_work_and_adds_no_layer(viewer, widget, gate, interrupt):
    viewer.add_image(stack_of(3, 8), name="noisy")
    click(widget.run_button)
    wait_until(lambda: len(gate.started) == 2)  # Both threads now wait at the gate.
    interrupt(viewer, widget)
    gate.open()
    wait_until(lambda: widget.job is None)
    assert len(gate.started) == 2 and "noisy denoised" not in viewer.layers
    assert widget.status_label.text().startswith("Cancelled")
    assert not [each for each in threading.enumerate() if each.name.startswith("pnlm-napari")]


def test_it_runs_again_after_a_cancel_during_the_measurement(viewer, widget, gate):
    viewer.add_image(photo(None))
    click(widget.run_button)
    click(widget.cancel_button)
    wait_until(lambda: widget.job is None)
    assert not gate.started and len(viewer.layers) == 1
    gate.open()
    run(widget)
    assert_same(viewer.layers[1].data, pnlm.denoise(photo(None)))


def test_closing_the_window_stops_the_work(window, gate):
    other = napari.Viewer()
    other.add_image(stack_of(3, 8))
    _, widget = other.window.add_plugin_dock_widget("pnlm", "Denoise")
    click(widget.run_button)
    job = widget.job
    wait_until(lambda: gate.started)
    other.close()
    gate.open()
    wait_until(lambda: not job.is_running)
    assert job.is_cancelled and not other.layers


def assert_refused(viewer, widget, cause):
    line = widget.status_label.text()
    assert line.startswith('Could not denoise "bad": ') and cause in line and "\n" not in line
    assert len(viewer.layers) == 1 and widget.run_button.isEnabled()


def test_a_binary_layer_is_refused_in_one_line(viewer, widget):
    viewer.add_image(photo(None) > 128, name="bad")
    run(widget)
    assert_refused(viewer, widget, "integers or floats, not bool; convert it first")


@pytest.mark.parametrize(
    ("wrap", "error", "cause"),
    [
        (np.asarray, MemoryError(), "not enough memory"),
        (np.asarray, KeyError("z"), "KeyError: 'z'"),
        (da.from_array, OSError("the disk\nis gone"), "the disk is gone."),
    ],
)
def test_a_failure_in_a_block_is_one_line(viewer, widget, monkeypatch, wrap, error, cause):
    def fail(*_):
        raise error

    monkeypatch.setattr(PlannedImage, "denoise", fail)
    viewer.add_image(wrap(photo(None)), name="bad")
    run(widget)
    assert_refused(viewer, widget, cause)


def test_a_shape_gives_the_noise_region_and_labels_give_the_mask(viewer, widget):
    image = noisy(scene(96, 128))
    image[8:56, 16:80] = noisy(np.full((48, 64), 100.0), 20, seed=3)
    viewer.add_image(image, name="cells", scale=(0.5, 0.5), translate=(7, 9))
    viewer.add_shapes([[[11, 17], [34.5, 48.5]]], shape_type="rectangle", name="sky")
    viewer.add_labels(mask := (np.indices(image.shape)[1] < 100).astype("u1") * 3, name="part")
    widget.area_box.setCurrentText("sky")
    widget.mask_box.setCurrentText("part")
    run(widget)
    expected = pnlm.denoise(image, mask=mask > 0, noise_region=np.s_[8:56, 16:80])
    assert np.array_equal(viewer.layers["cells denoised"].data, expected)

    viewer.layers["sky"].data = []
    click(widget.run_button)
    assert "selects nothing" in widget.status_label.text()
