"""Write the `--residual` file, which holds the input minus the output.

It is float32 where the format allows that. Otherwise it has the input's dtype, and zero is shown as
mid-grey.
"""

import contextlib
import tempfile
from typing import IO

import numpy as np

from ..formats.picture import Encoding, Frame, Picture, Pixels, Series
from ..formats.table import FORMATS, choose_output_format
from ..messages.errors import UserError, accessing
from .conversion import Conversion


class Residual:
    """Collects each frame's residual while the result is written, and then writes them all."""

    def __init__(self, picture: Picture, name: str, resources: contextlib.ExitStack) -> None:
        self.original = picture
        self.name = name
        output_format = choose_output_format(name, None) or FORMATS[picture.format]
        self.is_signed = output_format.bits is None
        frames = [self._describe_residual(frame) for frame in picture.frames]
        if not self.is_signed and frames[0].dtype.kind != "u":
            cause = f"{output_format.name} cannot hold a {frames[0].dtype} residual"
            raise UserError(name, cause, "write a .tif or .npy")
        series = picture.series_of(picture.frames[0])
        residual = Picture(name, "", frames, series={0: Series(series.axes, series.spacing)})
        self.conversion = Conversion(residual, output_format, name, origin=picture)
        # Frames wait on disk, so that a long stack still streams.
        self.spool = resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115

    def _describe_residual(self, frame: Frame) -> Frame:
        """Return the description of a frame's residual, which has no alpha."""
        height, width, samples = frame.shape
        return Frame(
            shape=(height, width, samples - len(frame.alphas)),
            dtype=np.dtype(np.float32) if self.is_signed else frame.dtype,
            read=frame.read,
            colour=frame.colour,
            peak=None if self.is_signed else frame.peak,
            position=frame.position,
            bottom_up=frame.bottom_up,
        )

    def record(self, pixels: Pixels) -> Pixels:
        """Yield the denoised (height, width, samples) arrays unchanged, and save each residual."""
        for frame, denoised in zip(self.original.frames, pixels, strict=True):
            with np.errstate(invalid="ignore"):
                exact_dtype = np.result_type(frame.dtype, denoised, np.float32)
                difference = frame.without_alpha(
                    np.subtract(frame.read(), denoised, dtype=exact_dtype)
                )
            if self.is_signed or not frame.limits:
                np.save(self.spool, difference.astype(np.float32))
            else:
                mid_grey = (frame.limits[1] + 1) // 2
                np.save(
                    self.spool, np.clip(difference + mid_grey, *frame.limits).astype(frame.dtype)
                )
            yield denoised

    def write(self, file: IO[bytes]) -> None:
        """Write the saved residuals. Call this once every denoised frame has been yielded."""
        self.spool.seek(0)
        with accessing(self.name, "write"):
            frames = (np.load(self.spool) for _ in self.original.frames)
            self.conversion.write(file, frames, Encoding())
