"""The weights in the layout of the kernels that update them after each sequence."""

from collections.abc import Iterable, Sequence

import numpy as np

from fastcrf.core.arrays import Array, aligned_zeros, int64_range
from fastcrf.kernels.learn.gradient import GradientJob
from fastcrf.kernels.learn.sgd import ChainWeights
from fastcrf.train.problem.gold import Part
from fastcrf.train.problem.packing_plan import Store
from fastcrf.train.problem.problem import Problem


class OnlineTables:
    """A vector's numbers lie in three tables: of states, of edges and of the chain."""

    def __init__(self, problem: Problem, parts: Iterable[Part]) -> None:
        plan, topology, chosen = problem.plan, problem.shape.topology, problem.weight_set
        self._problem, absent = problem, [np.zeros(0, np.int64)] * (2 - len(plan.layouts))
        self._places = [
            *(layout.cells_of for layout in plan.layouts),
            *absent,
            int64_range(len(chosen.chain)),
        ]
        self._sizes = [
            *(layout.size for layout in plan.layouts),
            *map(len, absent),
            len(chosen.chain),
        ]
        self._data = [plan.pack(part, problem.allocate) for part in parts]
        self._exists = self.tables_of(np.ones(chosen.size))
        self.weights = self.new_tables()
        links = topology.links[np.isin(topology.links[:, 0], chosen.chain)]
        links[:, 0] = np.searchsorted(chosen.chain, links[:, 0])
        fixed = topology.fixed.astype(topology.dtype)
        self.chain = ChainWeights(self.weights[2], links.astype(np.int32), fixed)

    def new_tables(self) -> list[Array]:
        return [aligned_zeros((size,), self._problem.shape.dtype) for size in self._sizes]

    def tables_of(self, vector: Array, padding: float = 0.0) -> list[Array]:
        self.write(vector, tables := self.new_tables(), padding)
        return tables

    def write(self, vector: Array, tables: Sequence[Array], padding: float = 0.0) -> None:
        sections = self._problem.weight_set.sections(vector)
        for table, places, section in zip(tables, self._places, sections, strict=True):
            table.fill(padding)
            table[places] = section

    def read(self, tables: Sequence[Array]) -> Array:
        return np.concatenate(list(map(np.take, tables, self._places)))

    def jobs(self, gradients: Sequence[Array]) -> list[GradientJob]:
        """Return one thread's job for each part. They score by `weights`, and add to these."""
        plan, topology = self._problem.plan, self._problem.shape.topology
        kinds = zip(self.weights, gradients, self._exists[: len(plan.layouts)], strict=False)
        stores = [Store(table, gradient[np.newaxis], exists) for table, gradient, exists in kinds]
        return plan.jobs(self._data, stores, topology.new_transitions(), plan.new_sums(1))
