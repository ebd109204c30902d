"""Runs every denoiser on every scene, at every level of noise, and scores and times each run."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from pnlm.pipeline import loaded_kernel_count

from ..formats.table import MAX_PIXELS
from ..messages.errors import UserError, accessing
from .denoisers import Denoiser, Ours, Result
from .peers import PACKAGES, Peer
from .scenes import Level, Scene, Source, load

TUNING_SIDE = 512  # A peer is tuned on the middle of each image, with this many pixels each way.


class Run(NamedTuple):
    """One denoiser's scores on one noisy image. With no `denoiser`, they are the input's."""

    image: str
    level: Level | None
    sigma: float | None
    trial: int
    denoiser: Denoiser | None
    parameters: dict[str, Any]
    psnr: float
    ssim: float
    seconds: float


@dataclass(frozen=True)
class Experiment:
    """What to run. A level of None means that pnlm measures the noise of real images."""

    levels: Sequence[Level | None]
    ours: Sequence[Ours]
    peers: Sequence[Peer] = ()
    trials: int = 1
    seed: int = 0
    max_pixels: int = MAX_PIXELS

    def run(
        self,
        sources: Sequence[Source],
        warn: Callable[[str], None] = lambda text: None,
        progress: Callable[[float], None] = lambda fraction: None,
    ) -> Iterator[list[Run] | UserError]:
        """Yield the runs of each source, or the reason why it has none."""
        peers = self._tuned_peers(sources)
        share = 1 / (
            len(sources) * len(self.levels) * self.trials * (len(self.ours) + len(self.peers) + 1)
        )
        for source in sources:
            try:
                scene, runs = load(source, self.max_pixels), []
                warnings = dict.fromkeys(scene.warnings)
                with accessing(source.clean, "denoise"):
                    for run in self._runs_on(scene, peers, warnings):
                        runs.append(run)
                        progress(share)
            except UserError as error:
                yield error
                continue
            for warning in warnings:
                warn(f"{source.noisy or source.clean}: {warning}")
            yield runs

    def _runs_on(
        self, scene: Scene, peers: dict[Level | None, list[Peer]], warnings: dict[str, None]
    ) -> Iterator[Run]:
        """Yield a scene's runs. In each trial, every denoiser gets the same noisy image."""
        for level, trial in product(self.levels, range(self.trials)):
            sigma = level.for_range(scene.span) if level else None
            if sigma and (doubt := scene.doubt_about(sigma)):
                warnings[doubt] = None
            noisy, case = scene.noisy(sigma, self.seed, trial), (scene.name, level, sigma, trial)
            yield Run(*case, None, {}, *scene.scores(noisy), 0.0)
            denoisers: list[Denoiser] = [*self.ours, *peers.get(level, [])]
            for denoiser in denoisers:
                result, seconds = _timed(denoiser, scene, noisy, sigma)
                warnings |= dict.fromkeys(result.warnings)
                yield Run(*case, denoiser, result.parameters, *scene.scores(result.pixels), seconds)

    def _tuned_peers(self, sources: Sequence[Source]) -> dict[Level | None, list[Peer]]:
        most = max((PACKAGES[peer.method].tuning_images for peer in self.peers), default=0)
        scenes = []
        for source in sources[:: -(-len(sources) // most)] if most else ():
            with contextlib.suppress(UserError):  # It is reported when its turn comes.
                scenes.append(load(source, self.max_pixels).centre(TUNING_SIDE))
        tuned = {}
        for level in self.levels if scenes else ():
            sigmas = [level.for_range(scene.span) if level else None for scene in scenes]
            pairs = zip(scenes, sigmas, strict=True)
            examples = [(scene, scene.noisy(sigma, self.seed, 0), sigma) for scene, sigma in pairs]
            tuned[level] = [peer.tuned(examples) for peer in self.peers]
        return tuned


def _timed(
    denoiser: Denoiser, scene: Scene, noisy: np.ndarray, sigma: float | None
) -> tuple[Result, float]:
    """Time a run. If it had to load a kernel or to import a module, it is run and timed again."""
    while True:
        loaded, start = (loaded_kernel_count(), len(sys.modules)), time.perf_counter()
        result = denoiser.run(scene, noisy, sigma)
        seconds = time.perf_counter() - start
        if loaded == (loaded_kernel_count(), len(sys.modules)):
            return result, seconds
