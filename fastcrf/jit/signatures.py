"""The types of a kernel's arguments, and the C function that its machine code is:

    PyObject *entry(PyObject *known, PyObject **given, Py_ssize_t three)

Python calls it as a built-in function of (arguments, launcher, n_chunks). It checks and unpacks the
tuple of arguments itself, through CPython's stable API and the fields that every NumPy array has,
so it depends on no version of Python, NumPy or Numba. `known` holds the objects that it compares
with or returns.
"""

import enum
from typing import Any, NamedTuple

import numpy as np

WRONG_TYPES, OUT_OF_BOUNDS = NotImplemented, Ellipsis  # what an entry may return

# `launcher` is 0 for no threads, or the address of some 64-bit words. Python fills in the addresses
# of the loop over the chunks and of C's `timespec_get`. The loop writes, in nanoseconds, its own
# duration, and the sum and the largest of its chunks' durations.
LOOP, CLOCK, ELAPSED, TOTAL, LONGEST = range(5)
# For our own threads, Python also fills in the address of the call that gives up the processor, and
# how many threads are wanted. The loop writes what is to be run, and counts the finished chunks.
YIELD, N_THREADS, TASK_ADDRESS, FRAME, N_CHUNKS, N_DONE = range(5, 11)
# From word OFFERS on, each chunk has a cache line with a word that is 1 until a thread takes it.
OFFERS, LINE, MOST_CHUNKS = 16, 16, 1024

# A scalar takes the first of these that it fits.
SCALARS: dict[str, tuple[type, ...]] = {
    "none": (type(None),),
    "bool": (bool, np.bool_),
    "int": (int, np.integer),
    "float": (float, np.floating),
}


class Mode(enum.Enum):
    FREE = "releases the GIL"
    GIL = "holds the GIL"
    CHUNKED = "releases the GIL, and runs once per chunk"


class ArrayType(NamedTuple):
    dtype: str
    ndim: int
    is_contiguous: bool


class TupleType(NamedTuple):
    kind: type
    items: tuple["Signature", ...]

    def __repr__(self) -> str:
        fields = getattr(self.kind, "_fields", "")
        return f"{self.kind.__module__}.{self.kind.__qualname__}{fields}{self.items}"


Signature = str | ArrayType | TupleType


def signature_of(value: Any) -> Signature:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.dtype.isnative:
        return ArrayType(value.dtype.str, value.ndim, value.flags.c_contiguous)
    if isinstance(value, tuple):
        return TupleType(type(value), tuple(map(signature_of, value)))
    for name, kinds in SCALARS.items():
        if isinstance(value, kinds):
            return name
    raise TypeError(f"a kernel takes numeric arrays, numbers, None and tuples, not {value!r}")


def known_objects(signature: Signature) -> tuple[Any, ...]:
    """Return the objects that an entry with this signature compares with or returns."""

    def classes(part: Signature) -> list[type]:
        if not isinstance(part, TupleType):
            return []
        return [part.kind, *(kind for item in part.items for kind in classes(item))]

    scalars = [kind for kinds in SCALARS.values() for kind in kinds]
    fixed = None, WRONG_TYPES, OUT_OF_BOUNDS, np.ndarray, *scalars
    return *fixed, *dict.fromkeys(classes(signature))
