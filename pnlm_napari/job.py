"""Denoises the arrays of one layer in a background thread. This module does not import Qt."""

import threading
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any, Literal

import dask.array as da
import numpy as np

import pnlm

from . import blocks, thread_warnings


@dataclass(frozen=True)
class Level:
    """One resolution of a layer. Only a multiscale layer has several."""

    data: Any
    spacing: tuple[float, ...] | None  # This is the (z, y, x) size of a voxel, if it is known.
    mask: np.ndarray | None = None
    noise_region: tuple[slice, slice] | None = None


@dataclass(frozen=True)
class Settings:
    """The options of `pnlm.denoise` that the widget offers."""

    preset: Literal["balanced", "fast", "best", "paper"]
    strength: float
    stack: Literal["planes", "volume", "time", "series"]


class Job:
    """One run. The widget reads its attributes on a timer, so the thread never touches Qt.

    When `is_running` turns false, the job has been cancelled, or has an `error`, or has one array
    in `results` for each level. A level that is not in memory gives a Dask array.
    """

    def __init__(self, levels: list[Level], is_rgb: bool, settings: Settings) -> None:
        self.levels, self.is_rgb, self.settings = levels, is_rgb, settings
        self.noise: pnlm.NoiseModel | None = None
        self.warnings: list[tuple[int, str]] = []  # Each has the index of its level.
        self.results: list[Any] = []
        self.error: Exception | None = None
        self.progress: float | None = None  # It is None until the first block starts.
        self._total = sum(each.data.size for each in levels if blocks.is_in_memory(each.data))
        self._done = 0
        self._lock = threading.Lock()
        self._cancelled = threading.Event()
        self._thread = threading.Thread(target=self._run, name="pnlm-napari", daemon=True)

    def start(self) -> None:
        thread_warnings.install()
        self._thread.start()

    def cancel(self) -> None:
        """Stop after the measurement or the blocks that are under way. Do not wait for that."""
        self._cancelled.set()

    @property
    def is_running(self) -> bool:
        return self._thread.is_alive()

    @property
    def is_cancelled(self) -> bool:
        return self._cancelled.is_set()

    def _run(self) -> None:
        try:
            self.results = [self._denoise(index) for index in range(len(self.levels))]
        except Exception as error:
            self.error = error

    def _denoise(self, index: int) -> Any:
        level, settings = self.levels[index], self.settings
        self._checkpoint()
        array = blocks.as_dask(level.data, settings.stack, self.is_rgb)
        has_alpha = self.is_rgb and array.shape[-1] == 4
        colours = array[..., :3] if has_alpha else array
        if index == 0:
            with thread_warnings.collect():  # `denoise` repeats those that apply to the result.
                self.noise = self._estimate_noise(colours, level)
            self._checkpoint()
        with thread_warnings.collect() as found:
            result = pnlm.denoise(
                colours,
                channel_axis=-1 if self.is_rgb else None,
                preset=settings.preset,
                strength=settings.strength,
                stack=settings.stack,
                spacing=level.spacing if settings.stack in ("volume", "series") else None,
                mask=level.mask,
                noise_region=level.noise_region,
            )
        self.warnings += [(index, text) for text in found]
        if has_alpha:
            result = da.concatenate([result, array[..., 3:]], axis=-1)
        if not blocks.is_in_memory(level.data):
            return result

        out = np.empty(result.shape, result.dtype)
        if np.ma.isMaskedArray(level.data):
            out = np.ma.array(out, mask=False, fill_value=level.data.fill_value)
        self._advance(0)
        blocks.compute(result, out, self._checkpoint, self._advance)
        return out

    def _estimate_noise(self, array: Any, level: Level) -> pnlm.NoiseModel:
        """Measure the noise for display, in 3-D for a volume, and otherwise in single planes.

        The model is not passed to `denoise`, whose own estimate also depends on the settings.
        """
        leading_axes = array.ndim - 2 - self.is_rgb
        if level.mask is not None:
            is_outside = ~level.mask[..., None] if self.is_rgb else ~level.mask
            is_outside = np.broadcast_to(is_outside, array.shape)
            array = da.ma.masked_where(da.from_array(is_outside, array.chunks, name=False), array)
        if (
            self.settings.stack not in ("volume", "series")
            or not leading_axes
            or level.noise_region
        ):
            channel_axis = -1 if self.is_rgb else None
            return pnlm.estimate_noise(
                array, channel_axis=channel_axis, noise_region=level.noise_region
            )
        volumes = array.reshape(-1, *array.shape[leading_axes - 1 :])
        return pnlm.estimate_noise(volumes, axes="TZYXC" if self.is_rgb else "TZYX")

    def _checkpoint(self) -> None:
        if self.is_cancelled:
            raise CancelledError

    def _advance(self, samples: int) -> None:
        with self._lock:
            self._done += samples
            self.progress = self._done / self._total
