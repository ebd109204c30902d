"""What is real stays: small details, colour, flux and brightness."""

import numpy as np
import pytest
import tifffile
from scenes import as_bytes, grainy, noisy, photo, rms, scene
from scipy.ndimage import gaussian_filter, maximum_filter
from skimage import data

import pnlm

CAMERA = data.camera().astype(float)
every_preset = pytest.mark.parametrize("preset", ["fast", "balanced", "best"])


@every_preset
@pytest.mark.parametrize(("height", "width"), [(2, 2), (1, 14)], ids=["dots", "lines"])
def test_small_coloured_details(preset, height, width):
    clean, marks = np.full((160, 160, 3), 120.0), np.zeros((160, 160), bool)
    for top in range(12, 150, 20):
        marks[top : top + height, 70 : 70 + width] = True
    clean[marks] = 70, 120, 170
    result = pnlm.denoise(as_bytes(grainy(clean, 5)), preset=preset).astype(float)
    assert (result[..., 2] - result[..., 0])[marks].mean() > 80


@pytest.mark.parametrize("preset", ["balanced", "best"])
def test_a_fine_coloured_weave_survives_coarse_colour_noise(preset):
    weave = 6.0 * (-1) ** np.add.outer(np.arange(160), np.arange(160))
    clean = 120 + weave[..., None] * [1, 0, -1]
    noise = gaussian_filter(noisy(np.zeros(clean.shape), 1), (1.2, 1.2, 0))
    noise *= 5 / noise.std()
    result = pnlm.denoise(clean + noise, noise=pnlm.estimate_noise(120 + noise), preset=preset)
    kept = np.mean((result[..., 0] - result[..., 2]) / 2 / weave)  # At half the size, it is 0.
    assert kept > 0.6 and np.std(result - clean) < 3


@every_preset
def test_faint_stars_keep_most_of_their_flux(preset):
    stars = np.zeros((256, 256))
    stars[12::24, 12::24] = 1
    near = gaussian_filter(stars, 1.5) > 0.01
    stars = gaussian_filter(stars, 0.9)
    stars *= 5 / stars.max()
    result = pnlm.denoise(noisy(stars, 1), 1, preset=preset)
    flux = (result[near] - result[~near].mean()).sum()
    assert 0.65 < flux / stars.sum() < 1.1


@every_preset
def test_an_empty_sky_gains_few_false_stars(preset):
    """The residual test keeps what exceeds 4σ, and noise does that a few times in a megapixel."""
    sky = pnlm.denoise(noisy(np.zeros((1024, 1024)), 1, 1), 1, preset=preset)
    peaks = sky[sky == maximum_filter(sky, 5)]
    assert (peaks > 1).sum() <= 10 and (peaks > 2).sum() <= 4
    assert sky.std() < (0.12 if preset == "fast" else 0.05)


@pytest.mark.parametrize("peak", [3, 40])
def test_photon_counts_keep_their_sum_everywhere(peak):
    counts = np.random.default_rng(0).poisson(peak * (CAMERA / 255) ** 2).astype("u2")
    result = pnlm.denoise(counts, dtype="float32")
    assert result.mean() == pytest.approx(counts.mean(), rel=0.002)
    before, after = (image.reshape(4, 128, 4, 128).mean((1, 3)) for image in (counts, result))
    assert after == pytest.approx(before, rel=0.02)


@pytest.mark.parametrize("noise", ["auto", "speckle"])
@pytest.mark.parametrize("looks", [3, 40])
def test_speckle_does_not_lift_shadows(noise, looks):
    clean = CAMERA**2 / 255 + 1
    image = clean * np.random.default_rng(0).gamma(looks, 1 / looks, clean.shape)
    assert pnlm.estimate_noise(image, noise=noise).kind == "speckle"
    result, dark = pnlm.denoise(image, noise=noise), clean < np.quantile(clean, 0.15)
    assert result[dark].mean() == pytest.approx(clean[dark].mean(), rel=0.12)
    assert rms(result, clean) < 0.5 * rms(image, clean)


@pytest.mark.parametrize("sigma", [None, 20])
def test_the_rician_floor_goes(sigma):
    clean = np.repeat([0.0, 30, 60, 200], 64) * np.ones((192, 1))
    image = np.hypot(noisy(clean, 20), noisy(0 * clean, 20, 1))
    result = pnlm.denoise(image, sigma, noise="rician")
    empty, *levels = result.reshape(192, 4, 64)[..., 8:-8].mean((0, 2))
    assert empty < 7 and levels == pytest.approx([30, 60, 200], abs=1.5)


def test_grain_clipped_at_black_leaves_no_cast():
    clean = scene(192, 192, 3) / 12 - 3
    image = as_bytes(grainy(clean, 12, 0.8))
    assert (image - clean).mean() > 1.4
    assert abs((pnlm.denoise(image) - clean).mean()) < 0.8


def test_dtype_keeps_the_values_and_rounding_is_warned_of():
    exact = pnlm.denoise(photo(), 20, dtype=np.float32)
    assert exact.dtype == np.float32 and (exact % 1).any()
    assert (np.clip(np.rint(exact), 0, 255) == pnlm.denoise(photo(), 20)).all()
    assert (pnlm.denoise(photo() * 3.0, 0, dtype="uint8") == np.minimum(photo() * 3.0, 255)).all()
    sparse = np.random.default_rng(0).poisson(CAMERA / 600).astype("u1")
    with pytest.warns(UserWarning, match="float32"):
        pnlm.denoise(sparse)


def test_dtype_in_files(cli):
    sparse = np.random.default_rng(0).poisson(CAMERA / 600).astype("u2")
    tifffile.imwrite("in.ome.tif", sparse)
    assert "--dtype float32" in cli("denoise", "in.ome.tif", "out.ome.tif").err
    assert "warning" not in cli("denoise", "in.ome.tif", "out.ome.tif", "--dtype", "float32").err
    assert 'Type="float"' in tifffile.tiffcomment("out.ome.tif")
    assert tifffile.imread("out.ome.tif").mean() == pytest.approx(sparse.mean(), rel=0.01)
    (line,) = cli("denoise", "in.ome.tif", "out.png", "--dtype", "float32", code=1).lines
    assert "PNG cannot hold float32" in line


def test_a_wider_type_stays_opaque(cli):
    tifffile.imwrite("in.tif", np.dstack([photo(), np.full((64, 80), 255, "u1")]))
    cli("denoise", "in.tif", "out.tif", "--dtype", "uint16", "--strength", 0)
    out = tifffile.imread("out.tif")
    assert (out[..., :3] == photo()).all() and (out[..., 3] == 65535).all()
