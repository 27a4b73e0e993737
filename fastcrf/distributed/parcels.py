"""Values on their way between the client and the workers, with their arrays not copied."""

import pickle
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array

Parcel = Sequence[Array]  # a pickle, and the bytes of its arrays


def wrapped(value: Any) -> Parcel:
    buffers: list[pickle.PickleBuffer] = []
    text = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    frames = memoryview(text), *(buffer.raw() for buffer in buffers)
    return [np.frombuffer(frame, np.uint8) for frame in frames]


def opened(parcel: Parcel) -> Any:
    """Return the value. Its arrays may be those that Dask holds, so they must only be read."""
    # Small arrays come off the wire at any address, and kernels take only the usual kind.
    text, *buffers = parcel
    usual = (b if b.flags.writeable and b.ctypes.data % 8 == 0 else b.copy() for b in buffers)
    return pickle.loads(text.data, buffers=usual)
