"""Reads what a job needs from an image layer, and makes the layer of its result."""

from typing import Any

import numpy as np
from napari.layers import Image

from .job import Level


def levels_of(layer: Any) -> list[Level]:
    """Return the layer's arrays, from the largest to the smallest. No pixel is read."""
    arrays = list(layer.data) if layer.multiscale else [layer.data]
    if 0 in arrays[0].shape:
        raise ValueError("the layer has no pixels")
    voxel, levels = _voxel_size(layer), []
    for array, factors in zip(arrays, layer.downsample_factors, strict=True):
        spacing = None if voxel is None else tuple((voxel * factors[-3:]).tolist())
        levels.append(Level(_without_labels(array), spacing))
    return levels


def _without_labels(array: Any) -> Any:
    """Return the Dask or NumPy array inside an xarray, and any other array as it is."""
    return array.data if hasattr(array, "dims") and hasattr(array, "coords") else array


def _voxel_size(layer: Any) -> np.ndarray | None:
    """Return the scale of the last three axes in one unit, or None if they have none in common."""
    units = layer.units[-3:]
    if len(units) < 3 or not all(unit.is_compatible_with(units[-1]) for unit in units):
        return None
    # Pint gives 999.9999999999999 nm for 1 µm, which could round a patch's depth the other way.
    factors = [float(f"{(1.0 * unit).m_as(units[-1]):.12g}") for unit in units]
    return np.abs(layer.scale[-3:]) * factors


def add_result(viewer: Any, source: Any, arrays: list[Any]) -> Any:
    """Add a layer that lies where `source` does and is displayed as it is, and return the layer."""
    _, state, _ = source.as_layer_data_tuple()
    # A visible layer would compute its first plane, before the viewer asks for the current one.
    state.update(name=f"{source.name} denoised", metadata=dict(source.metadata), visible=False)
    layer = Image(arrays if source.multiscale else arrays[0], **state)
    layer.contrast_limits_range = source.contrast_limits_range
    viewer.add_layer(layer)
    try:
        layer.visible = True  # This is when a lazy result is first computed.
    except Exception:
        viewer.layers.remove(layer)
        raise
    return layer
