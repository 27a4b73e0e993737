"""L-BFGS from a diagonal inverse Hessian, and OWL-QN (Andrew and Gao, 2007) when c1 > 0."""

import math
from collections.abc import Iterator

import numpy as np

from fastcrf.kernels.arrays import Array
from fastcrf.kernels.quasi_newton import Memory, Point, record, set_direction, take_step
from fastcrf.train.iteration import Iteration, has_stalled
from fastcrf.train.objective import Objective
from fastcrf.train.settings import Settings
from fastcrf.train.weight_set import WeightSet

_SUFFICIENT_DECREASE = 1e-4
_WEIGHTS_PER_THREAD = 16384
_COUNT_POWER = 0.25


def preconditioner(weights: WeightSet, settings: Settings) -> Array:
    """Return the diagonal D that L-BFGS takes as its first guess at the inverse Hessian.

    A weight's curvature is about 2 * c2 + 0.1 * count * value^2. Large values are undone in full.
    Counts are undone only by a small power: features overlap, and scaling them apart moves weight
    between them in ways that only the penalty can take back, slowly. With L1 even that is a loss.
    """
    entries, squares = weights.totals
    mean_square = np.ones(weights.size)
    by_column = np.where(squares > 0, squares / np.maximum(entries, 1), 1)
    mean_square[: weights.n_states] = np.repeat(by_column, np.diff(weights.starts))
    excess = np.maximum(mean_square, 1)
    curvature = 0.1 * (np.abs(weights.observed) * np.sqrt(mean_square) + excess - 1)
    prior, power = max(2 * settings.c2, 0.2), 0 if settings.c1 > 0 else _COUNT_POWER
    return np.asarray((prior + curvature / excess) ** (1 - power) / (prior + curvature))


def default_memories(weights: WeightSet, settings: Settings) -> int:
    """Keep more steps when they are cheap beside a pass over the data: they save passes."""
    if settings.c1 > 0:  # orthants change too often for old steps to help
        return 6
    return int(np.clip(2 * weights.totals.entries.sum() // max(weights.size, 1), 6, 24))


class _Curvature:
    """The stored (s, y) pairs, and the dot products that the two-loop recursion needs."""

    def __init__(self, diagonal: Array, settings: Settings, n_threads: int) -> None:
        size, m = len(diagonal), settings.num_memories
        self.n_chunks = max(1, min(n_threads, size // _WEIGHTS_PER_THREAD))
        steps, changes = np.zeros((2, m, size), diagonal.dtype)
        slope, direction = np.zeros((2, size), diagonal.dtype)
        self.memory = Memory(steps, changes, diagonal, slope, direction, settings.c1, settings.c2)
        self.slots: list[int] = []  # oldest first; always a permutation of 0..len - 1
        self._s_y, self._y_y = np.zeros((2, m, m))  # s_i.y_j for i no newer than j; y_i.D.y_j
        self._s_g = self._y_g = np.zeros(m)

    def update(self, old: Point, new: Point) -> float:
        """Remember a move, and return the norm of g at its end."""
        m = len(self._s_y)
        slot = self.slots.pop(0) if len(self.slots) == m else len(self.slots)
        self.slots.append(slot)
        dots = np.zeros((self.n_chunks, m + 1, 4))
        record(self.n_chunks, old, new, self.memory, slot, len(self.slots), dots)
        totals = dots.sum(axis=0)
        s_y, self._s_g, y_y, self._y_g = totals[:m].T
        self._s_y[:, slot] = s_y
        self._y_y[:, slot] = self._y_y[slot] = y_y
        if not (s_y[slot] > 0 and 0 < y_y[slot] < math.inf):  # no move, or only rounding noise
            self.slots.clear()
        return math.sqrt(totals[m, 0])

    def aim(self) -> None:
        """Set the direction to -H g."""
        slots, s_y, used = self.slots, self._s_y, len(self.slots)
        mix = np.zeros((2, used))
        if slots:
            gamma = s_y[slots[-1], slots[-1]] / self._y_y[slots[-1], slots[-1]]
            alpha, of_s = np.zeros((2, used))
            for i in reversed(slots):
                alpha[i] = (self._s_g[i] - alpha @ s_y[i, :used]) / s_y[i, i]
            y_r = gamma * (self._y_g[:used] - self._y_y[:used, :used] @ alpha)
            for i in slots:
                of_s[i] = alpha[i] - (y_r[i] + of_s @ s_y[:used, i]) / s_y[i, i]
            mix[:] = -of_s, gamma * alpha
        else:  # a step of length 1, measured in the preconditioner's units
            slope = self.memory.slope.astype(np.float64)
            gamma = 1 / math.sqrt(np.sum(slope * slope * self.memory.diagonal))
        set_direction(self.n_chunks, self.n_chunks, self.memory, float(gamma), mix)


def minimise(
    objective: Objective, start: Array, diagonal: Array, settings: Settings, n_threads: int
) -> Iterator[Iteration]:
    """Minimise objective + c1 * |w|_1 + c2 * |w|_2^2. Yields the start, then each iteration."""
    curvature = _Curvature(diagonal, settings, n_threads)
    here, trial = (Point(start.copy(), np.zeros_like(start)) for _ in range(2))
    evaluations = 0

    def evaluate(length: float) -> tuple[Iteration, float]:
        """Move `trial` along the direction. Also return the change in loss that g predicts."""
        nonlocal evaluations
        sums = np.zeros((curvature.n_chunks, 4))
        take_step(curvature.n_chunks, here.weights, curvature.memory, length, trial.weights, sums)
        predicted, absolute, square, active = sums.sum(axis=0).tolist()
        loss = objective(*trial) + settings.c1 * absolute + settings.c2 * square
        evaluations += 1
        return Iteration(
            trial.weights, loss, evaluations, math.sqrt(square), int(active)
        ), predicted

    def line_search(loss: float) -> Iteration | None:
        length = 1.0
        for _ in range(settings.max_linesearch):
            result, predicted = evaluate(length)
            gain = loss - result.loss
            if gain > 0 and gain >= -_SUFFICIENT_DECREASE * predicted:
                return result
            if abs(predicted) <= np.finfo(start.dtype).eps * loss:
                break  # what is left to gain is lost in rounding
            # Go to the minimum of the parabola through what is known, within limits.
            curve = -gain - predicted
            length *= min(max(-predicted / (2 * curve), 0.1), 0.5) if curve > 0 else 0.1
        return None

    result: Iteration | None = evaluate(0.0)[0]
    losses = []
    while result is not None:
        slope_norm = curvature.update(here, trial)
        here, trial = trial, here
        losses.append(result.loss)
        yield result
        if slope_norm <= settings.epsilon * max(1, result.weight_norm):
            return
        if has_stalled(losses, settings):
            return
        curvature.aim()
        result = line_search(losses[-1])
        if result is None and curvature.slots:  # the stored curvature may have misled it
            curvature.slots.clear()
            curvature.aim()
            result = line_search(losses[-1])
