"""Test the conventions of FITS: the order of its rows, and which extensions hold science images."""

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image, ImageOps
from scenes import noisy, photo, scene

from pnlm_cli.formats.science.fits_headers import find_auxiliary

GREY = photo(None, size=(32, 40))
UNCHANGED = "--sigma", 1, "--strength", 0


@pytest.mark.parametrize(("order", "step"), [(None, -1), ("BOTTOM-UP", -1), ("TOP-DOWN", 1)])
def test_a_picture_shows_a_fits_the_right_way_up(cli, order, step):
    fits.writeto("in.fits", GREY, fits.Header({"ROWORDER": order} if order else {}))
    for extension in "png", "npy", "fits":
        cli("denoise", "in.fits", f"out.{extension}", *UNCHANGED)
    assert (np.asarray(Image.open("out.png")) == GREY[::step]).all()
    assert (np.load("out.npy") == GREY).all() and (fits.getdata("out.fits") == GREY).all()
    assert fits.getheader("out.fits").get("ROWORDER") == order
    assert "PSNR inf" in cli("compare", "in.fits", "out.png").out


@pytest.mark.parametrize("turn", range(1, 9))
def test_a_fits_from_a_picture_begins_with_the_row_that_is_shown_lowest(cli, turn):
    exif = Image.Exif()
    exif[274] = turn
    Image.fromarray(photo(size=(32, 40))).save("in.png", exif=exif)
    cli("denoise", "in.png", "out.fits", *UNCHANGED)
    shown = np.asarray(ImageOps.exif_transpose(Image.open("in.png")))
    assert np.array_equal(fits.getdata("out.fits"), np.moveaxis(shown[::-1], -1, 0))
    assert fits.getheader("out.fits")["ROWORDER"] == "BOTTOM-UP"


def test_every_plane_and_the_residual_are_turned_alike(cli):
    cube = noisy(np.stack([scene(32, 40)] * 2)).astype("f4")
    fits.writeto("in.fits", cube)
    cli("denoise", "in.fits", "out.tif", "--sigma", 20, "--residual", "rest.tif")
    total = tifffile.imread("out.tif") + tifffile.imread("rest.tif")
    assert abs(total - cube[:, ::-1]).max() < 1e-3


def test_the_residual_of_a_top_down_fits_is_top_down(cli):
    fits.writeto("in.fits", GREY, fits.Header({"ROWORDER": "TOP-DOWN"}))
    cli("denoise", "in.fits", "out.fits", "--sigma", 20, "--residual", "rest.fits")
    assert fits.getheader("rest.fits")["ROWORDER"] == "TOP-DOWN"
    assert (fits.getdata("out.fits") + fits.getdata("rest.fits") == GREY).all()


def test_reversed_rows_are_said_to_change_a_bayer_pattern(cli):
    fits.writeto("in.fits", GREY, fits.Header({"BAYERPAT": "RGGB"}))
    assert "RGGB and GBRG" in cli("denoise", "in.fits", "out.tif", *UNCHANGED).err


def classify(*headers):
    return find_auxiliary([fits.Header(cards) for cards in headers])


def test_extensions_are_classed_by_whole_words():
    auxiliary = "ERR STAT IVAR VAR_POISSON WHT2 SCI.WEIGHT DQ BADPIXMASK CON TIME FLUX_ERROR RMSMAP"
    science = "SCI CONTINUUM SECOND SAMPLE VARSTAR TERRA MASKED Segment10 TIME_SERIES EXPOSURE2"
    for names, expected in (auxiliary, True), (science, False):
        found = {name: classify({"EXTNAME": name})[0] for name in names.split()}
        assert found == dict.fromkeys(found, expected)


def test_class_keywords_and_links_overrule_names():
    assert classify(
        {"EXTNAME": "NOISE", "HDUCLAS2": "DATA"},
        {"EXTNAME": "A", "HDUCLAS1": "IMAGE", "HDUCLAS2": "ERROR"},
        {"EXTNAME": "B", "EXTTYPE": "VARIANCE"},
        {"EXTNAME": "SIGMA_ORI", "QUALDATA": "C"},
        {"EXTNAME": "C", "SCIDATA": "SIGMA_ORI"},
    ) == [False, True, True, False, True]


def test_every_copied_extension_is_named(cli):
    images = [fits.ImageHDU(GREY, name=name) for name in ("CONTINUUM", "STAT", "")]
    images[2].header["HDUCLAS2"] = "QUALITY"
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1])], name="STARS")
    fits.HDUList([fits.PrimaryHDU(), *images, table]).writeto("in.fits")
    said = cli("denoise", "in.fits", "out.fits", "--sigma", 20).err
    assert "STAT, HDU 3 are copied" in said and "STARS is copied" in said
    assert [(fits.getdata("out.fits", n) == GREY).all() for n in (1, 2, 3)] == [False, True, True]
    assert "(STAT, HDU 3, STARS)" in cli("denoise", "in.fits", "out.png", *UNCHANGED).err
    fits.HDUList([fits.PrimaryHDU(), images[1]]).writeto("errors.fits")
    assert "HDUCLAS2" in cli("denoise", "errors.fits", "none.fits", code=1).err


@pytest.mark.parametrize("flags", [(), ("--dtype", "float32")])
@pytest.mark.parametrize("extensions", [0, 1])
def test_the_extend_card_is_kept(cli, flags, extensions):
    primary = fits.PrimaryHDU(GREY.astype("u2"))
    primary.header["EXTEND"] = True, "Extensions may follow"
    fits.HDUList([primary, *[fits.ImageHDU(GREY)] * extensions]).writeto("in.fits")
    cli("denoise", "in.fits", "out.fits", *UNCHANGED, *flags)
    before, after = fits.getheader("in.fits"), fits.getheader("out.fits")
    assert after.cards[before.index("EXTEND")].image == before.cards["EXTEND"].image
