"""How a job, a named tuple of arrays and numbers, reaches machine code.

A kernel trusts its pointers, so each array is checked here first: its type, its layout, and that
all the memory that the job says it may touch belongs to that array.
"""

import functools
import math
import struct
from typing import Annotated, Any, NamedTuple, Protocol, get_type_hints

import numpy as np

ALIGNMENT = 16  # floats in the widest vector of any target


class Pointer(Protocol):
    """An array to the caller, and the address of its first element in a kernel."""

    def __getitem__(self, index: Any, /) -> Any: ...
    def __setitem__(self, index: Any, value: Any, /) -> None: ...


class Use(NamedTuple):
    dtype: str
    writes: bool = False
    optional: bool = False  # None becomes the null pointer


Floats = Annotated[Pointer, Use("float32")]
Ints = Annotated[Pointer, Use("int32")]
Bytes = Annotated[Pointer, Use("uint8")]
WrittenFloats = Annotated[Pointer, Use("float32", writes=True)]
WrittenInts = Annotated[Pointer, Use("int32", writes=True)]
WrittenBytes = Annotated[Pointer, Use("uint8", writes=True)]
MaybeFloats = Annotated[Any, Use("float32", optional=True)]
MaybeWrittenFloats = Annotated[Any, Use("float32", writes=True, optional=True)]


class Span(NamedTuple):
    """The elements that a kernel may touch, counted from an array's first."""

    stop: int
    start: int = 0
    row: int | None = None  # the stride between rows that the kernel assumes


class Job(Protocol):
    def spans(self) -> dict[str, Span]:
        """One for each array."""


@functools.cache
def fields(kind: type) -> dict[str, Any]:
    """For each field: `int`, `float`, or its `Use`. Each takes eight bytes of the record."""
    hints = get_type_hints(kind, include_extras=True)
    return {name: getattr(hint, "__metadata__", [hint])[0] for name, hint in hints.items()}


@functools.cache
def _record(kind: type) -> struct.Struct:
    codes = ("f4x" if use is float else "q" if use is int else "Q" for use in fields(kind).values())
    return struct.Struct("=" + "".join(codes))


def packed(job: Job) -> bytes:
    spans, kind = job.spans(), type(job)
    values = []
    for name, use in fields(kind).items():
        value = getattr(job, name)
        if isinstance(use, Use):
            value = _address(value, use, spans[name], f"{kind.__name__}.{name}")
        values.append(value)
    return _record(kind).pack(*values)


def _address(array: Any, use: Use, span: Span, name: str) -> int:
    if array is None and use.optional:
        return 0
    if not isinstance(array, np.ndarray) or array.dtype != use.dtype:
        raise TypeError(f"{name} must be an array of {use.dtype}")
    if use.writes and not array.flags.writeable:
        raise ValueError(f"{name} must be writeable")
    size = array.itemsize
    wanted_strides = [size] if span.row is None else [size, span.row * size]
    layout = zip(array.shape[::-1], array.strides[::-1], wanted_strides, strict=False)
    if any(length > 1 and stride != wanted for length, stride, wanted in layout):
        raise ValueError(f"{name} has strides {array.strides}, which the kernel does not expect")
    owner = array
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    low, high = np.lib.array_utils.byte_bounds(owner)
    address = array.__array_interface__["data"][0]
    if address + span.start * size < low or address + span.stop * size > high:
        raise ValueError(f"{name} is too small: elements {span.start} to {span.stop} are needed")
    return address


def round_up(length: int, multiple: int = ALIGNMENT) -> int:
    return (length + multiple - 1) // multiple * multiple


def aligned(*shape: int, slack: int = 0) -> np.ndarray:
    """Float32 zeros that start on a vector boundary, with `slack` more before and after them."""
    size, slack = math.prod(shape), round_up(slack)
    memory = np.zeros(size + 2 * slack + ALIGNMENT, np.float32)
    misalignment = memory.ctypes.data // memory.itemsize % ALIGNMENT
    first = slack + -misalignment % ALIGNMENT
    return memory[first : first + size].reshape(shape)
