"""Reads the file of `--mask`, and turns it to lie as the pixels of an input are stored."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pnlm.options import OptionError
from pnlm.pipeline import Mask, MaskScale

from ..formats import row_order
from ..formats.metadata import orientation
from ..formats.picture import Frame, Picture
from ..messages.errors import UserError, decoding
from .frame_sources import frame_sources
from .opening import open_picture
from .stores import is_store, open_store

_INVERSE_TURNS = {6: 8, 8: 6}  # Every other EXIF orientation undoes itself.


class MaskFile(NamedTuple):
    """A mask, and the turn that shows it upright. A bare array has none, as it has no top."""

    mask: Mask
    turn: int | None
    affine: np.ndarray | None = None

    def for_picture(self, picture: Picture | None) -> Mask:
        """Return the mask that, when both are shown upright, covers the same places."""
        if picture is None:
            return self.mask
        if (
            self.affine is not None
            and picture.affine is not None
            and not np.allclose(self.affine, picture.affine, atol=1e-3)
        ):
            picture.warnings.append(
                "the mask has another affine, but was applied voxel by voxel; if it lies in "
                "another orientation or space, resample it onto this image first"
            )
        if self.turn is None or picture.frames[0].bottom_up is None:
            return self.mask
        turn = row_order.turn_for_display(picture, picture.frames[0])
        if turn == self.turn:
            return self.mask
        planes = np.moveaxis(self.mask.values.read(self.mask.values.info.whole), (-2, -1), (0, 1))
        for each in self.turn, _INVERSE_TURNS.get(turn, turn):
            planes = orientation.upright(planes, each)
        return Mask.of_array(np.moveaxis(planes, (0, 1), (-2, -1)), int(self.mask.scale.full))


def read_mask(name: str, max_pixels: int) -> MaskFile:
    """Read a grey image or stack. A Zarr store is read again in parts, as they are needed."""
    try:
        if os.path.isdir(name) and is_store(Path(name)):
            return MaskFile(_stored_mask(name, max_pixels), None)
        if os.path.isdir(name):
            raise UserError(name, "is a folder", "give the mask as one file or a Zarr store")
        with open_picture(name, max_pixels) as picture:
            source, frame = frame_sources(picture, False)[0], picture.frames[0]
            values = np.array(source.read(source.info.whole))
            turn = None if frame.bottom_up is None else row_order.turn_for_display(picture, frame)
        return MaskFile(
            Mask.of_array(_brightness(name, values, frame), frame.peak), turn, picture.affine
        )
    except OptionError as error:
        raise UserError(name, *f"the mask {error.problem}".split("; ")) from None


def _brightness(name: str, values: np.ndarray, frame: Frame) -> np.ndarray:
    """Return a mask as it looks over black, without a channel axis."""
    white = (frame.limits or (0, 1))[1]
    samples = values if frame.shape[2] > 1 else values[..., None]
    colours = frame.without_alpha(samples)
    if (colours[..., 1:] != colours[..., :1]).any():
        raise UserError(name, "has colours", "give the mask as a grey image")
    grey = (white - colours[..., 0]).astype(values.dtype) if frame.inverted else colours[..., 0]
    if frame.alpha:
        grey = (grey * (samples[..., frame.alphas[0]] / white)).astype(values.dtype)
    return grey


def _stored_mask(name: str, max_pixels: int) -> Mask:
    source = open_store(name, max_pixels, kinds="biuf")[0]
    blocks = map(source.array.blocks.__getitem__, np.ndindex(source.array.cdata_shape))
    with decoding(name, "Zarr"):
        extremes = np.array([(block.min(), block.max()) for block in blocks], float)
    return Mask(source, MaskScale.of(source.info.dtype, extremes.min(), extremes.max()))
