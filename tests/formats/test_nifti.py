"""Test NIfTI's masked backgrounds, the offset of its voxels, and the order of its axes."""

import gzip
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from pages import facts_of, unpack
from scenes import noisy, rms

Z, Y, X = np.mgrid[-4:4, -20:20, -20:20]
INSIDE = X**2 + Y**2 + Z**2 < 15**2
RIM = INSIDE & (X**2 + Y**2 + Z**2 > 13**2)
UNCHANGED = "--sigma", 1, "--strength", 0


@pytest.mark.parametrize(
    ("volumes", "stored", "flags"),
    [(1, "f4", ()), (1, "i2", ("--stack", "planes")), (6, "f4", ()), (1, "f4", ("--sigma", 20))],
    ids=["volume", "scaled", "series", "given"],
)
def test_a_masked_background_stays_and_does_not_darken_the_tissue(cli, volumes, stored, flags):
    voxels = (INSIDE * noisy(np.full((volumes, *X.shape), 50)).clip(1)).squeeze()
    nibabel.Nifti1Image(voxels.T, np.eye(4), dtype=stored).to_filename("in.nii")
    assert "masked background" in cli("denoise", "in.nii", "out.nii", *flags).err
    before, after = (nibabel.load(name).get_fdata().T for name in ("in.nii", "out.nii"))
    assert (after[..., ~INSIDE] == before[..., ~INSIDE]).all()
    assert abs(after[..., RIM].mean() - before[..., RIM].mean()) < 1
    assert rms(after[..., RIM], 50) < 8


def test_a_mask_too_small_to_measure_in_asks_for_sigma(cli):
    voxels = (X**2 + Y**2 < 4**2) * noisy(np.full(X.shape, 100))
    nibabel.Nifti1Image(voxels.T, np.eye(4)).to_filename("in.nii")
    assert "--sigma" in cli("denoise", "in.nii", "out.nii").err


def test_a_masked_volume_has_a_preview(cli):
    voxels = INSIDE * noisy(np.full(X.shape, 100))
    nibabel.Nifti1Image(voxels.T, np.eye(4)).to_filename("in.nii")
    cli("preview", "in.nii", "page.html")
    facts = facts_of("page.html")
    before, after = unpack(facts["crops"][0]["before"]), unpack(facts["after"]["balanced"][1][0])
    inside = INSIDE[len(INSIDE) // 2, ::-1, ::-1]  # The front is on top, and right is left.
    assert rms(after[inside], 100) < rms(before[inside], 100) / 2 and abs(after[~inside]).max() < 1


@pytest.mark.parametrize("mean", [0.05, 0.2, 1, 3])
def test_the_zeros_of_sparse_counts_are_data(cli, mean):
    counts = np.random.default_rng(0).poisson(mean, X.shape).astype("f4")
    nibabel.Nifti1Image(counts.T, np.eye(4)).to_filename("in.nii")
    assert "masked background" not in cli("denoise", "in.nii", "out.nii").err


def test_clipped_noise_within_the_tissue_is_not_background(cli):
    voxels = INSIDE * noisy(np.full(X.shape, 30)).clip(0).round()
    nibabel.Nifti1Image(voxels.T, np.eye(4)).to_filename("in.nii")
    cli("denoise", "in.nii", "out.nii")
    after, core = nibabel.load("out.nii").get_fdata().T, X**2 + Y**2 < 10**2
    assert not after[~INSIDE].any() and (voxels[core] == 0).any() and after[core].min() > 5


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize("comments", [0, 1])
def test_voxels_follow_the_header_if_their_offset_is_0(cli, kind, comments):
    voxels = noisy(np.full((24, 20, 3), 1000)).astype("i2")
    image = kind(voxels, np.eye(4))
    image.header.extensions += [nibabel.nifti1.Nifti1Extension("comment", b"kept")] * comments
    data = bytearray(image.to_bytes())
    np.frombuffer(data, image.header.template_dtype, 1)["vox_offset"] = 0
    Path("in.nii.gz").write_bytes(gzip.compress(data))
    cli("denoise", "in.nii.gz", "out.nii", *UNCHANGED)
    out = nibabel.load("out.nii")
    assert (out.get_fdata() == voxels).all() and out.header.extensions[
        :-1
    ] == image.header.extensions[:]


@pytest.mark.parametrize("axes", ["ZYX", "TYX", "CYX", "ZCYX", "ZTYX", "TZCYX", "CZTYX"])
def test_a_converted_stack_has_the_axes_x_y_z_time_and_channel(cli, axes):
    sizes = {"X": 24, "Y": 20, "Z": 5, "T": 3, "C": 2}
    stack = noisy(np.full([sizes[axis] for axis in axes], 1000)).astype("u2")
    tifffile.imwrite("in.tif", stack, ome=True, photometric="minisblack", metadata={"axes": axes})
    cli("denoise", "in.tif", "out.nii.gz", *UNCHANGED)
    wanted = "XYZTC"[: 1 + max(map("XYZTC".index, axes))]
    out = nibabel.load("out.nii.gz").get_fdata()
    assert out.shape == tuple(sizes[axis] if axis in axes else 1 for axis in wanted)
    assert (out.squeeze() == stack.transpose([axes.index(a) for a in wanted if a in axes])).all()
