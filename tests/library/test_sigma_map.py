"""The map of σ follows a thin rim but never texture, and padding stays as it is."""

import dask.array as da
import numpy as np
import pytest
from scenes import grainy, noisy, rms, scene
from scipy.ndimage import gaussian_filter
from skimage import data

import pnlm
from pnlm.noise.estimation.padding import Padding, find_padding
from pnlm.noise.estimation.sample import PatchSample
from pnlm.options import Options
from pnlm.pipeline import ImageInfo, estimate_images
from pnlm.pipeline.source.image import ArraySource
from pnlm.vst.variation import interpolate_field


def stack_of_exposures(shape, border):
    """Return the noisy and the clean mean of 24 shifted frames, and how many cover each pixel."""
    y, x = np.indices(shape)
    random = np.random.default_rng(3)
    clean = 100 + gaussian_filter(400.0 * (random.random(shape) < 0.001), 1.5)
    cover = np.clip(np.minimum(y - border - x // 40 * (border > 0), x[:, ::-1] - border) + 1, 0, 24)
    image = noisy(clean, np.sqrt(24 / np.maximum(cover, 1))) * (cover > 0)
    return image.astype("f4"), clean, cover


@pytest.mark.parametrize(
    ("shape", "border"), [((200, 250), 0), ((200, 250), 9), ((700, 1100), 0), ((700, 1100), 21)]
)
def test_a_thin_rim_is_denoised(shape, border):
    image, clean, cover = stack_of_exposures(shape, border)
    result = pnlm.denoise(image)
    rim, middle = (cover > 0) & (cover < 12), cover == 24
    assert rms(result[rim], clean[rim]) < 0.65 * rms(image[rim], clean[rim])
    assert rms(result[middle], clean[middle]) < 0.35
    assert not result[cover == 0].any()


def test_the_map_is_the_same_in_chunks_and_from_a_profile(tmp_path):
    image, _, _ = stack_of_exposures((200, 250), 9)
    expected = pnlm.denoise(image)
    pnlm.estimate_noise(image).save(profile := tmp_path / "noise.json")
    assert np.shape(pnlm.NoiseModel.load(profile).field) == (25, 31)
    for options in {}, {"noise": profile}:
        result = pnlm.denoise(da.from_array(image, 90), **options).compute()
        assert result.tobytes() == expected.tobytes()


@pytest.mark.parametrize("name", ["grass", "gravel", "brick"])
@pytest.mark.parametrize("sigma", [2, 8])
def test_texture_along_the_edge_is_not_taken_for_noise(name, sigma):
    clean = np.full((256, 256), 120.0)
    clean[:24] = getattr(data, name)()[:24, :256]
    model = pnlm.estimate_noise(noisy(clean, sigma))
    assert model.sigma * np.sqrt(np.max(model.field or 1)) < 1.5 * sigma


@pytest.mark.parametrize("blur", [0.5, 0.8, 1.8])
def test_a_scene_is_not_taken_for_more_of_the_same_grain(blur):
    model = pnlm.estimate_noise(grainy(data.camera()[64:320, 128:384].astype(float), 8, blur))
    assert np.max(model.field or 1) < 2


def test_an_image_with_even_noise_is_read_only_once():
    class Counting(ArraySource):
        def read(self, selection):
            sizes.append(len(selection[0]) * len(selection[1]))
            return super().read(selection)

    sizes, image = [], noisy(scene(1200, 1600))
    estimate_images([Counting(image, ImageInfo(image.shape, image.dtype, "YX"))], Options())
    assert sum(sizes) < image.size / 4


@pytest.mark.parametrize(
    ("dtype", "level", "value"),
    [("f4", 100, 0), ("f4", 0, 0), ("i2", 0, 0), ("i2", 40, -2000), ("u1", 120, 0)],
)
def test_padding_is_kept_and_does_not_bleed(dtype, level, value):
    y, x = np.indices((160, 160))
    radius = np.hypot(y - 80, x - 80)
    values = noisy(np.full(y.shape, float(level)), 10)
    image = np.where(radius < 70, values if dtype == "f4" else values.round(), value).astype(dtype)
    assert pnlm.estimate_noise(image).sigma == pytest.approx(10, rel=0.1)
    result = pnlm.denoise(image)
    assert (result[radius >= 71] == value).all()
    edge = result[(radius > 67) & (radius < 70)]
    assert abs(edge.mean() - level) < 1 and edge.std() < 5


def padding_of(image):
    return find_padding([PatchSample.of([image[..., None]], None).patches], None)


def test_sparse_counts_and_clipped_noise_are_not_masked():
    clean = np.where(np.indices((128, 128))[1] < 40, -1.0, 0.08)
    assert padding_of(np.where(clean < 0, 0, noisy(clean + 1, 0.1))) == Padding(0, True)
    assert padding_of(np.maximum(noisy(clean, 0.1), 0)) == Padding(0, False)
    assert padding_of(np.random.default_rng(0).poisson(0.01, (128, 128))) is None


def test_a_part_of_a_field_is_interpolated_like_the_whole():
    cells = np.random.default_rng(0).uniform(0.5, 2, (7, 9))
    y, x = (np.arange(50) + 0.5) / 50, (np.arange(60) + 0.5) / 60
    rows = np.array([np.interp(x * 9 - 0.5, np.arange(9), row) for row in cells])
    expected = np.array([np.interp(y * 7 - 0.5, np.arange(7), column) for column in rows.T]).T
    part = interpolate_field(tuple(map(tuple, cells)), y[20:], x[13:41])
    np.testing.assert_allclose(part, expected[20:, 13:41], rtol=1e-5)
