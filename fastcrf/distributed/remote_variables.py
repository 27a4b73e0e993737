"""The dual variables of a corpus, kept by the workers that hold its partitions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.distributed.held_partitions import DualRequest, Swept
from fastcrf.train.settings import Settings
from fastcrf.train.solvers.dual.variables import Totals
from fastcrf.train.solvers.dual.weights import DualWeights


def add_sweeps(left: Swept, right: Swept) -> Swept:
    totals = Totals(*(a + b for a, b in zip(left.totals, right.totals, strict=True)))
    return Swept(totals, left.unshrunk_sum + right.unshrunk_sum)


class RemoteVariables:
    """The client has one copy of the weights. A sweep replaces it by the mean of the workers'."""

    def __init__(
        self,
        sweep: Callable[[DualRequest], Swept],
        conditions: Array,
        n_chunks: list[int],
        settings: Settings,
    ) -> None:
        self._sweep_workers, self.n_copies, size = sweep, sum(n_chunks), len(conditions)
        self.is_split = len(n_chunks) > 1
        self.weights = DualWeights(np.arange(size, dtype=np.uint32), size, conditions, 1, settings)
        self._unshrunk = self.weights.tables.unshrunk[0, :size]

    def visit(self, round_number: int) -> Totals:
        return self._sweep("visit", round_number)

    def reset(self, model: Array) -> Totals:
        return self._sweep("reset", model)

    def _sweep(self, method: str, *arguments: Any) -> Totals:
        request = DualRequest(self._unshrunk, self.weights.strength, method, arguments)
        totals, unshrunk_sum = self._sweep_workers(request)
        np.multiply(unshrunk_sum, 1 / self.n_copies, out=self._unshrunk)
        return totals
