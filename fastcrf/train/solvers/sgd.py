"""Stochastic gradient descent with a calibrated step, after Bottou.

One step size cannot suit values of unlike sizes, so large ones are scaled down for it. That raises
the penalty on their weights, which the solver that ends the fit puts right.
"""

import functools
import math
from collections.abc import Generator, Iterable, Iterator, Mapping
from typing import Any, ClassVar

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.core.concurrency import map_on_threads
from fastcrf.kernels.learn.sgd import Paid, Schedule, descend, pay_penalty
from fastcrf.train.problem.gold import Part
from fastcrf.train.problem.problem import Problem
from fastcrf.train.problem.table_layout import Allocator
from fastcrf.train.problem.value_scales import per_weight, value_scales
from fastcrf.train.settings import Settings
from fastcrf.train.solvers.contract import (
    EDGE_FEATURES,
    LABEL_PARTS,
    ORDERS_AND_SEGMENTS,
    PARTIAL_LABELS,
    Iteration,
    Resources,
    Solver,
    State,
    has_stalled,
    measured,
    shuffled,
)
from fastcrf.train.solvers.lbfgs import block_phase
from fastcrf.train.solvers.lbfgs.block_phase import check_and_finish, run_block_phase
from fastcrf.train.solvers.lbfgs.diagonal_phase import Ending
from fastcrf.train.solvers.online_tables import OnlineTables

_MOST_SAMPLE_PASSES = 10
_LARGEST_RMS, _LARGEST_VALUE = 3.0, 24.0  # of a column that is left as it is


def _column_divisors(problem: Problem) -> Array:
    peak, rms, _ = value_scales(problem)
    is_large = (rms > _LARGEST_RMS) | (peak > _LARGEST_VALUE)
    return np.where(is_large, np.maximum(rms, peak * _LARGEST_RMS / _LARGEST_VALUE), 1.0)


def _divided(part: Part, divisors: Array, allocate: Allocator) -> Part:
    tokens = part.tokens
    if np.all(divisors == 1):
        return part
    (values,) = allocate([(len(tokens.columns), np.float64)])
    np.take(1 / divisors, tokens.columns, out=values, mode="clip")
    values *= tokens.values if len(tokens.values) else 1
    if (block := tokens.dense) is not None:
        cells = allocate([(block.values.size, block.values.dtype)])[0].reshape(block.values.shape)
        block = block._replace(values=np.divide(block.values, divisors[block.columns], out=cells))
    return part._replace(tokens=tokens._replace(values=values, dense=block))


class Descent:
    """The weights in the kernels' layout, and passes over them. Threads share the tables."""

    def __init__(self, problem: Problem, divisors: Array, n_threads: int) -> None:
        self._problem, self._divisors, self._lanes = problem, divisors, problem.shape.topology.lanes
        parts = (_divided(part, divisors, problem.allocate) for part in problem.parts)
        self._layout = layout = OnlineTables(problem, parts)
        self._tables, self._chain = layout.weights, layout.chain
        none = np.zeros(0, problem.shape.dtype)
        self._paid = Paid(*(layout.new_tables() if problem.settings.c1 else [none] * 3))
        self._named = {"tables": self._tables} | (
            {"paid": list(self._paid)} if problem.settings.c1 else {}
        )
        self._jobs = [layout.jobs(self._tables) for _ in range(n_threads)]
        self.sizes = [len(part.weights) for part in problem.parts]

    def load(self, arrays: dict[str, Any]) -> None:
        """This also clears the NaN that a trial leaves if it diverges."""
        for name, tables in self._named.items():
            self._layout.write(arrays.get(name, np.zeros(self._problem.weight_set.size)), tables)
        for jobs in self._jobs:
            jobs[0].work.pending.fill(0)

    def arrays(self) -> dict[str, Any]:
        return {name: self._layout.read(tables) for name, tables in self._named.items()}

    def run(self, orders: Iterable[tuple[int, Array]], schedule: Schedule) -> Iteration:
        """Make a pass. The loss is the sum of those met on the way, plus the pass's penalties."""
        loss, done, n_threads = 0.0, schedule.updates_done, len(self._jobs)

        def work(part: int, order: Array, done: int, thread: int) -> float:
            thread_schedule = schedule._replace(updates_done=done + thread, stride=n_threads)
            job, thread_order = self._jobs[thread][part], order[thread::n_threads].copy()
            return descend(job, self._chain, self._paid, thread_order, thread_schedule, self._lanes)

        for part, order in orders:
            share = functools.partial(work, part, order, done)
            loss += sum(map_on_threads(share, range(n_threads), n_threads))
            done += len(order)
        for table, paid in zip(self._tables, self._paid, strict=True):
            if len(paid):
                pay_penalty(table, paid, 0, len(paid), schedule.eta * schedule.sparsity * done)
        arrays = self.arrays()
        weights = arrays["tables"] / (1 + schedule.eta * schedule.shrinkage * done)
        result = measured(weights, loss, 0, State("", arrays))
        penalty = schedule.shrinkage / 2 * result.weight_norm * result.weight_norm
        if schedule.sparsity:
            penalty += schedule.sparsity * float(np.abs(weights).sum(dtype=np.float64))
        return result._replace(loss=loss + penalty * (done - schedule.updates_done))

    def calibrate(self, start: Array, schedule: Schedule, seed: int) -> float:
        """Return the first rate that gives the lowest loss in one pass over a sample."""
        settings, sample = self._problem.settings, []
        for part, order in shuffled(self.sizes, seed, 0):
            sample.append(
                (part, order[: -(-settings.calibration_samples * len(order) // sum(self.sizes))])
            )
        # In one pass over few sequences, no step pays for itself: go over them several times.
        sample *= min(max(settings.calibration_samples // sum(self.sizes), 1), _MOST_SAMPLE_PASSES)

        def loss_at(eta: float) -> float:
            self.load({"tables": start})
            with np.errstate(all="ignore"):
                loss = self.run(sample, schedule._replace(eta=eta)).loss
            return loss if math.isfinite(loss) else math.inf

        untrained = loss_at(0.0)
        # A step moves a score by eta * value^2: start lower for large values and sample weights.
        entries, squares = self._problem.weight_set.totals
        mean_weight = sum(part.weights.sum() for part in self._problem.parts) / sum(self.sizes)
        first = float(
            settings.calibration_eta
            / max(
                1, max(1, np.sum(squares / self._divisors**2) / max(entries.sum(), 1)) * mean_weight
            )
        )
        losses = {first: loss_at(first)}
        for factor in (settings.calibration_rate, 1 / settings.calibration_rate):
            eta, useful = first, 0
            while len(losses) < settings.calibration_max_trials:
                previous, eta = losses[eta], eta * factor
                losses[eta] = loss_at(eta)
                useful += losses[eta] < untrained
                past_the_best = losses[eta] > previous and (factor > 1 or previous < untrained)
                if past_the_best or useful >= settings.calibration_candidates:
                    break
        return min(losses, key=lambda eta: (losses[eta], eta))


def descend_stochastically(
    problem: Problem, start: Array, state: State | None, seed: int, n_threads: int
) -> Generator[Iteration, None, Ending]:
    """Yield the weights after each pass over the shuffled sequences."""
    settings, n_sequences = problem.settings, len(problem.corpus)
    saved = {} if state is None else state.arrays
    is_scaled = not saved or "scaled" in saved  # checkpoints of version 1 are not
    divisors = _column_divisors(problem) if is_scaled else np.ones(problem.columns.size)
    descent = Descent(problem, divisors, n_threads if settings.hogwild else 1)
    factors = (
        per_weight(problem, divisors, 1).astype(start.dtype)
        if divisors.max(initial=1) > 1
        else None
    )
    given_start = start
    start, marks = (start, {}) if factors is None else (start * factors, {"scaled": [1]})
    limit = 0 if settings.has_chosen_limit else settings.max_iterations  # the loop keeps the user's
    schedule = Schedule(0.0, 2 * settings.c2 / n_sequences, settings.c1 / n_sequences, 0, 1)
    eta = float(saved["eta"][0]) if saved else descent.calibrate(start, schedule, seed)
    descent.load(saved or {"tables": start})
    losses = list(saved.get("losses", []))
    ending = Ending(given_start, math.inf, len(losses))
    while not (has_stalled(losses, settings) or 0 < limit <= len(losses)):
        orders = shuffled(descent.sizes, seed, len(losses) + 1)
        result = descent.run(
            orders, schedule._replace(eta=eta, updates_done=len(losses) * n_sequences)
        )
        losses.append(result.loss)
        weights = result.weights if factors is None else result.weights / factors
        state = State("", result.state.arrays | marks | {"eta": [eta], "losses": losses})
        ending = Ending(weights, result.loss, len(losses))
        yield measured(weights, result.loss, len(losses), state)._replace(is_exact=False)
    return ending


class SGD(Solver):
    """Its passes are followed by the convergence check, unless `max_iterations` cuts them short."""

    name, title, iteration_title = "l2sgd", "Stochastic Gradient Descent (SGD)", "Epoch"
    parameters = (
        *("c1", "c2", "max_iterations", "period", "delta", "calibration_eta", "calibration_rate"),
        *("calibration_samples", "calibration_candidates", "calibration_max_trials", "hogwild"),
    )
    defaults: ClassVar[Mapping[str, Any]] = {"max_iterations": 1000, "delta": 1e-6}
    supports = frozenset({PARTIAL_LABELS, EDGE_FEATURES, ORDERS_AND_SEGMENTS, LABEL_PARTS})
    state_arrays: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "": ("tables", "eta", "losses"),
        block_phase.PHASE: block_phase.STATE_ARRAYS,
    }

    def iterations(
        self, problem: Problem, start: Array, state: State | None, resources: Resources
    ) -> Iterator[Iteration]:
        if state is not None and state.phase == block_phase.PHASE:
            yield from run_block_phase(problem, start, state, resources)
            return
        seed, n_threads = resources.seed, resources.n_threads
        ending = yield from descend_stochastically(problem, start, state, seed, n_threads)
        yield from check_and_finish(problem, ending, resources)

    def iteration_limit(self, settings: Settings) -> int:
        """The default limit ends only the passes: the fit may then need finishing."""
        return settings.max_iterations if settings.has_chosen_limit else 0

    def upgraded(self, arrays: dict[str, Any]) -> State:
        return block_phase.upgraded(arrays) if "careful" in arrays else State("", arrays)
