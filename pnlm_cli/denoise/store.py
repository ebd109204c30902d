"""Zarr stores, block by block. Each task reads its own margin, so memory is a few blocks'."""

import hashlib
import json
import math
import os
import pickle
import shutil
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from pnlm import __version__
from pnlm.estimation.sample import PatchSample, limits_of
from pnlm.layout import Layout, channel_groups, doubt_about_axes
from pnlm.options import OptionError, Options
from pnlm.plan import Plan, sample_size
from pnlm.regions import Box, PixelRegion, triple

from ..messages.advice import Removal, about_plan, about_result
from ..messages.errors import UserError, accessing, brief, decoding, missing_extra
from ..messages.outcome import Outcome
from ..read import stores
from ..write import atomic
from .frames import channel_options, for_a_reduced_copy, planned

BLOCK_SAMPLES = 1 << 22  # small chunks are merged up to this, so that margins are a small share
JOURNAL = ".pnlm-done"  # in the unfinished store: a line for each block that is complete

Block = tuple[slice, ...]  # in the array's own axes
Task = tuple[int, Block]  # with the number of its job


@dataclass(frozen=True)
class Job:
    """One array of the store."""

    source: str
    target: str
    layout: Layout
    plans: list[tuple[slice, Plan]]


def denoise_store(
    source: str,
    target: str,
    options: Options,
    scheduler: str | None,
    advance: Callable[[float], None],
) -> Outcome:
    """The output is built in a hidden folder, and gets its name only when it is complete.

    If the run is interrupted, that folder stays, and the same command carries on from it.
    """
    try:
        import dask.array  # noqa: F401
        import zarr  # noqa: F401
    except ImportError:
        raise missing_extra(source, "dask") from None
    start, origin, final = time.perf_counter(), Path(source).resolve(), Path(target).resolve()
    _check_places(source, target, origin, final)
    warnings: list[str] = []
    with decoding(source, "Zarr"):
        images = stores.images(origin)
    if not images:
        raise UserError(source, "holds no array of numbers with two axes or more", "check the path")
    with accessing(target, "write"):
        building = atomic.resumable_folder(final, _fingerprint(origin, options))
        try:
            with decoding(source, "Zarr"):
                jobs = [
                    _job(source, image, options, warnings, origin, building) for image in images
                ]
            if not (building / JOURNAL).exists():
                _lay_out(origin, building, jobs, options.dtype)
            tasks = [
                (n, block)
                for n, image in enumerate(images)
                for block in _blocks(image.array, jobs[n])
            ]
            _run_the_rest(tasks, jobs, building / JOURNAL, options, scheduler, advance)
        except UserError:
            atomic.remove(building)
            raise
        (building / JOURNAL).unlink()
        atomic.replace_folder(building, final)
    models = [plan.model for job in jobs for _, plan in job.plans]
    return Outcome(
        models, warnings + about_result(models, Removal(), options), time.perf_counter() - start
    )


def _check_places(source: str, target: str, origin: Path, final: Path) -> None:
    if not stores.is_store(origin):
        raise UserError(
            source, "is not a Zarr store" if origin.exists() else "does not exist", "check the path"
        )
    if origin in final.parents or final in origin.parents:
        raise UserError(target, "overlaps the input store", "choose a place outside it")
    is_empty = final.is_dir() and not any(final.iterdir())
    if final.exists() and not stores.is_store(final) and not is_empty:
        raise UserError(target, "exists, and is not a Zarr store", "choose another name")


def _fingerprint(origin: Path, options: Options) -> str:
    """Of all that decides the result. The input's files count by their sizes and times."""
    digest = hashlib.sha256(
        pickle.dumps((__version__, str(origin), replace(options, threads=None)))
    )
    for folder, subfolders, names in os.walk(origin):
        subfolders.sort()
        for status in (os.stat(os.path.join(folder, name)) for name in sorted(names)):
            digest.update(f"{status.st_size} {status.st_mtime_ns}".encode())
    return digest.hexdigest()[:16]


def _job(
    name: str,
    image: stores.StoredImage,
    options: Options,
    warnings: list[str],
    origin: Path,
    building: Path,
) -> Job:
    import dask
    import dask.array as da

    array = image.array
    axes = options.axes or image.axes
    try:
        layout = Layout.of(array, "auto", options.stack, axes)
    except OptionError as error:
        raise UserError.of_option(name, error) from None
    pixels = layout.arrange(da.from_zarr(array))
    *_, height, width, count = pixels.shape
    if not axes and (doubt := doubt_about_axes(array.shape, height, width)):
        warnings.append(f"{doubt}; if that is wrong, name the axes, as in --axes YXZ")
    if image.is_reduced:
        options = for_a_reduced_copy(options)
    if options.has_sigma_map and options.sigma.shape != (height, width):
        raise UserError(
            name, "has planes of another size than the sigma map", "give a map of the same size"
        )
    options = replace(options, threads=1, spacing=options.spacing or image.spacing)
    groups = [slice(c, c + 1) for c in range(count)] if axes else list(channel_groups(count))
    plans = []
    for number, group in enumerate(groups):
        parts = dask.compute(
            *layout.sampled_parts(pixels[..., group], sample_size(options)), scheduler="threads"
        )
        sample = PatchSample.of(parts, limits_of(array.dtype))
        chosen = channel_options(options, number, len(groups), name)
        plan = planned(name, sample, chosen)
        warnings += [
            warning for warning in about_plan(plan, sample, chosen) if warning not in warnings
        ]
        plans.append((group, plan))
    return Job(str(origin / array.path), str(building / array.path), layout, plans)


def _lay_out(origin: Path, building: Path, jobs: list[Job], dtype: str | None) -> None:
    """Copies all but the images' chunks."""
    import zarr

    written = [Path(job.source) for job in jobs]

    def chunks_of_images(folder: str, names: list[str]) -> list[str]:
        return (
            [n for n in names if n not in stores.METADATA_FILES] if Path(folder) in written else []
        )

    shutil.copytree(
        origin, building, ignore=chunks_of_images, copy_function=shutil.copyfile, dirs_exist_ok=True
    )
    for folder in building, *building.rglob("*/"):  # the original may be read-only
        folder.chmod(folder.stat().st_mode | 0o700)
    for job in jobs if dtype else ():
        old = zarr.open_array(job.source, mode="r")
        zarr.create_array(
            job.target,
            shape=old.shape,
            dtype=dtype,
            chunks=old.chunks,
            shards=old.shards,
            attributes=dict(old.attrs),
            dimension_names=getattr(old.metadata, "dimension_names", None),
            zarr_format=old.metadata.zarr_format,
            chunk_key_encoding=_chunk_keys(old.metadata),
            overwrite=True,
        )
    if _is_consolidated(building):
        zarr.consolidate_metadata(building)
    (building / JOURNAL).touch()


def _chunk_keys(metadata: Any) -> Any:
    if metadata.zarr_format == 2:
        return {"name": "v2", "separator": metadata.dimension_separator}
    return metadata.chunk_key_encoding


def _is_consolidated(store: Path) -> bool:
    root = store / "zarr.json"
    in_version_3 = root.exists() and json.loads(root.read_bytes()).get("consolidated_metadata")
    return bool(in_version_3) or (store / ".zmetadata").exists()


def _blocks(array: Any, job: Job) -> Iterator[Block]:
    """Whole chunks or shards, so that no two tasks write to one file."""
    sizes = list(array.shards or array.chunks)
    *_, z, y, x, channels = job.layout.order
    if channels is not None:
        sizes[channels] = array.shape[channels]
    is_deep = any(plan.halo.planes for _, plan in job.plans)
    for axes in [z, y, x] if is_deep else [y, x], [z]:
        while math.prod(sizes) < BLOCK_SAMPLES:
            if not (short := [i for i in axes if i is not None and sizes[i] < array.shape[i]]):
                break
            sizes[min(short, key=sizes.__getitem__)] *= 2
    spans = (
        [slice(start, min(start + size, length)) for start in range(0, length, size)]
        for length, size in zip(array.shape, sizes, strict=True)
    )
    return product(*spans)


def _denoise_block(task: Task, jobs: list[Job]) -> None:
    import zarr

    job, block = jobs[task[0]], task[1]
    *others, z, y, x, _ = job.layout.order
    planes, pixels = np.max([plan.halo for _, plan in job.plans], axis=0).tolist()
    margins = {z: planes, y: pixels, x: pixels}
    with decoding(job.source, "Zarr"):
        array = zarr.open_array(job.source, mode="r")
        outer = tuple(
            slice(max(part.start - margins.get(i, 0), 0), min(part.stop + margins.get(i, 0), size))
            for i, (part, size) in enumerate(zip(block, array.shape, strict=True))
        )
        noisy = job.layout.arrange(array[outer])

    def along(parts: Block, *axes: int | None) -> tuple[slice, ...]:
        return tuple(slice(0, 1) if axis is None else parts[axis] for axis in axes)

    def box(parts: Block) -> Box:
        spans = along(parts, z, y, x)
        return Box(triple(span.start for span in spans), triple(span.stop for span in spans))

    target = zarr.open_array(job.target, mode="r+")
    whole = job.layout.arrange(np.broadcast_to(0, array.shape)).shape
    places = job.layout.places(whole)[along(outer, *others, z)]
    result = np.empty([part.stop - part.start for part in block], target.dtype)
    for (group, plan), i in product(job.plans, np.ndindex(noisy.shape[:-4])):
        source = PixelRegion(
            noisy[i][..., group], origin=box(outer).start, frame=whole[-3:-1], places=places[i]
        )
        if plan.options.has_sigma_map:
            own_map = plan.options.sigma[along(outer, y, x)]
            source = replace(source, sigma_map=np.broadcast_to(own_map, noisy.shape[-4:-1]))
        plan.run(source, job.layout.arrange(result)[i][..., group], box(block))
    # Without a fill value, a chunk that is left out has no defined content.
    keeps_all = target.metadata.fill_value is None
    target.with_config({"write_empty_chunks": keeps_all})[block] = result


def _run_the_rest(
    tasks: list[Task],
    jobs: list[Job],
    journal: Path,
    options: Options,
    scheduler: str | None,
    advance: Callable[[float], None],
) -> None:
    finished = set(map(int, journal.read_text().split("\n")[:-1]))
    numbers = [number for number in range(len(tasks)) if number not in finished]
    advance(len(finished) / len(tasks))
    left = [tasks[number] for number in numbers]
    with journal.open("a", buffering=1) as log:
        for index in (
            _on_cluster(left, jobs, scheduler) if scheduler else _locally(left, jobs, options)
        ):
            log.write(f"{numbers[index]}\n")
            advance(1 / len(tasks))


def _locally(tasks: list[Task], jobs: list[Job], options: Options) -> Iterator[int]:
    with ThreadPoolExecutor(options.thread_count) as pool:
        pending = {
            pool.submit(_denoise_block, task, jobs): index for index, task in enumerate(tasks)
        }
        try:
            for future in as_completed(pending):
                future.result()
                yield pending[future]
        finally:
            pool.shutdown(cancel_futures=True)


def _on_cluster(tasks: list[Task], jobs: list[Job], address: str) -> Iterator[int]:
    from .cluster import results

    for index, failure in results(_denoise_block, tasks, jobs, address):
        if isinstance(failure, UserError | OSError):
            raise failure
        if failure is not None:
            cause = f"a block failed on the cluster ({brief(failure)})"
            raise UserError(address, cause, "check the workers' logs")
        yield index
