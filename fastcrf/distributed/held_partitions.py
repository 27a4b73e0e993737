"""The partitions that a Dask worker holds for a fit, and the requests that it answers."""

import functools
import gc
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.core.memory_maps import MappedFile
from fastcrf.core.scratch import on_disk
from fastcrf.distributed.partitions import Partition, settled
from fastcrf.distributed.worker_pool import Lost
from fastcrf.io.stored.corpus_folder import map_shard
from fastcrf.train.objective.likelihood import Likelihood
from fastcrf.train.problem.counts import Counts, RunSums, add_counts, count_here, run_sums
from fastcrf.train.problem.gold import Part
from fastcrf.train.problem.packing_plan import PackingPlan
from fastcrf.train.problem.shape import ModelShape
from fastcrf.train.solvers.dual.packing import packed_sequences
from fastcrf.train.solvers.dual.variables import DualVariables, Totals


class DualRequest(NamedTuple):
    """The weights to start from, and the method of `DualVariables` to call."""

    unshrunk: Array
    strength: float
    method: str
    arguments: tuple[Any, ...]


class Swept(NamedTuple):
    totals: Totals
    unshrunk_sum: Array  # over the copies of the weights


class _Unseen(Exception):
    """A shard is not here, or is not the client's."""


class HeldPartitions:
    """A request takes an argument for this worker and one that all share, and either may be None.

    The client may repeat a request, or give one up and send the next.
    """

    def __init__(self, address: str, folder: Path, n_threads: int) -> None:
        self._address, self._folder, self._n_threads = address, folder, n_threads
        self._files = weakref.WeakValueDictionary[str, MappedFile]()  # by digest
        self._unseen: dict[str, str] = {}  # by digest: why
        self._partitions: dict[int, list[Part]] = {}
        self._counted: set[int] = set()
        self._counts: Counts | None = None
        self._allocate = functools.partial(on_disk, folder)
        self._likelihood: Likelihood | None = None
        self._variables: DualVariables | None = None

    def take(self, _: None, numbered: tuple[int, Partition]) -> str | None:
        """Keep a partition, or say why a shard that it refers to cannot be used."""
        number, partition = numbered
        try:
            self._partitions[number] = settled(partition, self._find, self._folder)
        except _Unseen as error:
            return str(error)
        return None

    def count(self, numbers: Sequence[int], shape: ModelShape) -> None:
        for number in sorted(set(numbers) - self._counted):
            counts = count_here(self._parts([number]), shape, self._n_threads)
            self._counts = counts if self._counts is None else add_counts(self._counts, counts)
            self._counted.add(number)

    def total(self, numbers: Sequence[int], shape: ModelShape) -> Counts | None:
        self.count(numbers, shape)
        return self._counts

    def runs(self, numbers: Sequence[int], n_columns: int) -> RunSums:
        return run_sums(self._parts(numbers), n_columns, self._n_threads)

    def pack(self, numbers: Sequence[int], plan: PackingPlan) -> None:
        """Keep only some partitions, and pack them for evaluations."""
        self._likelihood = None
        self._likelihood = Likelihood(plan, self._only(numbers), self._allocate, self._n_threads)

    def evaluate(self, _: None, weights: Array) -> tuple[float, Array]:
        if self._likelihood is None:
            raise Lost(self._address, "has not packed its partitions")
        gradient = np.empty_like(weights)
        return self._likelihood(weights, gradient), gradient

    def prepare(
        self, own: tuple[Sequence[int], int, int], shared: tuple[PackingPlan, Array]
    ) -> None:
        """Keep only some partitions, and give them dual variables."""
        (numbers, n_chunks, n_copies), (plan, conditions), self._variables = own, shared, None
        allocators = self._allocate, self._allocate
        sequences = packed_sequences(plan, self._only(numbers), *allocators, self._n_threads)
        self._variables = DualVariables(plan, sequences, conditions, n_chunks, n_copies)

    def sweep(self, _: None, request: DualRequest) -> Swept:
        if (variables := self._variables) is None:
            raise Lost(self._address, "has no dual variables")
        variables.weights.load(request.unshrunk, request.strength)
        totals = getattr(variables, request.method)(*request.arguments)
        return Swept(totals, variables.weights.unshrunk_sum())

    def drop(self, *_: None) -> None:
        """Drop the dual variables."""
        self._variables = None

    def clear(self) -> None:
        self._partitions, self._counts, self._likelihood, self._variables = {}, None, None, None
        gc.collect()  # an error's traceback may hold maps, in a cycle

    def _only(self, numbers: Sequence[int]) -> list[Part]:
        parts, self._counts = self._parts(numbers), None
        self._partitions = {number: self._partitions[number] for number in numbers}
        return parts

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
