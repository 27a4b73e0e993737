"""What every trainer reports after a pass over the data, and what they share."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.train.settings import Settings

# All that a trainer needs to go on from an iteration, as arrays or what NumPy can make one of.
# Checkpoints store it, so it must not depend on how the kernels lay weights out.
State = dict[str, Any]
Record = dict[str, Any]  # an item of `history_`


class Iteration(NamedTuple):
    weights: Array  # valid until the trainer is advanced again, and so is `state`
    loss: float
    evaluations: int  # passes over the data so far
    weight_norm: float
    active_weights: int
    state: State
    solver: str = ""  # for `lbfgs`, which has two: "dual" or "lbfgs"


def measured(weights: Array, loss: float, evaluations: int, state: State) -> Iteration:
    square = np.einsum("i,i", weights, weights, dtype=np.float64)  # not BLAS: its threads linger
    active = int(np.count_nonzero(weights))
    return Iteration(weights, loss, evaluations, math.sqrt(square), active, state)


def has_stalled(losses: Sequence[float], settings: Settings) -> bool:
    """Say if the loss fell by less than `delta`, relatively, over the last `period` iterations."""
    if not 0 < settings.period < len(losses):
        return False
    return losses[-1 - settings.period] - losses[-1] < settings.delta * losses[-1]


def shuffled(sizes: Sequence[int], seed: int, epoch: int) -> Iterator[tuple[int, Array]]:
    """Yield parts of these sizes in random order, each with a random order of its sequences."""
    random = np.random.default_rng([seed, epoch])
    for part in random.permutation(len(sizes)).tolist():
        yield part, random.permutation(sizes[part])


def record_of(number: int, result: Iteration) -> Record:
    if not math.isfinite(result.loss + result.weight_norm):
        raise ValueError(
            f"training diverged in iteration {number}; "
            "scale the feature values down, or use algorithm='lbfgs'"
        )
    names = ("loss", "evaluations", "weight_norm", "active_weights")
    record = {"iteration": number, **{name: getattr(result, name) for name in names}}
    return record | ({"solver": result.solver} if result.solver else {})
