"""Compares the default for a 4-D NIfTI with `--stack volume`, for docs/mri-series.md."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
import tifffile
from scipy.ndimage import gaussian_filter, shift
from scipy.signal import lfilter

from pnlm_cli.app import run

from .common import PNLM, Results, arguments, measure_command

MODES = {"default": (), "volume": ("--stack", "volume")}
SIGMA = 30
Series = tuple[str, np.ndarray, np.ndarray]  # These are its name, its truth and its noisy voxels.
rng = np.random.default_rng


def denoise(voxels: np.ndarray, *options: str) -> np.ndarray:
    """Send (volumes, z, y, x) voxels through the command, as a NIfTI file."""
    with tempfile.TemporaryDirectory() as folder:
        source, target = f"{folder}/in.nii", f"{folder}/out.nii"
        nibabel.Nifti1Image(np.float32(voxels).T, np.eye(4)).to_filename(source)
        if run(["denoise", source, target, "-q", *options]):
            raise SystemExit("pnlm failed")
        return nibabel.load(target, mmap=False).get_fdata().T


def rician(clean: np.ndarray, sigma: Any = SIGMA, seed: int = 1) -> np.ndarray:
    real, imaginary = rng(seed).normal(size=(2, *clean.shape)) * sigma
    return np.hypot(clean + real, imaginary)


def gain(clean: np.ndarray, noisy: np.ndarray, result: np.ndarray) -> float:
    """Return by how many dB the squared error has fallen."""
    before, after = (np.nanmean((each - clean) ** 2) for each in (noisy, result))
    return float(10 * np.log10(before / after))


def diffusion(b0: np.ndarray, count: int, b: Any = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Return `b0` and `count` weighted volumes of a tensor model, and their unit gradients."""
    random = rng(count)
    fibres = gaussian_filter(random.normal(size=(*b0.shape, 3)), (2, 2, 2, 0))
    gradients = random.normal(size=(count, 3))
    fibres, gradients = (v / np.linalg.norm(v, axis=-1, keepdims=True) for v in (fibres, gradients))
    white = np.clip((b0 - 480) / 320, 0, 1)
    decays = np.array([0.6 + 1.2 * white * (fibres @ gradient) ** 2 for gradient in gradients])
    return np.array([b0, *(b0 * np.exp(-np.reshape(b, (-1, 1, 1, 1)) * decays))]), gradients


def situations(b0: np.ndarray) -> Iterator[Series]:
    """Yield series on which the default should do at least as well as single volumes."""
    for count, sigma in (6, 30), (12, 30), (30, 10), (30, 30), (30, 60), (60, 30):
        clean, _ = diffusion(b0, count)
        yield f"{count} directions, σ {sigma}", clean, rician(clean, sigma)
    clean, _ = diffusion(b0, 30, np.repeat([1, 2, 3], 10))
    yield "three shells", clean, rician(clean)
    clean, _ = diffusion(b0, 20)
    for count in 2, 3, 5:
        yield f"{count} volumes", clean[:count], rician(clean[:count])
    echoes = np.array([b0 * np.exp(-echo * (0.2 + b0 / 2000)) for echo in range(4)])
    yield "four echoes", echoes, rician(echoes)
    levels = rng(0).choice([10, 30, 60], (len(clean), 1, 1, 1))
    yield "σ 10, 30 or 60 by volume", clean, rician(clean, levels)
    y, x = (np.linspace(-1, 1, size) for size in b0.shape[1:])
    yield (
        "σ 15 to 45 over space",
        clean,
        rician(clean, 15 + 30 * np.exp(-3 * (y[:, None] ** 2 + x**2))),
    )
    noise = rng(1).normal(0, SIGMA, clean.shape)
    yield "spatially correlated noise", clean, clean + 2 * gaussian_filter(noise, (0, 0, 0.7, 0.7))
    yield "background set to 0", clean * (b0 > 300), rician(clean) * (b0 > 300)
    yield "background set to NaN", clean, np.where(b0 > 300, rician(clean), np.nan)
    still = np.broadcast_to(b0, clean.shape)
    for step in 0.3, 1, 3:
        moved = np.array([shift(b0, rng(t).normal(0, step, 3), mode="nearest") for t in range(21)])
        yield f"motion of {step} voxels", moved, rician(moved)
    unrelated = np.array([np.roll(np.rot90(b0, t, (1, 2)), 9 * t, 2) for t in range(8)])
    yield "unrelated volumes", unrelated, rician(unrelated)
    yield "every volume twice", clean[:6].repeat(2, 0), rician(clean[:6]).repeat(2, 0)
    for rho in 0.2, 0.5:
        yield (
            f"noise with correlation {rho} in time",
            still,
            still + lfilter([1], [1, -rho], noise, 0),
        )
    still = np.broadcast_to(b0, (150, *b0.shape))
    yield "150 functional volumes", still, rician(still, 15)


def both(noisy: np.ndarray) -> dict[str, np.ndarray]:
    return {mode: denoise(noisy, *options) for mode, options in MODES.items()}


def brightest_cube(b0: np.ndarray, side: int) -> tuple[slice, ...]:
    """Return a cube in the middle planes that lies inside bright tissue."""
    centre = gaussian_filter(b0[len(b0) // 2], 3, mode="constant")
    position = len(b0) // 2, *np.unravel_index(centre.argmax(), centre.shape)
    return tuple(slice(at - side // 2, at - side // 2 + side) for at in position)


def differences(b0: np.ndarray) -> Iterator[dict[str, Any]]:
    """Yield the percentage of each real difference that is left, by the same noise without it."""
    still, task = np.broadcast_to(b0, (120, *b0.shape)), np.arange(120) // 10 % 2
    weighted, _ = diffusion(b0, 30)
    once = np.arange(len(weighted)) == 7
    level = b0[brightest_cube(b0, 3)].mean() / 100
    changes = [
        ("BOLD of 2% in 3³ voxels, σ 1%", still, level, task, 3, 2 * level),
        ("BOLD of 1% in 3³ voxels, σ 1%", still, level, task, 3, level),
        ("BOLD of 1% in 5³ voxels, σ 2%", still, 2 * level, task, 5, level),
        ("BOLD of 1% in 3³ voxels, σ 2%", still, 2 * level, task, 3, level),
        ("lesion of 2σ in 3³ voxels of one volume", weighted, SIGMA, once, 3, 2 * SIGMA),
        ("lesion of 4σ in 2³ voxels of one volume", weighted, SIGMA, once, 2, 4 * SIGMA),
        ("lesion of 10σ in one voxel of one volume", weighted, SIGMA, once, 1, 10 * SIGMA),
    ]
    for name, clean, sigma, course, side, amplitude in changes:
        change = np.zeros(clean.shape)
        change[:, *brightest_cube(b0, side)] = amplitude * course[:, None, None, None]
        yield {"difference": name} | _retained(clean, change, sigma)
    change = np.zeros(weighted.shape)
    change[7, len(b0) // 2] = -0.3 * weighted[7, len(b0) // 2]
    yield {"difference": "dropout of 30% in one slice"} | _retained(weighted, change, SIGMA)


def _retained(clean: np.ndarray, change: np.ndarray, sigma: float) -> dict[str, float]:
    """Regress the change in the result on the true change, with each voxel's mean left out."""
    without, changed = (both(rician(each, sigma)) for each in (clean, clean + change))
    change = change - change.mean(0)
    return {
        mode: 100 * float(((changed[mode] - without[mode]) * change).sum() / (change**2).sum())
        for mode in MODES
    }


def fractional_anisotropy(signals: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Fit a tensor to each column of (volumes, voxels) by least squares on the logarithm."""
    design = (gradients[:, :, None] * gradients[:, None]).reshape(-1, 9)
    logs = np.log(np.maximum(signals, 1))
    values = np.linalg.eigvalsh((np.linalg.pinv(design) @ (logs[0] - logs[1:])).T.reshape(-1, 3, 3))
    return np.sqrt(1.5 * values.var(1) / (values**2).mean(1))


def anisotropy(b0: np.ndarray) -> Iterator[dict[str, Any]]:
    """Yield the bias and the RMS error of the fractional anisotropy, in two kinds of tissue."""
    clean, gradients = diffusion(b0, 30)
    noisy = rician(clean)
    results = {"noisy": noisy} | both(noisy)
    for tissue, where in ("fibres", b0 > 720), ("isotropic", (b0 > 300) & (b0 < 480)):
        truth = fractional_anisotropy(clean[:, where], gradients)
        row = {"tissue": f"{tissue}, FA {truth.mean():.2f}"}
        for mode, result in results.items():
            error = fractional_anisotropy(result[:, where], gradients) - truth
            row[mode] = f"{error.mean():+.3f}, {np.sqrt(np.mean(error**2)):.3f}"
        yield row


def cost(atlas: np.ndarray) -> Iterator[dict[str, Any]]:
    """Yield the time and the memory for functional series of two lengths."""
    volume = atlas[32:56:2, ::2, ::2]
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.nii"), Path(folder, "out.nii")
        for count in 72, 216:
            voxels = np.array([rician(volume, 15, seed).astype(np.int16) for seed in range(count)])
            nibabel.Nifti1Image(voxels.T, np.eye(4)).to_filename(source)
            for mode, options in MODES.items():
                _, cpu, peak = measure_command([*PNLM, "denoise", source, target, "-q", *options])
                yield {"shape": str(voxels.shape), "mode": mode, "CPU seconds": cpu, "MB": peak}


def main() -> None:
    parser = arguments(__doc__, ["stacks/brain.tif"])
    if not (folder := parser.parse_args().data):
        parser.error("give --data, since the anatomy comes from stacks/brain.tif")
    atlas = 4 * tifffile.imread(folder / "stacks" / "brain.tif").astype(float)
    b0, results = atlas[32:56:2, ::2, ::2], Results("series")
    rows = [
        {"series": name} | {mode: gain(clean, noisy, out) for mode, out in both(noisy).items()}
        for name, clean, noisy in situations(b0)
    ]
    results.table("dB gained", rows)
    results.table("Percentage of a real difference that is left", differences(b0))
    results.table("Bias and RMS error of the fractional anisotropy", anisotropy(b0))
    results.table("Cost", cost(atlas))


if __name__ == "__main__":
    main()
