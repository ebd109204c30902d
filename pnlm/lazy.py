"""Denoising Dask arrays. Each chunk is overlapped by the plan's reach and is told where it lies in
the image, so the result is the in-memory one to the last bit.
"""

from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.array.overlap import ensure_minimum_chunksize, overlap

from .layout import Layout, channel_groups, sampled_parts
from .noise.sample import Sample, limits_of
from .options import Options
from .plan import Plan, needs_measuring, sample_size
from .regions import Box, Reach, Source, triple


def denoise_lazily(image: Any, layout: Layout, options: Options) -> Any:
    if np.isnan(image.size):
        raise ValueError(
            "the Dask array's chunk sizes are unknown; call compute_chunk_sizes() first"
        )
    if image.size == 0:
        return image
    pixels = layout.arrange(image)
    sigma_map = layout.arrange_map(options.sigma, image) if options.has_sigma_map else None
    # Dask already runs a chunk on each core.
    options = replace(options, threads=options.threads or (1 if image.npartitions > 1 else None))
    groups = [
        _denoise(pixels[..., g], sigma_map, options) for g in channel_groups(pixels.shape[-1])
    ]
    return layout.restore(da.concatenate(groups, axis=-1)).rechunk(image.chunks)


def _plan(parts: list[np.ndarray], options: Options) -> Plan:
    return Plan(Sample.of(parts, limits_of(parts[0].dtype)), options)


def _denoise(pixels: Any, sigma_map: np.ndarray | None, options: Options) -> Any:
    parts = sampled_parts(pixels, sample_size(options))
    if needs_measuring(options):  # the reach depends on the noise, so this cannot wait
        known = _plan(list(dask.compute(*parts)), options)
        plan, reach = dask.delayed(known, traverse=False), known.reach
    else:  # the plan waits for the image's contrast; without any, its windows are the widest
        plan = dask.delayed(_plan)(parts, dask.delayed(options, traverse=False))
        reach = _plan([np.zeros((1, 1, pixels.shape[-1]), pixels.dtype)], options).reach

    margins = (0,) * (pixels.ndim - 4) + (
        reach.planes,
        reach.pixels,
        reach.pixels,
        pixels.shape[-1],
    )
    chunks = tuple(
        (size,) if margin >= size else ensure_minimum_chunksize(max(margin, 1), sizes)
        for margin, size, sizes in zip(margins, pixels.shape, pixels.chunks, strict=True)
    )
    depths = {axis: margins[axis] * (len(sizes) > 1) for axis, sizes in enumerate(chunks)}
    return da.map_blocks(
        _chunk,
        overlap(pixels.rechunk(chunks), depths, "none"),
        plan,
        dask.delayed(_Setting(chunks, reach, sigma_map), traverse=False),
        chunks=chunks,
        dtype=pixels.dtype,
        meta=np.empty((0,) * pixels.ndim, pixels.dtype),
    )


class _Setting:
    """What every chunk needs to know, as one object that Dask does not look into."""

    def __init__(self, chunks: Any, reach: Reach, sigma_map: np.ndarray | None) -> None:
        self.edges = [np.cumsum([0, *sizes]).tolist() for sizes in chunks]
        self.reach, self.sigma_map = reach, sigma_map


def _chunk(
    block: np.ndarray, plan: Plan, setting: _Setting, block_id: tuple[int, ...] = ()
) -> np.ndarray:
    bounds = [edges[i : i + 2] for edges, i in zip(setting.edges, block_id, strict=True)]
    box = Box(*map(triple, zip(*bounds[-4:-1], strict=True)))
    whole = Box((0, 0, 0), triple(edges[-1] for edges in setting.edges[-4:-1]))
    outer = box.grown(setting.reach).within(whole)
    out = np.empty([stop - start for start, stop in bounds], block.dtype)
    for i in np.ndindex(block.shape[:-4]):
        place = (
            *(j + start for j, (start, _) in zip(i, bounds, strict=False)),
            *outer.slices(whole),
        )
        sigma_map = None if setting.sigma_map is None else setting.sigma_map[place]
        plan.run(Source(block[i], sigma_map, origin=outer.start), out[i], box)
    return out
