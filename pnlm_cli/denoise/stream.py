"""A video stream: a window of frames is held, and each is written as soon as it is done."""

import itertools
import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pnlm.estimation.flicker import flicker
from pnlm.estimation.quantiles import median
from pnlm.estimation.sample import (
    PATCHES_TO_ESTIMATE,
    PATCHES_TO_PLAN,
    Limits,
    PatchSample,
    patch_grid,
)
from pnlm.options import Options
from pnlm.plan import Plan, noise_model
from pnlm.regions import Box, PixelRegion

from ..formats import y4m
from ..messages.advice import Removal, about_plan, about_result
from ..messages.errors import UserError, decoding
from ..messages.outcome import Outcome
from ..picture import admit
from ..read.opening import Opened
from ..read.settings import Settings
from ..write.atomic import flowing
from .frames import channel_options, planned

BATCH_PIXELS = 1 << 22  # in the frames that are denoised at once
LONGEST_BATCH = 24
SHORTEST_BATCH_FOR_GROUPS = 8  # they need their neighbours denoised too
MEASURED_EVERY = 8  # frames, once a scene is under way
POOLED_FRAMES = 16  # the noise is measured on the scene's latest frames together
# A scene ends where luma's noise changes by this factor, and stays so for this many frames.
SCENE_CHANGE, LASTING = 1.4, 3
STEADY = 0.05  # in log σ: a smaller change keeps the plan that there is


@dataclass
class _Held:
    frame: y4m.VideoFrame
    samples: list[PatchSample]  # one for each plane that is denoised
    sigma: float  # of luma, in this frame alone


def denoise_stream(opened: Opened, target: str, settings: Settings) -> Outcome:
    options, stream = settings.options_for(opened.format.name), opened.stream()
    if options.dtype or options.has_sigma_map or options.axes:
        remedy = "leave it out"
        raise UserError(
            opened.name, "is a video, which takes no --dtype, --axes or --sigma-map", remedy
        )
    with decoding(opened.name, "Y4M"):
        header = y4m.Header.read(stream)
        admit(opened.name, settings.max_pixels, *header.shapes[0])
    failures: list[UserError] = []

    def frames() -> Iterator[y4m.VideoFrame]:
        try:
            with decoding(opened.name, "Y4M"):
                yield from header.frames(stream)
        except UserError as problem:
            failures.append(problem)

    video = _Video(opened.name, replace(options, mosaic=False), header)
    with flowing(target) as out:
        out.write(header.line)
        count = 0
        for frame in video.denoised(frames()):
            header.write(out, frame)
            out.flush()
            count += 1
        if failures and not count:
            raise failures[0]
    if failures:
        name, cause, _ = failures[0].args
        raise UserError(
            name, cause, f"its {count} whole frames were written; get a complete copy for the rest"
        )
    models = [plan.model for plan in video.noisiest]
    return Outcome(
        models, header.warnings + video.warnings + about_result(models, video.removal, options)
    )


class _Video:
    def __init__(self, name: str, options: Options, header: y4m.Header) -> None:
        self.name = name
        self.options = options
        self.limits: Limits = (0, header.peak)
        self.planes = header.colours
        self.warnings: list[str] = []
        self.removal = Removal()
        self.plans: list[Plan] = []
        self.unmeasured = 0  # frames since the plans were last checked
        self.noisiest: list[Plan] = []
        self.scene: deque[_Held] = deque(maxlen=POOLED_FRAMES)  # without their pixels
        affordable = BATCH_PIXELS // math.prod(header.shapes[0])
        least = SHORTEST_BATCH_FOR_GROUPS if options.chosen_method == "pbm3d" else 1
        self.batch = min(max(affordable, least), LONGEST_BATCH)

    def denoised(self, frames: Iterable[y4m.VideoFrame]) -> Iterator[y4m.VideoFrame]:
        incoming = map(self._held, frames)
        behind: list[_Held] = []
        ahead: list[_Held] = []

        def look_ahead(count: int) -> None:
            ahead.extend(itertools.islice(incoming, max(count - len(ahead), 0)))

        look_ahead(self.batch + LASTING)
        while ahead:
            count = self._take_scene(ahead)
            reach = max(plan.halo.planes for plan in self.plans)
            look_ahead(count + reach)
            yield from self._batch([*behind, *ahead[: count + reach]], len(behind), count)
            behind = (behind + ahead[:count])[-reach:] if reach else []
            del ahead[:count]
            look_ahead(self.batch + LASTING)

    def _held(self, frame: y4m.VideoFrame) -> _Held:
        planes = frame.planes[: self.planes]
        samples = [
            PatchSample.of([patch_grid(plane, PATCHES_TO_PLAN)], self.limits) for plane in planes
        ]
        sigma = noise_model(samples[0], self.options).sigma if self.options.measures_noise else 0
        return _Held(frame, samples, sigma)

    def _take_scene(self, ahead: list[_Held]) -> int:
        """Makes the plans for the next frames. Returns how many of them belong to one scene."""
        count = 0
        while count < min(self.batch, len(ahead)):
            if self._is_new_scene(ahead[count : count + LASTING]):
                if count:
                    break
                self.scene.clear()
            self.scene.append(replace(ahead[count], frame=y4m.VideoFrame(b"", [])))
            count += 1
        self.unmeasured += count
        is_due = self.unmeasured >= min(MEASURED_EVERY, len(self.scene) // 2)
        if not self.plans or (self.options.measures_noise and is_due):
            self.unmeasured = 0
            self.plans = [self._plan(plane) for plane in range(self.planes)]
            self.noisiest = max(
                self.noisiest or self.plans, self.plans, key=lambda p: p[0].model.sigma
            )
        return count

    def _is_new_scene(self, frames: list[_Held]) -> bool:
        if not self.scene or len(frames) < LASTING:
            return False
        usual = median(np.array([held.sigma for held in self.scene]))
        sigmas = np.array([held.sigma for held in frames])
        return bool((sigmas > SCENE_CHANGE * usual).all() or (SCENE_CHANGE * sigmas < usual).all())

    def _plan(self, plane: int) -> Plan:
        samples = [held.samples[plane] for held in self.scene]
        sample = PatchSample.pooled(samples, PATCHES_TO_ESTIMATE)
        options = channel_options(self.options, plane, self.planes, self.name)
        chosen = options
        if options.measures_noise:
            model = noise_model(sample, options)
            if options.noise == "auto" and options.stack == "time":
                between_frames = flicker(samples[0], samples[-1])
                model = max(model, between_frames, key=lambda each: each.sigma)
            if self.plans and math.isclose(
                self.plans[plane].model.sigma, model.sigma, rel_tol=STEADY
            ):
                return self.plans[plane]
            chosen = replace(options, noise=model)
        plan = planned(self.name, sample, chosen)
        if not self.plans and plane == 0:
            self.warnings += about_plan(plan, sample, options)
        return plan

    def _batch(self, window: list[_Held], first: int, count: int) -> Iterator[y4m.VideoFrame]:
        done = []
        for plane, plan in enumerate(self.plans):
            noisy = np.stack([held.frame.planes[plane] for held in window])
            before = noisy[first : first + count]
            after = np.empty_like(before)
            _, height, width, _ = noisy.shape
            plan.run(PixelRegion(noisy), after, Box((first, 0, 0), (first + count, height, width)))
            self.removal.add(plan, before, after)
            done.append(after)
        for held, *planes in zip(window[first:], *done, strict=False):
            yield y4m.VideoFrame(held.frame.line, planes + held.frame.planes[self.planes :])
