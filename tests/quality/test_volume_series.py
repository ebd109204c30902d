"""The volumes of a 4-D NIfTI draw on each other, and their real differences survive."""

import json

import nibabel
import numpy as np
import pytest
from scenes import rms
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

import pnlm
from pnlm.noise.estimation.in_volumes.series import marchenko_pastur_edges, noise_direction, survey
from pnlm.options import Options
from pnlm.pipeline import ImageInfo, Pipeline, as_slices
from pnlm.pipeline.noise import series_noise
from pnlm.pipeline.source.image import ArraySource
from pnlm.series.volumes import cube_sums, local_signal
from pnlm_cli.formats.table import FORMATS
from pnlm_cli.preview.document import Document
from pnlm_cli.preview.planes import Run
from pnlm_cli.read.opening import open_picture
from pnlm_cli.read.settings import Settings

SIGMA, SHAPE = 20, (6, 32, 32)
rng = np.random.default_rng


def texture(seed, blur=1.0, shape=SHAPE):
    values = gaussian_filter(rng(seed).normal(size=shape), blur)
    return values / values.std()


def diffusion(count=16, shape=SHAPE):
    """Return volumes with fine anatomy and a smooth fibre direction, and the gradient angles."""
    b0, fibres = 800 + 80 * texture(0, shape=shape), texture(1, 4, shape)
    angles = np.arange(count) * np.pi / count
    return b0 * np.exp(-0.3 - 0.6 * np.cos(angles[:, None, None, None] - fibres) ** 2), angles


def with_noise(clean, sigma=SIGMA):
    return np.float32(clean + sigma * rng(2).normal(size=clean.shape))


CLEAN, ANGLES = diffusion()
NOISY = with_noise(CLEAN)


@pytest.fixture
def denoise(cli):
    """Sends voxels through the command, and returns the result and what was said."""

    def call(voxels, *options, dtype=None):
        nibabel.Nifti1Image(voxels.T, np.eye(4), dtype=dtype).to_filename("in.nii")
        said = cli("denoise", "in.nii", "out.nii", *options).err
        return nibabel.load("out.nii", mmap=False).get_fdata().T, said

    return call


def test_the_default_beats_single_volumes_and_says_so(denoise):
    together, said = denoise(NOISY)
    alone, said_alone = denoise(NOISY, "--stack", "volume")
    assert "16 volumes together" in said and "warning" not in said
    assert "together" not in said_alone
    assert (alone == pnlm.denoise(NOISY, stack="volume")).all()
    assert rms(together, CLEAN) < min(0.55 * SIGMA, 0.8 * rms(alone, CLEAN))

    def anisotropy(volumes):
        return abs(np.tensordot(np.exp(2j * ANGLES), np.log(volumes), 1)).mean()

    assert anisotropy(together) == pytest.approx(anisotropy(CLEAN), rel=0.01)


def test_shared_detail_is_not_taken_for_noise_and_a_profile_gives_the_same_result(cli, denoise):
    clean = np.broadcast_to(800 + 2 * SIGMA * texture(0, 0.4), (8, *SHAPE))
    result, _ = denoise(with_noise(clean))
    estimate = json.loads(cli("estimate", "in.nii", "--json", "--save", "noise.json").out)
    assert estimate["sigma"] == pytest.approx(SIGMA, rel=0.07)
    assert rms(result, clean) < 0.55 * SIGMA
    again, said = denoise(with_noise(clean), "--noise", "noise.json")
    assert (again == result).all() and "warning" not in said


def test_each_volume_has_its_own_noise_level(denoise):
    sigmas = np.tile([8, 40], 8)[:, None, None, None]
    result, _ = denoise(with_noise(CLEAN, sigmas))
    assert rms(result[::2], CLEAN[::2]) < 0.85 * 8 and rms(result[1::2], CLEAN[1::2]) < 0.4 * 40


@pytest.mark.parametrize(
    ("where", "amplitude"),
    [
        (np.s_[np.arange(40) // 5 % 2 == 1, 2:5, 9:12, 9:12], 0.8 * SIGMA),
        (np.s_[7, 2:5, 9:12, 9:12], 2 * SIGMA),
        (np.s_[7, 3, 9, 9], 10 * SIGMA),
        (np.s_[7, 3], -200),
    ],
    ids=["2% activation", "lesion", "one voxel", "dropout"],
)
def test_real_differences_survive(denoise, where, amplitude):
    clean = np.broadcast_to(800 + 80 * texture(0, shape=(6, 24, 24)), (40, 6, 24, 24))
    change = np.zeros(clean.shape)
    change[where] = amplitude
    result, _ = denoise(with_noise(clean + change), "--sigma", SIGMA)
    contrast = change - change.mean(0)
    found, given = (
        ((each - clean) * contrast).sum() for each in (result, with_noise(clean + change))
    )
    assert found / given == pytest.approx(1, abs=0.1)
    assert rms(result, clean + change) < 0.5 * SIGMA


def test_no_result_depends_on_the_region_or_the_threads(monkeypatch):
    monkeypatch.setattr(series_noise, "MOST_VOLUMES", 4)
    noisy = with_noise(diffusion(8, (30, 20, 72))[0])
    noisy[5, 16, 10:14, 60:63] += 100
    source = ArraySource(noisy, ImageInfo(noisy.shape, noisy.dtype, "TZYX"))
    one, three = (Pipeline([source], Options(SIGMA, stack="series", threads=n)) for n in (1, 3))
    assert one.joint_volumes == 8
    whole = one.images[0].denoise(source)
    region = range(3, 6), range(15, 17), range(9, 20), range(61, 70)
    assert (three.images[0].denoise(source, region) == whole[as_slices(region)]).all()


def test_missing_and_masked_samples_stay_and_harm_no_others(denoise):
    noisy = NOISY.copy()
    noisy[..., :9], noisy[3, 2, 10:20, 15:25], noisy[5], noisy[8, 1, 20, 20] = (
        0,
        np.nan,
        np.nan,
        1e9,
    )
    result, said = denoise(noisy)
    assert "1 of the 16 volumes" in said and "15 volumes together" in said
    assert (np.isnan(result) == np.isnan(noisy)).all() and not result[:5, ..., :9].any()
    is_data = (noisy > 0) & (noisy < 1e9)
    assert rms(result[is_data], CLEAN[is_data]) < 0.6 * SIGMA


def test_scaled_integers_and_a_fifth_axis(denoise):
    result, said = denoise(NOISY.reshape(2, 8, *SHAPE), "--sigma", SIGMA, dtype=np.int16)
    assert "16 volumes together" in said
    assert rms(result.reshape(CLEAN.shape), CLEAN) < 0.65 * SIGMA
    vectors, said = denoise(NOISY[:3, None], "--sigma", SIGMA)
    assert (vectors[:, 0] == pnlm.denoise(NOISY[:3], SIGMA, stack="volume")).all()


def test_unrelated_volumes_are_each_taken_alone(denoise):
    noisy = with_noise(np.array([800 + 80 * np.sign(texture(seed, 3)) for seed in range(6)]))
    result, said = denoise(noisy)
    assert "took 6 of the 6 volumes alone" in said and "together" not in said
    assert (result == pnlm.denoise(noisy, stack="volume")).all()


def test_volumes_without_noise_of_their_own_are_left_out():
    noisy = NOISY.astype(float)
    assert survey(np.array([noisy.mean(0).round(), *noisy])).members == tuple(range(1, 17))
    assert [index // 2 for index in survey(noisy.repeat(2, 0)).members] == list(range(16))
    assert not survey(noisy[[0, 0]]).members
    assert not survey(CLEAN + lfilter([1], [1, -0.6], noisy - CLEAN, 0)).members


def test_the_noise_direction_is_free_of_signal_and_of_bias():
    noise = rng(0).normal(size=(60, 1500))
    samples = noise + 30 * rng(1).normal(size=(60, 5)) @ rng(2).normal(size=(5, 1500))
    assert (noise_direction(samples) @ samples).std() == pytest.approx(1, abs=0.03)


def test_local_signal_and_cube_sums_match_their_definitions():
    blocks = rng(0).normal(0, 0.95, (4, 12, 216)).astype(np.float32)
    blocks[2, 3:6, :40] += 3
    ((index, signal),) = local_signal(blocks, marchenko_pastur_edges(12, 216)[1]).items()
    left, values, right = np.linalg.svd(blocks[2])
    assert index == 2 and np.allclose(signal, values[0] * np.outer(left[:, 0], right[0]), atol=1e-4)
    thin = rng(1).normal(size=(2, 5, 6))
    windows = np.lib.stride_tricks.sliding_window_view(thin, (2, 3, 3))
    assert np.allclose(cube_sums(thin, 3), windows.sum((3, 4, 5)))


def test_a_preview_shows_the_plane_that_denoise_writes(denoise):
    result, _ = denoise(NOISY[:8])
    with open_picture("in.nii", 10**6) as picture:
        options = Settings(Options()).options_for(FORMATS[picture.format], picture)
        document = Document(picture, options)
        plane = document.plane(document.channels[0], 3 * SHAPE[0] + 2)
        crop = plane.denoise(Run(options), (slice(4, 20), slice(10, 30)))
    assert (crop[..., 0] == result[3, 2, ::-1, ::-1][4:20, 10:30]).all()  # It is drawn upright.
