"""The part of a time series' sample that compares its frames, and what it adds to a noise model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...noise.estimation.in_time import differences, fades, flicker
from ...noise.estimation.in_time.differences import FramePair
from ...noise.estimation.sample import PatchSample
from ...noise.model import NoiseModel
from ...tiles.dtypes import Limits
from ..source.image import Selection


class FrameSample(NamedTuple):
    """Patches of several frames, for `flicker`, `differences` and `fades` in turn."""

    distant_pairs: list[tuple[PatchSample, PatchSample]]
    successive_pairs: list[FramePair]
    all_frames: PatchSample | None

    def with_channels(self, indices: list[int]) -> "FrameSample":
        return FrameSample(
            [(a.with_channels(indices), b.with_channels(indices)) for a, b in self.distant_pairs],
            [
                FramePair(a.with_channels(indices), b.with_channels(indices), position)
                for a, b, position in self.successive_pairs
            ],
            self.all_frames and self.all_frames.with_channels(indices),
        )

    def correct(self, model: NoiseModel) -> NoiseModel:
        """Correct a model that was estimated on single frames by how the frames differ."""
        if self.all_frames:
            model = fades.follow_fades(model, self.all_frames)
        if self.successive_pairs:
            model = differences.raise_to_differences(model, self.successive_pairs)
        if self.distant_pairs:
            model = flicker.reveal_hidden_noise(model, self.distant_pairs)
        return model


class FrameRequest(NamedTuple):
    """The selections that make up a `FrameSample`. The frames of a pair follow one another."""

    distant_pairs: list[Selection]
    successive_pairs: list[Selection]
    positions: list[float]  # Each successive pair lies here, between 0 and 1 through the stack.
    all_frames: list[Selection]

    @property
    def selections(self) -> list[Selection]:
        return self.distant_pairs + self.successive_pairs + self.all_frames

    def sample(self, grids: Sequence[np.ndarray], limits: Limits) -> FrameSample:
        """Build the sample from the pixels (y, x, channels) of each of `selections`."""
        remaining = iter(grids)

        def next_patches() -> PatchSample:
            return PatchSample.of([next(remaining)], limits)

        distant = [(next_patches(), next_patches()) for _ in self.distant_pairs[::2]]
        successive = [FramePair(next_patches(), next_patches(), at) for at in self.positions]
        rest = list(remaining)
        return FrameSample(distant, successive, PatchSample.of(rest, limits) if rest else None)
