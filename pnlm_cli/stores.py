"""Zarr stores, block by block. Each task reads its own margin, so memory is a few blocks'."""

import contextlib
import math
import shutil
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from pnlm.layout import Layout, channel_groups, sampled_parts
from pnlm.measuring.sample import Sample, limits_of
from pnlm.options import Options
from pnlm.plan import Plan, sample_size
from pnlm.regions import Box, Source, triple

from . import output
from .errors import Problem, accessing, brief, decoding, missing_extra
from .files import Outcome
from .process import options_for, planned, stack_axis

METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")
BLOCK_SAMPLES = 1 << 22  # small chunks are merged up to this, so that margins are a small share


@dataclass(frozen=True)
class Job:
    """One array of the store."""

    source: str
    target: str
    layout: Layout
    plans: list[tuple[slice, Plan]]
    sigma_map: np.ndarray | None


def denoise_store(
    source: str,
    target: str,
    options: Options,
    scheduler: str | None,
    advance: Callable[[float], None],
) -> Outcome:
    """The output is built in a hidden folder, and gets its name only when it is complete."""
    try:
        import dask.array  # noqa: F401
        import zarr
    except ImportError:
        raise missing_extra(source, "dask") from None
    start, origin, final = time.perf_counter(), Path(source).resolve(), Path(target).resolve()
    if not _is_store(origin):
        raise Problem(
            source, "is not a Zarr store" if origin.exists() else "does not exist", "check the path"
        )
    if origin != final and (origin in final.parents or final in origin.parents):
        raise Problem(target, "overlaps the input store", "choose a place outside it")
    if (
        final.exists()
        and not _is_store(final)
        and not (final.is_dir() and not any(final.iterdir()))
    ):
        raise Problem(target, "exists, and is not a Zarr store", "choose another name")
    warnings: list[str] = []
    with accessing(target, "write"), output.partial(final, folder=True) as building:
        jobs, tasks = [], []
        with decoding(source, "Zarr"):
            for path, array, axes in _images(zarr.open(origin, mode="r"), None):
                jobs.append(
                    _job(source, array, axes, options, warnings, origin / path, building / path)
                )
                tasks += [(len(jobs) - 1, block) for block in _blocks(array, jobs[-1])]
        if not jobs:
            raise Problem(
                source, "holds no array of numbers with two axes or more", "check the path"
            )
        written = [Path(job.source) for job in jobs]

        def chunks_of_images(folder: str, names: list[str]) -> list[str]:
            return (
                [name for name in names if name not in METADATA] if Path(folder) in written else []
            )

        shutil.copytree(
            origin,
            building,
            ignore=chunks_of_images,
            copy_function=shutil.copyfile,
            dirs_exist_ok=True,
        )
        for folder in building, *building.rglob("*/"):  # the original may be read-only
            folder.chmod(folder.stat().st_mode | 0o700)
        _run(tasks, jobs, options, scheduler, lambda: advance(1 / len(tasks)))
        output.replace_folder(building, final)
    output.remove_leftovers([final])
    return Outcome(
        [plan.model for job in jobs for _, plan in job.plans], warnings, time.perf_counter() - start
    )


def _is_store(path: Path) -> bool:
    return any((path / name).is_file() for name in METADATA[:3])


def _images(node: Any, axes: list[str] | None) -> Iterator[tuple[str, Any, list[str] | None]]:
    """Each array to denoise, with its axes' names if OME-Zarr, Zarr or xarray gives them."""
    attributes = dict(node.attrs)
    if hasattr(node, "shape"):
        if node.ndim >= 2 and node.size and node.dtype.kind in "iuf":
            own = getattr(node.metadata, "dimension_names", None) or attributes.get(
                "_ARRAY_DIMENSIONS"
            )
            yield node.path, node, next((n for n in (axes, own) if n and len(n) == node.ndim), None)
        return
    ome = attributes.get("ome", attributes)
    with contextlib.suppress(LookupError, TypeError):
        axes = [
            axis if isinstance(axis, str) else axis["name"]
            for axis in ome["multiscales"][0]["axes"]
        ]
    for name, member in sorted(node.members()):
        if name not in ("labels", "tables"):  # OME-Zarr's segmentations and measurements
            yield from _images(member, axes)


def _job(
    name: str,
    array: Any,
    names: list[str] | None,
    options: Options,
    warnings: list[str],
    source: Path,
    target: Path,
) -> Job:
    import dask
    import dask.array as da

    known = {"c": "C", "channel": "C", "t": "T", "time": "T", "z": "Z"}
    axes = "".join(known.get(str(axis).lower(), "Q") for axis in names or ())
    stains = axes.find("C")
    layout = Layout.of(array, stains if stains >= 0 and array.ndim > 2 else "auto", options.stack)
    *leading, y, x, channels = layout.order
    if axes and options.stack != "planes" and leading[-1] is not None:
        along = leading.pop(stack_axis("".join(axes[i or 0] for i in leading), options.stack) or 0)
        layout = Layout((*leading, along, y, x, channels))
    pixels = layout.arrange(da.from_zarr(array))
    count = pixels.shape[-1]
    groups = [slice(c, c + 1) for c in range(count)] if stains >= 0 else list(channel_groups(count))
    sigma_map = None
    if options.has_sigma_map:
        if options.sigma.shape != pixels.shape[-3:-1]:
            raise Problem(
                name, "has planes of another size than the sigma map", "give a map of the same size"
            )
        sigma_map = options.sigma
    plans = []
    for number, group in enumerate(groups):
        parts = dask.compute(
            *sampled_parts(pixels[..., group], sample_size(options)), scheduler="threads"
        )
        chosen = replace(options_for(options, number, len(groups), name), threads=1)
        plans.append(
            (group, planned(name, Sample.of(parts, limits_of(array.dtype)), chosen, warnings))
        )
    return Job(str(source), str(target), layout, plans, sigma_map)


Block = tuple[slice, ...]  # in the array's own axes


def _blocks(array: Any, job: Job) -> Iterator[Block]:
    """Whole chunks or shards, so that no two tasks write to one file."""
    sizes = list(array.shards or array.chunks)
    *_, z, y, x, channels = job.layout.order
    if channels is not None:
        sizes[channels] = array.shape[channels]
    deep = any(plan.reach.planes for _, plan in job.plans)
    for axes in [z, y, x] if deep else [y, x], [z]:
        while math.prod(sizes) < BLOCK_SAMPLES and (
            short := [i for i in axes if i is not None and sizes[i] < array.shape[i]]
        ):
            sizes[min(short, key=sizes.__getitem__)] *= 2
    return product(
        *(
            [slice(i, min(i + size, n)) for i in range(0, n, size)]
            for n, size in zip(array.shape, sizes, strict=True)
        )
    )


def _denoise_block(task: tuple[int, Block], jobs: list[Job]) -> None:
    import zarr

    job, block = jobs[task[0]], task[1]
    *_, z, y, x, _ = job.layout.order
    planes, pixels = np.max([plan.reach for _, plan in job.plans], axis=0).tolist()
    margins = {z: planes, y: pixels, x: pixels}
    with decoding(job.source, "Zarr"):
        array = zarr.open_array(job.source, mode="r")
        outer = tuple(
            slice(max(part.start - margins.get(i, 0), 0), min(part.stop + margins.get(i, 0), size))
            for i, (part, size) in enumerate(zip(block, array.shape, strict=True))
        )
        noisy = job.layout.arrange(array[outer])

    def box(parts: Block) -> Box:
        spans = [slice(0, 1) if axis is None else parts[axis] for axis in (z, y, x)]
        return Box(triple(span.start for span in spans), triple(span.stop for span in spans))

    result = np.empty([part.stop - part.start for part in block], noisy.dtype)
    sigma_map = None
    if job.sigma_map is not None and y is not None and x is not None:
        sigma_map = np.broadcast_to(job.sigma_map[outer[y], outer[x]], noisy.shape[-4:-1])
    for (group, plan), i in product(job.plans, np.ndindex(noisy.shape[:-4])):
        source = Source(noisy[i][..., group], sigma_map, origin=box(outer).start)
        plan.run(source, job.layout.arrange(result)[i][..., group], box(block))
    zarr.open_array(job.target, mode="r+")[block] = result


def _run(
    tasks: list[tuple[int, Block]],
    jobs: list[Job],
    options: Options,
    scheduler: str | None,
    done: Callable[[], None],
) -> None:
    if scheduler:
        from .cluster import results

        for _, failure in results(_denoise_block, tasks, jobs, scheduler):
            if isinstance(failure, Problem | OSError):
                raise failure
            if failure is not None:
                raise Problem(
                    scheduler,
                    f"a block failed on the cluster ({brief(failure)})",
                    "check the workers' logs",
                )
            done()
        return
    import dask

    def work(index: int) -> None:
        _denoise_block(tasks[index], jobs)
        done()

    graph = [dask.delayed(work, pure=False)(index) for index in range(len(tasks))]
    dask.compute(*graph, scheduler="threads", num_workers=options.thread_count)
