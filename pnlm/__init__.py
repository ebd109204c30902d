"""Fast image denoising with Probabilistic Non-Local Means.

>>> import numpy as np, pnlm
>>> noisy = np.random.default_rng(0).normal(100, 20, (64, 64))
>>> bool(pnlm.denoise(noisy).std() < 5)
True

The names in `__all__` are the public interface. The submodules are private, and so is the package
`pnlm_kernels`, whose source is the folder `kernels`.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .api import denoise, estimate_noise
    from .diagnostics import DenoiseWarning
    from .metrics import psnr, ssim
    from .noise.model import NoiseModel
    from .statistics import patch_distribution
    from .weights_of_pixel import pixel_weights

__version__ = "0.3.0"
__all__ = [
    "DenoiseWarning",
    "NoiseModel",
    "denoise",
    "estimate_noise",
    "patch_distribution",
    "pixel_weights",
    "psnr",
    "ssim",
]

# Each name is imported on first use, so that `pnlm --help` does not wait for NumPy.
_MODULE_OF = {
    "DenoiseWarning": "diagnostics",
    "NoiseModel": "noise.model",
    "denoise": "api",
    "estimate_noise": "api",
    "patch_distribution": "statistics",
    "pixel_weights": "weights_of_pixel",
    "psnr": "metrics",
    "ssim": "metrics",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _MODULE_OF:
            raise AttributeError(f"module 'pnlm' has no attribute {name!r}")
        return getattr(importlib.import_module(f"pnlm.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
