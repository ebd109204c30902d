"""The adapter and scheduler for Dask arrays. Each chunk is one region of the pipeline."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.array.overlap import ensure_minimum_chunksize, overlap

from ...diagnostics import warn
from ...noise.estimation.sample import PatchSample
from ...noise.model import NoiseModel
from ...options import Options
from ...tiles.regions import Halo
from ...vst.impulses import Outliers
from ..core import Pipeline, PlannedImage, halo_by_axis, indivisible_axes
from ..noise.given_noise import given_model
from ..plan.group_plan import Plan
from ..sample.sampling import request_sample
from ..source.image import ArraySource, ImageInfo, ImageSource, Selection, select
from ..source.resolve import ResolvedImage, resolve_images


class DaskSource(ImageSource):
    """Computes the selected parts of a Dask array."""

    def __init__(self, array: Any, info: ImageInfo) -> None:
        if np.isnan(array.size):
            raise ValueError(
                "the Dask array's chunk sizes are unknown; call compute_chunk_sizes() first"
            )
        self.array = array
        self.info = info

    def read(self, selection: Selection) -> np.ndarray:
        return self.read_all([selection])[0]

    def read_all(self, selections: Sequence[Selection]) -> list[np.ndarray]:
        return list(dask.compute(*(select(self.array, selection) for selection in selections)))


def denoise_lazily(array: Any, info: ImageInfo, options: Options) -> Any:
    """Return a Dask array with the same chunks, and the same bits as the result in memory.

    The chunks overlap by the halo, which depends on the noise. So if the noise must be estimated,
    the sample is computed at once. Otherwise the plan, with its warnings, is a task in the graph.
    """
    source = DaskSource(array, info)
    if array.npartitions > 1:  # Dask already runs one chunk on each core.
        options = replace(options, threads=options.threads or 1)
    (image,) = resolve_images([info], options)
    if options.measures_noise:
        planned = _plan_and_warn(source, options, stacklevel=4)
        halo, plan_task = planned.halo, _as_task(planned)
    else:
        halo, plan_task = (
            halo_by_axis(image, _possible_halos(image)),
            _plan_later(source, image, options),
        )

    chunks = [tuple(filter(None, sizes)) for sizes in array.chunks]  # Some may be empty.
    for axis, (width, size) in enumerate(zip(halo, info.shape, strict=True)):
        if width >= size or axis in indivisible_axes(image):
            chunks[axis] = (size,)
        elif width:
            chunks[axis] = ensure_minimum_chunksize(width, chunks[axis])
    depths = [width * (len(sizes) > 1) for width, sizes in zip(halo, chunks, strict=True)]
    grid = _ChunkGrid(info, [np.cumsum([0, *sizes]).tolist() for sizes in chunks], depths)
    dtype = np.dtype(options.dtype or array.dtype)
    result = da.map_blocks(
        _denoise_chunk,
        overlap(array.rechunk(tuple(chunks)), dict(enumerate(depths)), "none"),
        plan_task,
        _as_task(grid),
        chunks=tuple(chunks),
        dtype=dtype,
        meta=da.utils.meta_from_array(array, dtype=dtype),
    )
    return result.rechunk(array.chunks)


class _Opaque:
    """Hides a value from Dask, which would otherwise take a dataclass apart and rebuild it."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _unwrap(opaque: _Opaque) -> Any:
    return opaque.value


def _as_task(value: Any) -> Any:
    return dask.delayed(_unwrap)(_Opaque(value))


def _plan_and_warn(source: ImageSource, options: Options, stacklevel: int = 1) -> PlannedImage:
    pipeline = Pipeline([source], options)
    warn(pipeline.diagnostics, stacklevel)
    return pipeline.images[0]


class _ComputedSample(ImageSource):
    """Holds just the selections that the pipeline samples."""

    def __init__(self, info: ImageInfo, parts: dict[Selection, np.ndarray]) -> None:
        self.info = info
        self.parts = parts

    def read(self, selection: Selection) -> np.ndarray:
        return self.parts[selection]


def _plan_later(source: DaskSource, image: ResolvedImage, options: Options) -> Any:
    """Return a task that computes the sample and gives the `PlannedImage`."""
    selections = [
        each for group in image.groups for each in request_sample(image, group).selections
    ]
    parts = [select(source.array, selection) for selection in selections]
    return dask.delayed(_plan_from_parts)(parts, _Opaque((source.info, selections, options)))


def _plan_from_parts(parts: list[np.ndarray], request: _Opaque) -> PlannedImage:
    info, selections, options = request.value
    return _plan_and_warn(_ComputedSample(info, dict(zip(selections, parts, strict=True))), options)


def _possible_halos(image: ResolvedImage) -> list[Halo]:
    """Return the halos of all the plans that the pixels could lead to, for a known noise model.

    Any of a group's channels may turn out to be constant, and a grey image may be a mosaic.
    Outliers can only widen the halo, so they are assumed. The blank sample has no contrast,
    which gives the most scales.
    """
    halos = []
    for group, options in image.groups.items():
        counts = range(1, len(group.channels) + 1)
        if isinstance(options.noise, NoiseModel):
            counts = counts[: options.noise.channels][-1:]
        for count in counts:
            blank = PatchSample.of([np.zeros((2, 2, count))], image.info.limits)
            for is_mosaic in [False, True] if options.mosaic is None else [options.mosaic]:
                model = given_model(blank, options)
                halos.append(Plan(blank, model, options, is_mosaic, Outliers()).halo)
    return halos


@dataclass(frozen=True)
class _ChunkGrid:
    """Says where each chunk lies. `edges` and `overlaps` have an entry for each axis."""

    info: ImageInfo
    edges: list[list[int]]
    overlaps: list[int]


def _denoise_chunk(
    chunk: np.ndarray, planned: PlannedImage, grid: _ChunkGrid, block_id: tuple[int, ...] = ()
) -> np.ndarray:
    region = tuple(range(*edges[i : i + 2]) for edges, i in zip(grid.edges, block_id, strict=True))
    covered = tuple(
        range(start := max(part.start - width, 0), start + size)
        for part, width, size in zip(region, grid.overlaps, chunk.shape, strict=True)
    )
    return planned.denoise(ArraySource(chunk, grid.info, covered), region)
