"""Adapts a plan of the stack mode `time` to the recursive average, one frame at a time.

Several frames are worked on at once. Each waits only for the average of the frame before it, which
is a small part of its work.
"""

import copy
import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pnlm_kernels.runtime import ahead

from ...methods.stages import Chain
from ...series.averaging import Frame
from ...series.recursive import FromAverage, RecursiveAverage, is_long
from ...series.temporal import Temporal
from ...tiles.regions import Halo, PixelBlock
from .group_plan import Plan

# The average for a stream's first frame is made from this many later ones, in reverse order.
STARTING_FRAMES = 3

FrameReader = Callable[[range], PixelBlock]  # It reads the whole frames with these numbers.


def can_recurse(plan: Plan) -> bool:
    """Return whether the plan does nothing, or needs other frames only for their average."""
    if not isinstance(plan.stage, Chain):
        return plan.stage is None
    first = plan.stage.stages[0]
    is_plain = type(plan) is Plan and not plan.is_mosaic
    return is_plain and isinstance(first, Temporal) and first.halo.planes == plan.halo.planes


class _Segment:
    """The plan for the frames that share a noise model, with its stage taken apart."""

    def __init__(self, plan: Plan, first: PixelBlock) -> None:
        assert isinstance(plan.stage, Chain) and isinstance(plan.stage.stages[0], Temporal)
        self.plan, self.temporal, self.rest = plan, plan.stage.stages[0], plan.stage.stages[1:]
        self.average = RecursiveAverage(self.temporal.comparison, first.box)

    def prepare(self, block: PixelBlock) -> Frame:
        """Stabilise a whole frame, in the layout that the search for motion reads."""
        plan, z = self.plan, block.origin[0]
        block = plan.padding.mask(block) if plan.padding else block
        extent = self.average.layout.extent.at(z)
        planes = plan.stabiliser(block, block.box, block.pixels, extent).planes
        return self.average.prepare(planes.plane(z))

    def plan_with(self, first: FromAverage) -> Plan:
        """Return a plan for one thread, in which `first` takes the place of the windowed stage."""
        plan = copy.copy(self.plan)
        plan.options = replace(plan.options, threads=1)
        plan.stage = Chain([first, *self.rest])
        plan.halo = Halo(0, plan.halo.pixels - self.temporal.halo.pixels + first.halo.pixels)
        return plan


class _SharedFrame:
    """A frame that is prepared by the first thread that needs it."""

    def __init__(self, segment: _Segment, read: Callable[[], PixelBlock]) -> None:
        self._segment, self._read, self._lock = segment, read, threading.Lock()
        self._frame: Frame | None = None

    def get(self) -> Frame:
        with self._lock:
            self._frame = self._frame or self._segment.prepare(self._read())
            return self._frame


class _Past(NamedTuple):
    """The average up to some frame, which a thread will deliver, and the segment of that frame."""

    average: Future[Frame]
    segment: _Segment


class RecursivePlan:
    """The state of one channel group through a whole stream.

    Besides the recursive average, each frame is averaged with the `later_frames` after it.
    """

    def __init__(self, later_frames: int) -> None:
        self.later_frames = later_frames
        self._past: _Past | None = None
        self._frames: dict[int, _SharedFrame] = {}

    def for_frame(
        self, plan: Plan, number: int, stop: int, read: FrameReader
    ) -> Callable[[], Plan]:
        """Return a function that gives the plan for one frame, of those before `stop`.

        Call this for every frame in order. The functions must be started in that order too, on any
        threads, since each waits for the one before. `read` must reach one frame back.
        """
        if plan.stage is None:
            self._past = None
            return lambda: plan

        def read_one(t: int) -> PixelBlock:
            return read(range(t, t + 1))

        past = self._past
        if past and past.segment.plan is plan:
            segment = past.segment
        else:
            segment, self._frames = _Segment(plan, read_one(number)), {}
            _compile(plan, lambda: read(range(number, min(number + 2, stop))))
        self._frames = {
            t: self._frames.get(t) or _SharedFrame(segment, partial(read_one, t))
            for t in range(number, min(number + 1 + self.later_frames, stop))
        }
        frames, delivery = list(self._frames.values()), Future[Frame]()
        self._past = _Past(delivery, segment)
        recursion = segment.average

        def previous_average() -> Frame | None:
            if past is None:
                average = None
                for t in range(number + 1 + self.later_frames, stop)[:STARTING_FRAMES][::-1]:
                    mean = recursion.begin(segment.prepare(read_one(t)))
                    _, average = recursion.add_past(mean, average)
                return average
            if past.segment is segment:
                return past.average.result()
            last = read_one(number - 1)
            scaled = past.segment.prepare(last), segment.prepare(last)
            return recursion.carry_over(past.average.result(), *scaled)

        def make_plan() -> Plan:
            nonlocal past
            with np.errstate(all="ignore"):
                try:
                    mean = recursion.begin(frames.pop(0).get())
                    average, new_past = recursion.add_past(mean, previous_average(), not frames)
                except BaseException as error:
                    delivery.set_exception(error)
                    raise
                delivery.set_result(new_past)
                past = None  # This frees the previous average.
                if frames:
                    average = recursion.add_future(mean, [frame.get() for frame in frames])
                    frames.clear()  # At the end of a segment, no other frame needs these.
            temporal = segment.temporal
            finish = temporal.light_finish if is_long(mean, average) else temporal.finish
            return segment.plan_with(FromAverage(average, finish))

        return make_plan


def _compile(plan: Plan, read: Callable[[], PixelBlock]) -> None:
    """Let several processes compile the kernels, which are those of the windowed average."""

    def trace() -> None:
        block = read()
        plan.trace_kernels(block, block.pixels.dtype)

    ahead.compile_in_parallel(trace, plan.options.thread_count)
