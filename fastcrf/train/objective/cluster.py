"""The objective summed over the workers of a Dask cluster.

Each worker keeps its share of the data, packed, for the whole fit. Tasks only name that share, so
weights and gradients are all that travels. A lost worker's share is sent to another.
"""

import contextlib
import logging
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.core.extras import import_extra
from fastcrf.jit.threads import balanced_cuts, thread_count
from fastcrf.train.objective.likelihood import Likelihood
from fastcrf.train.problem.counts import Counts, add_counts
from fastcrf.train.problem.gold import Part
from fastcrf.train.problem.packing_plan import PackingPlan
from fastcrf.train.problem.problem import count_here
from fastcrf.train.problem.shape import ModelShape
from fastcrf.train.problem.table_layout import in_memory

_FAN_IN = 4
_POLL_SECONDS = 2
_WAIT_FOR_WORKERS = 120  # seconds
_MOST_RETRIES = 10  # in a row

_held: dict[str, Any] = {}  # on a worker: by share, its parts and then its objective


class _Lost(Exception):
    """A worker has gone, or no longer has its share."""


def _hold(key: str, parts: tuple[Part, ...]) -> None:
    # Copies: arrays come off the wire read-only, and Numba would compile for those anew.
    _held[key] = [
        p._replace(
            tokens=type(p.tokens)(*map(np.array, p.tokens)),
            labels=np.array(p.labels),
            weights=np.array(p.weights),
        )
        for p in parts
    ]


def _share(key: str) -> Any:
    if key not in _held:
        raise _Lost
    return _held[key]


def _count(key: str, shape: ModelShape) -> Counts:
    return count_here(_share(key), shape)


def _pack(key: str, plan: PackingPlan, n_threads: int) -> None:
    if not isinstance(_share(key), Likelihood):
        _held[key] = Likelihood(plan, _share(key), in_memory, thread_count(n_threads))


def _evaluate(key: str, weights: Array) -> tuple[float, Array]:
    gradient = np.empty_like(weights)
    return _share(key)(np.require(weights, requirements="W"), gradient), gradient


def _add_gradients(left: tuple[float, Array], right: tuple[float, Array]) -> tuple[float, Array]:
    return left[0] + right[0], left[1] + right[1]


def _reduce(add: Callable[[Any, Any], Any], *values: Any) -> Any:
    return values[0] if len(values) == 1 else add(_reduce(add, *values[:-1]), values[-1])


def _drop(keys: list[str]) -> None:
    for key in keys:
        _held.pop(key, None)


def _divided(parts: list[Part], n_shares: int) -> list[list[Part]]:
    """Cut the parts into shares with about as many tokens."""
    lengths = np.concatenate([np.diff(part.tokens.sequence_starts) for part in parts])
    cuts = np.unique(balanced_cuts(np.append(0, np.cumsum(lengths)), n_shares)).tolist()
    return [
        [
            part.cut(max(first - part.first, 0), min(last - part.first, len(part.weights)))
            for part in parts
            if part.first < last and first < part.first + len(part.weights)
        ]
        for first, last in zip(cuts[:-1], cuts[1:], strict=True)  # noqa: RUF007
    ]


class Cluster:
    """Counts features, and is then an `Objective`. Close it to free the workers' memory."""

    def __init__(self, client: Any) -> None:
        self._distributed, self._client = import_extra("distributed", "dask"), client
        if not isinstance(client, self._distributed.Client):
            raise TypeError(f"client must be a dask.distributed.Client, not {client!r}")
        self._shares: dict[str, list[Part]] = {}
        self._homes: dict[str, str] = {}  # by share, the worker that has it ready
        self._plan: PackingPlan | None = None
        # Going round the scheduler halves the copying, where the client can reach the workers.
        self._is_direct = client.direct_to_workers is not False

    def count(self, parts: list[Part], shape: ModelShape) -> Counts:
        name = uuid.uuid4().hex
        self._shares = {
            f"{name}-{k}": share for k, share in enumerate(_divided(parts, len(self._workers())))
        }
        return self._sum(_count, shape, add_counts)

    def objective(self, plan: PackingPlan) -> "Cluster":
        self._plan = plan
        self._sum(None, None, None)
        return self

    def __call__(self, weights: Array, gradient: Array) -> float:
        loss, gradient[:] = self._sum(_evaluate, weights, _add_gradients)
        return float(loss)

    def close(self) -> None:
        with contextlib.suppress(OSError, RuntimeError, CancelledError):
            self._client.run(_drop, list(self._shares), on_error="ignore")

    def _workers(self) -> dict[str, int]:
        """Return each live worker's threads."""
        try:
            self._client.wait_for_workers(1, timeout=_WAIT_FOR_WORKERS)
        except TimeoutError:
            raise ValueError(
                f"the cluster has had no workers for {_WAIT_FOR_WORKERS} s; start some"
            ) from None
        return dict(self._client.nthreads())

    def _sum(self, task: Any, argument: Any, add: Any) -> Any:
        """Add up task(share, argument) in a fixed tree, moving lost workers' shares."""
        for attempt in range(_MOST_RETRIES):
            try:
                if attempt or len(self._homes) < len(self._shares) or task is None:
                    self._place()
                if task is None:
                    return None
                level = self._on_homes(task, lambda _: [], argument)
                while len(level) > _FAN_IN:
                    groups = (level[k : k + _FAN_IN] for k in range(0, len(level), _FAN_IN))
                    level = [
                        self._client.submit(_reduce, add, *group, pure=False) for group in groups
                    ]
                return _reduce(add, *self._results(level))
            except (_Lost, CancelledError, OSError, self._distributed.KilledWorker) as error:
                logging.getLogger("fastcrf").warning("a worker was lost (%r); going on", error)
                self._is_direct &= not (attempt and isinstance(error, OSError))
                if attempt:  # not only the worker that was seen to go: send everything again
                    self._homes.clear()
        raise ValueError(f"workers were lost {_MOST_RETRIES} times in a row; see their logs")

    def _place(self) -> None:
        workers = self._workers()
        self._homes = {key: home for key, home in self._homes.items() if home in workers}
        for key in self._shares.keys() - self._homes.keys():
            home = min(sorted(workers), key=list(self._homes.values()).count)
            sent = self._client.scatter(
                [_Boxed(tuple(self._shares[key]))], workers=[home], hash=False
            )
            self._results(
                [self._client.submit(_unboxed, _hold, key, *sent, workers=[home], pure=False)], home
            )
            self._homes[key] = home
        if self._plan is not None:
            self._results(self._on_homes(_pack, lambda home: [workers[home]], self._plan))

    def _on_homes(self, task: Any, more: Callable[[str], list[Any]], argument: Any) -> list[Any]:
        boxed = argument if isinstance(argument, np.ndarray) else _Boxed(argument)
        (sent,) = self._client.scatter([boxed], hash=False, direct=self._is_direct)
        homes = [(key, self._homes[key]) for key in self._shares]
        return [
            self._client.submit(_unboxed, task, key, sent, *more(home), workers=[home], pure=False)
            for key, home in homes
        ]

    def _results(self, futures: list[Any], *more_homes: str) -> Any:
        while True:  # a task that is tied to a dead worker would wait for ever
            try:
                self._distributed.wait(futures, timeout=_POLL_SECONDS)
                return self._client.gather(futures, direct=self._is_direct)
            except TimeoutError:
                if not {*self._homes.values(), *more_homes} <= self._client.nthreads().keys():
                    raise _Lost from None


class _Boxed:
    """Keeps Dask from taking tuples and lists apart."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _unboxed(task: Any, key: str, argument: Any, *more: Any) -> Any:
    return task(key, argument.value if isinstance(argument, _Boxed) else argument, *more)
