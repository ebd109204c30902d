"""Turns a shapes layer or a labels layer into a mask, or into a featureless area, of an image."""

from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Shapes

from .job import Level


def with_selections(
    levels: list[Level], image: Any, mask_layer: Any, area_layer: Any
) -> list[Level]:
    """Give each level of the image the mask and the area that these layers select, if any."""
    mask = None if mask_layer is None else _selection(mask_layer, image)
    area = None if area_layer is None else _selection(area_layer, image)
    fitted = []
    for level in levels:
        shape = level.data.shape[: image.ndim]
        fitted.append(
            replace(
                level,
                mask=None if mask is None else _resampled(mask, shape[-mask.ndim :]),
                noise_region=None if area is None else _inner_rectangle(area, shape[-2:]),
            )
        )
    return fitted


def _selection(layer: Any, image: Any) -> np.ndarray:
    """Return which of the image's pixels a layer covers. A shape holds for every plane."""
    shape = tuple(image.level_shapes[0][: image.ndim])
    if isinstance(layer, Shapes):
        selected = _drawn(layer, image, shape[-2:])
    else:
        labels = layer.data[0] if layer.multiscale else layer.data
        if labels.shape != shape[-len(labels.shape) :]:
            raise ValueError(f'the labels "{layer.name}" have another shape than the image')
        selected = np.asarray(labels) != 0
    if not selected.any():
        raise ValueError(f'the layer "{layer.name}" selects nothing; draw in it first')
    return selected


def _drawn(layer: Any, image: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Draw a layer's shapes on the image's pixels. The two may differ in scale and position."""

    def on_image(vertex: np.ndarray) -> Any:
        world = np.concatenate([np.zeros(image.ndim), layer.data_to_world(vertex)])
        return image.world_to_data(world[-image.ndim :])[-2:]

    outlines = [np.array(list(map(on_image, vertices))) for vertices in layer.data]
    if not outlines:
        return np.zeros(shape, bool)
    return Shapes(outlines, shape_type=layer.shape_type).to_labels(shape) != 0


def _resampled(mask: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if mask.shape == shape:
        return mask
    return mask[
        np.ix_(*(np.arange(new) * old // new for old, new in zip(mask.shape, shape, strict=True)))
    ]


def _inner_rectangle(selected: np.ndarray, shape: tuple[int, ...]) -> tuple[slice, slice]:
    """Return a large rectangle within a selection, in a plane of this shape.

    It begins as the bounding box, and loses its emptiest side until no side has a gap. Of labels in
    a stack, the plane with the most is used.
    """
    planes = selected.reshape(-1, *selected.shape[-2:])
    plane = planes[planes.sum((1, 2)).argmax()]
    (top, bottom), (left, right) = (np.flatnonzero(plane.any(axis))[[0, -1]] for axis in (1, 0))
    while top < bottom and left < right:
        rows, columns = slice(top, bottom + 1), slice(left, right + 1)
        sides = plane[top, columns], plane[bottom, columns], plane[rows, left], plane[rows, right]
        if min(filled := [side.mean() for side in sides]) == 1:
            break
        side = int(np.argmin(filled))
        top, bottom, left, right = (
            top + (side == 0),
            bottom - (side == 1),
            left + (side == 2),
            right - (side == 3),
        )
    rows, columns = (
        slice(int(start * new // old), int(-(-(last + 1) * new // old)))
        for (start, last), old, new in zip(
            ((top, bottom), (left, right)), plane.shape, shape, strict=True
        )
    )
    return rows, columns
