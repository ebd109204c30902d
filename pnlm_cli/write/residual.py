"""`--residual`: input minus output, as float32 where the format has it, else around mid-grey."""

import contextlib
import tempfile
from typing import IO

import numpy as np

from .. import formats
from ..messages.errors import UserError, accessing
from ..picture import Encoding, Frame, Picture, Pixels
from .conversion import Conversion


class Residual:
    def __init__(self, picture: Picture, name: str, resources: contextlib.ExitStack) -> None:
        self.original = picture
        self.name = name
        chosen = formats.output_format(name, None) or formats.FORMATS[picture.format]
        self.is_signed = chosen.bits is None
        frames = [self._frame(frame) for frame in picture.frames]
        if not self.is_signed and frames[0].dtype.kind != "u":
            cause = f"{chosen.name} cannot hold a {frames[0].dtype} residual"
            raise UserError(name, cause, "write a .tif or .npy")
        self.conversion = Conversion(Picture(name, "", frames), chosen, name)
        # Frames wait on disk, so that a long stack still streams.
        self.spool = resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115

    def _frame(self, frame: Frame) -> Frame:
        height, width, samples = frame.shape
        return Frame(
            shape=(height, width, samples - len(frame.alphas)),
            dtype=np.dtype(np.float32) if self.is_signed else frame.dtype,
            read=frame.read,
            colour=frame.colour,
            peak=None if self.is_signed else frame.peak,
            position=frame.position,
        )

    def recording(self, pixels: Pixels) -> Pixels:
        for frame, after in zip(self.original.frames, pixels, strict=True):
            with np.errstate(invalid="ignore"):
                exact = np.result_type(frame.dtype, after, np.float32)
                difference = frame.without_alpha(np.subtract(frame.read(), after, dtype=exact))
            if self.is_signed or not frame.limits:
                np.save(self.spool, difference.astype(np.float32))
            else:
                middle = (frame.limits[1] + 1) // 2
                np.save(self.spool, np.clip(difference + middle, *frame.limits).astype(frame.dtype))
            yield after

    def write(self, file: IO[bytes]) -> None:
        self.spool.seek(0)
        with accessing(self.name, "write"):
            frames = (np.load(self.spool) for _ in self.original.frames)
            self.conversion.write(file, frames, Encoding())
