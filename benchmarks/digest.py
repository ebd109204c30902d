"""Prints a hash of each preset's results on fixed images. A refactoring must not change it."""

import hashlib

import numpy as np
from scipy.ndimage import gaussian_filter
from skimage import data

import pnlm
from pnlm.presets.table import PRESETS

from .common import as_bytes, noisy


def main() -> None:
    photo = data.astronaut()[:256, :320].astype(np.float32)
    grey = photo.mean(2)
    frames = noisy(np.stack([np.roll(grey[:96], 3 * t, 1) for t in range(6)]), 20)
    cases = [
        (noisy(grey, 25), {}),
        (as_bytes(noisy(photo, 25)), {}),
        (as_bytes(photo + gaussian_filter(noisy(0 * photo, 30), (1, 1, 0))), {}),
        (np.random.default_rng(0).poisson(grey / 8).astype(np.uint16), {}),
        (frames, {"stack": "time"}),
        (frames, {"stack": "volume"}),
    ]
    for preset in PRESETS:
        results = (pnlm.denoise(image, preset=preset, **options) for image, options in cases)
        print(preset, hashlib.sha256(b"".join(map(np.ndarray.tobytes, results))).hexdigest()[:16])


if __name__ == "__main__":
    main()
