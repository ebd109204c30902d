"""The Python interface: denoise with a known sigma, then with a measured model."""

import numpy as np

import pnlm

y, x = np.mgrid[:256, :256]
clean = 100 + 60 * np.sign(np.sin(x / 12) * np.cos(y / 20))
random = np.random.default_rng(0)

noisy = clean + random.normal(0, 25, clean.shape)
print(f"noisy: {pnlm.psnr(clean, noisy, data_range=255):.1f} dB")
for preset in "fast", "balanced":
    result = pnlm.denoise(noisy, 25, preset=preset)
    print(f"{preset}: {pnlm.psnr(clean, result, data_range=255):.1f} dB")

photons = 4.0 * random.poisson(clean / 4)
model = pnlm.estimate_noise(photons)
result = pnlm.denoise(photons, noise=model)
print(f"{model}: {pnlm.psnr(clean, result, data_range=255):.1f} dB")
