"""Maps files into memory without keeping them open.

Before Python 3.13, `mmap.mmap` holds a descriptor for as long as the map lives, so a corpus of a
few hundred shards would use up a process's limit of open files.
"""

import ctypes
import functools
import mmap
import os
import weakref
from collections.abc import Callable
from typing import Any, BinaryIO

import numpy as np

from fastcrf.core.arrays import Array

# C's MAP_FAILED.
_FAILED = ctypes.c_void_p(-1).value


class MappedFile:
    """The owner of a map, which lasts as long as any array that is a view of it."""

    def __init__(self, address: int, size: int, unmap: Callable[[], Any]) -> None:
        self.address, self.size = address, size
        # Set for a corpus shard, so that other processes can map the same file.
        self.path, self.digest = "", ""
        self.__array_interface__ = {
            "data": (address, False),
            "shape": (size,),
            "typestr": "|u1",
            "version": 3,
        }
        weakref.finalize(self, unmap).atexit = False
        _live[address] = self

    def bytes(self) -> Array:
        return np.asarray(self)


_live: weakref.WeakValueDictionary[int, MappedFile] = weakref.WeakValueDictionary()


@functools.cache
def _libc() -> Any:
    libc: Any = ctypes.CDLL(None, use_errno=True)
    span, integer = (ctypes.c_void_p, ctypes.c_size_t), ctypes.c_int
    libc.munmap.argtypes = span
    libc.madvise.argtypes = [*span, integer]
    libc.mmap.argtypes = [*span, integer, integer, integer, ctypes.c_long]
    libc.mmap.restype = ctypes.c_void_p
    return libc


def map_file(stream: BinaryIO, writes_through: bool) -> MappedFile:
    """Map a whole file. Unless `writes_through`, the map must only be read.

    It is marked as writable either way, as the kernels' types expect.
    """
    size = os.fstat(stream.fileno()).st_size
    if os.name != "posix":  # Windows keeps a handle, of which there is no shortage
        access = mmap.ACCESS_WRITE if writes_through else mmap.ACCESS_COPY
        memory = mmap.mmap(stream.fileno(), size, access=access)
        return MappedFile(np.frombuffer(memory, np.uint8).ctypes.data, size, memory.close)
    sharing = mmap.MAP_SHARED if writes_through else mmap.MAP_PRIVATE
    address = _libc().mmap(
        None, size, mmap.PROT_READ | mmap.PROT_WRITE, sharing, stream.fileno(), 0
    )
    if address == _FAILED:
        code = ctypes.get_errno()
        raise OSError(code, f"{os.strerror(code)} to map a file", str(stream.name))
    return MappedFile(address, size, functools.partial(_libc().munmap, address, size))


def file_behind(array: Array) -> MappedFile | None:
    """Return the map that an array is a view of, if any."""
    owner: Any = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return owner if isinstance(owner, MappedFile) else None


def release_pages() -> None:
    """Take all maps out of this process's resident size. Their pages return when they are read."""
    for reference in _live.valuerefs() if os.name == "posix" else ():
        if (mapped := reference()) is not None:
            _libc().madvise(mapped.address, mapped.size, mmap.MADV_DONTNEED)
