"""Raw files that are not Bayer mosaics are denoised before development too."""

from pathlib import Path

import numpy as np
import pytest
import rawpy
import tifffile
import vendors
from scipy.ndimage import gaussian_filter
from skimage import data

import pnlm
from pnlm.mosaics import x_trans
from pnlm.options import Options
from pnlm.pipeline import ImageInfo, Pipeline
from pnlm.pipeline.plan.x_trans_plan import BayerView
from pnlm.pipeline.source.image import ArraySource
from pnlm_cli.formats.metadata import ifd
from pnlm_cli.formats.raw import dng

WHITE = 4095
PATTERNS = {"linear": None, "monochrome": None, "x_trans": vendors.X_TRANS}
DEFAULT_SCALE, BASELINE_EXPOSURE, ACTIVE_AREA, NOISE_PROFILE = 50718, 50730, 50829, 51041
every_layout = pytest.mark.parametrize("layout", PATTERNS)


def colours_of(pattern, shape):
    y, x = np.indices(shape[:2])
    return np.array(pattern)[y % len(pattern), x % len(pattern[0])]


def expose(light, pattern=None, photons=100):
    """Return the clean and the noisy samples for light from 0 to 1, behind optional filters."""
    if pattern is not None:
        light = np.take_along_axis(light, colours_of(pattern, light.shape)[..., None], 2)[..., 0]
    random = np.random.default_rng(0)
    noisy = random.normal(random.poisson(light * photons)) / photons
    scaled = (vendors.BLACK + (WHITE - vendors.BLACK) * each for each in (light, noisy))
    return [np.clip(np.rint(each), 0, WHITE).astype("u2") for each in scaled]


def photograph(layout):
    """Return the clean and the noisy samples of a photo. LibRaw needs X-Trans to be this large."""
    scene = np.pad(data.astronaut(), ((0, 16), (0, 16), (0, 0)), "reflect")
    scene = scene if layout == "x_trans" else scene[:192, 100:340]
    light = gaussian_filter((scene / 255) ** 2.2, (0.6, 0.6, 0)) * [0.4, 0.8, 0.53]
    return expose(light[..., 1] if layout == "monochrome" else light, PATTERNS[layout])


def develop(name):
    with rawpy.imread(name) as raw:
        plainly = {"no_auto_bright": True, "adjust_maximum_thr": 0, "user_flip": 0}
        balance = {"use_camera_wb": True} if raw.num_colors > 1 else {"user_wb": [1] * 4}
        pixels = raw.postprocess(gamma=(2.4, 12.92), output_bps=16, **balance, **plainly)
    return pixels.squeeze().astype(float)


def stored(name):
    """Return a DNG's samples as LibRaw reads them, with the margins."""
    with rawpy.imread(name) as raw:
        return dng.view_samples(raw.raw_image, raw.num_colors).squeeze().astype(float)


def rms(difference):
    return np.sqrt(np.mean(np.square(difference, dtype=float)))


def plan(mosaic, shift=(0, 0), **options):
    """Return the source and the pipeline for an X-Trans mosaic."""
    info = ImageInfo(mosaic.shape, mosaic.dtype, "YX", peak=WHITE, mosaic=True, x_trans_shift=shift)
    source = ArraySource(mosaic, info)
    return source, Pipeline([source], Options(**options))


def denoise(mosaic, shift=(0, 0), **options):
    source, pipeline = plan(mosaic, shift, **options)
    return pipeline.images[0].denoise(source).astype(float)


@every_layout
def test_the_dng_is_cleaner_and_develops_to_the_tiff(cli, layout):
    clean, noisy = photograph(layout)
    vendors.write_dng("clean.dng", clean, PATTERNS[layout])
    vendors.write_dng("in.dng", noisy, PATTERNS[layout])
    assert "warning" not in cli("denoise", "in.dng", "out.tif").err
    cli("denoise", "in.dng", "out.dng", "--residual", "residual.tif")
    result, before, truth = develop("out.dng"), develop("in.dng"), develop("clean.dng")
    # pnlm scales linear samples itself. The sRGB curve magnifies a rounding error 13 times.
    assert abs(result - tifffile.imread("out.tif")).max() <= (64 if layout == "linear" else 0)
    assert (tifffile.imread("residual.tif") == noisy - stored("out.dng")).all()
    blurs = [gaussian_filter(before, sigma, axes=(0, 1)) for sigma in (0.7, 1, 1.5)]
    assert rms(result - truth) < 0.85 * min(rms(blurred - truth) for blurred in blurs)


@every_layout
@pytest.mark.parametrize("has_preview", [False, True])
def test_strength_0_keeps_the_samples_the_margins_and_the_tags(cli, layout, has_preview):
    noisy = np.pad(photograph(layout)[1], [(12, 0), (18, 0), (0, 0)][: 2 + (layout == "linear")])
    more = [
        (ACTIVE_AREA, "I", 4, (12, 18, *noisy.shape[:2])),
        (BASELINE_EXPOSURE, "2i", 1, (1, 2)),
        (NOISE_PROFILE, "d", 2, (0.01, 0.001)),
    ]
    vendors.write_dng("in.dng", noisy, PATTERNS[layout], more, has_preview)
    cli("denoise", "in.dng", "out.dng", "--strength", 0)
    assert (stored("out.dng") == noisy).all()
    assert (develop("out.dng") == develop("in.dng")).all()
    with tifffile.TiffFile("out.dng") as out:
        assert (out.asarray() == noisy).all()
        tags = out.pages[0].tags
        assert tags[BASELINE_EXPOSURE].value == (1, 2) and NOISE_PROFILE not in tags


@every_layout
def test_batch_estimate_and_preview_work_on_the_samples(cli, layout):
    clean, noisy = photograph(layout)
    Path("in").mkdir()
    vendors.write_dng("in/a.dng", noisy, PATTERNS[layout])
    noise = rms(noisy - clean.astype(float))
    cli("estimate", "in/a.dng", "--save", "noise.json")
    assert pnlm.NoiseModel.load("noise.json").sigma == pytest.approx(noise, rel=0.15)
    cli("batch", "in", "out", "--glob", "*.dng", "--noise", "noise.json")
    assert rms(stored("out/a.dng") - clean) < 0.5 * noise
    cli("preview", "in/a.dng", "page.html")
    assert "of full scale" in Path("page.html").read_text("utf-8")


def error_on_a_dark_wall(cli, layout):
    """Return the error (y, x, 3) in 8-bit levels, on a wall whose noise goes below black."""
    clean, noisy = expose(np.full((528, 528, 3), [0.06, 0.04, 0.01]), PATTERNS[layout])
    vendors.write_dng("clean.dng", clean, PATTERNS[layout])
    vendors.write_dng("in.dng", noisy, PATTERNS[layout])
    cli("denoise", "in.dng", "out.tif")
    return (tifffile.imread("out.tif") - develop("clean.dng")) / 257


@pytest.mark.parametrize("layout", ["linear", "x_trans"])
def test_a_dark_wall_keeps_its_colour(cli, layout):
    assert abs(error_on_a_dark_wall(cli, layout).mean((0, 1))).max() < 1.5


def test_x_trans_leaves_no_worms(cli):
    error = error_on_a_dark_wall(cli, "x_trans")
    assert rms(error - gaussian_filter(error, (2, 2, 0))) < 1


def test_a_makers_x_trans_is_described_as_libraw_sees_it(cli, monkeypatch):
    pattern = np.roll(vendors.X_TRANS, (1, 2), (0, 1))
    vendors.write_dng("in.dng", photograph("x_trans")[1], pattern)
    monkeypatch.setattr(dng, "read_main_ifd", lambda file: (ifd.Variant(), {}))
    cli("denoise", "in.dng", "out.dng", "--strength", 0)
    assert (stored("out.dng") == stored("in.dng")).all()
    with rawpy.imread("out.dng") as out:
        assert (out.raw_pattern == pattern).all() and out.white_level == WHITE
        assert set(out.black_level_per_channel) == {vendors.BLACK}
    # Rounding the colour matrix changes some of the decisions in adaptive demosaicing.
    assert np.median(abs(develop("out.dng") - develop("in.dng"))) < 3


def test_a_floating_point_linear_dng_is_not_written_with_wrong_levels(cli):
    samples = photograph("linear")[1].astype("f4")
    vendors.write_dng("in.dng", samples, None)
    cli("denoise", "in.dng", "out.dng", "--strength", 0)
    assert (tifffile.imread("out.dng") == samples).all()
    assert (develop("out.dng") == develop("in.dng")).all()
    cli("denoise", "in.dng", "out.tif", "--strength", 0)
    assert rms(tifffile.imread("out.tif") - develop("in.dng")) < 10


def test_an_unknown_pattern_is_never_taken_for_a_known_one(cli):
    vendors.write_dng("in.dng", vendors.mosaic()[1], [[0, 1], [1, 2], [2, 1], [1, 0]])
    assert "developed first" in cli("denoise", "in.dng", "out.tif").err
    assert "Bayer or X-Trans" in cli("denoise", "in.dng", "out.dng", code=1).err


@pytest.mark.parametrize("scale", [(3, 2, 1, 1), (1, 1, 4, 3)])
def test_oblong_pixels_are_stretched_after_denoising(cli, scale):
    more = [(DEFAULT_SCALE, "2I", 2, scale)]
    vendors.write_dng("in.dng", vendors.mosaic()[1][:191, :239], more_tags=more)
    cli("denoise", "in.dng", "out.dng")
    cli("denoise", "in.dng", "out.tif")
    assert develop("out.dng").size > 3 * 191 * 239
    assert np.array_equal(tifffile.imread("out.tif"), develop("out.dng"))


def test_every_shift_of_x_trans_is_recognised_and_keeps_a_flat_colour():
    assert x_trans.find_shift(colours_of(vendors.BAYER, (6, 6))) is None
    levels = np.array([3000, 1000, 400], "u2")
    for y, x in np.ndindex(3, 6):
        colours = colours_of(np.roll(vendors.X_TRANS, (y, x), (0, 1)), (41, 46))
        shift = x_trans.find_shift(colours[:6, :6])
        source, pipeline = plan(levels[colours], shift, sigma=100)
        assert abs(pipeline.images[0].denoise(source) - levels[colours].astype(int)).max() <= 1
        view = BayerView(source)
        bayer = view.read(view.info.whole)
        assert (bayer == levels[colours_of([[0, 1], [1, 2]], bayer.shape)]).all()
        assert (view.read_green_blocks() == levels[1]).all()


@pytest.mark.parametrize("options", [{}, {"noise": "camera"}, {"impulses": True, "preset": "fast"}])
def test_x_trans_does_not_depend_on_the_region(options):
    noisy = photograph("x_trans")[1]
    source, pipeline = plan(noisy, x_trans.find_shift(vendors.X_TRANS), threads=3, **options)
    whole = pipeline.images[0].denoise(source)
    for top, left in (0, 0), (250, 263), (497, 1):
        part = pipeline.images[0].denoise(source, (range(top, top + 31), range(left, left + 20)))
        assert (part == whole[top : top + 31, left : left + 20]).all()


def test_impulses_go_from_x_trans_and_stars_stay():
    light = np.zeros((240, 240, 3))
    light[20::40, 20::41] = 2
    light = gaussian_filter(light, (0.8, 0.8, 0)) + np.array([0.1, 0.03, 0.01])
    clean, noisy = expose(light, x_trans.PATTERN, photons=1000)
    hot, stars = np.s_[7::20, 9::17], np.s_[20::40, 20::41]
    noisy[hot] = 3000
    result = denoise(noisy, impulses=True)
    assert abs(result - clean)[hot].max() < 100
    assert (result[stars] > 0.85 * clean[stars]).all()
    kept = denoise(noisy)
    assert (kept[hot] == 3000).all()
    kept[hot] = result[hot]
    assert abs(kept - result).max() < 100


def test_fine_texture_in_x_trans_is_not_taken_for_noise():
    gravel = gaussian_filter((data.gravel() / 255) ** 2.2, 0.7)
    clean, noisy = expose(gravel[..., None] * [0.4, 0.8, 0.5], x_trans.PATTERN, photons=1000)
    noise = rms(noisy - clean.astype(float))
    assert plan(noisy)[1].models[0].sigma == pytest.approx(noise, rel=0.35)
    assert rms(denoise(noisy) - clean) < 0.9 * noise
