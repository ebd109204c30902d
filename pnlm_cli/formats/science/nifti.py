"""Read and write NIfTI-1 and NIfTI-2.

nibabel parses the header, and the voxels are read directly. Each frame is one slice, and a volume
is a run of consecutive frames. The whole header is carried over, with the affine and the scaling.
"""

import contextlib
import gzip
import io
import math
import os
import shutil
import tempfile
from functools import partial
from typing import IO, Any, NamedTuple

import nibabel
import numpy as np
from nibabel.spatialimages import HeaderDataError

from ...messages.errors import UserError, decoding
from ...write.atomic import scratch_file
from ..interface import Codec
from ..picture import Encoding, Frame, Input, Picture, Pixels, Series
from .nifti_axes import arrange
from .scaling import Scaling

GZIP_MAGIC = b"\x1f\x8b"
NIFTI_INTENT_LABEL = 1002
NIFTI1_MAX_DIMENSION = 2**15 - 1
MOST_AXES = 7
# Each unit of length is stored as one of NIfTI's, with a factor on the sizes.
UNITS: dict[str | None, tuple[str, float]] = {
    "nm": ("micron", 1e-3),
    "µm": ("micron", 1),
    "mm": ("mm", 1),
    "cm": ("mm", 10),
    "m": ("meter", 1),
}


class Original(NamedTuple):
    """Holds the input's header and the scaling of its stored values."""

    header: Any
    scaling: Scaling


def read(source: Input) -> Picture:
    """Describe each slice as a (height, width, 1) frame that is read on demand."""
    file = source.file
    if file.read(2) == GZIP_MAGIC:  # Slices are read in any order, which gzip does not allow.
        file = source.resources.enter_context(
            source.resources.enter_context(scratch_file("nii")).open("r+b")
        )
        with gzip.open(source.path) as compressed:
            shutil.copyfileobj(compressed, file)
    header = _read_header(source, file)
    stored, shape = header.get_data_dtype(), header.get_data_shape()
    if stored.kind not in "iuf" or stored.itemsize > 8 or len(shape) < 2:
        cause = f"holds {header.get_value_label('datatype')} of shape {shape}"
        raise UserError(
            source.name, cause, "save real numbers, such as the magnitude, with two axes or more"
        )
    if header["intent_code"] == NIFTI_INTENT_LABEL:
        raise UserError(source.name, "holds labels, which have no noise", "give the scan itself")
    width, height, *leading = shape
    start, size = header.get_data_offset(), height * width * stored.itemsize
    if min(shape) < 1 or start + size * math.prod(leading) > file.seek(0, os.SEEK_END):
        raise ValueError("it ends early")
    slope, intercept = header.get_slope_inter()
    scaling = Scaling(stored, 1.0 if slope is None else slope, intercept or 0.0)

    def read_slice(index: int) -> np.ndarray:
        with decoding(source.name, "NIfTI"):
            file.seek(start + index * size)
            return scaling.to_physical(
                np.frombuffer(file.read(size), stored).reshape(height, width, 1)
            )

    frames = [
        Frame(
            (height, width, 1),
            scaling.dtype,
            partial(read_slice, index),
            "grey",
            mosaic=False,
            position=position,
            bottom_up=None,
        )
        for index, position in enumerate(np.ndindex(*leading[::-1]))
    ]
    series = Series("ZTQQQ"[: len(leading)][::-1], _spacing(header))
    picture = Picture(
        source.name, "NIfTI", frames, series={0: series}, native=Original(header, scaling)
    )
    with contextlib.suppress(ValueError, HeaderDataError):  # The pixels do not depend on it.
        picture.affine = header.get_best_affine()
    picture.metadata.others = ["the affine and the rest of the header"]
    return picture


def _read_header(source: Input, file: IO[bytes]) -> Any:
    """Return the header with its extensions and the voxels' true offset. Refuse an absurd size."""
    file.seek(4)
    header_class = nibabel.Nifti2Header if file.read(3) == b"n+2" else nibabel.Nifti1Header
    file.seek(0)
    header = header_class(file.read(header_class.sizeof_hdr), check=False)
    has_extensions = any(file.read(1))
    lengths: list[int] = [*header.get_data_shape(), 1, 1]
    width, height, *leading = lengths
    source.admit(height, width)
    source.admit_planes(math.prod(leading))
    end, earliest = file.seek(0, os.SEEK_END), header.single_vox_offset
    if header["vox_offset"] < earliest:
        # The voxels then follow the header. If it has extensions, they fill the rest of the file.
        spare = end - width * height * math.prod(leading) * header.get_data_dtype().itemsize
        header.set_data_offset(max(spare, earliest) if has_extensions else earliest)
    if header.get_data_offset() > end:
        raise ValueError("it ends early")
    file.seek(header.sizeof_hdr)
    extensions = file.read(header.get_data_offset() - header.sizeof_hdr)
    return header_class.from_fileobj(io.BytesIO(header.binaryblock + extensions))


def _spacing(header: Any) -> tuple[float, float, float] | None:
    """Return the voxel size along (z, y, x), or None if the header has no valid one."""
    x, y, z = (abs(float(size)) for size in header["pixdim"][1:4])
    return (z, y, x) if all(0 < size < math.inf for size in (z, y, x)) else None


def adapt(picture: Picture, name: str) -> Picture:
    """Refuse float16, frames with more than one channel, and axes that NIfTI cannot hold."""
    first = picture.frames[0]
    if first.dtype == np.float16 or first.shape[2] > 1:
        raise UserError(name, "NIfTI holds neither colour nor float16 here", "write a .tif instead")
    if not picture.native and 2 + len(arrange(picture, name).lengths) > MOST_AXES:
        raise UserError(name, f"NIfTI holds at most {MOST_AXES} axes", "write a .tif instead")
    return picture


def _new_header(picture: Picture, lengths: tuple[int, ...]) -> Any:
    """Return a header for a picture from another format. It is NIfTI-1 if the shape fits that."""
    shape = (*picture.frames[0].shape[1::-1], *lengths)
    header = nibabel.Nifti2Header() if max(shape) > NIFTI1_MAX_DIMENSION else nibabel.Nifti1Header()
    header.set_data_shape(shape)
    series = picture.series_of(picture.frames[0])
    unit, factor = UNITS.get(series.unit if series.spacing else None, (None, 1))
    if series.spacing:
        header["pixdim"][1:4] = np.multiply(series.spacing[::-1], factor)
    seconds = (series.ome or {}).get("TimeIncrement")  # OME's default unit is the second.
    header["pixdim"][4] = seconds or 1
    header.set_xyzt_units(unit, "sec" if seconds else None)
    return header


def write(file: IO[bytes], picture: Picture, pixels: Pixels, encoding: Encoding) -> None:
    """Write the header and the slices, with gzip if the output's name ends in .gz.

    The input's scaling is kept unless the dtype has changed.
    """
    original, dtype = picture.native, picture.frames[0].dtype
    places: list[int] = []
    if original:
        header = original.header.copy()
    else:
        lengths, places = arrange(picture, encoding.name)
        header = _new_header(picture, lengths)
    if original and dtype == original.scaling.dtype:
        scaling = original.scaling
    else:
        header.set_data_dtype(dtype)
        header.set_slope_inter(1, 0)
        scaling = Scaling(header.get_data_dtype())
    if encoding.record:
        header.extensions.append(
            nibabel.nifti1.Nifti1Extension("comment", encoding.record.encode())
        )
        header.set_data_offset(header.single_vox_offset + header.extensions.get_sizeondisk())
    stream: Any = contextlib.nullcontext(file)
    if encoding.name.lower().endswith(".gz"):
        stream = gzip.GzipFile("", "wb", 9 if encoding.small else 1, file, mtime=0)
    with stream as out:
        header.write_to(out)
        out.write(bytes(header.get_data_offset() - out.tell()))
        slices = (np.ascontiguousarray(scaling.to_stored(p), scaling.stored) for p in pixels)
        if places == sorted(places):
            for voxels in slices:
                out.write(voxels.data)
            return
        with tempfile.TemporaryFile() as spool:  # gzip cannot seek, so the slices are sorted here.
            for place, voxels in zip(places, slices, strict=True):
                spool.seek(place * voxels.nbytes)
                spool.write(voxels.data)
            spool.seek(0)
            shutil.copyfileobj(spool, out)


CODEC = Codec(read, write, adapt=adapt)
