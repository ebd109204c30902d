"""Denoises a picture's frames, in file order, with one plan for each channel of each series."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pnlm.estimation.sample import PatchSample, limits_of, patch_grid, place_of, sampled_planes
from pnlm.layout import stack_axis
from pnlm.noise.model import NoiseModel
from pnlm.options import OptionError, Options
from pnlm.plan import Plan, sample_size
from pnlm.regions import Box, PixelRegion
from pnlm.vst.stabilise import store

from ..messages.advice import Removal, about_plan
from ..messages.errors import UserError
from ..picture import Frame, Picture, Pixels, Series

SLAB_SAMPLES = 1 << 25  # in the planes of a stack that are denoised at once
SLAB_PER_REACH = 16  # deeper slabs save next to nothing


@dataclass
class Channel:
    """Frames and samples that share one noise model. `frames` are indices into the picture's."""

    frames: list[int]
    samples: slice
    series: Series


def channels(picture: Picture) -> list[Channel]:
    found: dict[tuple[Any, ...], Channel] = {}
    for index, frame in enumerate(picture.frames):
        series = picture.series_of(frame)
        stain = tuple(
            i for axis, i in zip(series.axes, frame.position, strict=False) if axis == "C"
        )
        for samples in frame.noisy_samples():
            key = frame.series, stain, samples.start, frame.shape, frame.dtype
            found.setdefault(key, Channel([], samples, series)).frames.append(index)
    for channel in found.values():
        channel.frames.sort(key=lambda index: picture.frames[index].position)
    return list(found.values())


def sampled(picture: Picture, channel: Channel, squares: int) -> PatchSample:
    """Hidden pixels are marked as holes."""
    chosen = [picture.frames[channel.frames[i]] for i in sampled_planes(len(channel.frames))]
    parts = []
    for frame in chosen:
        part = patch_grid(frame.read(), squares // len(chosen))
        hidden, part = frame.hidden(part, channel.samples), part[..., channel.samples]
        parts.append(
            part if hidden is None else np.where(hidden[..., None], np.float32("nan"), part)
        )
    return PatchSample.of(parts, chosen[0].limits)


def channel_options(options: Options, number: int, count: int, name: str) -> Options:
    """With a profile of several models, those for channel `number` of `count`."""
    if not isinstance(options.noise, list):
        return options
    if count % len(options.noise):
        cause = f"has {count} separate channel(s), but the profile has {len(options.noise)}"
        raise UserError(name, cause, "measure a profile on a file of the same kind")
    return replace(options, noise=options.noise[number % len(options.noise)])


def for_a_reduced_copy(options: Options) -> Options:
    """What was said of the full size does not hold for a pyramid's level, so that is measured."""
    is_a_kind = isinstance(options.noise, str)
    return replace(options, sigma=None, noise=options.noise if is_a_kind else "auto", mosaic=False)


def planned(name: str, sample: PatchSample, options: Options) -> Plan:
    try:
        return Plan(sample, options)
    except OptionError as error:
        raise UserError.of_option(name, error) from None


@dataclass
class _Run:
    """Frames that are denoised together, such as a volume, and the plans for their samples."""

    frames: list[int]
    places: np.ndarray
    plans: list[tuple[slice, Plan]] = field(default_factory=list)
    held: dict[int, np.ndarray] = field(default_factory=dict)  # what the next slab needs again


class Denoising:
    """Makes every plan at once, so that a wrong option is found before any long work.

    With `only`, it plans for that one frame's channels alone.
    """

    def __init__(self, picture: Picture, options: Options, only: int | None = None) -> None:
        self.picture = picture
        self.options = options
        self.warnings: list[str] = []
        self.removal = Removal()
        self.channels = channels(picture)
        if len(picture.frames) == 1:  # do not decode it once to measure and again to denoise
            pixels = picture.frames[0].read()
            picture.frames[0].read = lambda: pixels
        self.plans: list[Plan] = []
        self._runs: dict[int, _Run] = {}
        for number, channel in enumerate(self.channels):
            if only is None or only in channel.frames:
                self.plans.append(self._plan(number))
                self._add_runs(channel, self.plans[-1])
        if not self.channels:
            self.warnings.append("a 1-bit image has no noise to remove, so its pixels were copied")
        elif options.stack != "planes" and all(len(c.frames) == 1 for c in self.channels):
            self.warnings.append(
                f"has one plane per channel, so --stack {options.stack} adds nothing"
            )

    @property
    def models(self) -> list[NoiseModel]:
        return [plan.model for plan in self.plans]

    @property
    def changes_nothing(self) -> bool:
        return all(plan.stage is None for plan in self.plans)

    def _plan(self, number: int) -> Plan:
        channel, name = self.channels[number], self.picture.name
        frame = self.picture.frames[channel.frames[0]]
        if frame.is_reduced and not isinstance(self.options.noise, list):
            options = for_a_reduced_copy(self.options)
        else:
            options = channel_options(self.options, number, len(self.channels), name)
        if options.has_sigma_map and options.sigma.shape != frame.shape[:2]:
            sizes = (f"{shape[1]} × {shape[0]}" for shape in (frame.shape, options.sigma.shape))
            cause = "is {} pixels, but the sigma map is {}".format(*sizes)
            raise UserError(name, cause, "give a map of the same size")
        options = replace(
            options,
            mosaic=frame.mosaic if options.mosaic is None else options.mosaic,
            spacing=options.spacing or channel.series.spacing,
        )
        sample = sampled(self.picture, channel, sample_size(options))
        plan = planned(name, sample, options)
        self.warnings += [w for w in about_plan(plan, sample, options) if w not in self.warnings]
        return plan

    def _add_runs(self, channel: Channel, plan: Plan) -> None:
        mode = self.options.stack
        axis = None if mode == "planes" else stack_axis(channel.series.axes, mode)
        ranks: dict[Any, list[int]] = {}
        for rank, index in enumerate(channel.frames):
            position = self.picture.frames[index].position
            key = index if axis is None else position[:axis] + position[axis + 1 :]
            ranks.setdefault(key, []).append(rank)
        for members in ranks.values():
            frames = [channel.frames[rank] for rank in members]
            places = place_of(np.array(members), len(channel.frames))
            run = self._runs.get(frames[0]) or _Run(frames, places)
            run.plans.append((channel.samples, plan))
            self._runs.update(dict.fromkeys(frames, run))

    def pixels(
        self, advance: Callable[[float], None], wanted: Iterable[int] | None = None
    ) -> Pixels:
        """The denoised frames, or those that are `wanted`. A stack is held a slab at a time."""
        frames = self.picture.frames
        indices = list(range(len(frames)) if wanted is None else wanted)
        total = sum(math.prod(frames[index].shape) for index in indices)
        waiting, ready = set(indices), {}
        for index in indices:
            if index not in self._runs:
                ready[index] = retyped(frames[index], frames[index].read(), self.options.dtype)
            elif index not in ready:
                run = self._runs[index]
                first = run.frames.index(index)
                slab = run.frames[first : first + self._slab_depth(run)]
                height, width, _ = frames[index].shape
                box = Box((first, 0, 0), (first + len(slab), height, width))
                done = self._denoise(run, box, lambda samples: advance(samples / total))
                ready |= {i: plane for i, plane in zip(slab, done, strict=True) if i in waiting}
            waiting.remove(index)
            yield ready.pop(index)

    def crop(self, index: int, rows: slice, columns: slice) -> np.ndarray:
        """Exactly that part of what `pixels` gives for one frame."""
        run = self._runs[index]
        z = run.frames.index(index)
        box = Box((z, rows.start, columns.start), (z + 1, rows.stop, columns.stop))
        return self._denoise(run, box, None)[0]

    def _slab_depth(self, run: _Run) -> int:
        reach = max(plan.halo.planes for _, plan in run.plans)
        affordable = SLAB_SAMPLES // math.prod(self.picture.frames[run.frames[0]].shape)
        return max(min(affordable, SLAB_PER_REACH * reach), reach, 1)

    def _denoise(self, run: _Run, box: Box, advance: Callable[[int], None] | None) -> np.ndarray:
        frames = self.picture.frames
        reach = max(plan.halo.planes for _, plan in run.plans)
        near = range(max(box.start[0] - reach, 0), min(box.stop[0] + reach, len(run.frames)))
        planes = [run.held[z] if z in run.held else frames[run.frames[z]].read() for z in near]
        if box.stop[0] < len(run.frames):
            run.held = {z: planes[z - near.start] for z in near if z >= box.stop[0] - reach}
        else:
            run.held = {}
        noisy = planes[0][None] if len(planes) == 1 else np.stack(planes)
        whole = PixelRegion(
            noisy, origin=(near.start, 0, 0), places=run.places[near.start : near.stop]
        )
        like, before = frames[run.frames[0]], whole.cut(box).pixels
        after = retyped(like, before, self.options.dtype)
        for samples, plan in run.plans:
            source = replace(whole, pixels=noisy[..., samples], hidden=like.hidden(noisy, samples))
            if plan.options.has_sigma_map:
                source = replace(
                    source, sigma_map=np.broadcast_to(plan.options.sigma, noisy.shape[:3])
                )
            plan.run(source, after[..., samples], box, advance)
            self.removal.add(plan, before[..., samples], after[..., samples])
        keep_what_is_hidden(like, before, after)
        return after


def retyped(frame: Frame, pixels: np.ndarray, dtype: str | None) -> np.ndarray:
    """A copy with the same values. Only opacity, which measures nothing, follows the new range."""
    if dtype is None or pixels.dtype == dtype:
        return pixels.copy()
    out = np.empty(pixels.shape, dtype)
    store(pixels, out)
    old, new = ((limits or (0, 1))[1] for limits in (frame.limits, limits_of(out.dtype)))
    for alpha in frame.alphas:
        store(pixels[..., alpha, None] * (new / old), out[..., alpha : alpha + 1])
    return out


def keep_what_is_hidden(frame: Frame, before: np.ndarray, after: np.ndarray) -> None:
    """New values must not change what is transparent or missing."""
    if frame.key is not None:
        crossed = frame.hidden(after) != frame.hidden(before)
        after[crossed] = before[crossed]
    if frame.no_data is not None:
        crossed = after == frame.no_data
        after[crossed] = before[crossed]
    if frame.premultiplied and after.dtype == before.dtype:
        colours = after[..., : frame.colours]
        ceiling = np.maximum(before[..., : frame.colours], before[..., frame.alphas[0], None])
        np.minimum(colours, ceiling, out=colours)
