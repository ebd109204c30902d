"""The denoisers that the speed benchmarks compare: pnlm's presets and other packages (the peers).

All non-local means peers get patch 7 and search 21. None is a dependency of pnlm.
"""

import importlib.util
import shutil
import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import pnlm
from pnlm_cli.bench.peers import PACKAGES

from .common import as_bytes, psnr


@dataclass(frozen=True)
class Denoiser:
    """One denoiser behind a common interface.

    Attributes
    ----------
    run
        The function that denoises. It takes the image, σ or h, and the number of threads.
    strengths
        The multiples of σ to try.
    missing
        How to install the denoiser, or "" if it is installed.
    colour
        Whether it accepts colour images.
    """

    run: Callable[[np.ndarray, float, int], np.ndarray]
    strengths: tuple[float, ...] = (1.0,)
    missing: str = ""
    colour: bool = True

    def best_strength(
        self, clean: np.ndarray, image: np.ndarray, sigma: float, threads: int
    ) -> float:
        """Return the value of σ or h, among `strengths`, that gives this image the highest PSNR."""
        if len(self.strengths) == 1:
            return sigma * self.strengths[0]
        return max(
            (sigma * s for s in self.strengths),
            key=lambda h: psnr(clean, self.run(image, h, threads)),
        )


def _pnlm(preset: str, image: np.ndarray, sigma: float, threads: int) -> np.ndarray:
    return pnlm.denoise(image, sigma, preset=preset, threads=threads)


def _ffmpeg(image: np.ndarray, h: float, threads: int) -> np.ndarray:
    raw = f"-f rawvideo -pix_fmt gray -s {image.shape[1]}x{image.shape[0]}"
    nlmeans = f"nlmeans=s={min(h, 30)}:p=7:r=21"  # The filter accepts no strength above 30.
    command = f"ffmpeg -v error -filter_threads {threads} {raw} -i - -vf {nlmeans} {raw} -"
    done = subprocess.run(
        command.split(), input=as_bytes(image).tobytes(), stdout=subprocess.PIPE, check=True
    )
    return np.frombuffer(done.stdout, np.uint8).reshape(image.shape)


def _in_vapoursynth(image: np.ndarray, threads: int, apply: Callable[[Any], Any]) -> np.ndarray:
    """Filter a grey image as a clip of one frame. `apply` takes the clip, and returns a new one.

    VapourSynth gives each frame to one thread, so a single image does not gain from more.
    """
    import vapoursynth as vs

    vs.core.num_threads = threads
    blank = vs.core.std.BlankClip(
        width=image.shape[1], height=image.shape[0], format=vs.GRAYS, length=1
    )
    frame = blank.get_frame(0).copy()
    np.asarray(frame[0])[:] = image / 255
    clip = apply(blank.std.ModifyFrame(blank, lambda n, f: frame))
    return 255 * np.asarray(clip.get_frame(0)[0])


def _ispc(image: np.ndarray, h: float, threads: int) -> np.ndarray:
    """Denoise a grey image with VapourSynth's nlm-ispc plug-in."""
    return _in_vapoursynth(image, threads, lambda clip: clip.nlm_ispc.NLMeans(d=0, a=10, s=3, h=h))


def _bm3dcpu(steps: int, stride: int, image: np.ndarray, sigma: float, threads: int) -> np.ndarray:
    """Denoise a grey image with VapourSynth's bm3dcpu plug-in.

    The first step is hard thresholding, and the second is the Wiener filter that it guides.
    `stride` is the distance between reference blocks, which is 8 by default.
    """

    def apply(clip: Any) -> Any:
        settings = {"sigma": sigma, "block_step": stride}
        basic = clip.bm3dcpu.BM3D(**settings)
        return basic if steps == 1 else clip.bm3dcpu.BM3D(ref=basic, **settings)

    return _in_vapoursynth(image, threads, apply)


def _plugin_install_hint(namespace: str) -> str:
    """Return how to install a VapourSynth plug-in, or "" if it is installed."""
    if importlib.util.find_spec("vapoursynth"):
        import vapoursynth as vs

        if hasattr(vs.core, namespace):
            return ""
    return f"pip install vapoursynth==78 vapoursynth-{namespace.replace('_', '-')}, on Python 3.12"


OURS = {
    preset: Denoiser(partial(_pnlm, preset)) for preset in ("paper", "fast", "balanced", "best")
}
_STRENGTHS = tuple(np.geomspace(0.25, 1.4, 12).tolist())
BM3DCPU = {
    "bm3dcpu, one step": partial(_bm3dcpu, 1, 8),
    "bm3dcpu, two steps": partial(_bm3dcpu, 2, 8),
    "bm3dcpu, two steps, stride 2": partial(_bm3dcpu, 2, 2),
}
# The plug-in does best when it is given about 1.4 times the true σ.
_BM3DCPU_STRENGTHS = tuple(np.geomspace(1.1, 1.8, 6).tolist())


def peers() -> dict[str, Denoiser]:
    """Return the other packages' denoisers by name, including those that are not installed."""
    return {
        "OpenCV": Denoiser(PACKAGES["opencv"].run, _STRENGTHS, PACKAGES["opencv"].missing),
        "scikit-image": Denoiser(PACKAGES["scikit-image"].run, (0.8, 0.9, 1.0)),
        "ffmpeg": Denoiser(
            _ffmpeg, _STRENGTHS[3:], "" if shutil.which("ffmpeg") else "install ffmpeg", False
        ),
        "nlm-ispc": Denoiser(
            _ispc,
            tuple(np.geomspace(0.1, 1.2, 12).tolist()),
            _plugin_install_hint("nlm_ispc"),
            False,
        ),
        **{
            name: Denoiser(run, _BM3DCPU_STRENGTHS, _plugin_install_hint("bm3dcpu"), False)
            for name, run in BM3DCPU.items()
        },
        "bm3d": Denoiser(PACKAGES["bm3d"].run, (1.0,), PACKAGES["bm3d"].missing),
    }
