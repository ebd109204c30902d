"""Denoising Dask arrays. Each chunk is overlapped by the plan's reach and is told where it lies in
the image, so the result is the in-memory one to the last bit.
"""

from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.array.overlap import ensure_minimum_chunksize, overlap

from .estimation.sample import PatchSample, limits_of
from .layout import Layout, channel_groups
from .options import Options
from .plan import Plan, sample_size
from .regions import Box, Halo, PixelRegion, triple


def denoise_lazily(image: Any, layout: Layout, options: Options) -> Any:
    if np.isnan(image.size):
        raise ValueError(
            "the Dask array's chunk sizes are unknown; call compute_chunk_sizes() first"
        )
    if image.size == 0:
        return image.astype(options.dtype or image.dtype)
    pixels = layout.arrange(image)
    sigma_map = layout.arrange_map(options.sigma, image) if options.has_sigma_map else None
    # Dask already runs a chunk on each core.
    options = replace(options, threads=options.threads or (1 if image.npartitions > 1 else None))
    groups = [
        _denoise(pixels[..., g], layout, sigma_map, options)
        for g in channel_groups(pixels.shape[-1])
    ]
    return layout.restore(da.concatenate(groups, axis=-1)).rechunk(image.chunks)


def _plan(parts: list[np.ndarray], options: Options) -> Plan:
    return Plan(PatchSample.of(parts, limits_of(parts[0].dtype)), options)


def _denoise(pixels: Any, layout: Layout, sigma_map: np.ndarray | None, options: Options) -> Any:
    parts = layout.sampled_parts(pixels, sample_size(options))
    if options.measures_noise:  # the reach depends on the noise, so this cannot wait
        known = _plan(list(dask.compute(*parts)), options)
        plan, reach = dask.delayed(known, traverse=False), known.halo
    else:  # the plan waits for the image's contrast; without any, its windows are the widest
        plan = dask.delayed(_plan)(parts, dask.delayed(options, traverse=False))
        reach = _widest_reach(pixels, options)

    dtype = np.dtype(options.dtype or pixels.dtype)
    channels = pixels.shape[-1]
    margins = (*[0] * (pixels.ndim - 4), reach.planes, reach.pixels, reach.pixels, channels)
    chunks = tuple(
        (size,) if margin >= size else ensure_minimum_chunksize(max(margin, 1), sizes)
        for margin, size, sizes in zip(margins, pixels.shape, pixels.chunks, strict=True)
    )
    depths = {axis: margins[axis] * (len(sizes) > 1) for axis, sizes in enumerate(chunks)}
    return da.map_blocks(
        _chunk,
        overlap(pixels.rechunk(chunks), depths, "none"),
        plan,
        dask.delayed(
            _Setting(chunks, layout.places(pixels.shape), reach, sigma_map, dtype), traverse=False
        ),
        chunks=chunks,
        dtype=dtype,
        meta=np.empty((0,) * pixels.ndim, dtype),
    )


def _widest_reach(pixels: Any, options: Options) -> Halo:
    channels = pixels.shape[-1]
    reach = _plan([np.zeros((2, 2, channels), pixels.dtype)], options).halo
    if channels == 1 and options.mosaic is None:  # it may turn out to be one
        return _widest_reach(pixels, replace(options, mosaic=True))
    return reach


class _Setting:
    """What every chunk needs to know, as one object that Dask does not look into."""

    def __init__(
        self,
        chunks: Any,
        places: np.ndarray,
        reach: Halo,
        sigma_map: np.ndarray | None,
        dtype: np.dtype,
    ) -> None:
        self.edges = [np.cumsum([0, *sizes]).tolist() for sizes in chunks]
        self.places = places
        self.halo = reach
        self.sigma_map = sigma_map
        self.dtype = dtype


def _chunk(
    block: np.ndarray, plan: Plan, setting: _Setting, block_id: tuple[int, ...] = ()
) -> np.ndarray:
    bounds = [edges[i : i + 2] for edges, i in zip(setting.edges, block_id, strict=True)]
    box = Box(*map(triple, zip(*bounds[-4:-1], strict=True)))
    whole = Box((0, 0, 0), triple(edges[-1] for edges in setting.edges[-4:-1]))
    outer = box.grown(setting.halo).within(whole)
    out = np.empty([stop - start for start, stop in bounds], setting.dtype)
    planes, rows, columns = outer.slices(whole)
    for i in np.ndindex(block.shape[:-4]):
        stack = tuple(j + start for j, (start, _) in zip(i, bounds, strict=False))
        sigma_map = setting.sigma_map
        source = PixelRegion(
            pixels=block[i],
            sigma_map=None if sigma_map is None else sigma_map[stack][planes, rows, columns],
            origin=outer.start,
            frame=whole.shape[1:],
            places=setting.places[stack][planes],
        )
        plan.run(source, out[i], box)
    return out
