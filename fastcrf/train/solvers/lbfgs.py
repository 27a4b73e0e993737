"""L-BFGS from a diagonal inverse Hessian, and OWL-QN (Andrew and Gao, 2007) when c1 > 0.

OWL-QN drops each part of a step that goes uphill. That finds the zeros fast, and then crawls. Once
it slows, the zeros count as settled, and it goes on as L-BFGS over the weights that are free.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.kernels.learn.quasi_newton import Memory, Move, Point, record, set_direction, take_step
from fastcrf.train.objective.likelihood import Objective
from fastcrf.train.settings import Settings
from fastcrf.train.solvers.iteration import Iteration, State, has_stalled

_SUFFICIENT_DECREASE = 1e-4
_WEIGHTS_PER_THREAD = 16384
_QUADRATIC_GAIN = 0.01  # the loss is taken for a quadratic once a step gains less than this of it
_LOWEST_OVERLAP = -2.0  # on a quadratic it is below 1
_SETTLED_GAIN, _SETTLED_PERIOD = 1e-3, 10  # of the loss, in so many iterations
# Shares of the loss. The bound on what is left is 10 to 30 times the truth on text.
_CERTAIN_GAP, _NEGLIGIBLE_GAP = 1e-4, 1e-6


class _Curvature:
    """The stored (s, y) pairs, and the dot products that the two-loop recursion needs."""

    def __init__(self, diagonal: Array, settings: Settings, n_threads: int) -> None:
        size, m = len(diagonal), settings.num_memories
        self.n_chunks = max(1, min(n_threads, size // _WEIGHTS_PER_THREAD))
        steps, changes = np.zeros((2, m, size), diagonal.dtype)
        pseudo_gradient, direction = np.zeros((2, size), diagonal.dtype)
        penalties = float(settings.c1), float(settings.c2)
        self.memory = Memory(
            steps, changes, diagonal, pseudo_gradient, direction, *penalties, False
        )
        self.slots: list[int] = []  # oldest first; always a permutation of 0..len - 1
        self._s_y, self._y_y = np.zeros((2, m, m))  # s_i.y_j for i no newer than j; y_i.D.y_j
        self._s_g, self._y_g = np.zeros((2, m))

    def arrays(self) -> State:
        """Return the arrays that hold all it knows, beside `slots`."""
        steps, changes, _, pseudo_gradient, *_ = self.memory
        dots = {"s_y": self._s_y, "y_y": self._y_y, "s_g": self._s_g, "y_g": self._y_g}
        return {"steps": steps, "changes": changes, "slope": pseudo_gradient, **dots}

    def settle(self, diagonal: Array) -> None:
        self.memory = self.memory._replace(diagonal=diagonal, is_settled=True)
        self.slots.clear()

    def update(self, old: Point, new: Point, conjugate: bool) -> float:
        """Remember a move, and return the norm of g at its end.

        An exact line search would leave a step conjugate to the one before, so that old pairs stay
        true. A whole step s = -H g can be made so afterwards (after Vlcek and Luksan, 2015): H y'
        = s' for the pair before, so s + s' * (s'.g / s'.y') is conjugate to it.
        """
        m, before, overlap = len(self._s_y), 0, 0.0
        if conjugate and self.slots and m > 1:
            before = self.slots[-1]
            overlap = max(float(self._s_g[before] / self._s_y[before, before]), _LOWEST_OVERLAP)
        slot = self.slots.pop(0) if len(self.slots) == m else len(self.slots)
        self.slots.append(slot)
        dots = np.zeros((self.n_chunks, m + 1, 4))
        record(
            self.n_chunks, Move(old, new, slot, before, overlap), self.memory, len(self.slots), dots
        )
        totals = dots.sum(axis=0)
        s_y, self._s_g[:], y_y, self._y_g[:] = totals[:m].T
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
            pseudo_gradient = self.memory.pseudo_gradient.astype(np.float64)
            gamma = 1 / math.sqrt(np.sum(pseudo_gradient * pseudo_gradient * self.memory.diagonal))
        set_direction(self.n_chunks, self.n_chunks, self.memory, float(gamma), mix)


def _is_at_optimum(gradient_norm: float, losses: Sequence[float], c2: float) -> bool:
    """The L2 penalty makes the loss strongly convex, so at most |g|^2 / (4 c2) is left to gain."""
    bound, loss = gradient_norm * gradient_norm / (4 * c2) if c2 else math.inf, losses[-1]
    last_gain = losses[-2] - loss if len(losses) > 1 else math.inf
    return bound <= _CERTAIN_GAP * loss and min(bound, last_gain) <= _NEGLIGIBLE_GAP * loss


def _has_slowed(losses: Sequence[float]) -> bool:
    if len(losses) <= _SETTLED_PERIOD:
        return False
    return losses[-1 - _SETTLED_PERIOD] - losses[-1] < _SETTLED_GAIN * losses[-1]


def minimise(
    objective: Objective,
    start: Array,
    diagonal: Array,
    settings: Settings,
    n_threads: int,
    state: State,
) -> Iterator[Iteration]:
    """Minimise objective + c1 * |w|_1 + c2 * |w|_2^2. Yields each iteration.

    Without a state to go on from, it first yields the start. A second row of `diagonal`, if it has
    one, takes over once the zeros have settled.
    """
    diagonals = np.atleast_2d(diagonal)
    curvature = _Curvature(diagonals[0], settings, n_threads)
    here, trial = (Point(start.copy(), np.zeros_like(start)) for _ in range(2))
    evaluations, has_converged, losses = 0, False, list(state.get("losses", []))

    def evaluate(length: float) -> tuple[Iteration, float]:
        """Move `trial` along the direction. Also return the change in loss that g predicts."""
        nonlocal evaluations
        sums = np.zeros((curvature.n_chunks, 4))
        take_step(curvature.n_chunks, here.weights, curvature.memory, length, trial.weights, sums)
        predicted, absolute, square, active = sums.sum(axis=0).tolist()
        loss = objective(*trial) + settings.c1 * absolute + settings.c2 * square
        evaluations += 1
        return Iteration(
            trial.weights, loss, evaluations, math.sqrt(square), int(active), {}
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

    def accept(result: Iteration, is_whole_step: bool) -> Iteration:
        nonlocal here, trial, has_converged
        is_quadratic = is_whole_step and losses[-1] - result.loss < _QUADRATIC_GAIN * result.loss
        gradient_norm = curvature.update(here, trial, is_quadratic and settings.c1 == 0)
        here, trial = trial, here
        losses.append(result.loss)
        has_converged = settings.is_flat(gradient_norm, result.weight_norm)
        if settings.stops_on_bound:
            has_converged |= _is_at_optimum(gradient_norm, losses, settings.c2)
        if settings.c1 > 0 and not curvature.memory.is_settled and _has_slowed(losses):
            curvature.settle(diagonals[-1])
        counts = [evaluations, int(has_converged), *curvature.slots]
        lists = {"losses": losses, "counts": counts, "settled": [int(curvature.memory.is_settled)]}
        return result._replace(state=curvature.arrays() | here._asdict() | lists)

    if state:
        for name, array in (curvature.arrays() | here._asdict()).items():
            array[:] = state.pop(name)
        if state.get("settled", [0])[0]:
            curvature.settle(diagonals[-1])
        evaluations, has_converged, *curvature.slots = state["counts"].tolist()
    else:
        yield accept(evaluate(0.0)[0], False)
    while not (has_converged or has_stalled(losses, settings)):
        curvature.aim()
        first_trial, result = evaluations + 1, line_search(losses[-1])
        if result is None and curvature.slots:  # the stored curvature may have misled it
            curvature.slots.clear()
        elif result is None:
            return
        else:
            yield accept(result, evaluations == first_trial)
