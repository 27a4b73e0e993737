"""Carries a request down a tree of Dask workers, and their answers back up.

It uses Dask's connections but not its scheduler, whose round trips would cost more than a small
evaluation, and its arrays are not copied on the way.
"""

import asyncio
import pickle
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.core.extras import import_extra
from fastcrf.distributed.worker_pool import Lost

OPERATION = "fastcrf"  # the name of the workers' handler

_BRANCHES = 2

Parcel = Sequence[Array]  # a pickle, and the bytes of its arrays
Send = Callable[[str, dict[str, Any]], Awaitable[Any]]  # gives a worker a message


class Stop(NamedTuple):
    """A worker on a request's route."""

    address: str
    lease: str  # names its `WorkerState`
    argument: Any  # for it alone: numbers, and lists of them


def wrapped(value: Any) -> Parcel:
    buffers: list[pickle.PickleBuffer] = []
    text = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    frames = memoryview(text), *(buffer.raw() for buffer in buffers)
    return [np.frombuffer(frame, np.uint8) for frame in frames]


def opened(parcel: Parcel) -> Any:
    # Small arrays come off the wire at any address, and kernels take only the usual kind.
    text, *buffers = parcel
    usual = (b if b.flags.writeable and b.ctypes.data % 8 == 0 else b.copy() for b in buffers)
    return pickle.loads(text.data, buffers=usual)


def for_the_wire(parcel: Parcel) -> list[Any]:
    return list(map(import_extra("distributed.protocol", "dask").to_serialize, parcel))


async def together(*work: Awaitable[Any]) -> list[Any]:
    """Like `asyncio.gather`, but the first error ends the rest."""
    tasks = list(map(asyncio.ensure_future, work))
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()


async def ask(send: Send, route: Sequence[Stop], request: str, parcel: Parcel) -> list[Any]:
    """Return the sum of the answers of each branch of the route. A worker's error is raised."""

    async def down(branch: Sequence[Stop]) -> Any:
        address, stops = branch[0].address, list(map(tuple, branch))
        message = {"route": stops, "request": request, "parcel": for_the_wire(parcel)}
        try:
            reply = await send(address, message)
        except Exception as error:  # Dask has many ways to say that a connection has ended
            raise Lost(address, f"did not answer ({error!r})") from None
        if isinstance(answer := opened(reply), Exception):
            raise answer
        return answer

    size = max(1, -(-len(route) // _BRANCHES))
    return await together(*(down(route[k : k + size]) for k in range(0, len(route), size)))
