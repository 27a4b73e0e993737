"""What training needs of data that other processes hold, as `distributed.cluster.Cluster` does."""

from collections.abc import Callable
from typing import Protocol

from fastcrf.core.arrays import Array
from fastcrf.train.objective.likelihood import Objective
from fastcrf.train.problem.counts import Counts, RunSums
from fastcrf.train.problem.gold import Part
from fastcrf.train.problem.packing_plan import PackingPlan
from fastcrf.train.problem.shape import ModelShape
from fastcrf.train.solvers.dual.variables import Variables


class DataMoved(Exception):
    """Workers have come or gone, and the dual variables must be made anew."""


class RemoteData(Protocol):
    def count(self, parts: list[Part], shape: ModelShape) -> Counts:
        """Hand the data over, and count its features. This starts a fit."""

    def threads(self) -> list[int]:
        """Return the threads of each worker that has data."""

    def least_memory(self) -> float:
        """Return the lowest of those workers' memory limits, in bytes."""

    def objective(self, plan: PackingPlan) -> Objective:
        """Return the objective over the data that was counted."""

    def run_sums(self, n_columns: int) -> RunSums: ...

    def dual_variables(
        self, plan: PackingPlan, conditions: Array, chunk_count: Callable[[int, int], int]
    ) -> Variables:
        """Return variables whose methods may raise `DataMoved`.

        `chunk_count` takes a worker's threads and the number of workers.
        """

    def drop_dual_variables(self) -> None: ...

    def close(self) -> None:
        """Have the workers drop the data. Another fit may follow."""
