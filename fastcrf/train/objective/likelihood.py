"""The negative log-likelihood of a corpus, summed over parts and threads."""

import itertools
from collections.abc import Callable, Iterable

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.kernels.learn.gradient import Job, sum_gradient
from fastcrf.kernels.learn.scatter_gather import gather, scatter
from fastcrf.train.objective.bundling import BundledData, suits_bundles
from fastcrf.train.objective.long_sequences import add_long_gradients
from fastcrf.train.problem.gold import Part
from fastcrf.train.problem.packing_plan import PackingPlan, Store
from fastcrf.train.problem.table_layout import Allocator

# objective(weights, gradient) returns the loss without penalties, and fills in its gradient.
Objective = Callable[[Array, Array], float]

_BUFFER_BYTES = 2**30  # of gradient buffers; past it, more threads only wait for memory
_WORK_PER_THREAD = 10_000  # in tokens x padded labels: less is not worth waking a thread for


class Likelihood:
    """An `Objective` over data in this process. The same thread count gives the same bits."""

    def __init__(
        self,
        plan: PackingPlan,
        parts: list[Part],
        allocate: Allocator,
        n_threads: int,
        may_bundle: bool = True,
    ) -> None:
        self._plan, topology = plan, plan.shape.topology
        ordinary, self._long = plan.set_long_apart(parts)
        table_bytes = sum(layout.size for layout in plan.layouts) * topology.dtype.itemsize
        by_memory = max(2, _BUFFER_BYTES // max(table_bytes, 1))
        by_work = sum(len(part.labels) for part in ordinary) * topology.width // _WORK_PER_THREAD
        self._n_chunks = n_chunks = max(1, min(n_threads, by_memory, by_work))
        self._stores = [
            Store(own.new_tables(1)[0], own.new_tables(n_chunks)) for own in plan.layouts
        ]
        self._transitions = topology.new_transitions()
        self._sums, self._bundled = plan.new_sums(n_chunks), None
        if may_bundle and suits_bundles(plan, ordinary):
            self._bundled = BundledData(
                plan, ordinary, allocate, self._stores[0], self._transitions, self._sums
            )
        self._parts, self._allocate = ordinary, allocate
        self._jobs = {} if self._bundled else dict(enumerate(self._jobs_for(ordinary)))

    def _jobs_for(self, parts: list[Part]) -> list[Job]:
        data = [self._plan.pack(part, self._allocate) for part in parts]
        return self._plan.jobs(data, self._stores, self._transitions, self._sums)

    def _job_for_some(self, number: int, sequences: Array) -> Job:
        """Return a job for some sequences of a bundled part. The first call packs it again."""
        if number not in self._jobs:
            (self._jobs[number],) = self._jobs_for([self._parts[number]])
        job = self._jobs[number]
        weights = np.zeros_like(job.gold.weights)
        weights[sequences] = job.gold.weights[sequences]
        return job._replace(gold=job.gold._replace(weights=weights))

    def __call__(self, weights: Array, gradient: Array) -> float:
        plan, n_chunks = self._plan, self._n_chunks
        chosen, topology, losses = plan.weight_set, plan.shape.topology, np.zeros(n_chunks)
        for layout, store, own in zip(
            plan.layouts, self._stores, chosen.sections(weights), strict=False
        ):
            scatter(n_chunks, own, layout.cells_of, store.table, store.buffers)
        topology.set_weights(
            self._transitions, chosen.all_chain_weights(weights, topology.n_weights)
        )
        self._sums.fill(0)
        jobs: Iterable[Job] = self._jobs.values()
        if self._bundled:
            losses[0], unsafe = self._bundled.add_gradient()
            jobs = itertools.starmap(self._job_for_some, unsafe.items())
        for job in jobs:
            sum_gradient(n_chunks, job, losses, topology.lanes)
        sections = chosen.sections(gradient)
        for layout, store, own in zip(plan.layouts, self._stores, sections, strict=False):
            gather(n_chunks, store.buffers, layout.cells_of, own)
        sections.chain[:] = topology.per_weight(self._sums.sum(axis=0))[chosen.chain]
        if self._long:
            losses[0] += add_long_gradients(plan, self._long, weights, gradient)
        return float(losses.sum())


def tied(objective: Objective, ties: Array | None) -> Objective:
    """Return the objective over parameters, of which weight k takes the one numbered ties[k]."""
    if ties is None:
        return objective

    def over_parameters(parameters: Array, gradient: Array) -> float:
        per_weight = np.empty(len(ties), parameters.dtype)
        loss = objective(parameters[ties], per_weight)
        gradient[:] = np.bincount(ties, per_weight, len(parameters))
        return loss

    return over_parameters
