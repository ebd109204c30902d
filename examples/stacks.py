"""A z-stack and a time-lapse, each against plane-by-plane denoising."""

import numpy as np

import pnlm

z, y, x = np.mgrid[:15, :96, :96]
scenes = {
    "volume": 120 + 60 * np.sin(x / 4 + np.cos(y / 5)) * np.cos(z / 6 + y / 9),
    "time": 120 + 60 * np.sin((x + 2 * z) ** 2 / 400) * np.cos(y * y / 300),
}
for mode, clean in scenes.items():
    noisy = clean + np.random.default_rng(0).normal(0, 25, clean.shape)
    for stack in "planes", mode:
        result = pnlm.denoise(noisy, 25, stack=stack)
        print(f"{stack}: {pnlm.psnr(clean, result, data_range=255):.1f} dB")
