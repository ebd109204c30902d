"""Denoises a picture's frames, in file order, with one plan for each channel of each series."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pnlm.noise.model import NoiseModel
from pnlm.measuring.sample import Sample, crossings, sampled_planes
from pnlm.options import OptionError, Options
from pnlm.plan import Plan, noise_model, sample_size
from pnlm.regions import Source

from .errors import Problem
from .picture import Frame, Picture, Pixels


@dataclass
class Channel:
    """Frames and samples that share one noise model. `frames` are indices into the picture's."""

    frames: list[int]
    samples: slice
    axes: str


def channels(picture: Picture) -> list[Channel]:
    found: dict[tuple[Any, ...], Channel] = {}
    for index, frame in enumerate(picture.frames):
        axes = picture.axes.get(frame.series, "")
        stain = tuple(i for axis, i in zip(axes, frame.position, strict=False) if axis == "C")
        for samples in frame.noisy_samples():
            key = frame.series, stain, samples.start, frame.shape, frame.dtype
            found.setdefault(key, Channel([], samples, axes)).frames.append(index)
    return list(found.values())


def sampled(picture: Picture, channel: Channel, squares: int) -> list[np.ndarray]:
    """What `Sample.of` takes. Hidden pixels are marked as holes."""
    chosen = [channel.frames[i] for i in sampled_planes(len(channel.frames))]
    parts = []
    for frame in (picture.frames[i] for i in chosen):
        part = crossings(frame.read(), max(squares // len(chosen), 1))
        hidden, part = frame.hidden(part), part[..., channel.samples]
        parts.append(
            part if hidden is None else np.where(hidden[..., None], np.float32("nan"), part)
        )
    return parts


def options_for(options: Options, number: int, count: int, name: str) -> Options:
    """With a profile of several models, those for channel `number` of `count`."""
    if not isinstance(options.noise, list):
        return options
    if count % len(options.noise):
        cause = f"has {count} separate channel(s), but the profile has {len(options.noise)}"
        raise Problem(name, cause, "measure a profile on a file of the same kind")
    return replace(options, noise=options.noise[number % len(options.noise)])


def stack_axis(axes: str, mode: str) -> int | None:
    """The axis that `mode` runs along: by name, or else among the unnamed ones."""
    named = axes.find("Z" if mode == "volume" else "T")
    if named >= 0:
        return named
    rest = [i for i, axis in enumerate(axes) if axis != "C"]  # ImageJ calls any plain stack Z
    return (rest[-1] if mode == "volume" else rest[0]) if rest else None


def planned(name: str, sample: Sample, options: Options, warnings: list[str]) -> Plan:
    """A plan, with a warning if the noise that the user stated is far from what the image shows."""
    try:
        plan = Plan(sample, options)
    except OptionError as error:
        cause, _, remedy = error.problem.partition("; ")
        raise Problem(name, f"--{error.option} {cause}", remedy) from None
    if plan.stage and not options.measures_noise and not options.has_sigma_map:
        stated = plan.model.sigma
        measured = noise_model(sample, Options(impulses=options.impulses)).sigma
        if measured > 0 and not 1 / 3 <= stated / measured <= 3 and not warnings:
            warnings.append(
                f"the stated sigma is {stated:.3g}, but the noise measures {measured:.3g} in this "
                "file's own values; leave the option out, or give --sigma as a percentage"
            )
    return plan


class Denoising:
    """Makes every plan at once, so that a wrong option is found before any long work."""

    def __init__(self, picture: Picture, options: Options) -> None:
        self.picture, self.options = picture, options
        self.warnings: list[str] = []
        self.channels = channels(picture)
        if len(picture.frames) == 1:  # do not decode it once to measure and again to denoise
            only = picture.frames[0].read()
            picture.frames[0].read = lambda: only
        self.plans = []
        for number, channel in enumerate(self.channels):
            frame = picture.frames[channel.frames[0]]
            if options.has_sigma_map and options.sigma.shape != frame.shape[:2]:
                sizes = (f"{shape[1]} × {shape[0]}" for shape in (frame.shape, options.sigma.shape))
                cause = "is {} pixels, but the sigma map is {}".format(*sizes)
                raise Problem(picture.name, cause, "give a map of the same size")
            sample = Sample.of(sampled(picture, channel, sample_size(options)), frame.limits)
            chosen = options_for(options, number, len(self.channels), picture.name)
            self.plans.append(planned(picture.name, sample, chosen, self.warnings))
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

    def _runs(self, channel: Channel) -> list[list[int]]:
        """The lists of frames that are denoised together."""
        axis = (
            None if self.options.stack == "planes" else stack_axis(channel.axes, self.options.stack)
        )
        if axis is None:
            return [[index] for index in channel.frames]
        runs: dict[tuple[int, ...], list[int]] = {}
        for index in sorted(channel.frames, key=lambda i: self.picture.frames[i].position):
            position = self.picture.frames[index].position
            runs.setdefault(position[:axis] + position[axis + 1 :], []).append(index)
        return list(runs.values())

    def pixels(self, advance: Callable[[float], None]) -> Pixels:
        """The denoised frames. Only those of one run, such as a volume, are held at a time."""
        frames = self.picture.frames
        work: dict[int, tuple[list[int], list[tuple[slice, Plan]]]] = {}
        total = 0
        for channel, plan in zip(self.channels, self.plans, strict=True):
            for run in self._runs(channel):
                shared = work.get(run[0], (run, []))
                shared[1].append((channel.samples, plan))
                work.update(dict.fromkeys(run, shared))
                total += len(run) * math.prod(frames[run[0]].shape[:2]) * len(plan.model.spectra)
        ready: dict[int, np.ndarray] = {}
        for index, frame in enumerate(frames):
            if index in work and index not in ready:
                run, jobs = work[index]
                done = self._denoise([frames[i] for i in run], jobs, lambda n: advance(n / total))
                ready.update(zip(run, done, strict=True))
            yield ready.pop(index) if index in ready else frame.read()

    def _denoise(
        self, run: Sequence[Frame], jobs: list[tuple[slice, Plan]], advance: Callable[[int], None]
    ) -> Iterator[np.ndarray]:
        first = run[0]
        noisy = first.read()[None] if len(run) == 1 else np.stack([frame.read() for frame in run])
        out, hidden, sigma_map = noisy.copy(), first.hidden(noisy), None
        if self.options.has_sigma_map:
            sigma_map = np.broadcast_to(self.options.sigma, noisy.shape[:3])
        for samples, plan in jobs:
            plan.run(
                Source(noisy[..., samples], sigma_map, hidden), out[..., samples], advance=advance
            )
        keep_transparency(first, noisy, out)
        return iter(out)


def keep_transparency(frame: Frame, before: np.ndarray, after: np.ndarray) -> None:
    """New colours must not change what is transparent."""
    if frame.key is not None:
        crossed = frame.hidden(after) != frame.hidden(before)
        after[crossed] = before[crossed]
    if frame.premultiplied:
        colours = after[..., : frame.colours]
        ceiling = np.maximum(before[..., : frame.colours], before[..., frame.colours, None])
        np.minimum(colours, ceiling, out=colours)
