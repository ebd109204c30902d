"""Creates a Zarr store like another, and writes blocks into it."""

import json
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pnlm.pipeline import Region, as_slices

from ..formats.metadata.record import KEY
from ..read.store_markers import convert_attributes, convert_marker
from ..read.stores import METADATA_FILES


def create_like(
    original: Path, copy: Path, image_paths: Sequence[str], dtype: str | None, record: str
) -> None:
    """Copy a store, except for the chunks of its images. Give those `dtype`, if it is set."""
    import zarr

    image_folders = [original / path for path in image_paths]

    def chunks_of_images(folder: str, names: list[str]) -> list[str]:
        is_image = Path(folder) in image_folders
        return [name for name in names if is_image and name not in METADATA_FILES]

    shutil.copytree(
        original, copy, ignore=chunks_of_images, copy_function=shutil.copyfile, dirs_exist_ok=True
    )
    for folder in copy, *copy.rglob("*/"):  # The original may be read-only.
        folder.chmod(folder.stat().st_mode | 0o700)
    for path in image_paths if dtype else ():
        old = zarr.open_array(original / path, mode="r")
        fill = old.metadata.fill_value
        zarr.create_array(
            copy / path,
            shape=old.shape,
            dtype=dtype,
            fill_value=None if fill is None else convert_marker(fill.item(), np.dtype(dtype)),
            chunks=old.chunks,
            shards=old.shards,
            attributes=convert_attributes(old, np.dtype(dtype)),
            dimension_names=getattr(old.metadata, "dimension_names", None),
            zarr_format=old.metadata.zarr_format,
            chunk_key_encoding=_chunk_key_encoding(old.metadata),
            overwrite=True,
        )
    is_consolidated, root = _is_consolidated(copy), zarr.open(copy, mode="r+").attrs
    root[KEY] = f"{root[KEY]}\n{record}" if KEY in root else record
    if is_consolidated:
        zarr.consolidate_metadata(copy)


def write_block(path: str, region: Region, pixels: np.ndarray) -> None:
    import zarr

    array = zarr.open_array(path, mode="r+")
    # Without a fill value, a chunk that is left out has no defined content.
    keeps_every_chunk = array.metadata.fill_value is None
    array.with_config({"write_empty_chunks": keeps_every_chunk})[as_slices(region)] = pixels


def _chunk_key_encoding(metadata: Any) -> Any:
    if metadata.zarr_format == 2:
        return {"name": "v2", "separator": metadata.dimension_separator}
    return metadata.chunk_key_encoding


def _is_consolidated(store: Path) -> bool:
    root = store / "zarr.json"
    in_version_3 = root.exists() and json.loads(root.read_bytes()).get("consolidated_metadata")
    return bool(in_version_3) or (store / ".zmetadata").exists()
