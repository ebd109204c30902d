"""`keep_grain` adds part of the removed luminance back, and no colour noise."""

from pathlib import Path

import dask.array as da
import imageio.v3 as iio
import numpy as np
import pytest
import rawpy
import vendors
from hypothesis import given
from hypothesis import strategies as st
from scenes import as_bytes, grainy, noisy, photo, rms, scene
from scipy.ndimage import gaussian_filter

import pnlm


def with_grain(image, smooth, fraction):
    """This is the definition, for an image with its channels last."""
    return smooth + fraction * (image - smooth).mean(-1, keepdims=True)


@pytest.mark.parametrize("preset", ["fast", "balanced", "best", "paper"])
def test_every_preset_follows_the_definition(preset):
    image = noisy(scene(channels=3))
    smooth = pnlm.denoise(image, 20, preset=preset)
    result = pnlm.denoise(image, 20, preset=preset, keep_grain=0.4)
    assert result == pytest.approx(with_grain(image, smooth, 0.4), abs=1e-3)
    assert rms(result, smooth) > 3


@given(st.floats(0, 1), st.integers(0, 9))
def test_integer_colour_differences_do_not_change(fraction, seed):
    image = np.rint(100 * noisy(scene(24, 32, 3), seed=seed) + 9000).astype("u2")
    smooth = pnlm.denoise(image, 2000, preset="fast").astype(int)
    result = pnlm.denoise(image, 2000, preset="fast", keep_grain=fraction).astype(int)
    assert (np.diff(result, axis=-1) == np.diff(smooth, axis=-1)).all()
    assert abs(result - with_grain(image, smooth, fraction)).max() <= 0.51


@pytest.mark.parametrize("stack", ["planes", "volume", "time"])
def test_a_grey_stack_is_blended_with_its_input(stack):
    planes = noisy(np.stack([scene(40, 48)] * 5))
    smooth = pnlm.denoise(planes, 20, stack=stack)
    result = pnlm.denoise(planes, 20, stack=stack, keep_grain=0.25)
    assert result == pytest.approx(0.75 * smooth + 0.25 * planes, abs=1e-3)


def test_files_and_dask_agree_with_numpy(cli):
    image = as_bytes(grainy(scene(96, 128, 3)))
    expected = pnlm.denoise(image, keep_grain=0.3)
    assert rms(expected, pnlm.denoise(image)) > 1
    iio.imwrite("in.png", image)
    cli("denoise", "in.png", "out.png", "--keep-grain", 0.3)
    assert (iio.imread("out.png") == expected).all()
    assert (pnlm.denoise(da.from_array(image, (50, 70, 3)), keep_grain=0.3) == expected).all()


def test_alpha_and_missing_values_stay(cli):
    image = photo(4)
    image[..., 3], image[:20, :, 3] = 200, 0
    iio.imwrite("in.png", image)
    cli("denoise", "in.png", "out.png", "--sigma", 20, "--keep-grain", 0.5)
    result = iio.imread("out.png")
    assert (result[..., 3] == image[..., 3]).all() and (result[:20] == image[:20]).all()
    holed = noisy(scene(channels=3))
    holed[10, 10, 0] = np.nan
    assert (np.isnan(pnlm.denoise(holed, 20, keep_grain=0.5)) == np.isnan(holed)).all()


def test_impulses_do_not_return():
    image = noisy(scene(), 5)
    image[5::12, 5::12] += 400
    result = pnlm.denoise(image, 5, impulses=True, keep_grain=0.5)
    assert abs(result - scene())[5::12, 5::12].max() < 60 and rms(result, scene()) > 2.5


def test_a_video_gets_grain_in_its_luma_alone(cli):
    planes = as_bytes(noisy(np.broadcast_to(scene(), (4, 3, 64, 80)), 10))
    frames = b"".join(b"FRAME\n" + frame.tobytes() for frame in planes)
    Path("in.y4m").write_bytes(b"YUV4MPEG2 W80 H64 F25:1 Ip C444\n" + frames)

    def denoise(fraction):
        cli("denoise", "in.y4m", "out.y4m", "--sigma", 10, "--keep-grain", fraction)
        body = np.frombuffer(Path("out.y4m").read_bytes().split(b"\n", 1)[1], np.uint8)
        return body.reshape(4, -1)[:, len("FRAME\n") :].reshape(planes.shape).astype(float)

    smooth, result = denoise(0), denoise(0.5)
    assert (result[:, 1:] == smooth[:, 1:]).all()
    assert abs(result[:, 0] - (smooth[:, 0] + planes[:, 0]) / 2).max() <= 0.5


def test_the_grain_of_a_raw_file_is_grey_once_developed(cli):
    samples = np.rint(noisy(np.full((96, 128), vendors.BLACK + 600.0), 40)).astype("u2")
    vendors.write_dng("in.dng", samples)

    def develop(name):
        with rawpy.imread(name) as raw:
            linear = {"gamma": (1, 1), "no_auto_bright": True, "output_bps": 16}
            linear["output_color"] = rawpy.ColorSpace.raw  # A matrix would mix colour into grey.
            method = rawpy.DemosaicAlgorithm.LINEAR
            pixels = raw.postprocess(use_camera_wb=True, demosaic_algorithm=method, **linear)
        return pixels[4:-4, 4:-4].astype(float)

    cli("denoise", "in.dng", "smooth.dng")
    cli("denoise", "in.dng", "grainy.dng", "--keep-grain", 0.5)
    smooth = develop("smooth.dng")

    def colourfulness(added):
        return added.std(-1).mean() / added.mean(-1).std()

    grain, noise = develop("grainy.dng") - smooth, develop("in.dng") - smooth
    # The finest detail of a mosaic is its colour, so the fraction holds only for coarser grain.
    added, removed = (gaussian_filter(each.mean(-1), 2) for each in (grain, noise))
    assert 0.35 < added.std() / removed.std() < 0.55
    assert colourfulness(grain) < 0.3 * colourfulness(noise)


@pytest.mark.parametrize("value", [-0.1, 1.5, float("nan")])
def test_a_fraction_outside_0_to_1_is_refused(cli, value):
    with pytest.raises(ValueError, match="keep_grain"):
        pnlm.denoise(photo(), keep_grain=value)
    iio.imwrite("in.png", photo())
    assert "--keep-grain" in cli("denoise", "in.png", "o.png", "--keep-grain", value, code=2).err
