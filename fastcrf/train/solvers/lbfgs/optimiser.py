"""L-BFGS, and OWL-QN (Andrew and Gao, 2007) when c1 > 0. It has no stopping rule of its own.

A step sets the direction, searches along it, and stores the move as a new pair. The preconditioner
and the line search plug in: see `diagonal_phase` and `block_phase`.

OWL-QN drops each part of a step that goes uphill. That finds the zeros fast, and then crawls. After
`settle`, only weights at 0 are held to that rule, so it is L-BFGS over the weights that are free.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.kernels.learn.quasi_newton import (
    Memory,
    Move,
    Point,
    record,
    set_direction,
    take_step,
)
from fastcrf.train.objective.likelihood import Objective
from fastcrf.train.settings import Settings
from fastcrf.train.solvers.contract import Iteration, State
from fastcrf.train.solvers.lbfgs.line_search import LineSearch
from fastcrf.train.solvers.lbfgs.preconditioner import Preconditioner

_WEIGHTS_PER_THREAD = 16384
_QUADRATIC_GAIN = 0.01  # the loss is taken for a quadratic once a step gains less than this of it
_LOWEST_OVERLAP = -2.0  # of a step with the one before; on a quadratic it is below 1


class Products(NamedTuple):
    """Dot products of the stored pairs, by their slots."""

    s_y: Array  # s_i.y_j, for i no newer than j
    y_y: Array  # y_i.D.y_j
    s_g: Array  # s_i.g
    y_g: Array  # y_i.D.g


class LBFGS:
    """Minimises objective + c1 * |w|_1 + c2 * |w|_2^2. Call `start` or `restore`, then `step`.

    As usual, s is a change in the weights, y the change in the gradient that came with it, and g
    the pseudo-gradient. The two-loop recursion works on their dot products, which a kernel keeps.
    It is the `Line` that its line search is given.
    """

    def __init__(
        self,
        objective: Objective,
        preconditioner: Preconditioner,
        settings: Settings,
        n_memories: int,
        n_threads: int,
    ) -> None:
        self.objective, self._preconditioner, self._settings = objective, preconditioner, settings
        size, dtype = len(preconditioner.diagonal), preconditioner.diagonal.dtype
        self._n_chunks = max(1, min(n_threads, size // _WEIGHTS_PER_THREAD))
        steps, changes = np.zeros((2, n_memories, size), dtype)
        gradient, direction = np.zeros((2, size), dtype)
        c1, c2 = float(settings.c1), float(settings.c2)
        self._memory = Memory(
            steps, changes, preconditioner.diagonal, gradient, direction, c1, c2, False
        )
        self._here, self._trial = (Point(*np.zeros((2, size), dtype)) for _ in range(2))
        self._trial_loss = self._trial_penalty = math.inf
        self._trial_sizes = 0.0, 0  # its weight norm and active weights
        self._slots: list[int] = []  # the rows of the stored pairs, oldest first
        self._products = Products(
            *np.zeros((2, n_memories, n_memories)), *np.zeros((2, n_memories))
        )

        self.precision = float(np.finfo(dtype).eps)  # the objective's, which may be lower
        self.losses: list[float] = []  # at the start, and after each step
        self.evaluations, self.active_weights = 0, 0
        self.n_steady_steps = 0  # in a row, which left the number of active weights as it was
        self.gradient_norm, self.weight_norm = math.inf, 0.0

    @property
    def weights(self) -> Array:
        return self._here.weights

    @property
    def pseudo_gradient(self) -> Array:
        """The gradient, or with L1 the subgradient that is nearest to 0."""
        return self._memory.pseudo_gradient

    @property
    def loss(self) -> float:
        return self.losses[-1]

    @property
    def noise(self) -> float:
        return self.precision * abs(self.loss)

    @property
    def has_pairs(self) -> bool:
        return bool(self._slots)

    @property
    def is_settled(self) -> bool:
        return self._memory.is_settled

    def start(self, weights: Array) -> None:
        """Evaluate the loss at these weights, and go on from there."""
        self._here.weights[:] = weights
        self._memory.direction.fill(0)
        self.move(0.0)
        self.evaluate()
        self._accept(makes_conjugate=False)
        self.forget()

    def step(self, line_search: LineSearch) -> float | None:
        """Take a step and return its length, or return None and stay if the search fails."""
        self._set_direction()
        if (length := line_search(self)) is not None:
            loss = self._trial_loss
            is_quadratic = length == 1 and self.loss - loss < _QUADRATIC_GAIN * loss
            self._accept(is_quadratic and self._settings.c1 == 0 and not self.is_settled)
        return length

    def _set_direction(self) -> None:
        """Set the direction to -H g, by the two-loop recursion (Nocedal, 1980)."""
        slots, n_pairs = self._slots, len(self._slots)
        preconditioner, places = self._preconditioner, self._preconditioner.places
        s_y, y_y = (matrix[:n_pairs, :n_pairs] for matrix in self._products[:2])
        s_g, y_g = (vector[:n_pairs] for vector in self._products[2:])

        # From the newest pair back: alpha = s.q / s.y, where q = g - sum(alpha * y) so far.
        alpha = np.zeros(n_pairs)
        for i in reversed(slots):
            alpha[i] = (s_g[i] - s_y[i].dot(alpha)) / s_y[i, i]

        # r = H0 q. Only each y.r is needed.
        if slots:
            latest = slots[-1], slots[-1]
            y = self._memory.changes[slots[-1]]
            gamma = float(preconditioner.scale(y, s_y[latest], y_y[latest]))
        else:
            gamma = preconditioner.first_scale(self.pseudo_gradient)
        y_r = gamma * (y_g - y_y.dot(alpha))
        if len(places):
            block_y = self._memory.changes[:n_pairs, places]
            block_q = self.pseudo_gradient[places] - np.einsum("i,ik", alpha, block_y)
            block_r = preconditioner.times_block(block_q)
            y_r += np.einsum("ik,k", block_y, block_r)  # not BLAS: its threads linger

        # From the oldest pair on: r += (alpha - beta) * s, where beta = y.r / s.y.
        of_s = np.zeros(n_pairs)
        for i in slots:
            of_s[i] = alpha[i] - (y_r[i] + of_s.dot(s_y[:, i])) / s_y[i, i]

        mix = np.array([-of_s, gamma * alpha])
        set_direction(self._n_chunks, self._n_chunks, self._memory, gamma, mix)
        if len(places):
            self._memory.direction[places] -= block_r

    def move(self, length: float) -> float:
        sums = np.zeros((self._n_chunks, 4))
        take_step(self._n_chunks, self.weights, self._memory, length, self._trial.weights, sums)
        predicted, absolute, square, active = sums.sum(axis=0).tolist()
        self._trial_penalty = self._memory.c1 * absolute + self._memory.c2 * square
        self._trial_sizes = math.sqrt(square), int(active)
        return predicted

    def evaluate(self) -> float:
        self._trial_loss = self.objective(*self._trial) + self._trial_penalty
        self.evaluations += 1
        return self._trial_loss

    def _accept(self, makes_conjugate: bool) -> None:
        """Move to the trial point, and store the pair (s, y) of that move.

        An exact line search would leave a step conjugate to the one before, so that old pairs stay
        true. A whole step s = -H g can be made so afterwards (after Vlcek and Luksan, 2015): H y'
        = s' for the pair before, so s + s' * (s'.g / s'.y') is conjugate to it.
        """
        slots, products, before, overlap = self._slots, self._products, 0, 0.0
        n_memories = len(products.s_g)
        if makes_conjugate and slots and n_memories > 1:
            before = slots[-1]
            overlap = max(
                float(products.s_g[before] / products.s_y[before, before]), _LOWEST_OVERLAP
            )
        slot = slots.pop(0) if len(slots) == n_memories else len(slots)
        slots.append(slot)
        dots = np.zeros((self._n_chunks, n_memories + 1, 4))
        move = Move(self._here, self._trial, slot, before, overlap)
        record(self._n_chunks, move, self._memory, len(slots), dots)
        totals = dots.sum(axis=0)
        s_y, products.s_g[:], y_y, products.y_g[:] = totals[:n_memories].T
        products.s_y[:, slot] = s_y
        products.y_y[:, slot] = products.y_y[slot] = y_y
        is_usable = s_y[slot] > 0 and self._preconditioner.fit_scale(
            self._memory.steps[slot], self._memory.changes[slot], s_y[slot], y_y[slot]
        )
        if not is_usable:  # there was no move, or only rounding noise
            self.forget()
        self._here, self._trial = self._trial, self._here
        self.weight_norm, n_active = self._trial_sizes
        self.n_steady_steps = self.n_steady_steps + 1 if n_active == self.active_weights else 0
        self.active_weights = n_active
        self.losses.append(self._trial_loss)
        self.gradient_norm = math.sqrt(totals[n_memories, 0])

    def forget(self) -> None:
        """Drop the stored pairs, so that the next step follows the preconditioner alone."""
        self._slots.clear()
        self._products.s_y.fill(0)  # the first loop multiplies whole rows, so no NaN may stay

    def settle(self, preconditioner: Preconditioner) -> None:
        """Take the zeros for settled, and go on with another preconditioner."""
        self._preconditioner = preconditioner
        self._memory = self._memory._replace(diagonal=preconditioner.diagonal, is_settled=True)
        self.forget()

    def iteration(self, phase: str, **more_state: Any) -> Iteration:
        """Report the present point, with all that `restore` needs."""
        counts = [self.evaluations, self.n_steady_steps, *self._slots]
        lists = {"losses": self.losses, "counts": counts, "settled": [int(self.is_settled)]}
        state = State(phase, self._arrays() | lists | more_state)
        figures = self.loss, self.evaluations, self.weight_norm, self.active_weights
        return Iteration(self.weights, *figures, state, gradient_norm=self.gradient_norm)

    def restore(self, arrays: Mapping[str, Any]) -> None:
        """Go on from a state. If its zeros had settled, call `settle` first."""
        for name, array in self._arrays().items():
            array[:] = arrays[name]
        self.losses = list(arrays["losses"])
        self.evaluations, self.n_steady_steps, *self._slots = map(int, arrays["counts"])
        self.active_weights = int(np.count_nonzero(self.weights))
        self.gradient_norm, self.weight_norm = _norm(self.pseudo_gradient), _norm(self.weights)

    def start_derivative(self) -> float:
        """This and `trial_derivative` take the zeros for settled."""
        terms = self.pseudo_gradient * self._memory.direction
        is_held = self._has_l1() & (self.weights == 0) & (terms > 0)
        return float(np.sum(terms, where=~is_held))

    def trial_derivative(self) -> float:
        (weights, gradient), has_l1 = self._trial, self._has_l1()
        l1 = self._memory.c1 * np.sign(weights) * has_l1
        terms = (gradient + 2 * self._memory.c2 * weights + l1) * self._memory.direction
        return float(np.sum(terms, where=~has_l1 | (weights != 0)))

    def _has_l1(self) -> Array:
        return (self._memory.diagonal > 0) & (self._memory.c1 > 0)

    def _arrays(self) -> dict[str, Array]:
        """Return the arrays of the state, under the names that checkpoints have."""
        memory = self._memory
        vectors = {"steps": memory.steps, "changes": memory.changes, "slope": self.pseudo_gradient}
        return vectors | self._products._asdict() | self._here._asdict()


def _norm(vector: Array) -> float:
    return math.sqrt(np.einsum("i,i", vector, vector, dtype=np.float64))  # BLAS's threads linger
