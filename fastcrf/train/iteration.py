"""What every trainer reports after a pass over the data, and the stopping test they share."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastcrf.kernels.arrays import Array
from fastcrf.train.settings import Settings


class Iteration(NamedTuple):
    weights: Array  # valid until the trainer is advanced again
    loss: float
    evaluations: int  # passes over the data so far
    weight_norm: float
    active_weights: int


def measured(weights: Array, loss: float, evaluations: int) -> Iteration:
    square = np.einsum("i,i", weights, weights, dtype=np.float64)  # not BLAS: its threads linger
    return Iteration(weights, loss, evaluations, math.sqrt(square), int(np.count_nonzero(weights)))


def has_stalled(losses: Sequence[float], settings: Settings) -> bool:
    """Say if the loss fell by less than `delta`, relatively, over the last `period` iterations."""
    if not 0 < settings.period < len(losses):
        return False
    return losses[-1 - settings.period] - losses[-1] < settings.delta * losses[-1]
