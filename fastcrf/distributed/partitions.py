"""Cuts a corpus into partitions for a cluster's workers, and assigns them."""

import heapq
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array, int64_range
from fastcrf.core.memory_maps import MappedFile, file_behind
from fastcrf.core.scratch import on_disk
from fastcrf.core.tokens import Tokens
from fastcrf.train.problem.gold import Part

_FEWEST_PARTITIONS = 24  # so that workers which come later find some
_PARTITIONS_PER_WORKER = 4
_RUNS_PER_WORKER = 16
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # its multiples, modulo 1, fill the gaps most evenly
_MOST_TOKENS = 1 << 18  # bounds the memory that counting and packing a partition take
_WORTH_MOVING = 1.1  # a worker whose partitions change packs them all again

# Pieces of parts. They are views, so their offsets still count from the start of their shard, and
# if all the sequences of one have the same weight it is given once. `settled` makes them parts.
Partition = list[Part]


def cut_partitions(parts: list[Part], n_workers: int) -> list[Partition]:
    """Cut the parts, in order, into partitions of about as many tokens."""
    n_tokens = sum(len(part.labels) for part in parts)
    n_partitions = max(
        _FEWEST_PARTITIONS, _PARTITIONS_PER_WORKER * n_workers, -(-n_tokens // _MOST_TOKENS)
    )
    partitions, before = defaultdict[int, Partition](list), 0
    for part in parts:
        starts = part.tokens.sequence_starts
        homes = (before + (starts[:-1] + starts[1:]) // 2) * n_partitions // n_tokens
        for first, last in pairwise(np.flatnonzero(np.diff(homes, prepend=-1, append=-1))):
            if starts[first] < starts[last]:
                partitions[homes[first]].append(_piece(part, int(first), int(last)))
        before += len(part.labels)
    return list(partitions.values())


def interleaved(partitions: list[Partition], n_workers: int) -> list[Partition]:
    """Reorder partitions so that any stretch of them is spread over the whole corpus.

    Dual ascent is slow if the workers hold different kinds of data, as with a sorted corpus. When
    there are many partitions, neighbours stay together, so that few workers read any one shard.
    """
    run_length = max(1, len(partitions) // (_RUNS_PER_WORKER * n_workers))
    places = int64_range(len(partitions)) // run_length * _GOLDEN_RATIO % 1
    return [partitions[k] for k in np.argsort(places, kind="stable")]


def _piece(part: Part, first: int, last: int) -> Part:
    sequence_starts = part.tokens.sequence_starts[first : last + 1]
    token_starts = part.tokens.token_starts[sequence_starts[0] : sequence_starts[-1] + 1]
    entries, weights = slice(token_starts[0], token_starts[-1]), part.weights[first:last]
    rows = slice(sequence_starts[0], sequence_starts[-1])
    columns, values = part.tokens.columns[entries], part.tokens.values[entries]
    return part._replace(
        tokens=Tokens(sequence_starts, token_starts, columns, values, part.tokens.dense_rows(rows)),
        labels=part.labels[rows],
        weights=weights[:1] if (weights == weights[0]).all() else weights,
        first=part.first + first,
    )


@dataclass(frozen=True)
class Reference:
    """Stands for an array that lies in a shard's file."""

    path: str
    digest: str
    offset: int
    n_bytes: int
    dtype: str
    shape: tuple[int, ...]


def _converted(value: Any, kind: type, convert: Callable[[Any], Any]) -> Any:
    """Convert everything of one kind within lists and named tuples."""
    if isinstance(value, kind):
        return convert(value)
    if isinstance(value, (list, tuple)):
        return getattr(value, "_make", list)(_converted(item, kind, convert) for item in value)
    return value


def by_reference(partition: Partition) -> Partition:
    """Replace the arrays that a worker could find in the corpus's folder."""

    def refer(array: Array) -> Any:
        if (file := file_behind(array)) is None or not file.path or not array.size:
            return array
        offset = array.ctypes.data - file.address
        return Reference(file.path, file.digest, offset, array.nbytes, array.dtype.str, array.shape)

    return _converted(partition, np.ndarray, refer)


def settled(
    partition: Partition, find: Callable[[str, str], MappedFile], folder: Path
) -> list[Part]:
    """Return a partition as parts whose arrays all lie in files: its shards, or one in `folder`."""

    def follow(to: Reference) -> Array:
        raw = find(to.path, to.digest).bytes()[to.offset : to.offset + to.n_bytes]
        return raw.view(to.dtype).reshape(to.shape)

    def rebased(piece: Part) -> Part:
        sequences, tokens, *rest = piece.tokens
        return piece._replace(
            tokens=Tokens._make((sequences - sequences[0], tokens - tokens[0], *rest)),
            weights=np.broadcast_to(piece.weights, len(sequences) - 1),
        )

    def stored(array: Array) -> Array:
        if file_behind(array):
            return array
        (copy := next(copies).reshape(array.shape))[:] = array
        return copy

    parts = list(map(rebased, _converted(partition, Reference, follow)))
    arrays: list[Array] = []
    _converted(parts, np.ndarray, arrays.append)
    copies = iter(on_disk(folder, [(a.size, a.dtype) for a in arrays if not file_behind(a)]))
    return _converted(parts, np.ndarray, stored)


def assign(
    n_partitions: int, assignments: Mapping[str, list[int]], threads: Mapping[str, int]
) -> dict[str, list[int]]:
    """Give the workers partitions in proportion to their threads, moving few that they have.

    Each gets stretches of the list, whose order `interleaved` has chosen.
    """
    held = {worker: assignments.get(worker, []) for worker in threads}
    quotas = dict.fromkeys(threads, 0)

    def bid(worker: str) -> tuple[float, bool, str]:
        return (quotas[worker] + 1) / threads[worker], quotas[worker] >= len(held[worker]), worker

    bids, best_time = sorted(map(bid, threads)), 0.0
    for _ in range(n_partitions):  # each to the worker that would be done with it first
        best_time, _, worker = bids[0]
        quotas[worker] += 1
        heapq.heapreplace(bids, bid(worker))
    time_now = max(len(assignment) / threads[worker] for worker, assignment in held.items())
    if sum(map(len, held.values())) == n_partitions and time_now <= _WORTH_MOVING * best_time:
        return held
    kept = {worker: assignment[: quotas[worker]] for worker, assignment in held.items()}
    free = iter(sorted(set(range(n_partitions)).difference(*kept.values())))
    return {
        worker: sorted(assignment + [next(free) for _ in range(quotas[worker] - len(assignment))])
        for worker, assignment in kept.items()
    }
