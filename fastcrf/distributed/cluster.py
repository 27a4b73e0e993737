"""A corpus on the workers of a Dask cluster: its counts, its objective and its dual variables.

The corpus is cut into more partitions than there are workers. Before each step they are assigned
anew to the workers that are running, and only those that moved are sent. Losing a worker is one
more such change, after which the step is repeated, or dual ascent restarts from its weights.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from fastcrf.core.arrays import Array
from fastcrf.distributed.held_partitions import DualRequest, Swept
from fastcrf.distributed.partitions import (
    Partition,
    assign,
    by_reference,
    cut_partitions,
    interleaved,
)
from fastcrf.distributed.remote_variables import RemoteVariables, add_sweeps
from fastcrf.distributed.requests import Holder, Requests, close_all
from fastcrf.distributed.worker_pool import Lost, WorkerPool, log
from fastcrf.train.objective.likelihood import Objective
from fastcrf.train.problem.counts import Counts, RunSums, add_counts, add_run_sums
from fastcrf.train.problem.gold import Part
from fastcrf.train.problem.packing_plan import PackingPlan
from fastcrf.train.problem.shape import ModelShape
from fastcrf.train.solvers.remote import DataMoved

_TOKENS_PER_THREAD = 1 << 19  # that an adaptive cluster is sized for
_MOST_THREADS = 512  # that it is asked for
_PARTITIONS_PER_ROUND = 16  # of counting; workers that have come join in the next
_SPARE_LOSSES = 10  # one step may lose every worker, and so many more

T = TypeVar("T")


@dataclass
class _Member:
    """A worker in this fit, as the client knows it."""

    holder: Holder
    assignment: list[int] = field(default_factory=list)  # the partitions assigned to it
    held: set[int] = field(default_factory=set)  # those that it has been sent
    counted: list[int] = field(default_factory=list)  # those in its counts, now or soon
    is_packed: bool = False  # for evaluations of its assignment, by the current plan
    sees_corpus: bool = True


def _add_pairs(left: tuple[Any, Any], right: tuple[Any, Any]) -> tuple[Any, Any]:
    return left[0] + right[0], left[1] + right[1]


class Cluster:
    """A `RemoteData`. Close it to free the workers."""

    def __init__(self, client: Any) -> None:
        self._worker_pool = WorkerPool(client)
        self._requests = Requests(self._worker_pool)
        self._members: dict[str, _Member] = {}
        self._partitions: list[Partition] = []
        self._plan: PackingPlan | None = None
        self._threads: dict[str, int] = {}  # of the workers at the last assignment
        self._has_variables = False  # do the workers have dual variables for their assignments?
        self._n_losses = self._most_workers = 0  # since a step last got the fit further

    def count(self, parts: list[Part], shape: ModelShape) -> Counts:
        self.close()
        n_threads = -(-sum(len(part.labels) for part in parts) // _TOKENS_PER_THREAD)
        self._worker_pool.wanted_threads = min(n_threads, _MOST_THREADS)
        n_workers = len(self._worker_pool.usable())
        self._partitions = interleaved(cut_partitions(parts, n_workers), n_workers)
        return self._surely(functools.partial(self._count, shape))

    def threads(self) -> list[int]:
        return [member.holder.n_threads for member in self._surely(self._ready)]

    def least_memory(self) -> float:
        return min(self._worker_pool.workers[a].memory_limit or math.inf for a in self._members)

    def objective(self, plan: PackingPlan) -> Objective:
        """The workers pack for one plan at a time, so going over to another costs a packing."""

        def evaluate(weights: Array, gradient: Array) -> float:
            if plan is not self._plan:
                self._plan = plan
                for member in self._members.values():
                    member.is_packed = False
            return self(weights, gradient)

        return evaluate

    def __call__(self, weights: Array, gradient: Array) -> float:
        def evaluate() -> tuple[float, Array]:
            everyone = [(member.holder, None) for member in self._pack()]
            return self._requests.ask_all("evaluate", everyone, weights, _add_pairs)

        loss, gradient[:] = self._surely(evaluate)
        self._n_losses = self._most_workers = 0
        return float(loss)

    def run_sums(self, n_columns: int) -> RunSums:
        def add_up() -> RunSums:
            arguments = [(member.holder, member.assignment) for member in self._ready()]
            return self._requests.ask_all("runs", arguments, n_columns, add_run_sums)

        return self._surely(add_up)

    def dual_variables(
        self, plan: PackingPlan, conditions: Array, chunk_count: Callable[[int, int], int]
    ) -> RemoteVariables:
        def prepare() -> list[int]:
            members = self._ready()
            n_chunks = [chunk_count(member.holder.n_threads, len(members)) for member in members]
            arguments = []
            for member, n_own in zip(members, n_chunks, strict=True):
                member.held = set(member.assignment)
                arguments.append((member.holder, (member.assignment, n_own, sum(n_chunks))))
            self._requests.ask_all("prepare", arguments, (plan, conditions))
            return n_chunks

        n_chunks, self._has_variables = self._surely(prepare), True
        return RemoteVariables(self._sweep, conditions, n_chunks, plan.shape.settings)

    def drop_dual_variables(self) -> None:
        self._surely(lambda: self._requests.ask_all("drop", self._everyone(), None))

    def close(self) -> None:
        members, self._members = self._members.values(), {}
        close_all([member.holder for member in members])
        self._threads, self._n_losses, self._most_workers = {}, 0, 0

    def _sweep(self, request: DualRequest) -> Swept:
        """A sweep changes the workers' variables, so it cannot be repeated."""
        try:
            everyone = self._everyone()
            if not self._has_variables:
                raise DataMoved
            swept = self._requests.ask_all("sweep", everyone, request, add_sweeps)
        except Lost as lost:
            self._note(lost)
            raise DataMoved from None
        if request.method == "visit":
            self._n_losses = self._most_workers = 0
        return swept

    def _count(self, shape: ModelShape) -> Counts:
        while True:
            members = self._assign()
            counted = {number for member in members for number in member.counted}
            if len(counted) == len(self._partitions):
                arguments = [(m.holder, m.counted) for m in members if m.counted]
                return self._requests.ask_all("total", arguments, shape, add_counts)
            due = [
                (member, numbers[:_PARTITIONS_PER_ROUND])
                for member in members
                if (numbers := [k for k in member.assignment if k not in counted])
            ]
            self._deliver(due)
            for member, numbers in due:
                member.counted += numbers
            self._requests.ask_all("count", [(m.holder, m.counted) for m, _ in due], shape)

    def _everyone(self) -> list[tuple[Holder, None]]:
        return [(member.holder, None) for member in self._ready()]

    def _ready(self) -> list[_Member]:
        """Return the workers that are assigned partitions, and see that they hold them."""
        members = self._assign()
        for idle in [member for member in members if member.held and not member.assignment]:
            self._members.pop(idle.holder.address).holder.release()
        self._deliver([(member, member.assignment) for member in members])
        return [member for member in members if member.assignment]

    def _pack(self) -> list[_Member]:
        """Return the workers that have partitions, all ready to evaluate."""
        members = self._ready()
        if stale := [member for member in members if not member.is_packed]:
            for member in stale:
                member.held = set(member.assignment)
            self._requests.ask_all("pack", [(m.holder, m.assignment) for m in stale], self._plan)
            for member in stale:
                member.is_packed = True
        return members

    def _surely(self, step: Callable[[], T]) -> T:
        """Repeat a step until it has lost no worker."""
        while True:
            try:
                return step()
            except Lost as lost:
                self._note(lost)

    def _note(self, lost: Lost) -> None:
        """Go on without a worker, unless too many were lost without any progress."""
        address, reason = lost.args
        self._n_losses += 1
        self._most_workers = max(self._most_workers, len(self._members))
        self._worker_pool.look_again()
        if address is not None:
            self._dismiss(address, reason)
        if self._n_losses > self._most_workers + _SPARE_LOSSES:
            raise ValueError(
                f"workers were lost {self._n_losses} times in one step, and the last, "
                f"{address or 'unnamed'}, {reason}; see their logs, and give them more memory if "
                "they ran out"
            ) from None

    def _dismiss(self, address: str, reason: str) -> None:
        log.warning("the Dask worker %s %s; its partitions go to others", address, reason)
        self._worker_pool.rest(address)
        self._threads, self._has_variables = {}, False
        if address in self._members:
            self._members.pop(address).holder.release()

    def _assign(self) -> list[_Member]:
        """Divide the corpus among the workers that can be used now."""
        for address, member in list(self._members.items()):
            if member.holder.token.status != "finished":  # it may be back at the same address
                self._dismiss(address, "has left, or lost its memory")
        threads = self._worker_pool.usable()
        for address in self._members.keys() - threads.keys():
            self._dismiss(address, self._worker_pool.why_not(address))
        if threads != self._threads:
            assignments = {address: member.assignment for address, member in self._members.items()}
            assignments = assign(len(self._partitions), assignments, threads)
            in_use = [address for address in assignments if assignments[address]]
            if new := [address for address in in_use if address not in self._members]:
                self._members |= {h.address: _Member(h) for h in self._requests.enlist(new)}
            for address, member in self._members.items():
                if member.assignment != assignments[address]:
                    member.assignment = assignments[address]
                    member.is_packed = self._has_variables = False
            self._threads = threads
            log.info(
                "training on %d of %d Dask workers, with %d threads and %d partitions",
                *(len(in_use), len(threads), sum(map(threads.__getitem__, in_use))),
                len(self._partitions),
            )
        return [self._members[address] for address in sorted(self._members)]

    def _deliver(self, wanted: list[tuple[_Member, list[int]]]) -> None:
        """See that workers hold these partitions: from the corpus's folder, or else sent whole."""
        missing = [
            (member, k) for member, numbers in wanted for k in numbers if k not in member.held
        ]
        if not missing:
            return
        references = [(m.holder, (k, by_reference(self._partitions[k]))) for m, k in missing]
        unseen = []
        obstacles = self._requests.ask_each("take", references)
        for (member, k), obstacle in zip(missing, obstacles, strict=True):
            if obstacle:
                if member.sees_corpus:
                    address = member.holder.address
                    log.warning("on %s, %s; sending the data instead", address, obstacle)
                member.sees_corpus = False
                unseen.append((member.holder, (k, self._partitions[k])))
        if unseen:
            self._requests.ask_each("take", unseen)
        for member, k in missing:
            member.held.add(k)
