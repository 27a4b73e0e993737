"""Turns one step of a fit into Dask tasks: a request for each worker, and the sums of the answers.

A request is pinned to its worker, whose state it uses. What all of them need goes down a tree of
copies, and their answers are added up in pairs, so no one machine talks to all the others.
"""

import asyncio
import concurrent.futures
import contextlib
import itertools
import pickle
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from fastcrf.core.extras import import_extra
from fastcrf.distributed import worker_state
from fastcrf.distributed.parcels import Parcel, opened, wrapped
from fastcrf.distributed.worker_pool import Lost, WorkerPool, log

_BRANCHES = 4  # of the tree of copies
_MOST_INLINE_BYTES = 1 << 16  # less goes with its task, which saves a round trip
_CLOSING_SECONDS = 2.0

Add = Callable[[Any, Any], Any]


class Holder(NamedTuple):
    """A worker that has a state for this fit, for as long as the client keeps these futures."""

    address: str
    n_threads: int
    token: Any  # its result names the state
    keeper: Any  # the task that keeps it

    def release(self) -> None:
        self.keeper.release()
        self.token.release()


def close_all(holders: Sequence[Holder]) -> None:
    """Release the states, and give them a moment to go: the cluster itself may be closed next."""
    for holder in holders:
        holder.token.release()
    deadline = time.monotonic() + _CLOSING_SECONDS
    for holder in holders:
        with contextlib.suppress(Exception, asyncio.CancelledError):
            holder.keeper.result(max(deadline - time.monotonic(), 0.001))
        holder.keeper.release()


def _copy(parcel: Parcel) -> Parcel:
    return parcel


def _add(add: Add, left: Parcel, right: Parcel) -> Parcel:
    return wrapped(add(opened(left), opened(right)))


class Requests:
    """Each method waits for its tasks, and raises `Lost` if a worker that it needs goes."""

    def __init__(self, worker_pool: WorkerPool) -> None:
        self._worker_pool, self._client = worker_pool, worker_pool.client
        self._is_direct = self._client.direct_to_workers is not False  # or by way of the scheduler
        self._has_reached_a_worker = False
        self._step_numbers = itertools.count()

    def enlist(self, addresses: Sequence[str]) -> list[Holder]:
        """Open a state on each of these workers."""

        def work(step: _Step) -> list[Holder]:
            names, tokens, openings = [uuid.uuid4().hex for _ in addresses], [], []
            for address, name in zip(addresses, names, strict=True):
                key, worker = worker_state.key_of(name), self._worker_pool.workers[address]
                tokens.append(self._scatter(step, {key: name}, address)[key])
                openings.append(
                    step.submit("open", address, worker_state.start, tokens[-1], *worker)
                )
            thread_counts, holders = self._gather(openings), []
            step.check()
            for k, address in enumerate(addresses):  # given the token, this would keep it alive
                keeper = _submit(self._client, "keep", address, worker_state.keep, names[k])
                holders.append(Holder(address, thread_counts[k], tokens[k], keeper))
            return holders

        return self._run(work, addresses)

    def ask_each(self, request: str, arguments: Sequence[tuple[Holder, Any]]) -> list[Any]:
        """Make a request per pair, with an argument that may be large. Return all the answers."""

        def work(step: _Step) -> list[Any]:
            tasks = [
                step.serve(holder, request, None, self._sent(step, wrapped(value), holder.address))
                for holder, value in arguments
            ]
            return self._gather(tasks)

        return self._run(work, [holder.address for holder, _ in arguments])

    def ask_all(
        self,
        request: str,
        arguments: Sequence[tuple[Holder, Any]],
        shared: Any,
        add: Add | None = None,
    ) -> Any:
        """Ask each worker once, with a small argument of its own. Return the sum of the answers."""
        addresses = [holder.address for holder, _ in arguments]

        def work(step: _Step) -> list[Any]:
            copies = [self._sent(step, wrapped(shared), addresses[0])]
            for k in range(1, -(-len(addresses) // _BRANCHES)):
                source = copies[k // _BRANCHES]
                is_inline = isinstance(source, list)
                copies.append(
                    source if is_inline else step.submit("copy", addresses[k], _copy, source)
                )
            answers = [
                step.serve(holder, request, argument, copies[k // _BRANCHES])
                for k, (holder, argument) in enumerate(arguments)
            ]
            while add and len(answers) > 2:  # the client adds the last two
                half = -(-len(answers) // 2)
                for k, other in enumerate(answers[half:]):
                    answers[k] = step.submit("add", addresses[k], _add, add, answers[k], other)
                del answers[half:]
            return self._gather(answers)

        first, *others = self._run(work, addresses)
        return add(first, *others) if add and others else first

    def _run(self, work: Callable[["_Step"], Any], needed: Sequence[str]) -> Any:
        with contextlib.closing(_Step(self._client, next(self._step_numbers))) as step:
            return self._worker_pool.run(lambda: work(step), needed)

    def _sent(self, step: "_Step", parcel: Parcel, address: str) -> Any:
        """Return a task's argument: a small parcel itself, or else a future of it on a worker."""
        if sum(map(len, parcel)) <= _MOST_INLINE_BYTES:
            return parcel
        return step.own(self._scatter(step, [parcel], address)[0])

    def _scatter(self, step: "_Step", data: Any, address: str) -> Any:
        def send(is_direct: bool) -> Any:
            step.check()
            return self._client.scatter(data, workers=[address], direct=is_direct, hash=False)

        try:
            try:
                futures = send(self._is_direct)
            except OSError:
                if self._has_reached_a_worker or not self._is_direct:
                    raise
                futures, self._is_direct = send(False), False
                log.warning("%s cannot be reached, so all data goes through the scheduler", address)
        except Exception as error:  # Dask has many ways to say that a worker has gone
            raise Lost(address, f"could not be sent data ({error!r})") from None
        self._has_reached_a_worker = True
        return futures

    def _gather(self, tasks: list[Any]) -> list[Any]:
        with _noticing_losses():
            return list(map(opened, self._client.gather(tasks, direct=self._is_direct)))


@contextlib.contextmanager
def _noticing_losses() -> Iterator[None]:
    killed = import_extra("distributed", "dask").KilledWorker
    try:
        yield
    except (killed, concurrent.futures.CancelledError, asyncio.CancelledError) as error:
        raise Lost(None, f"lost its task ({error!r})") from None


def _submit(client: Any, name: str, address: str, *call: Any) -> Any:
    with _noticing_losses():
        return client.submit(*call, key=f"fastcrf-{name}-{uuid.uuid4().hex}", workers=[address])


class _Step:
    """The futures of one step. Closing it drops them, and stops a thread that would submit more."""

    def __init__(self, client: Any, number: int) -> None:
        self._client, self._number = client, number
        self._futures: list[Any] = []
        self._is_closed = False

    def check(self) -> None:
        if self._is_closed:
            self.close()
            raise Lost(None, "was given up")

    def own(self, future: Any) -> Any:
        self._futures.append(future)
        self.check()
        return future

    def submit(self, name: str, address: str, *call: Any) -> Any:
        return self.own(_submit(self._client, name, address, *call))

    def serve(self, holder: Holder, request: str, argument: Any, shared: Any) -> Any:
        # Pickled, or Dask would look for keys and tasks within.
        order = pickle.dumps((self._number, request, argument))
        return self.submit(request, holder.address, worker_state.serve, holder.token, order, shared)

    def close(self) -> None:
        self._is_closed = True
        with contextlib.suppress(IndexError):  # two threads may be at it
            while True:
                self._futures.pop().release()
