"""The objective summed over the workers of a Dask cluster.

The corpus is cut into more partitions than there are workers. Before each round of counting and
each evaluation they are assigned anew to the workers that are running, and only those that moved
are sent. Losing a worker is one more such change, after which the step is repeated.
"""

import asyncio
import functools
import itertools
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.distributed import tree_reduction
from fastcrf.distributed.partitions import Partition, assign, by_reference, cut_partitions
from fastcrf.distributed.worker_pool import Lost, WorkerPool, log
from fastcrf.distributed.worker_state import open_worker_state
from fastcrf.train.problem.counts import Counts, add_counts
from fastcrf.train.problem.gold import Part
from fastcrf.train.problem.packing_plan import PackingPlan
from fastcrf.train.problem.shape import ModelShape

_TOKENS_PER_THREAD = 1 << 19  # that an adaptive cluster is sized for
_MOST_THREADS = 512  # that it is asked for
_PARTITIONS_PER_ROUND = 16  # of counting; workers that have come join in the next
_SPARE_LOSSES = 10  # one step may lose every worker, and so many more

T = TypeVar("T")


@dataclass
class _Member:
    """A worker in this fit, as the client knows it."""

    address: str
    lease: Any  # a future
    assignment: list[int] = field(default_factory=list)  # the partitions assigned to it
    held: set[int] = field(default_factory=set)  # those that it has been sent
    counted: list[int] = field(default_factory=list)  # those in its counts, now or soon
    serial: int | None = None  # of its packing, if that is of its assignment and the current plan
    sees_corpus: bool = True

    def stop(self, argument: Any) -> tree_reduction.Stop:
        return tree_reduction.Stop(self.address, self.lease.key, argument)


class Cluster:
    """Counts features, and is then an `Objective`. Close it to free the workers."""

    def __init__(self, client: Any) -> None:
        self._worker_pool, self._client = WorkerPool(client), client
        self._members: dict[str, _Member] = {}
        self._partitions: list[Partition] = []
        self._plan: PackingPlan | None = None
        self._is_direct = client.direct_to_workers is not False  # or by way of the scheduler
        self._serials = itertools.count()
        self._threads: dict[str, int] = {}  # of the workers at the last assignment

    def count(self, parts: list[Part], shape: ModelShape) -> Counts:
        self.close()
        n_tokens = sum(len(part.labels) for part in parts)
        self._worker_pool.ask_for(min(-(-n_tokens // _TOKENS_PER_THREAD), _MOST_THREADS))
        self._partitions = cut_partitions(parts, len(self._worker_pool.usable()))
        return self._surely(functools.partial(self._count, tree_reduction.wrapped(shape)))

    def objective(self, plan: PackingPlan) -> "Cluster":
        self._plan = plan
        for member in self._members.values():
            member.serial = None
        self._surely(self._pack)
        return self

    def __call__(self, weights: Array, gradient: Array) -> float:
        def evaluate() -> list[tuple[float, Array]]:
            route = [member.stop(member.serial) for member in self._pack()]
            return self._ask(route, "evaluate", tree_reduction.wrapped(weights))

        losses, (first, *others) = zip(*self._surely(evaluate), strict=True)
        np.add(first, functools.reduce(np.add, others) if others else 0, out=gradient)
        return float(sum(losses))

    def close(self) -> None:
        self._worker_pool.close()
        while self._members:
            self._members.popitem()[1].lease.release()
        self._threads = {}

    def _count(self, shape: tree_reduction.Parcel) -> Counts:
        while True:
            members = self._assign()
            counted = {number for member in members for number in member.counted}
            if len(counted) == len(self._partitions):
                route = [member.stop(member.counted) for member in members if member.counted]
                return functools.reduce(add_counts, self._ask(route, "total", shape))
            due = {
                member.address: [k for k in member.assignment if k not in counted][
                    :_PARTITIONS_PER_ROUND
                ]
                for member in members
            }
            self._deliver(due)
            for member in members:
                member.counted += due[member.address]
            self._ask([m.stop(m.counted) for m in members if due[m.address]], "count", shape)

    def _pack(self) -> list[_Member]:
        """Return the workers that have partitions, all ready to evaluate."""
        members = self._assign()
        for idle in [member for member in members if member.held and not member.assignment]:
            self._members.pop(idle.address).lease.release()
        if stale := [member for member in members if member.assignment and member.serial is None]:
            self._deliver({member.address: member.assignment for member in stale})
            serial = next(self._serials)
            for member in stale:
                member.held = set(member.assignment)
            route = [member.stop((serial, member.assignment)) for member in stale]
            self._ask(route, "pack", tree_reduction.wrapped(self._plan))
            for member in stale:
                member.serial = serial
        return [member for member in members if member.assignment]

    def _surely(self, step: Callable[[], T]) -> T:
        """Repeat a step until it has lost no worker."""
        most_workers = 0
        for n_losses in itertools.count(1):
            try:
                return step()
            except Lost as lost:
                address, reason = lost.args
            most_workers = max(most_workers, len(self._members))
            self._dismiss(address, reason)
            if n_losses > most_workers + _SPARE_LOSSES:
                break
        raise ValueError(
            f"workers were lost {n_losses} times in one step, and the last, {address}, {reason}; "
            "see their logs, and give them more memory if they ran out"
        )

    def _dismiss(self, address: str, reason: str) -> None:
        log.warning("the Dask worker %s %s; its partitions go to others", address, reason)
        self._worker_pool.rest(address)
        self._threads = {}
        if address in self._members:
            self._members.pop(address).lease.release()

    def _assign(self) -> list[_Member]:
        """Divide the corpus among the workers that can be used now."""
        threads = self._worker_pool.usable()
        for address in self._members.keys() - threads.keys():
            self._dismiss(address, self._worker_pool.why_not(address))
        if threads != self._threads:
            assignments = {address: member.assignment for address, member in self._members.items()}
            assignments = assign(len(self._partitions), assignments, threads)
            new = [
                a for a, assignment in assignments.items() if assignment and a not in self._members
            ]
            self._worker_pool.run(_each(self._enlist, new), new)
            for address, member in self._members.items():
                if member.assignment != assignments[address]:
                    member.assignment, member.serial = assignments[address], None
            self._threads, in_use = (
                threads,
                [address for address in assignments if assignments[address]],
            )
            log.info(
                "training on %d of %d Dask workers, with %d threads and %d partitions",
                *(len(in_use), len(threads), sum(map(threads.__getitem__, in_use))),
                len(self._partitions),
            )
        return [self._members[address] for address in sorted(self._members)]

    async def _enlist(self, address: str) -> None:
        client, key = self._client, f"fastcrf-lease-{uuid.uuid4().hex}"
        try:  # shielded, since a lease that arrived unseen could not be released
            leases = await asyncio.shield(client.scatter({key: 0}, workers=[address], direct=False))
            await client.run(open_worker_state, key, workers=[address])
        except Exception as error:  # Dask has many ways to say that a worker has gone
            raise Lost(address, f"could not be set up ({error!r})") from None
        try:
            if self._is_direct:
                await client.rpc(address).ping()
        except OSError as error:
            if self._members and self._is_direct:  # others answer, so the fault is this one's
                raise Lost(address, f"cannot be reached ({error!r})") from None
            log.warning("%s cannot be reached, so all data goes through the scheduler", address)
            self._is_direct = False
        self._members[address] = _Member(address, leases[key])

    def _deliver(self, wanted: dict[str, list[int]]) -> None:
        """See that workers hold these partitions: from the corpus's folder, or else sent whole."""

        async def deliver(address: str) -> None:
            member = self._members[address]
            for number in [k for k in wanted[address] if k not in member.held]:
                partition, route = self._partitions[number], [member.stop(number)]
                parcel = tree_reduction.wrapped(by_reference(partition))
                (obstacle,) = await tree_reduction.ask(self._send, route, "take", parcel)
                if obstacle:
                    if member.sees_corpus:
                        log.warning("on %s, %s; sending the data instead", address, obstacle)
                    member.sees_corpus = False
                    await tree_reduction.ask(
                        self._send, route, "take", tree_reduction.wrapped(partition)
                    )
                member.held.add(number)

        self._worker_pool.run(_each(deliver, list(wanted)), wanted)

    def _ask(
        self, route: list[tree_reduction.Stop], request: str, parcel: tree_reduction.Parcel
    ) -> list[Any]:
        work = tree_reduction.ask(self._send, route, request, parcel)
        return self._worker_pool.run(work, [stop.address for stop in route])

    def _send(self, address: str, message: dict[str, Any]) -> Any:
        if self._is_direct:
            return getattr(self._client.rpc(address), tree_reduction.OPERATION)(**message)
        return self._client.scheduler.proxy(
            worker=address, msg=message | {"op": tree_reduction.OPERATION}
        )


async def _each(work: Callable[[str], Any], addresses: list[str]) -> None:
    await tree_reduction.together(*map(work, addresses))
