"""The scheduler for Zarr stores. Each block reads its own halo, so memory holds only a few."""

import hashlib
import math
import os
import pickle
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import replace
from itertools import chain, product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pnlm import __version__
from pnlm.options import Options
from pnlm.pipeline import Pipeline, PlannedImage, Region

from ..messages.errors import UserError, accessing, checking_options
from ..messages.faults import summarise_error
from ..messages.outcome import Outcome
from ..read.settings import Settings
from ..read.store_markers import describe_changes, mark_missing
from ..read.stores import ZarrSource, is_store, open_store
from ..write import atomic
from ..write.stores import create_like, write_block

BLOCK_SAMPLES = 1 << 22  # Small chunks are merged up to this size, so that halos cost little.
JOURNAL = ".pnlm-done"  # This file in the unfinished store lists the blocks that are complete.


class StoredArray(NamedTuple):
    """One image of the store, its plan, and the path of the array that receives the result."""

    source: ZarrSource
    planned: PlannedImage
    target: str


class Block(NamedTuple):
    """One unit of work: a region of the array with this number."""

    array: int
    region: Region


def denoise_store(
    source: str,
    target: str,
    settings: Settings,
    scheduler: str | None,
    progress: Callable[[float], None],
) -> Outcome:
    """Denoise every image in a store, here or on the Dask cluster at the address `scheduler`.

    The output is built in a hidden folder, and gets its name only when it is complete. If the run
    is interrupted, that folder stays, and the same command carries on from it.
    """
    start, original, final = time.perf_counter(), Path(source).resolve(), Path(target).resolve()
    images, options = open_store(source, settings.max_pixels), settings.options_for(None)
    _check_target(target, original, final)
    with checking_options(source):
        pipeline = Pipeline(images, replace(options, threads=1))  # Each block has one thread.

    with (
        accessing(target, "write"),
        atomic.resumable_folder(final, _fingerprint(original, options)) as unfinished,
    ):
        journal = unfinished / JOURNAL
        arrays = [
            StoredArray(image, pipeline.images[number], str(unfinished / image.array.path))
            for number, image in enumerate(images)
        ]
        try:
            if not journal.exists():
                paths, record = (
                    [i.array.path for i in images],
                    settings.encoding_for(pipeline.models).record,
                )
                create_like(original, unfinished, paths, options.dtype, record)
                journal.touch()
            _denoise_remaining_blocks(arrays, journal, options.thread_count, scheduler, progress)
        except UserError as error:
            # Finished blocks are kept, unless the input is damaged and so must change anyway.
            if error.args[0] == source or not (journal.exists() and journal.stat().st_size):
                atomic.remove(unfinished)
            raise
        journal.unlink()
        atomic.replace_folder(unfinished, final)
    seconds = time.perf_counter() - start
    changes = (describe_changes(i.array, np.dtype(options.dtype or i.info.dtype)) for i in images)
    warnings = list(dict.fromkeys(chain.from_iterable(changes)))
    return Outcome.of(pipeline, warnings, seconds)


def _check_target(target: str, original: Path, final: Path) -> None:
    if original in final.parents or final in original.parents:
        raise UserError(target, "overlaps the input store", "choose a place outside it")
    is_empty = final.is_dir() and not any(final.iterdir())
    if final.exists() and not is_store(final) and not is_empty:
        raise UserError(target, "exists, and is not a Zarr store", "choose another name")


def _fingerprint(store: Path, options: Options) -> str:
    """Hash everything that decides the result. A store's files count by their sizes and times."""
    digest = hashlib.sha256(pickle.dumps((__version__, str(store), replace(options, threads=None))))
    mask = options.mask and options.mask.values
    stores = [store, Path(mask.name)] if isinstance(mask, ZarrSource) else [store]
    for folder, subfolders, names in chain.from_iterable(map(os.walk, stores)):
        subfolders.sort()
        for status in (os.stat(os.path.join(folder, name)) for name in sorted(names)):
            digest.update(f"{status.st_size} {status.st_mtime_ns}".encode())
    return digest.hexdigest()[:16]


def _regions(array: Any, planned: PlannedImage) -> Iterator[Region]:
    """Cut an array into blocks of whole chunks or shards, so that no two write to the same file."""
    sizes = list(array.shards or array.chunks)
    for axis in planned.indivisible_axes + planned.series_axes:
        sizes[axis] = array.shape[axis]
    # Blocks grow first along the axes that have a halo, and then along the stack.
    with_halo = [axis for axis, width in enumerate(planned.halo) if width] or planned.yx_axes
    for axes in with_halo, [] if planned.stack_axis is None else [planned.stack_axis]:
        while math.prod(sizes) < BLOCK_SAMPLES:
            if not (short := [axis for axis in axes if sizes[axis] < array.shape[axis]]):
                break
            sizes[min(short, key=sizes.__getitem__)] *= 2
    spans = (
        [range(start, min(start + size, length)) for start in range(0, length, size)]
        for length, size in zip(array.shape, sizes, strict=True)
    )
    return product(*spans)


def _denoise_block(block: Block, arrays: list[StoredArray]) -> None:
    source, planned, target = arrays[block.array]
    pixels = np.asarray(planned.denoise(source, block.region))
    if source.further_markers or (source.markers and pixels.dtype != source.info.dtype):
        mark_missing(source.markers, np.asarray(source.read(block.region)), pixels)
    write_block(target, block.region, pixels)


def _denoise_remaining_blocks(
    arrays: list[StoredArray],
    journal: Path,
    threads: int,
    scheduler: str | None,
    progress: Callable[[float], None],
) -> None:
    blocks = [
        Block(number, region)
        for number, array in enumerate(arrays)
        for region in _regions(array.source.array, array.planned)
    ]
    *whole_lines, torn_line = journal.read_text().split("\n")
    os.truncate(journal, journal.stat().st_size - len(torn_line))
    finished = set(map(int, whole_lines))
    numbers = [number for number in range(len(blocks)) if number not in finished]
    progress(len(finished) / len(blocks))
    remaining = [blocks[number] for number in numbers]
    if scheduler:
        indices = _run_on_cluster(remaining, arrays, scheduler)
    else:
        indices = _run_locally(remaining, arrays, threads)
    with journal.open("a", buffering=1) as log:
        for index in indices:
            log.write(f"{numbers[index]}\n")
            progress(1 / len(blocks))


def _run_locally(blocks: list[Block], arrays: list[StoredArray], threads: int) -> Iterator[int]:
    """Yield the index of each block as it is finished."""
    with ThreadPoolExecutor(threads) as pool:
        pending = {pool.submit(_denoise_block, block, arrays): i for i, block in enumerate(blocks)}
        try:
            for future in as_completed(pending):
                future.result()
                yield pending[future]
        finally:
            pool.shutdown(cancel_futures=True)


def _run_on_cluster(blocks: list[Block], arrays: list[StoredArray], address: str) -> Iterator[int]:
    """Yield the index of each block as it is finished."""
    from .cluster import map_on_cluster

    for index, failure in map_on_cluster(_denoise_block, blocks, arrays, address):
        if isinstance(failure, UserError | OSError):
            raise failure
        if failure is not None:
            cause = f"a block failed on the cluster ({summarise_error(failure)})"
            raise UserError(address, cause, "check the workers' logs")
        yield index
