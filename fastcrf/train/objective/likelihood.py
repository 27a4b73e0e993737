"""The negative log-likelihood of a corpus, summed over parts and threads."""

from collections.abc import Callable

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.kernels.learn.gradient import sum_gradient
from fastcrf.train.objective.batching import suits_batches
from fastcrf.train.objective.block_products import BlockProducts
from fastcrf.train.objective.in_lockstep import InLockstep
from fastcrf.train.objective.long_sequences import add_long_gradients
from fastcrf.train.problem.gold import Part
from fastcrf.train.problem.packing_plan import PackingPlan, Store
from fastcrf.train.problem.table_layout import Allocator

# objective(weights, gradient) returns the loss without penalties, and fills in its gradient.
Objective = Callable[[Array, Array], float]

_BUFFER_BYTES = 2**30  # of gradient buffers; past it, more threads only wait for memory
_CELLS_PER_WEIGHT = 2  # in a table, about
_WORK_PER_THREAD = 10_000  # in tokens x padded labels: less is not worth waking a thread for
_NUMBERS_PER_SCORE = 16  # of a dense block, which take as long as a label does


class _OneByOne:
    """Parts whose sequences go through the lattice one at a time."""

    def __init__(
        self, plan: PackingPlan, parts: list[Part], allocate: Allocator, n_chunks: int
    ) -> None:
        self._topology, self.layouts = plan.shape.topology, plan.layouts
        self.stores = [
            Store(layout.new_tables(1)[0], layout.new_tables(n_chunks)) for layout in self.layouts
        ]
        self._transitions, self._sums = self._topology.new_transitions(), plan.new_sums(n_chunks)
        data = [plan.pack(part, allocate, n_chunks) for part in parts]
        self._blocks = BlockProducts(parts, self.layouts[0], self.stores[0])
        for ready in data:
            ready.channels[0] = self._blocks.attached(ready.channels[0])
        self._jobs = plan.jobs(data, self.stores, self._transitions, self._sums)

    def add_gradient(self, chain_weights: Array) -> tuple[float, Array]:
        """Add to the stores' buffers. Return the loss, and the gradient of each cell's score."""
        self._topology.set_weights(self._transitions, chain_weights)
        self._sums.fill(0)
        losses = np.zeros(len(self._sums))
        for number, job in enumerate(self._jobs):
            with self._blocks.around(number):
                sum_gradient(len(losses), job, losses, self._topology.lanes)
        return float(losses.sum()), self._sums.sum(axis=0)


class Likelihood:
    """An `Objective` over data in this process. The same thread count gives the same bits."""

    def __init__(
        self,
        plan: PackingPlan,
        parts: list[Part],
        allocate: Allocator,
        n_threads: int,
        may_batch: bool = True,
    ) -> None:
        self._plan = plan = plan.for_whole_passes()
        topology = plan.shape.topology
        ordinary, self._long = plan.split_off_long_sequences(parts)
        table_bytes = _CELLS_PER_WEIGHT * plan.weight_set.size * topology.dtype.itemsize
        by_memory = max(2, _BUFFER_BYTES // max(table_bytes, 1))
        per_token = topology.width + len(plan.shape.block_columns) // _NUMBERS_PER_SCORE
        by_work = sum(len(part.labels) for part in ordinary) * per_token // _WORK_PER_THREAD
        kind = InLockstep if may_batch and suits_batches(plan, ordinary) else _OneByOne
        self._data = kind(plan, ordinary, allocate, max(1, min(n_threads, by_memory, by_work)))

    def __call__(self, weights: Array, gradient: Array) -> float:
        plan, data = self._plan, self._data
        chosen, topology = plan.weight_set, plan.shape.topology
        for layout, store, section in zip(
            data.layouts, data.stores, chosen.sections(weights), strict=False
        ):
            layout.write(section, store.table, store.buffers)
        loss, per_cell = data.add_gradient(chosen.all_chain_weights(weights, topology.n_weights))
        sections = chosen.sections(gradient)
        for layout, store, section in zip(data.layouts, data.stores, sections, strict=False):
            layout.read(store.buffers, section)
        sections.chain[:] = topology.per_weight(per_cell)[chosen.chain]
        if self._long:
            loss += add_long_gradients(plan, self._long, weights, gradient)
        return loss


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
