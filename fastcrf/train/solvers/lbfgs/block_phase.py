"""Block-preconditioned L-BFGS, for values that defeat a diagonal preconditioner and float32.

It is slower per pass. It goes on in float64 when float32 stalls, and it ends only where the
gradient says that little is left. So it is also the convergence check: through `check_and_finish`,
a fit that stops by itself is at its optimum, or goes on, or warns.
"""

import functools
import warnings
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array, int64_range
from fastcrf.train.problem.problem import Problem
from fastcrf.train.problem.value_scales import per_weight, value_scales
from fastcrf.train.settings import Settings
from fastcrf.train.solvers.contract import Iteration, Resources, State, has_stalled
from fastcrf.train.solvers.lbfgs.block_preconditioner import BlockPreconditioner, Gap
from fastcrf.train.solvers.lbfgs.diagonal_phase import Ending, is_provably_near
from fastcrf.train.solvers.lbfgs.line_search import strong_wolfe
from fastcrf.train.solvers.lbfgs.optimiser import LBFGS

PHASE = "careful"  # its name in `history_` and in checkpoints
STATE_ARRAYS = ("weights", "counts")

_MEMORIES = 10
_WARNING_SLACK = 10.0  # how many times the usual gap may be left without a warning
_MEASURING_PERIOD = 10  # iterations between measurements of the block's Hessian
_PATIENCE = 40  # stalls in a row, each met with a fresh Hessian
_TAIL_PROBES = 3  # Newton steps that must fail before a stall is believed
_FLOAT32_TRIALS = 6  # a line search that needs so many has met rounding, or an outlier's bend


def upgraded(arrays: dict[str, Any]) -> State:
    """Keep the weights and the count of evaluations of a checkpoint of version 2."""
    return State(PHASE, {"weights": arrays["weights"], "counts": arrays["careful"][:1]})


class BlockPhase:
    """The weights are float64 throughout, while the objective starts in float32."""

    def __init__(
        self, preconditioner: BlockPreconditioner, settings: Settings, resources: Resources
    ) -> None:
        self._preconditioner, self._settings, self._resources = preconditioner, settings, resources
        self._lbfgs: LBFGS
        self._dtype = "float32"
        self._n_stalls = 0  # in a row
        self._age = _MEASURING_PERIOD  # of the block's Hessian, in steps
        self._has_failed, self._last_length = False, 0.0  # of the latest line search

    def start(self, weights: Array, evaluations: int, n_memories: int = _MEMORIES) -> Iteration:
        self._prepare(weights.dtype.name, n_memories)
        self._lbfgs.evaluations = evaluations
        self._lbfgs.start(weights)
        return self._iteration()._replace(is_start=True)

    def restore(self, arrays: dict[str, Any]) -> None:
        is_float64, self._n_stalls, self._age, has_failed = arrays["progress"].tolist()
        self._prepare("float64" if is_float64 else "float32", _MEMORIES)
        self._lbfgs.restore(arrays)
        self._has_failed, self._preconditioner.root = bool(has_failed), arrays["root"]
        self._preconditioner.gamma, self._last_length = arrays["sizes"].tolist()

    def gap(self) -> Gap:
        """Measure the block's Hessian at the present weights, and estimate what is left."""
        self._measure()
        return self._preconditioner.gap(self._lbfgs.pseudo_gradient, self._lbfgs.loss)

    def iterations(self) -> Generator[Iteration, None, Gap]:
        """Yield each iteration, and return what is left at the end."""
        lbfgs, settings = self._lbfgs, self._settings
        while True:
            # The default epsilon is not loosened by the huge weights that tiny values need.
            weight_norm = lbfgs.weight_norm if settings.has_chosen_epsilon else 1.0
            is_flat, moves_block_alone = settings.is_flat(lbfgs.gradient_norm, weight_norm), False
            if self._has_failed or is_flat or has_stalled(lbfgs.losses, settings):
                self._n_stalls += 1
                gap = self.gap()
                is_near = gap.is_within(settings.delta)
                is_asked_to_stop = is_flat and settings.has_chosen_epsilon
                if is_asked_to_stop or self._n_stalls > _PATIENCE or (is_near and self._is_sure()):
                    return gap
                if self._dtype == "float32":
                    yield self._go_on_in_float64()
                    continue
                is_stuck = self._has_failed and self._n_stalls % 2 == 1  # try the two ways in turn
                moves_block_alone = is_near or (gap.in_block > gap.in_rest and not is_stuck)
            else:
                self._n_stalls = 0
                if self._age >= _MEASURING_PERIOD:
                    self._measure()
            if self._step(moves_block_alone):
                yield self._iteration()

    def _is_sure(self) -> bool:
        """Say if a small gap can be believed.

        On an outlier's tail, Newton's steps gain next to nothing and keep falling short, although
        much is left further on.
        """
        if not self._preconditioner.is_ill_scaled:
            return True
        is_probing = self._n_stalls <= _TAIL_PROBES or self._last_length > 1
        return self._dtype == "float64" and not (len(self._preconditioner.places) and is_probing)

    def _step(self, moves_block_alone: bool) -> bool:
        lbfgs, is_float32 = self._lbfgs, self._dtype == "float32"
        had_pairs, evaluations_before = lbfgs.has_pairs, lbfgs.evaluations
        self._preconditioner.moves_block_alone = moves_block_alone
        if moves_block_alone:
            lbfgs.forget()
        search = functools.partial(
            strong_wolfe,
            max_trials=_FLOAT32_TRIALS if is_float32 else 3 * self._settings.max_linesearch,
            flatness=0.1 if moves_block_alone else 0.9,
        )
        with np.errstate(all="ignore"):
            length = lbfgs.step(search)
        n_trials = lbfgs.evaluations - evaluations_before
        has_met_rounding = is_float32 and n_trials >= _FLOAT32_TRIALS
        self._has_failed = has_met_rounding or (length is None and not had_pairs)
        self._age, self._last_length = self._age + 1, length or 0.0
        if length is None or moves_block_alone or n_trials > 2:  # the curvature is not what it was
            self._age = _MEASURING_PERIOD
            lbfgs.forget()
        return length is not None

    def _go_on_in_float64(self) -> Iteration:
        """Measure the loss again, and shift the earlier losses so that they still compare."""
        lbfgs = self._lbfgs
        self._use("float64")
        lbfgs.start(lbfgs.weights)
        *earlier, loss = lbfgs.losses
        lbfgs.losses = [old + loss - earlier[-1] for old in earlier]
        self._has_failed, self._n_stalls = False, 0
        return self._iteration()._replace(is_start=True)

    def _measure(self) -> None:
        self._preconditioner.measure(self._lbfgs.weights, self._lbfgs.loss)
        self._age = 0

    def _prepare(self, dtype: str, n_memories: int) -> None:
        preconditioner, n_threads = self._preconditioner, self._resources.n_threads
        self._lbfgs = LBFGS(self._objective, preconditioner, self._settings, n_memories, n_threads)
        self._lbfgs.settle(preconditioner)
        self._use(dtype)

    def _use(self, dtype: str) -> None:
        self._dtype, self._lbfgs.precision = dtype, float(np.finfo(dtype).eps)

    def _objective(self, weights: Array, gradient: Array) -> float:
        """Return the likelihood's loss plus the block's smoothed L1, which L-BFGS leaves to us."""
        c1, places = self._settings.c1, self._preconditioner.places
        of_likelihood = np.zeros(len(weights), self._dtype)
        objective = self._resources.objective_in(self._dtype)
        loss = objective(weights.astype(self._dtype), of_likelihood)
        gradient[:] = of_likelihood
        sizes = np.hypot(weights[places], self._preconditioner.smoothing)
        gradient[places] += c1 * weights[places] / sizes
        return loss + c1 * float(sizes.sum())

    def _iteration(self) -> Iteration:
        preconditioner = self._preconditioner
        result = self._lbfgs.iteration(
            PHASE,
            progress=[int(self._dtype == "float64"), self._n_stalls, self._age, self._has_failed],
            root=preconditioner.root,
            sizes=[preconditioner.gamma, self._last_length],
        )
        of_block = result.weights[preconditioner.places]
        excess = float(np.sum(np.hypot(of_block, preconditioner.smoothing) - np.abs(of_block)))
        return result._replace(loss=result.loss - self._settings.c1 * excess)


def check_and_finish(problem: Problem, ending: Ending, resources: Resources) -> Iterator[Iteration]:
    """Estimate what an earlier phase has left. If that is too much, run the block phase."""
    settings = problem.settings
    if is_provably_near(ending, settings):
        return
    phase = _block_phase(problem, resources)
    phase.start(ending.weights, ending.evaluations, n_memories=1)  # which saves memory
    gap = phase.gap()
    has_met_chosen_epsilon = settings.has_chosen_epsilon and settings.is_flat(
        ending.gradient_norm, ending.weight_norm
    )
    # Rounding can stop a fit in a narrow valley, where the estimate sees little left.
    is_cut_off = ending.is_abrupt and not settings.max_iterations
    if is_cut_off or not (gap.is_within(settings.delta) or has_met_chosen_epsilon):
        start = ending.weights.astype(np.float64) if is_cut_off else ending.weights
        yield phase.start(start, ending.evaluations)
        gap = yield from phase.iterations()
    _warn_if_far(problem, gap)


def run_block_phase(
    problem: Problem, start: Array, state: State | None, resources: Resources
) -> Iterator[Iteration]:
    """Run the block phase from the start of a fit, or go on with it."""
    phase = _block_phase(problem, resources)
    if state is None:
        yield phase.start(start, 0)
    elif "progress" in state.arrays:
        phase.restore(state.arrays)
    else:  # an older checkpoint's
        yield phase.start(state.arrays["weights"], int(state.arrays["counts"][0]))
    _warn_if_far(problem, (yield from phase.iterations()))


def _block_phase(problem: Problem, resources: Resources) -> BlockPhase:
    preconditioner = BlockPreconditioner(problem, value_scales(problem), resources.n_threads)
    return BlockPhase(preconditioner, problem.settings, resources)


def _warn_if_far(problem: Problem, gap: Gap) -> None:
    if gap.is_within(problem.settings.delta, _WARNING_SLACK):
        return
    from sklearn.exceptions import ConvergenceWarning  # slow to import, and seldom needed

    peaks, ties = value_scales(problem).peak, problem.weight_set.ties
    columns = per_weight(problem, int64_range(len(peaks)), -1)
    tied_columns = columns[[gap.worst]] if ties is None else columns[ties == gap.worst]
    column = int(tied_columns[peaks[tied_columns].argmax()])
    worst = "the transitions" if column < 0 else f"the attribute {problem.columns.name(column)!r}"
    advice = "Raise c2, or lower epsilon and delta"
    if column >= 0 and not 0.01 < peaks[column] < 100:
        worst += f", whose values reach {peaks[column]:.3g} in size"
        advice = "Centre and scale its values, and leave it out of tokens where it is missing"
    warnings.warn(
        f"training stopped far from the optimum, so the model may be poor. Furthest off is the "
        f"weight of {worst}. {advice}",
        ConvergenceWarning,
        stacklevel=2,
    )
