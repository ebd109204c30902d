"""Other packages' denoisers, each at its best strength. None of them is a dependency of pnlm.

The non-local means among them get the paper's patch of 7 and search window of 21. Each function
takes a grey or RGB image on the scale from 0 to 255, its h or σ, and a number of threads.
"""

import importlib.util
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..messages.errors import importing_extra
from .denoisers import Result
from .scenes import BYTE_WHITE, Scene

STEP = 2**0.25  # Adjacent strengths differ by this factor, which costs at most about 0.05 dB.
MOST_STEPS = 16


def _opencv(image: np.ndarray, h: float, threads: int) -> np.ndarray:
    import cv2

    cv2.setNumThreads(threads)
    rounded = np.clip(np.rint(image), 0, BYTE_WHITE).astype(np.uint8)  # It takes only 8 bits.
    if image.ndim == 2:
        return cv2.fastNlMeansDenoising(rounded, None, h, 7, 21)
    return cv2.fastNlMeansDenoisingColored(rounded[..., ::-1].copy(), None, h, h, 7, 21)[..., ::-1]


def _scikit_image(image: np.ndarray, sigma: float, threads: int) -> np.ndarray:
    from skimage.restoration import denoise_nl_means

    axis = -1 if image.ndim == 3 else None
    result = denoise_nl_means(
        image, 7, 10, 0.6 * sigma, sigma=sigma, channel_axis=axis, preserve_range=True
    )
    return result.reshape(image.shape)


def _bm3d(image: np.ndarray, sigma: float, threads: int) -> np.ndarray:
    import bm3d

    profile = bm3d.BM3DProfile()
    profile.num_threads = threads
    denoise = bm3d.bm3d if image.ndim == 2 else bm3d.bm3d_rgb
    # It refuses or crashes on an image that is no larger than its blocks.
    margins = [(0, max(16 - size, 0)) for size in image.shape[:2]] + [(0, 0)] * (image.ndim - 2)
    result = denoise(np.pad(image, margins, "symmetric") / BYTE_WHITE, sigma / BYTE_WHITE, profile)
    return BYTE_WHITE * result[: image.shape[0], : image.shape[1]]


class Package(NamedTuple):
    """A peer. `parameter` is its own name for the strength."""

    run: Callable[[np.ndarray, float, int], np.ndarray]
    parameter: str
    module: str
    distribution: str
    tuning_images: int = 16
    takes_true_sigma: bool = (
        False  # True if white noise needs no tuning, as its authors have done it.
    )

    @property
    def missing(self) -> str:
        """The command that installs it, or "" if it is installed."""
        return "" if importlib.util.find_spec(self.module) else f"pip install {self.distribution}"


PACKAGES = {
    "opencv": Package(_opencv, "h", "cv2", "opencv-python-headless"),
    "scikit-image": Package(_scikit_image, "sigma", "skimage", "scikit-image"),
    "bm3d": Package(_bm3d, "sigma", "bm3d", "bm3d", tuning_images=6, takes_true_sigma=True),
}


@dataclass(frozen=True)
class Peer:
    """A peer whose parameter is `strength` times the noise's σ.

    Real noise has no one σ. It then gets `typical_noise`, the set's true RMS on the scale to 255.
    """

    method: str
    threads: int
    strength: float = 1.0
    typical_noise: float | None = None
    preset: str = "peer"

    @property
    def stated(self) -> dict[str, Any]:
        return {"strength": round(self.strength, 2)}

    def explanation(self) -> str:
        package = PACKAGES[self.method]
        noise = "the noise's sigma" if self.typical_noise is None else "the set's true RMS noise"
        is_tuned = self.typical_noise is not None or not package.takes_true_sigma
        choice = f"the best by PSNR on up to {package.tuning_images} of these images"
        depth = "; it takes only 8 bits, so its input is rounded and clipped" * (
            package.run is _opencv
        )
        return (
            f"{self.method}: its {package.parameter} is the strength times {noise}, which is "
            f"{choice if is_tuned else 'what its authors prescribe'}{depth}."
        )

    def run(self, scene: Scene, noisy: np.ndarray, sigma: float | None) -> Result:
        unit, denoise = scene.span / BYTE_WHITE, PACKAGES[self.method].run
        value = self.strength * (self.typical_noise or (sigma or 0) / unit) or 1e-6
        scaled = np.nan_to_num((noisy - np.float32(scene.black)) / unit, posinf=0, neginf=0).astype(
            np.float32
        )
        with importing_extra(f"--peer {self.method}", "bench"):
            for plane in scaled:
                for image in [plane] if plane.shape[2] == 3 else np.moveaxis(plane, -1, 0):
                    image[...] = denoise(np.ascontiguousarray(image), value, self.threads)
        return Result(scaled * unit + scene.black, self.stated, [])

    def tuned(self, examples: Sequence[tuple[Scene, np.ndarray, float | None]]) -> "Peer":
        """Return the peer at the strength with the best mean PSNR, found by hill climbing.

        Each example is a scene, its noisy pixels and their σ. This also warms the peer up.
        """
        package, peer = PACKAGES[self.method], self
        examples = examples[:: -(-len(examples) // package.tuning_images)]
        if examples[0][0].real is not None:
            errors = [
                np.nanstd(1.0 * noisy - each.clean) / each.span for each, noisy, _ in examples
            ]
            peer = replace(self, typical_noise=BYTE_WHITE * float(np.mean(errors)))
        elif package.takes_true_sigma:
            scene, _, sigma = examples[0]
            self.run(corner := scene.centre(32), corner.noisy(sigma, 0, 0), sigma)
            return self

        def score(step: int) -> float:
            trial = replace(peer, strength=STEP**step)
            return float(np.mean([each[0].scores(trial.run(*each).pixels)[0] for each in examples]))

        # A strength far too low changes nothing, so the climb begins with a few wide steps.
        scores = {step: score(step) for step in ((0, 4, 8) if peer.typical_noise else (0,))}
        while True:
            best = max(scores, key=scores.__getitem__)
            untried = [s for s in (best - 1, best + 1) if s not in scores and abs(s) <= MOST_STEPS]
            if not untried:
                return replace(peer, strength=STEP**best)
            scores |= {step: score(step) for step in untried}
