"""The conversion of a kernel's arguments, a named tuple of arrays and numbers, into a C record.

A kernel trusts its pointers, so each array is checked here first: its type, its strides, and that
all the memory that the kernel may touch belongs to that array.

Images are float32 planes with a halo around them, passed as a view that begins at pixel (0, 0).
`row_stride`, `z_stride` and `channel_stride` count elements, except that strides of interleaved
samples count bytes. `variance` is the noise's relative variance at each pixel, or None if that is 1
everywhere. `scratch` is working memory.
"""

import ctypes
import functools
import importlib
import math
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Protocol, get_type_hints

import numpy as np

ALIGNMENT = 16  # The widest vector of any target holds this many floats.
# A loop over a row may read OVERRUN elements beyond its end, and may write up to the next multiple
# of WRITTEN_MULTIPLE.
OVERRUN = 4 * ALIGNMENT
WRITTEN_MULTIPLE = 2 * ALIGNMENT
FIELD_BYTES = 8  # Every field of a packed record takes this many bytes.


class Pointer(Protocol):
    """A field that is an array to the caller, and the address of its first element in a kernel."""

    def __getitem__(self, index: Any, /) -> Any: ...
    def __setitem__(self, index: Any, value: Any, /) -> None: ...


class ArraySpec(NamedTuple):
    """What a kernel requires of an array. If the array is optional, None becomes a null pointer."""

    dtype: str
    writes: bool = False
    optional: bool = False


Floats = Annotated[Pointer, ArraySpec("float32")]
Ints = Annotated[Pointer, ArraySpec("int32")]
Longs = Annotated[Pointer, ArraySpec("int64")]
Bytes = Annotated[Pointer, ArraySpec("uint8")]
WrittenFloats = Annotated[Pointer, ArraySpec("float32", writes=True)]
WrittenInts = Annotated[Pointer, ArraySpec("int32", writes=True)]
WrittenBytes = Annotated[Pointer, ArraySpec("uint8", writes=True)]
OptionalFloats = Annotated[Any, ArraySpec("float32", optional=True)]
OptionalWrittenFloats = Annotated[Any, ArraySpec("float32", writes=True, optional=True)]


class Span(NamedTuple):
    """The range of elements that a kernel may touch, counted from an array's first element.

    `row_stride`, if given, is the stride between rows that the kernel assumes.
    """

    stop: int
    start: int = 0
    row_stride: int | None = None


class KernelArguments(Protocol):
    """The interface of the named tuple that holds a kernel's arguments."""

    def __iter__(self) -> Iterator[Any]: ...

    def spans(self) -> dict[str, Span]:
        """Return the span of each array, by the name of its field."""


def module_of(kernel: str) -> str:
    """Return the full name of the module that defines the named kernel."""
    is_filter = (Path(__file__).parents[1] / "filters" / f"{kernel}.py").exists()
    return f"pnlm_kernels.{'filters' if is_filter else 'conversions'}.{kernel}"


def class_of(kernel: str) -> type:
    """Return the class of the arguments that the named kernel takes."""
    module = importlib.import_module(f"{module_of(kernel)}_arguments")
    return getattr(module, kernel.title().replace("_", "") + "Arguments")


@functools.cache
def fields(signature: type) -> dict[str, Any]:
    """Return `int`, `float` or an `ArraySpec` for each field of a kernel's arguments."""
    hints = get_type_hints(signature, include_extras=True)
    return {name: getattr(hint, "__metadata__", [hint])[0] for name, hint in hints.items()}


@functools.cache
def _record_format(signature: type) -> struct.Struct:
    codes = (
        "f4x" if spec is float else "q" if spec is int else "Q"
        for spec in fields(signature).values()
    )
    return struct.Struct("=" + "".join(codes))


@functools.cache
def _arrays(signature: type) -> list[tuple[int, str, ArraySpec]]:
    """Return the position, the name and the requirements of each field that is an array."""
    numbered = enumerate(fields(signature).items())
    return [(index, name, spec) for index, (name, spec) in numbered if isinstance(spec, ArraySpec)]


def pack(args: KernelArguments) -> bytes:
    """Check every array in `args`, and return the record that the kernel reads."""
    spans, signature, values = args.spans(), type(args), list(args)
    for index, name, spec in _arrays(signature):
        array = values[index]
        is_null = array is None and spec.optional
        values[index] = 0 if is_null else _address(array, spec, spans[name], signature, name)
    return _record_format(signature).pack(*values)


def _first_byte(array: np.ndarray) -> int:
    """Return `array.ctypes.data` several times faster, which matters because it holds the GIL.

    In NumPy's binary interface, this address is the first field after the object's header.
    """
    return ctypes.c_size_t.from_address(id(array) + object.__basicsize__).value


def _address(array: Any, spec: ArraySpec, span: Span, signature: type, field: str) -> int:
    """Return an array's address, or raise if the kernel could not use the array safely."""
    problem = None
    if not isinstance(array, np.ndarray) or array.dtype != spec.dtype:
        raise TypeError(f"{signature.__name__}.{field} must be an array of {spec.dtype}")
    size, shape, strides = array.itemsize, array.shape, array.strides
    has_rows = span.row_stride is not None and len(shape) > 1 and shape[-2] > 1
    if spec.writes and not array.flags.writeable:
        problem = "must be writeable"
    elif (shape[-1] > 1 and strides[-1] != size) or (
        has_rows and strides[-2] // size != span.row_stride
    ):
        problem = f"has strides {strides}, which the kernel does not expect"
    address, (low, high) = _first_byte(array), _owned_bytes(array)
    if address + span.start * size < low or address + span.stop * size > high:
        problem = problem or f"is too small: elements {span.start} to {span.stop} are needed"
    if problem:
        raise ValueError(f"{signature.__name__}.{field} {problem}")
    return address


def _owned_bytes(array: np.ndarray) -> tuple[int, int]:
    """Return the range of addresses of the array that `array` is a view of."""
    while isinstance(array.base, np.ndarray):
        array = array.base
    if not array.flags.c_contiguous:
        return np.lib.array_utils.byte_bounds(array)
    low = _first_byte(array)
    return low, low + array.nbytes


def round_up(length: int, multiple: int = ALIGNMENT) -> int:
    return (length + multiple - 1) // multiple * multiple


def aligned(*shape: int, padding: int = 0, is_cleared: bool = True) -> np.ndarray:
    """Return float32 values that start on a vector boundary, with `padding` more at each end."""
    size, padding = math.prod(shape), round_up(padding)
    memory = (np.zeros if is_cleared else np.empty)(size + 2 * padding + ALIGNMENT, np.float32)
    misalignment = _first_byte(memory) // memory.itemsize % ALIGNMENT
    first = padding + -misalignment % ALIGNMENT
    return memory[first : first + size].reshape(shape)


def image_span(row_stride: int, height: int, halo: int, last_plane_offset: int = 0) -> Span:
    """Return the span of whole rows with their halo, in all planes up to the last."""
    edge = halo * (row_stride + 1) + OVERRUN
    return Span(last_plane_offset + height * row_stride + edge, -edge, row_stride)


def rows_span(row_stride: int, height: int, length: int) -> Span:
    """Return the span of `height` rows of `length` elements. The stride may be negative."""
    last = (height - 1) * row_stride
    return Span(max(last, 0) + length, min(last, 0), row_stride)
