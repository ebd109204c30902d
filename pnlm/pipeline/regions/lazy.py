"""The adapter and scheduler for Dask arrays. Each chunk is one region of the pipeline."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.array.overlap import ensure_minimum_chunksize, overlap

from ...diagnostics import warn
from ...noise.estimation.padding import PADDING_HALO
from ...noise.estimation.sample import PatchSample
from ...noise.model import NoiseModel
from ...options import Options
from ...tiles.regions import Halo
from ...vst.impulses import Outliers
from ...vst.tone_curve import ToneCurve
from ..core import Pipeline
from ..noise.given_noise import given_model
from ..plan.group_plan import Plan
from ..sample.sampling import request_sample
from ..source.image import ArraySource, ImageInfo, ImageSource, Selection, select
from ..source.mask import MaskScale, as_fractions, check_mask_type, mask_axes
from ..source.resolve import ResolvedImage, resolve_images
from .planned_image import PlannedImage, halo_by_axis, indivisible_axes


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


def denoise_lazily(array: Any, info: ImageInfo, options: Options, mask: Any) -> Any:
    """Return a Dask array with the same chunks, and the same bits as the result in memory.

    The chunks overlap by the halo, which depends on the noise. So if the noise must be estimated,
    the sample is computed at once. Otherwise the plan, with its warnings, is a task in the graph.
    A series is always planned at once, and all its volumes form one chunk.
    """
    source, whole_axes = DaskSource(array, info), []
    (image,) = resolve_images([info], options)
    if array.npartitions > 1 and image.layout.series is None:  # Dask runs a chunk on each core.
        options = replace(options, threads=options.threads or 1)
    fractions = None if mask is None else _mask_fractions(mask, image, array.chunks)
    if fractions is not None:
        source = DaskSource(da.ma.masked_where(fractions == 0, array), info)
    if options.measures_noise or image.layout.series is not None:
        planned = _plan_and_warn(source, options, stacklevel=4)
        halo, plan_task, whole_axes = planned.halo, _as_task(planned), planned.series_axes
    else:
        halo, plan_task = (
            halo_by_axis(image, _possible_halos(image)),
            _plan_later(source, image, options),
        )

    chunks = [tuple(filter(None, sizes)) for sizes in array.chunks]  # Some may be empty.
    for axis, (width, size) in enumerate(zip(halo, info.shape, strict=True)):
        if width >= size or axis in indivisible_axes(image) + whole_axes:
            chunks[axis] = (size,)
        elif width:
            chunks[axis] = ensure_minimum_chunksize(width, chunks[axis])
    depths = [width * (len(sizes) > 1) for width, sizes in zip(halo, chunks, strict=True)]
    grid = _ChunkGrid(info, [np.cumsum([0, *sizes]).tolist() for sizes in chunks], depths)
    dtype = np.dtype(options.dtype or array.dtype)

    def with_halos(each: Any) -> Any:
        return overlap(each.rechunk(tuple(chunks)), dict(enumerate(depths)), "none")

    result = da.map_blocks(
        _denoise_chunk,
        with_halos(array),
        None if fractions is None else with_halos(fractions),
        plan_task,
        _as_task(grid),
        chunks=tuple(chunks),
        dtype=dtype,
        meta=da.utils.meta_from_array(array, dtype=dtype),
    )
    return result.rechunk(array.chunks)


def _mask_fractions(mask: Any, image: ResolvedImage, chunks: Any) -> Any:
    """Return a mask as lazy fractions in the image's shape. A lazy one is checked in the graph."""
    values = mask if dask.is_dask_collection(mask) else np.asarray(mask)
    check_mask_type(values)
    axes = mask_axes(values.shape, image.info, image.layout)
    if isinstance(values, np.ndarray):
        scale = _as_task(_scale_and_warn(values.dtype, values.min(), values.max(), stacklevel=5))
    else:
        scale = dask.delayed(_scale_and_warn)(values.dtype, values.min(), values.max())
    own = [chunks[axis] if size > 1 else 1 for axis, size in zip(axes, values.shape, strict=True)]
    values = da.asarray(values).rechunk(tuple(own))
    fractions = da.map_blocks(as_fractions, values, scale, meta=np.empty((0,) * len(axes), "f4"))
    spread = fractions[tuple(slice(None) if axis in axes else None for axis in range(len(chunks)))]
    return da.broadcast_to(spread, image.info.shape, chunks)


def _scale_and_warn(dtype: np.dtype, least: Any, greatest: Any, stacklevel: int = 1) -> MaskScale:
    scale = MaskScale.of(dtype, least, greatest)
    warn(scale.diagnostics(), stacklevel)
    return scale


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
    Outliers, padding and a tone curve can only widen the halo, so they are assumed. The blank
    sample has no contrast, which gives the most scales.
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
                halo = Plan(blank, model, options, is_mosaic, Outliers()).halo
                halos.append(halo.plus(PADDING_HALO).plus(ToneCurve.halo))
    return halos


@dataclass(frozen=True)
class _ChunkGrid:
    """Says where each chunk lies. `edges` and `overlaps` have an entry for each axis."""

    info: ImageInfo
    edges: list[list[int]]
    overlaps: list[int]


def _denoise_chunk(
    chunk: np.ndarray,
    fractions: np.ndarray | None,
    planned: PlannedImage,
    grid: _ChunkGrid,
    block_id: tuple[int, ...] = (),
) -> np.ndarray:
    region = tuple(range(*edges[i : i + 2]) for edges, i in zip(grid.edges, block_id, strict=True))
    covered = tuple(
        range(start := max(part.start - width, 0), start + size)
        for part, width, size in zip(region, grid.overlaps, chunk.shape, strict=True)
    )
    if fractions is not None:
        image = replace(planned.image, mask=ArraySource(fractions, grid.info, covered))
        planned = replace(planned, image=image)
    return planned.denoise(ArraySource(chunk, grid.info, covered), region)
