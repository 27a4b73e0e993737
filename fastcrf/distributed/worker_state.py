"""What a Dask worker holds for a fit, and the requests that it answers.

That state lives as long as its lease: a token that the client has put in the worker's memory. Dask
drops that when the client releases it, disconnects or is killed. The data is not itself given to
Dask, which would read it into memory to spill or move it: it lies in files already.
"""

import asyncio
import functools
import gc
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.core.memory_maps import MappedFile, release_pages
from fastcrf.core.scratch import on_disk
from fastcrf.distributed import tree_reduction
from fastcrf.distributed.partitions import Partition, settled
from fastcrf.distributed.worker_pool import Lost, log
from fastcrf.io.stored.corpus_folder import map_shard
from fastcrf.jit.threads import thread_count
from fastcrf.train.objective.likelihood import Likelihood
from fastcrf.train.problem.counts import Counts, add_counts
from fastcrf.train.problem.gold import Part
from fastcrf.train.problem.packing_plan import PackingPlan
from fastcrf.train.problem.problem import count_here
from fastcrf.train.problem.shape import ModelShape

_WATCH_SECONDS = 0.05
# Dask counts mapped pages as memory in use: it spills at 0.7 of the limit, and pauses at 0.8.
_MOST_RESIDENT = 0.5

worker_states: dict[str, "WorkerState"] = {}  # by lease


class _Unseen(Exception):
    """A shard is not here, or is not the client's."""


class HeldPartitions:
    """A worker's partitions. The client may repeat a request, or give one up and send the next."""

    def __init__(self, address: str, folder: Path, n_threads: int) -> None:
        self._address, self._folder, self._n_threads = address, folder, n_threads
        self._files = weakref.WeakValueDictionary[str, MappedFile]()  # by digest
        self._unseen: dict[str, str] = {}  # by digest: why
        self._partitions: dict[int, list[Part]] = {}
        self._counted: set[int] = set()
        self._counts: Counts | None = None
        self._packed: tuple[int, Likelihood] | None = None

    def take(self, number: int, partition: Partition) -> str | None:
        """Keep a partition, or say why a shard that it refers to cannot be used."""
        try:
            self._partitions[number] = settled(partition, self._find, self._folder)
        except _Unseen as error:
            return str(error)
        return None

    def count(self, numbers: Sequence[int], shape: ModelShape) -> None:
        for number in sorted(set(numbers) - self._counted):
            counts = count_here(self._parts([number]), shape)
            self._counts = counts if self._counts is None else add_counts(self._counts, counts)
            self._counted.add(number)

    def total(self, numbers: Sequence[int], shape: ModelShape) -> Counts | None:
        self.count(numbers, shape)
        return self._counts

    def pack(self, order: tuple[int, Sequence[int]], plan: PackingPlan) -> None:
        """Keep only some partitions, and pack them for evaluations with this serial number."""
        serial, numbers = order
        parts, self._counts, self._packed = self._parts(numbers), None, None
        self._partitions = {number: self._partitions[number] for number in numbers}
        allocate = functools.partial(on_disk, self._folder)
        self._packed = serial, Likelihood(plan, parts, allocate, self._n_threads)

    def evaluate(self, serial: int, weights: Array) -> tuple[float, Array]:
        if self._packed is None or self._packed[0] != serial:
            raise Lost(self._address, "has packed other partitions")
        gradient = np.empty_like(weights)
        return self._packed[1](weights, gradient), gradient

    def clear(self) -> None:
        self._partitions, self._counts, self._packed = {}, None, None
        gc.collect()  # an error's traceback may hold maps, in a cycle

    def _parts(self, numbers: Sequence[int]) -> list[Part]:
        if not self._partitions.keys() >= set(numbers):
            raise Lost(self._address, "no longer has its partitions")
        return [part for number in numbers for part in self._partitions[number]]

    def _find(self, path: str, digest: str) -> MappedFile:
        if digest not in self._unseen:
            try:
                file = self._files.get(digest) or map_shard(Path(path), digest)[0]
                return self._files.setdefault(digest, file)
            except (OSError, ValueError) as error:
                self._unseen[digest] = str(error).partition(";")[0]  # without the mend
        raise _Unseen(self._unseen[digest])


def _add_gradients(left: tuple[float, Array], right: tuple[float, Array]) -> tuple[float, Array]:
    return left[0] + right[0], np.add(left[1], right[1], out=left[1])


_SUMS: dict[str, Callable[[Any, Any], Any]] = {"total": add_counts, "evaluate": _add_gradients}


class WorkerState:
    """Serves a holding from the worker's event loop, with one thread for the work."""

    def __init__(self, worker: Any, lease: str) -> None:
        self._worker, self._lease = worker, lease
        self._held = HeldPartitions(
            worker.address, Path(worker.local_directory), thread_count(worker.state.nthreads)
        )
        self._thread = ThreadPoolExecutor(1, "fastcrf")
        self._answering: set[asyncio.Task[Any]] = set()
        self._watcher = asyncio.create_task(self._watch())

    async def answer(
        self, route: list[tree_reduction.Stop], request: str, parcel: tree_reduction.Parcel
    ) -> Any:
        """Return the sum of the answers along a route that starts here, or an error."""
        task = asyncio.create_task(self._sum(route, request, parcel))
        self._answering.add(task)
        await asyncio.wait([task])
        self._answering.remove(task)
        if task.cancelled():
            return Lost(route[0].address, "has lost its lease")
        if (error := task.exception()) and not isinstance(error, (Lost, ValueError)):
            log.error("the request %r failed", request, exc_info=error)
        return error or task.result()

    async def _sum(
        self, route: list[tree_reduction.Stop], request: str, parcel: tree_reduction.Parcel
    ) -> Any:
        def work() -> Any:
            return getattr(self._held, request)(route[0].argument, tree_reduction.opened(parcel))

        def send(address: str, message: dict[str, Any]) -> Any:
            return getattr(self._worker.rpc(address), tree_reduction.OPERATION)(**message)

        in_thread = functools.partial(asyncio.get_running_loop().run_in_executor, self._thread)
        here, others = await tree_reduction.together(
            in_thread(work), tree_reduction.ask(send, route[1:], request, parcel)
        )
        if others and request in _SUMS:
            return await in_thread(functools.reduce, _SUMS[request], others, here)
        return here

    async def _watch(self) -> None:
        worker, limit = self._worker, self._worker.memory_manager.memory_limit
        try:
            while self._lease in worker.state.tasks and worker.status.name != "closed":
                if limit and worker.monitor.get_process_memory() > _MOST_RESIDENT * limit:
                    release_pages()
                await asyncio.sleep(_WATCH_SECONDS)
        finally:
            del worker_states[self._lease]
            for task in self._answering:
                task.cancel()
            self._thread.submit(self._held.clear)  # after any work that is under way


async def _handle(route: Sequence[Any], request: str, parcel: tree_reduction.Parcel) -> list[Any]:
    stops = list(map(tree_reduction.Stop._make, route))
    if stops[0].lease in worker_states:
        answer = await worker_states[stops[0].lease].answer(stops, request, parcel)
    else:
        answer = Lost(stops[0].address, "has lost its lease")
    return tree_reduction.for_the_wire(tree_reduction.wrapped(answer))


async def open_worker_state(lease: str, dask_worker: Any) -> None:
    """Run on a worker that has been given the lease."""
    dask_worker.handlers[tree_reduction.OPERATION] = _handle
    worker_states[lease] = WorkerState(dask_worker, lease)
