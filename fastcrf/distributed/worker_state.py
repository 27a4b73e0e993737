"""The tasks that run on a Dask worker, and the life of the state that they share there.

The state is no task's result, because Dask would read its mapped files into memory to spill or move
it. It is named by a token that the client has put on the worker, and lasts as long as that. Dask
drops the token when the client releases it, disconnects or is killed.
"""

import math
import pickle
import threading
import time
from pathlib import Path
from typing import Any

from fastcrf.core.extras import import_extra
from fastcrf.core.memory_maps import release_pages
from fastcrf.distributed.held_partitions import HeldPartitions
from fastcrf.distributed.parcels import Parcel, opened, wrapped
from fastcrf.distributed.worker_pool import Lost
from fastcrf.jit.threads import thread_count

_WATCH_SECONDS = 0.025
# Dask counts mapped pages as memory in use: it spills at 0.7 of the limit, and pauses at 0.8.
# So they are given back past half of it, or sooner if one window of dual ascent would not fit.
_MOST_RESIDENT, _SPILLING, _WINDOW_BYTES = 0.5, 0.7, 450e6


class WorkerState:
    def __init__(self, held: HeldPartitions, memory_limit: int) -> None:
        self.held, self.memory_limit = held, memory_limit
        self.lock = threading.Lock()  # held during a request
        self.latest_step = 0


worker_states: dict[str, WorkerState] = {}  # by token


def key_of(token: str) -> str:
    return f"fastcrf-token-{token}"


def _this_worker() -> Any:
    return import_extra("distributed", "dask").get_worker()


def start(token: str, n_threads: int, memory_limit: int) -> Parcel:
    """Make the state. Return how many of the worker's threads it may use."""
    worker, n_threads = _this_worker(), thread_count(n_threads)
    held = HeldPartitions(worker.address, Path(worker.local_directory), n_threads)
    worker_states[token] = WorkerState(held, memory_limit)
    return wrapped(n_threads)


def keep(token: str) -> None:
    """Watch the state's memory until its token goes, and then drop it.

    This task gives up its thread. While it runs, an adaptive cluster takes the worker for busy.
    """
    worker, state = _this_worker(), worker_states[token]
    process = import_extra("psutil", "dask").Process()
    import_extra("distributed", "dask").secede()
    limit = state.memory_limit or math.inf
    most_resident = min(_MOST_RESIDENT * limit, _SPILLING * limit - _WINDOW_BYTES)
    try:
        while key_of(token) in worker.data:
            if process.memory_info().rss > most_resident:
                release_pages()
            time.sleep(_WATCH_SECONDS)
    finally:
        del worker_states[token]
        with state.lock:
            state.held.clear()


def serve(token: str, order: bytes, shared: Parcel) -> Parcel:
    """Call the method of `HeldPartitions` that an order names."""
    step, request, argument = pickle.loads(order)
    if (state := worker_states.get(token)) is None:
        raise Lost(_this_worker().address, "has lost its state")
    with state.lock:
        if step < state.latest_step:  # Dask cannot stop a task that has started
            raise Lost(None, "was given up")
        state.latest_step = step
        return wrapped(getattr(state.held, request)(argument, opened(shared)))
