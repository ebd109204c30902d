"""A rectangle of a raw file develops exactly as it does within the whole picture."""

import numpy as np
import pytest
import test_raw_tags as raws
import tifffile
import vendors
from test_raw_tags import BLACK, HEIGHT, LIST_1, WHITE, WIDTH, longs, ratios

from pnlm_cli.formats.metadata import ifd, orientation, tags
from pnlm_cli.formats.raw import dng
from pnlm_cli.read.opening import open_picture

CROP = {dng.DEFAULT_CROP_ORIGIN: longs(7, 3), dng.DEFAULT_CROP_SIZE: longs(71, 60)}
DEAD_PIXELS = {LIST_1: raws.opcodes((4, bytes(8)))}
TAGS = {
    "plain": {},
    "cropped": CROP | {dng.ACTIVE_AREA: longs(1, 3, HEIGHT, WIDTH)},
    "wide": CROP | {dng.DEFAULT_SCALE: ratios(1.5, 1)},
    "tall": CROP | {dng.DEFAULT_SCALE: ratios(1, 1.25)},
    "dead pixels": DEAD_PIXELS,
    **{name: more | CROP for name, (more, *_) in raws.STRIPES.items()},
    **{name: more | CROP for name, (more, _) in raws.shading_corrections().items()},
}


def random_samples(shape, seed=0):
    return np.random.default_rng(seed).integers(BLACK, WHITE // 2, shape).astype("u2")


def check_parts(parts=None):
    """Compare parts with the whole. The samples that are developed differ from the file's own."""
    with open_picture("in.dng") as picture:
        development, frame = picture.development, picture.frames[0]
        denoised = random_samples(frame.shape, seed=1).astype(frame.dtype)
        whole = development.develop(denoised)
        assert whole.shape == development.frame.shape
        height, width = whole.shape[:2]
        corners = np.s_[0:1, 0:1], np.s_[height - 5 : height, width - 4 : width]
        for part in parts or (*corners, np.s_[21:40, 33:46], np.s_[30:31, 44:45]):
            region = development.samples_for(part)
            assert denoised[region].size < denoised.size
            assert np.array_equal(development.develop_part(denoised[region], part), whole[part])


@pytest.mark.parametrize("kind", TAGS)
def test_a_part_of_a_bayer_mosaic_equals_the_whole(cli, kind):
    samples = random_samples((HEIGHT, WIDTH))
    samples[20:34, 30:42] = 0
    raws.write_dng(samples, TAGS[kind])
    check_parts()


@pytest.mark.parametrize(("channels", "dtype"), [((), "u2"), ((3,), "u2"), ((3,), "f4")])
def test_a_part_of_a_linear_dng_equals_the_whole(cli, channels, dtype):
    vendors.write_dng("in.dng", random_samples((HEIGHT, WIDTH, *channels)).astype(dtype), None)
    check_parts()


def test_a_part_of_a_file_that_only_libraw_can_describe_equals_the_whole(cli, monkeypatch):
    raws.write_dng(random_samples((HEIGHT, WIDTH)), {dng.DEFAULT_SCALE: ratios(2, 1)})
    monkeypatch.setattr(dng, "read_main_ifd", lambda file: (ifd.Variant(), {}))
    check_parts()


def test_a_part_of_an_x_trans_mosaic_equals_the_whole(cli):
    vendors.write_dng("in.dng", random_samples((516, 1020)), vendors.X_TRANS)
    check_parts([np.s_[100:140, 530:600]])


@pytest.mark.parametrize("turn", [3, 6])
def test_a_part_of_the_upright_picture_is_what_the_command_writes(cli, turn):
    more = CROP | {tags.ORIENTATION: ifd.tag(ifd.SHORT, turn)}
    raws.write_dng(BLACK + raws.wall(noise=12), more)
    cli("denoise", "in.dng", "out.tif", "--sigma", 12)
    denoised, shown = raws.denoise(cli).astype("u2")[..., None], np.s_[5:30, 11:20]
    with open_picture("in.dng") as picture:
        development = picture.development
        part = orientation.stored_region(shown, development.frame.shape, turn)
        pixels = development.develop_part(denoised[development.samples_for(part)], part)
    expected = orientation.upright(tifffile.imread("out.tif"), turn)[shown]
    assert np.array_equal(orientation.upright(pixels, turn), expected)


def test_the_response_to_grey_follows_the_colour_filters(cli):
    raws.write_dng(BLACK + raws.wall())
    with open_picture("in.dng") as picture:
        assert picture.development.neutral[..., 0] == pytest.approx(raws.NEUTRAL[raws.RGGB])
    vendors.write_dng("in.dng", random_samples((516, 516)), vendors.X_TRANS)
    with open_picture("in.dng") as picture:
        expected = np.array([1 / 2, 1, 2 / 3])[np.array(vendors.X_TRANS)]
        assert picture.development.neutral[..., 0] == pytest.approx(expected)


def test_a_monochrome_sensor_gets_no_white_balance(cli):
    vendors.write_dng("in.dng", np.full((HEIGHT, WIDTH), BLACK + 768, "u2"), None)
    assert raws.is_even_grey(raws.develop(cli))


def test_a_missing_white_balance_is_measured_once_and_reported(cli):
    samples = BLACK + raws.wall()
    samples[:8] = WHITE
    raws.write_dng(samples, {dng.AS_SHOT_NEUTRAL: dng.rational_tag(ifd.RATIONAL, [0, 0, 0])})
    assert "no white balance" in cli("denoise", "in.dng", "out.tif", "--strength", 0).err
    assert raws.is_even_grey(tifffile.imread("out.tif")[12:] / 257)
    check_parts()
