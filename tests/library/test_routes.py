"""One image gives the same bytes and the same diagnostics, whichever way it comes in."""

import json
import os
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr
from scenes import as_bytes, noisy, photo, rms, scene
from scipy.ndimage import gaussian_filter
from skimage import data

import pnlm
from pnlm import diagnostics
from pnlm.diagnostics import Kind
from pnlm_cli.jobs import frames, store
from pnlm_cli.messages.diagnostics import as_flag

NO_DATA = -9999
GDAL_NODATA = 42113


@dataclass
class Case:
    pixels: np.ndarray
    axes: str
    options: dict = field(default_factory=dict)
    expected: list = field(default_factory=list)  # These are the kinds of its diagnostics.
    no_data: int | None = None

    @property
    def flags(self):
        return " ".join(as_flag(*pair) for pair in self.options.items()).split()


def with_holes():
    y, x = np.indices((96, 112))
    holes = (x + 0.3 * y < 30) | (np.random.default_rng(1).random(x.shape) < 0.01)
    return np.where(holes, NO_DATA, noisy(scene(96, 112) + 400).round()).astype("i2")


def bayer():
    y, x = np.indices((96, 112))
    return as_bytes(noisy(scene(96, 112) * np.array([0.4, 1, 0.6])[y % 2 + x % 2], 5))


SIZE = 96, 112
GREY, COLOUR = photo(None, size=SIZE), photo(size=SIZE)
STACK = as_bytes(noisy(np.stack([np.roll(scene(48, 64), t, 1) for t in range(7)])))
SPARSE = np.random.default_rng(0).poisson(data.camera()[::2, ::2] / 600).astype("u1")
CASES = {
    "grey": Case(GREY, "YX"),
    "grey, sigma given": Case(GREY, "YX", {"sigma": 20, "preset": "best"}),
    "colour": Case(COLOUR, "YXC"),
    "with alpha": Case(np.dstack([COLOUR, np.full(SIZE, 255, "u1")]), "YXC"),
    "with alpha, sigma given": Case(
        np.dstack([COLOUR, np.full(SIZE, 255, "u1")]), "YXC", {"sigma": 20}
    ),
    "with no-data": Case(with_holes(), "YX", no_data=NO_DATA),
    "planes": Case(STACK, "TYX", {"stack": "planes"}),
    "volume": Case(STACK, "TYX", {"stack": "volume"}),
    "time": Case(STACK, "TYX", {"stack": "time"}),
    "clean": Case(as_bytes(data.checkerboard()), "YX", expected=[Kind.NO_NOISE]),
    "sparse counts": Case(SPARSE, "YX", expected=[Kind.ROUNDING]),
    "wrong units": Case(GREY, "YX", {"sigma": 0.1}, [Kind.SIGMA_UNITS]),
    "ignored option": Case(GREY, "YX", {"h": 5, "preset": "paper"}, [Kind.IGNORED_BY_METHOD]),
    "no colour": Case(GREY, "YX", {"chroma": 2}, [Kind.IGNORED_WITHOUT_COLOUR]),
    "one plane": Case(GREY, "YX", {"stack": "volume"}, [Kind.SINGLE_PLANE]),
    "little removed": Case(
        GREY, "YX", {"method": "nlm", "h": 1, "preset": "paper"}, [Kind.LITTLE_REMOVED]
    ),
    "mosaic": Case(bayer(), "YX", expected=[Kind.GUESSED_MOSAIC]),
}


def masked_if_needed(case):
    return case.pixels if case.no_data is None else np.ma.masked_equal(case.pixels, case.no_data)


def through_numpy(case, cli):
    return np.ma.getdata(pnlm.denoise(masked_if_needed(case), **case.options))


def through_dask(case, cli):
    chunks = [{"T": 3, "C": 1}.get(letter, 50) for letter in case.axes]
    lazy = da.from_array(masked_if_needed(case), chunks, asarray=False)
    return np.ma.getdata(pnlm.denoise(lazy, **case.options).compute())


def write_tiff(name, pixels, case):
    tags = [(GDAL_NODATA, "s", 0, str(case.no_data), True)] if case.no_data else []
    photometric = "rgb" if "C" in case.axes else "minisblack"
    tifffile.imwrite(name, pixels, photometric=photometric, extratags=tags)


def through_tiff(case, cli):
    write_tiff("in.tif", case.pixels, case)
    cli("denoise", "in.tif", "out.tif", *case.flags)
    return tifffile.imread("out.tif")


def through_npy(case, cli):
    np.save("in.npy", case.pixels)
    cli("denoise", "in.npy", "out.npy", *case.flags)
    return np.load("out.npy")


def through_folder(case, cli):
    os.mkdir("in")
    planes = case.pixels if "T" in case.axes else [case.pixels]
    for number, plane in enumerate(planes):
        write_tiff(f"in/{number}.tif", plane, case)
    cli("batch", "in", "out", *case.flags)
    results = [tifffile.imread(f"out/{number}.tif") for number in range(len(planes))]
    return np.reshape(results, case.pixels.shape)


def through_zarr(case, cli):
    chunks = [{"T": 3, "C": 1}.get(letter, 50) for letter in case.axes]
    names, fill = list(case.axes.lower()), case.no_data or 0
    zarr.create_array(
        "in.zarr", data=case.pixels, chunks=chunks, dimension_names=names, fill_value=fill
    )
    cli("denoise", "in.zarr", "out.zarr", *case.flags)
    return zarr.open_array("out.zarr")[:]


def write_y4m(pixels, layout="mono"):
    header = f"YUV4MPEG2 W{pixels.shape[-1]} H{pixels.shape[-2]} F25:1 Ip C{layout}\n".encode()
    Path("in.y4m").write_bytes(header + b"".join(b"FRAME\n" + frame.tobytes() for frame in pixels))


def read_y4m(shape):
    frames = np.frombuffer(Path("out.y4m").read_bytes().split(b"\n", 1)[1], np.uint8)
    return frames.reshape(shape[0], -1)[:, len("FRAME\n") :].reshape(shape)


def through_video(case, cli):
    pixels = case.pixels.reshape(-1, *case.pixels.shape[-2:])
    write_y4m(pixels)
    cli("denoise", "in.y4m", "out.y4m", "--stack", "planes", *case.flags)
    return read_y4m(pixels.shape).reshape(case.pixels.shape)


def can_carry(route, name):
    """Not every format can hold every image, and a folder's planes are separate images."""
    case = CASES[name]
    return {
        through_npy: case.no_data is None,
        through_folder: name != "planes",
        through_video: "C" not in case.axes and case.no_data is None and name != "mosaic",
    }.get(route, True)


@pytest.fixture
def worded(monkeypatch):
    """Collects each diagnostic that is put into words, by Python or by the command."""
    found, message = [], diagnostics.Diagnostic.message

    def recording(diagnostic, spell):
        if diagnostic not in found:
            found.append(diagnostic)
        return message(diagnostic, spell)

    monkeypatch.setattr(diagnostics.Diagnostic, "message", recording)
    return found


ROUTES = through_dask, through_tiff, through_npy, through_folder, through_zarr, through_video


@pytest.mark.parametrize(
    ("route", "name"),
    [(route, name) for route in ROUTES for name in CASES if can_carry(route, name)],
)
def test_every_route_gives_the_same_bytes_and_diagnostics(cli, monkeypatch, worded, route, name):
    monkeypatch.setattr(store, "BLOCK_SAMPLES", 1)
    monkeypatch.setattr(frames, "SLAB_SAMPLES", 1)
    case = CASES[name]
    expected, expected_diagnostics = through_numpy(case, cli), worded.copy()
    assert [each.kind for each in worded] == case.expected
    assert case.expected or rms(expected, case.pixels) > 10
    worded.clear()
    result = route(case, cli)
    assert (result.dtype, result.tobytes()) == (expected.dtype, expected.tobytes())
    assert worded == expected_diagnostics


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.expected])
def test_python_names_keywords_and_the_command_names_flags(cli, name):
    case = CASES[name]
    with pytest.warns(pnlm.DenoiseWarning) as caught:
        pnlm.denoise(case.pixels, **case.options)
    (warning,) = caught
    assert "--" not in str(warning.message) and warning.filename == __file__
    np.save("in.npy", case.pixels)
    (line,) = cli("denoise", "in.npy", "out.npy", "-q", *case.flags).lines
    assert line.startswith("pnlm: warning: ") and " --" in line and "=" not in line


def test_a_masked_array_comes_back_masked_and_equals_nan():
    image = np.ma.masked_equal(np.dstack([with_holes(), with_holes()[::-1]]).astype("f4"), NO_DATA)
    result = pnlm.denoise(image)
    assert (result.mask == image.mask).all() and result.fill_value == NO_DATA
    assert (result.data[image.mask] == NO_DATA).all()
    assert np.array_equal(result.filled(np.nan), pnlm.denoise(image.filled(np.nan)), equal_nan=True)
    assert not np.shares_memory(result.mask, image.mask)
    assert pnlm.estimate_noise(image).sigma == pytest.approx(20, rel=0.1)
    assert np.ma.isMaskedArray(pnlm.denoise(np.ma.array(GREY)))


@pytest.mark.parametrize("sigma", [None, 20])
@pytest.mark.parametrize(("channels", "position"), [(1, 1), (2, 1), (3, 0), (3, 3)])
def test_a_constant_channel_does_not_affect_the_others(sigma, channels, position):
    image = np.insert(COLOUR[..., :channels], position, 7, axis=2)
    expected = np.insert(pnlm.denoise(COLOUR[..., :channels], sigma), position, 7, axis=2)
    assert (pnlm.denoise(image, sigma) == expected).all()
    assert (pnlm.denoise(da.from_array(image, 40), sigma).compute() == expected).all()
    with_its_model = pnlm.denoise(image, noise=pnlm.estimate_noise(image))
    assert (with_its_model[..., position] == 7).all() and rms(with_its_model, expected) < 4


@pytest.mark.parametrize(
    ("shape", "axes"), [((3, 64, 80), "CYX"), ((2, 3, 64, 80), "ZCYX"), ((64, 80, 9), "YXZ")]
)
def test_doubtful_axes_are_reported_until_they_are_named(shape, axes):
    image = noisy(np.zeros(shape))
    with pytest.warns(pnlm.DenoiseWarning, match=f"axes='{axes}'"):
        pnlm.denoise(image, 20)
    with warnings.catch_warnings(action="error"):
        pnlm.denoise(image, 20, axes=axes)


def test_channels_first_are_colour_on_every_route(cli):
    first, expected = np.moveaxis(COLOUR, -1, 0), np.moveaxis(pnlm.denoise(COLOUR), -1, 0)
    assert (pnlm.denoise(first, axes="CYX") == expected).all()
    assert (through_npy(Case(first, "CYX", {"axes": "CYX"}), cli) == expected).all()
    assert (through_zarr(Case(first, "CYX"), cli) == expected).all()


def test_a_profile_with_a_model_for_each_channel_fits_every_route(cli):
    stains = as_bytes(noisy(np.stack([scene(*SIZE)] * 2), np.array([5, 20])[:, None, None]))
    tifffile.imwrite("stains.tif", stains, imagej=True, metadata={"axes": "CYX"})
    cli("estimate", "stains.tif", "--save", "p.json")
    expected = np.stack([pnlm.denoise(stain) for stain in stains])
    assert (pnlm.denoise(stains, noise="p.json", axes="CYX") == expected).all()
    assert (through_zarr(Case(stains, "CYX", {"noise": "p.json"}), cli) == expected).all()
    with pytest.warns(pnlm.DenoiseWarning, match="the first was used"):
        assert (pnlm.denoise(stains[0], noise="p.json") == expected[0]).all()


@pytest.mark.parametrize("value", [NO_DATA, str(NO_DATA), "AAAAAICHw8A="])
def test_zarr_names_its_no_data_value_in_an_attribute(cli, value):
    image = with_holes().astype("f4")
    zarr.create_array("in.zarr", data=image, attributes={"_FillValue": value})
    assert json.loads(cli("estimate", "in.zarr", "--json").out)["sigma"] == pytest.approx(
        20, rel=0.1
    )
    cli("denoise", "in.zarr", "out.zarr")
    expected = pnlm.denoise(np.ma.masked_equal(image, NO_DATA)).data
    assert (zarr.open_array("out.zarr")[:] == expected).all()


def test_estimate_and_preview_see_the_flicker_that_denoise_removes(cli):
    flicker = gaussian_filter(noisy(np.zeros((16, 128, 128)), 14), (0, 3, 3))
    clip = as_bytes(data.coins()[:128, :128] + flicker)
    write_y4m(clip)
    sigma = json.loads(cli("estimate", "in.y4m", "--json").out)["sigma"]
    assert sigma > 1 and f"sigma {sigma:.4g}" in cli("denoise", "in.y4m", "out.y4m").err
    assert (read_y4m(clip.shape) == pnlm.denoise(clip, stack="time")).all()
    assert "no noise" not in cli("preview", "in.y4m").err
    assert f"sigma {sigma:.4g}" in Path("in-preview.html").read_text("utf-8")


def test_a_long_stream_with_a_given_sigma_equals_the_array(cli):
    clip = as_bytes(noisy(np.stack([np.roll(scene(32, 48), t, 1) for t in range(35)])))
    # Each segment measures its own contrast, which no longer matters under such strong noise.
    options = {"sigma": 200, "stack": "time", "preset": "best"}
    assert (through_video(Case(clip, "TYX", options), cli) == pnlm.denoise(clip, **options)).all()


def test_chroma_acts_on_a_videos_colour_planes_and_alpha_is_copied(cli):
    clip = as_bytes(noisy(np.broadcast_to(scene(), (3, 4, 64, 80))))
    write_y4m(clip, "444alpha")
    assert "warning" not in cli("denoise", "in.y4m", "out.y4m", "--chroma", 0).err
    result = read_y4m(clip.shape)
    assert (result[:, 1:] == clip[:, 1:]).all() and rms(result[:, 0], scene()) < 6


def test_a_zarr_keeps_its_no_data_value_in_another_type(cli):
    zarr.create_array(
        "in.zarr", data=with_holes(), fill_value=NO_DATA, attributes={"nodata": "nan"}
    )
    cli("denoise", "in.zarr", "out.zarr", "--dtype", "float32")
    result = zarr.open_array("out.zarr")
    assert result.fill_value == NO_DATA
    assert ((result[:] == NO_DATA) == (with_holes() == NO_DATA)).all()


def test_a_sample_that_clips_to_the_no_data_value_does_not_wrap_around(cli):
    zarr.create_array(
        "in.zarr", data=noisy(np.full(SIZE, -5), 3).astype("i2"), attributes={"nodata": 0}
    )
    cli("denoise", "in.zarr", "out.zarr", "--dtype", "uint8", "--sigma", 3)
    assert zarr.open_array("out.zarr")[:].max() < 20


def test_empty_dask_chunks():
    lazy = da.from_array(STACK, ((2, 0, 5), 48, 64))
    assert (pnlm.denoise(lazy, 20).compute() == pnlm.denoise(STACK, 20)).all()
