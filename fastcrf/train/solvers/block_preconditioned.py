"""L-BFGS for values that defeat a diagonal preconditioner and float32. It is slower per pass.

Its first guess at the inverse Hessian is exact on the block of stiff weights, and diagonal on the
rest. It goes on in float64 when float32 stalls, and it ends only where the gradient says that
little is left. L1 is orthant-wise on the rest. On the block, where dropping part of a step would
ruin it, |w| is rounded to sqrt(w^2 + tiny^2).
"""

import math
from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.train.objective.likelihood import Objective
from fastcrf.train.problem.problem import Problem
from fastcrf.train.problem.value_scales import ValueScales, curvatures, is_ill_scaled, per_weight
from fastcrf.train.settings import Settings
from fastcrf.train.solvers.block_curvature import Block, triangle_of
from fastcrf.train.solvers.iteration import Iteration, State, has_stalled, measured
from fastcrf.train.solvers.wolfe import Trial, search_line

_MEMORIES = 10
_MEASURING_PERIOD = 10  # iterations
_PATIENCE = 40  # stalls in a row, each met with a fresh Hessian
_TAIL_PROBES = 3
_FLOAT32_TRIALS = 6  # a line search that needs so many has met rounding, or an outlier's bend
_ROUNDED_SCORE = 1e-4  # the part of a typical score over which |w| is rounded
# Shares of the loss that may be left. Beside the block the estimate is rough, and errs high.
_BLOCK_GAP, _REST_GAP = 1e-4, 1e-2
_NO_LOSS = 1e-3  # so low a loss leaves nothing to gain


class Gap(NamedTuple):
    """An estimate of what is left to gain, in shares of the loss."""

    in_block: float
    in_rest: float
    worst: int  # the parameter with the largest share

    def is_within(self, delta: float, slack: float = 1.0) -> bool:
        """Say if it is small, or no more than a loose `delta` asks for."""
        block, rest = (max(share, 10 * delta) for share in (slack * _BLOCK_GAP, _REST_GAP))
        return self.in_block <= block and self.in_rest <= rest


def _dot(left: Array, right: Array) -> float:
    return float(np.einsum("i,i", left, right))  # not BLAS: its threads linger


class Metric:
    """The first guess at the inverse Hessian."""

    def __init__(self, problem: Problem, scales: ValueScales, n_threads: int) -> None:
        self._settings, self._block = problem.settings, Block(problem, scales, n_threads)
        self.places, self._typical = self._block.places, curvatures(problem, scales, scales.typical)
        # As in `preconditioner`: values are undone in full, and counts by a small power.
        counted = curvatures(problem, scales, np.ones(len(scales.rms)))
        relative = counted / counted.max(initial=0)
        self.diagonal = relative**0.75 / curvatures(problem, scales, scales.rms)
        self.diagonal[self.places] = 0
        sizes = per_weight(problem, scales.typical, 1)[self.places]
        self.rounding = _ROUNDED_SCORE / np.maximum(sizes, 1)
        self._floor = 1e-3 * np.minimum(self._typical, counted)[self.places]
        self._no_loss = _NO_LOSS * problem.mean_weight
        self.is_ill_scaled = is_ill_scaled(scales)
        self.root, self._lasting = np.zeros((len(self.places),) * 2), self._floor

    def measure(self, weights: Array, loss: float) -> None:
        """Set `root`, the B for which B B' is the block's inverse Hessian at these weights."""
        triangle, lasting = self._block.measure(weights, loss)
        c1, c2 = self._settings.c1, self._settings.c2
        penalty = 2 * c2 + c1 / np.hypot(weights[self.places], self.rounding)
        ridge = np.diag(np.sqrt(penalty + 1e-9 * self._floor))
        if len(ridge):
            self.root = np.linalg.inv(triangle_of(triangle, ridge))
        self._lasting = lasting + penalty + self._floor

    def times(self, vector: Array, gamma: float) -> Array:
        product = gamma * self.diagonal * vector
        product[self.places] = self.root @ (vector[self.places] @ self.root)
        return product

    def gap(self, pseudo_gradient: Array, loss: float) -> Gap:
        """Estimate it as g' H^-1 g / 2. The block must have been measured where g was."""
        of_block, shares = (
            pseudo_gradient[self.places],
            pseudo_gradient * pseudo_gradient / (2 * self._typical),
        )
        shares[self.places] = 0
        in_rest, by_diagonal = float(shares.sum()), of_block * of_block / (2 * self._lasting)
        in_block = max(float(np.square(of_block @ self.root).sum()) / 2, float(by_diagonal.sum()))
        if in_block:
            parts = by_diagonal + 1e-300
            shares[self.places] = in_block * (parts / parts.sum())
        if loss <= self._no_loss or not len(shares):
            return Gap(0.0, 0.0, 0)
        return Gap(in_block / loss, in_rest / loss, int(shares.argmax()))


class BlockPreconditionedDescent:
    """`objective_in` makes the objective in "float32" or "float64"."""

    def __init__(
        self, objective_in: Callable[[str], Objective], metric: Metric, settings: Settings
    ) -> None:
        self._objective_in, self._metric, self._settings = objective_in, metric, settings
        self._pairs: list[tuple[Array, Array]] = []  # (s, y), oldest first
        self._gamma, self._dtype, self._evaluations = 0.0, "float32", 0

    def gap_at(self, weights: Array) -> Gap:
        self._use(weights.dtype.name)
        point = self._trial(weights.astype(np.float64))
        self._metric.measure(point.weights, point.loss)
        return self._metric.gap(self._pseudo_gradient(point), point.loss)

    def iterations(
        self, start: Array, state: State, evaluations: int
    ) -> Generator[Iteration, None, Gap]:
        """Without a state to go on from, first yield the start. Return what is left at the end."""
        settings, metric = self._settings, self._metric
        stalls, age, has_failed, length = 0, _MEASURING_PERIOD, False, 0.0
        losses = list(state.get("losses", []))
        if state:
            evaluations, is_exact, stalls, age, has_failed = state["careful"].tolist()
            self._pairs = list(zip(state["steps"], state["changes"], strict=True))
            start, metric.root, (self._gamma, length) = (
                state["weights"],
                state["root"],
                state["sizes"],
            )
        self._use("float64" if state and is_exact else "float32" if state else start.dtype.name)
        self._evaluations = evaluations - bool(state)
        here = self._trial(start.astype(np.float64))._replace(length=length)

        def iteration() -> Iteration:
            of_block, is_exact = here.weights[metric.places], int(self._dtype == "float64")
            rounded_off = float(np.sum(np.hypot(of_block, metric.rounding) - np.abs(of_block)))
            counts = [self._evaluations, is_exact, stalls, age, int(has_failed)]
            state: State = {"careful": counts, "losses": losses}
            state |= {"steps": [s for s, _ in self._pairs], "changes": [y for _, y in self._pairs]}
            state |= {
                "weights": here.weights,
                "root": metric.root,
                "sizes": [self._gamma, here.length],
            }
            loss = here.loss - settings.c1 * rounded_off
            return measured(here.weights, loss, self._evaluations, state)._replace(solver="careful")

        if not state:
            losses.append(here.loss)
            yield iteration()
        while True:
            pseudo_gradient = self._pseudo_gradient(here)
            # The default epsilon is not loosened by the huge weights that tiny values need.
            size = _norm(here.weights) if settings.has_chosen_epsilon else 1.0
            is_flat, is_block_alone = settings.is_flat(_norm(pseudo_gradient), size), False
            is_stalled = has_failed or is_flat or has_stalled(losses, settings)
            if is_stalled or age >= _MEASURING_PERIOD:
                metric.measure(here.weights, here.loss)
                age = 0
            stalls = stalls + 1 if is_stalled else 0
            if is_stalled:
                gap, is_exact = metric.gap(pseudo_gradient, here.loss), self._dtype == "float64"
                is_near = gap.is_within(settings.delta)
                # On an outlier's tail, Newton's steps gain next to nothing, and keep falling short.
                may_be_on_tail = len(metric.places) and (stalls <= _TAIL_PROBES or here.length > 1)
                is_sure = not metric.is_ill_scaled or (is_exact and not may_be_on_tail)
                is_asked_to = is_flat and settings.has_chosen_epsilon
                if is_asked_to or stalls > _PATIENCE or (is_near and is_sure):
                    return gap
                if not is_exact:
                    self._use("float64")
                    here, has_failed, stalls = self._trial(here.weights), False, 0
                    losses[:] = [loss + here.loss - losses[-1] for loss in losses]
                    self._pairs.clear()
                    yield iteration()
                    continue
                is_stuck = has_failed and stalls % 2 == 1
                is_block_alone = is_near or (gap.in_block > gap.in_rest and not is_stuck)
            before, found = self._evaluations, self._step(here, pseudo_gradient, is_block_alone)
            age += 1
            is_noisy = self._dtype == "float32" and self._evaluations >= before + _FLOAT32_TRIALS
            has_failed = is_noisy or (found is None and not self._pairs)
            if found is None or is_block_alone or self._evaluations > before + 2:
                age = _MEASURING_PERIOD  # the curvature is not what it was
                self._pairs.clear()
            else:
                self._remember(found.weights - here.weights, found.gradient - here.gradient)
            here = found or here._replace(length=0.0)
            if found is not None:
                losses.append(here.loss)
                yield iteration()

    def _use(self, dtype: str) -> None:
        self._dtype, self._objective = dtype, self._objective_in(dtype)

    def _trial(self, weights: Array) -> Trial:
        """The gradient has all that is smooth: it lacks the L1 term beside the block."""
        c1, c2, places = self._settings.c1, self._settings.c2, self._metric.places
        self._evaluations += 1
        likelihood_gradient = np.zeros(len(weights), self._dtype)
        loss = self._objective(weights.astype(self._dtype), likelihood_gradient)
        gradient, sizes = likelihood_gradient + 2 * c2 * weights, np.abs(weights)
        sizes[places] = np.hypot(weights[places], self._metric.rounding)
        gradient[places] += c1 * weights[places] / sizes[places]
        loss += c1 * float(sizes.sum()) + c2 * _dot(weights, weights)
        return Trial(0.0, loss, 0.0, weights, gradient)

    def _pseudo_gradient(self, point: Trial) -> Array:
        """Return the subgradient nearest to 0."""
        c1, weights, gradient = self._settings.c1, point.weights, point.gradient
        if not c1:
            return gradient
        l1 = np.where(weights != 0, c1 * np.sign(weights), np.clip(-gradient, -c1, c1))
        l1[self._metric.places] = 0
        return np.asarray(gradient + l1)

    def _remember(self, step: Array, change: Array) -> None:
        change[step == 0] = 0  # a weight that L1 holds at 0 is no part of the problem
        if _dot(step, change) > 0:
            self._pairs = [*self._pairs, (step, change)][-_MEMORIES:]
            diagonal = self._metric.diagonal
            s_y, y_y = _dot(step * (diagonal > 0), change), _dot(change * diagonal, change)
            self._gamma = s_y / y_y if s_y > 0 and y_y > 0 else self._gamma

    def _direction(self, pseudo_gradient: Array) -> Array:
        """The two-loop recursion."""
        direction, alphas = -pseudo_gradient, []
        for s, y in reversed(self._pairs):
            alphas.append(_dot(s, direction) / _dot(s, y))
            direction -= alphas[-1] * y
        direction = self._metric.times(direction, self._gamma or 1.0)
        for s, y in self._pairs:
            direction += (alphas.pop() - _dot(y, direction) / _dot(s, y)) * s
        return direction

    def _step(self, here: Trial, pseudo_gradient: Array, is_block_alone: bool) -> Trial | None:
        direction = (
            self._metric.times(-pseudo_gradient, 0.0)
            if is_block_alone
            else self._direction(pseudo_gradient)
        )
        has_kink = np.full(len(pseudo_gradient), self._settings.c1 > 0)
        has_kink[self._metric.places] = False
        direction[has_kink & (here.weights == 0) & (direction * pseudo_gradient >= 0)] = 0
        if not (derivative := _dot(pseudo_gradient, direction)) < 0:
            return None
        direction *= (shortening := min(1.0, 2 * here.loss / -derivative))  # the loss is positive

        def trial_at(length: float) -> Trial:
            weights = here.weights + length * direction
            weights[(has_crossed := has_kink & (weights * here.weights < 0))] = 0
            trial = self._trial(weights)
            along = _dot(self._pseudo_gradient(trial), direction * ~has_crossed)
            return trial._replace(length=length, derivative=along)

        start = here._replace(length=0.0, derivative=derivative * shortening)
        noise = 4 * float(np.finfo(self._dtype).eps) * abs(here.loss)
        most = _FLOAT32_TRIALS if self._dtype == "float32" else 3 * self._settings.max_linesearch
        flatness = 0.1 if is_block_alone else 0.9
        with np.errstate(all="ignore"):
            return search_line(trial_at, start, flatness, noise, most)


def _norm(vector: Array) -> float:
    return math.sqrt(_dot(vector, vector))
