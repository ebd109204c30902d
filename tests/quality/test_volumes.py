"""A volume's noise is measured in 3-D, and is the same for any order of its axes."""

import itertools

import dask.array as da
import numpy as np
import pytest
from scenes import noisy, rms
from scipy.ndimage import gaussian_filter, zoom

import pnlm
from pnlm.noise.estimation.in_volumes.volume_sample import VolumeGrid
from pnlm.options import Options
from pnlm.pipeline import ImageInfo, estimate_images
from pnlm.pipeline.source.image import ArraySource

ORDERS = list(itertools.permutations(range(3)))


def anatomy(shape, seed=5):
    """Two tissues with sharp boundaries between them, which a blur would spoil."""
    blobs = gaussian_filter(np.random.default_rng(seed).normal(size=shape), 5)
    return 400 + 300.0 * gaussian_filter((blobs > 0) * 1.0, 0.6)


def in_every_order(voxels):
    return [pnlm.estimate_noise(voxels.transpose(order), axes="ZYX") for order in ORDERS]


def resampled():
    return zoom(noisy(anatomy((20, 48, 56))), (2.5, 1, 1), order=3)


def masked():
    voxels = noisy(anatomy((20, 40, 64)))
    voxels[:4] = voxels[..., :20] = 0
    return voxels


def thick_slices():
    return noisy(np.stack([anatomy((48, 56), seed) for seed in range(20)]))


@pytest.mark.parametrize(
    "make",
    [
        lambda: noisy(anatomy((36, 50, 41))),
        lambda: noisy(anatomy((6, 70, 64))),
        lambda: noisy(anatomy((2, 70, 64))),
        lambda: noisy(anatomy((150, 20, 33))),
        resampled,
        thick_slices,
        masked,
    ],
    ids=["cube", "six slices", "two slices", "long", "resampled", "thick slices", "masked"],
)
def test_the_noise_is_right_in_every_order_of_the_axes(make):
    first, *others = in_every_order(make())
    assert first.sigma == pytest.approx(20, rel=0.15)
    for model in others:
        assert (model.kind, model.levels) == (first.kind, first.levels)
        assert model.sigma == pytest.approx(first.sigma, rel=1e-6)


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1)])
def test_a_masked_volume_that_is_noisier_in_the_middle(order):
    clean, (y, x) = anatomy((20, 96, 96)), np.mgrid[-1:1:96j, -1:1:96j]
    inside = np.broadcast_to(np.hypot(y, x) < 0.9, clean.shape)
    sigma = 12 * (1 + 2 * np.exp(-(x * x + y * y) / 0.3))
    voxels = (noisy(clean, sigma) * inside).round().astype("i2")
    turned = voxels.transpose(order)
    model = pnlm.estimate_noise(turned, axes="ZYX")
    assert model.sigma == pytest.approx(rms(sigma[inside[0]]), rel=0.15)

    result = pnlm.denoise(turned, stack="volume").transpose(np.argsort(order))
    assert not result[~inside].any()
    for part in inside & (sigma > 28), inside & (np.hypot(y, x) > 0.85):
        assert rms(result[part], clean[part]) < 0.7 * rms(voxels[part], clean[part])


@pytest.mark.parametrize("axes", ["TZYX", "ZTYX", "XYZT"])
def test_the_drift_of_a_series_follows_its_volumes(axes):
    sigmas = np.array([20, 35, 50.0])
    series = noisy(np.stack([anatomy((8, 64, 64))] * 3), sigmas[:, None, None, None])
    model = pnlm.estimate_noise(series.transpose(["TZYX".index(a) for a in axes]), axes=axes)
    drift = np.reshape(model.drift, (3, 8) if axes[0] == "T" else (8, 3))
    found = model.sigma * np.sqrt(drift.mean(1 if axes[0] == "T" else 0))
    assert found == pytest.approx(sigmas, rel=0.2)


def test_detail_that_all_volumes_share_is_not_noise():
    texture = noisy(np.full((8, 64, 64), 500.0), 30, seed=1)
    assert pnlm.estimate_noise(texture, axes="ZYX").sigma > 25
    assert 4 < pnlm.estimate_noise(noisy(np.stack([texture] * 4), 5), axes="TZYX").sigma < 7


@pytest.mark.parametrize(("order", "sign"), [((0, 1, 2), -1), ((0, 2, 1), 1)])
def test_the_direction_of_the_noise_turns_with_the_axes(order, sign):
    noise = gaussian_filter(noisy(np.zeros((20, 64, 64))), (0, 0, 0.8))
    model = pnlm.estimate_noise((anatomy(noise.shape) + noise).transpose(order), axes="ZYX")
    assert model.sigma == pytest.approx(noise.std(), rel=0.15)
    assert sign * model.anisotropy[-2] > 1


def test_a_dask_volume_gives_the_same_bytes():
    voxels = noisy(anatomy((140, 18, 20))).astype("f4")
    lazy = pnlm.denoise(da.from_array(voxels, (50, 18, 20)), stack="volume")
    assert lazy.compute().tobytes() == pnlm.denoise(voxels, stack="volume").tobytes()


def test_a_huge_volume_is_read_in_a_few_slabs():
    class Endless(ArraySource):
        def read(self, selection):
            reads.append(selection)
            return noisy(np.zeros([len(part) for part in selection]), seed=len(reads))

    reads = []
    info = ImageInfo((5000, 4000, 3000), np.dtype(float), "ZYX")
    (found,), _ = estimate_images([Endless(None, info)], Options(stack="volume"))
    assert found.model.sigma == pytest.approx(20, rel=0.05)
    planes = [z for selection in reads for z in selection[0]]
    assert len(planes) <= 144 and max(map(planes.count, planes)) <= 2
    assert sum(np.prod([len(part) for part in selection]) for selection in reads) < 2.5e6


@pytest.mark.parametrize("shape", [(1, 64, 64), (10, 12, 200)])
def test_a_volume_without_depth_or_without_a_patch_is_measured_on_its_planes(shape):
    assert VolumeGrid.of(shape[:1], 0, *shape[1:]) is None
