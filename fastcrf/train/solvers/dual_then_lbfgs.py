"""algorithm="lbfgs": L-BFGS, unless dual ascent gets there sooner and proves that it has.

Under `max_iterations`, a fit ends in one of two ways. Dual ascent's weights pass a check by exact
L-BFGS steps. Or L-BFGS runs from 0 with the whole limit, as if dual ascent had not been tried, and
the loop keeps the better result. What dual ascent wastes therefore costs only time.
"""

import math
from collections.abc import Generator, Iterator, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.train.problem.problem import Problem
from fastcrf.train.problem.value_scales import is_ill_scaled, value_scales
from fastcrf.train.solvers import contract, working_set
from fastcrf.train.solvers.contract import Iteration, Resources, Solver, State
from fastcrf.train.solvers.dual import ascent, choice
from fastcrf.train.solvers.lbfgs import block_phase, diagonal_phase, whitening
from fastcrf.train.solvers.lbfgs.diagonal_phase import CERTAIN_GAP, NEGLIGIBLE_GAP, Ending
from fastcrf.train.solvers.lbfgs.preconditioner import default_memories

# Dual ascent's weights pass the check if so many steps gain no more than this share of the loss.
# Its estimates miss what is left in the frequent attributes, and that is what L-BFGS finds first.
_CHECK_STEPS, _MOST_CHECK_GAIN = 6, 0.003


class DualThenLBFGS(Solver):
    name, title = "lbfgs", "L-BFGS optimization"
    parameters = (
        *("c1", "c2", "max_iterations", "num_memories", "epsilon", "period", "delta"),
        *("linesearch", "max_linesearch"),
    )
    supports = frozenset(
        {
            contract.PARTIAL_LABELS,
            contract.EDGE_FEATURES,
            contract.ORDERS_AND_SEGMENTS,
            contract.LABEL_PARTS,
            contract.FEATURE_FUNCTIONS,
            contract.CLUSTERS,
        }
    )
    state_arrays: ClassVar[Mapping[str, tuple[str, ...]]] = {
        phase.PHASE: phase.STATE_ARRAYS for phase in (ascent, diagonal_phase, block_phase)
    }

    def iterations(
        self, problem: Problem, start: Array, state: State | None, resources: Resources
    ) -> Iterator[Iteration]:
        if working_set.pays(problem) if state is None else "members" in state.arrays:
            return working_set.iterations(_phases, problem, start, state, resources)
        return _phases(problem, start, state, resources)

    def upgraded(self, arrays: dict[str, Any]) -> State:
        if "careful" in arrays:
            return block_phase.upgraded(arrays)
        if "counts" not in arrays:
            return State(ascent.PHASE, arrays)
        counts = np.array(arrays["counts"])
        counts[0] += arrays.pop("dual", [0])[0]  # the evaluations did not include the dual rounds
        return State(diagonal_phase.PHASE, arrays | {"counts": counts})


def _phases(
    problem: Problem, start: Array, state: State | None, resources: Resources
) -> Iterator[Iteration]:
    phase = _first_phase(problem, start, resources) if state is None else state.phase
    if phase == ascent.PHASE:
        claim = yield from ascent.DualPhase(problem, state, resources).run()
        yield from _after_dual_ascent(problem, claim, resources)
        return
    spent = 0.0
    if state is not None:  # older checkpoints kept no account
        spent = state.spent or max(len(state.arrays.get("losses", ())) - 1, 0) / 2
    if phase == block_phase.PHASE:
        steps = block_phase.run_block_phase(problem, start, state, resources)
    else:
        steps = _lbfgs(problem, start, state, resources)
    yield from _charged(steps, spent)


def _first_phase(problem: Problem, start: Array, resources: Resources) -> str:
    if is_ill_scaled(value_scales(problem)):  # the others could waste all of `max_iterations`
        return block_phase.PHASE
    if not start.any() and choice.pays(problem, resources):
        return ascent.PHASE
    return diagonal_phase.PHASE


def _after_dual_ascent(
    problem: Problem, claim: ascent.Claim, resources: Resources
) -> Iterator[Iteration]:
    """Yield the check of a claim as one iteration, and then the steps that are still due."""
    settings = problem.settings
    steps = _lbfgs(problem, claim.weights, None, resources, claim.n_passes)
    first = checked = next(steps)
    most_gain = max(_MOST_CHECK_GAIN, settings.delta) * first.loss
    for _ in range(_CHECK_STEPS if claim.is_near else 0):
        is_decided = diagonal_phase.is_provably_near(checked, settings)
        if is_decided or not first.loss - checked.loss <= most_gain:
            break
        checked = next(steps, checked)
    gain = first.loss - checked.loss

    if (claim.is_near and gain <= most_gain) or diagonal_phase.is_provably_near(checked, settings):
        spent = min(ascent.ITERATIONS_PER_PASS * claim.n_passes, settings.max_iterations)
        is_confirmed = claim.is_certain and gain <= CERTAIN_GAP * checked.loss
        if is_confirmed:  # keep the passes' own bits, which do not depend on the shards
            checked = first._replace(weights=claim.weights, evaluations=checked.evaluations)
        is_final = is_confirmed or (claim.has_converged and settings.is_trial)
        checked = checked._replace(is_start=False, is_final=is_final)
    else:
        # The iteration has the better weights of the two, and the state to go on from 0.
        checked = checked._replace(weights=checked.weights.copy(), state=State("", {}))
        del first, steps  # before another L-BFGS takes as much memory
        steps, spent = _lbfgs(problem, problem.zeros(), None, resources, checked.evaluations), 0
        at_zero = next(steps)
        better = checked if checked.loss < at_zero.loss else at_zero
        checked = better._replace(is_start=False, state=at_zero.state)
    yield _having_spent(checked, spent)
    yield from _charged(steps, spent)


def _charged(steps: Iterator[Iteration], spent: float) -> Iterator[Iteration]:
    """Count each step as an iteration, or as half of one while the loss is falling fast.

    Far from the optimum, two optimisers with equally many steps can end far apart. With twice the
    steps, this one is ahead of CRFsuite.
    """
    for step in steps:
        if not step.is_start:
            is_fast = diagonal_phase.is_falling_fast(step.state.arrays["losses"])
            spent = spent + 0.5 if is_fast else math.floor(spent) + 1
        yield _having_spent(step, spent)


def _having_spent(result: Iteration, spent: float) -> Iteration:
    return result._replace(state=result.state._replace(spent=spent))


def _lbfgs(
    problem: Problem, start: Array, state: State | None, resources: Resources, evaluations: int = 0
) -> Iterator[Iteration]:
    """Yield each step of L-BFGS to its own stop, and of whatever the convergence check adds."""
    ending = yield from _minimise(problem, start, state, resources, evaluations)
    if _is_beyond_float32(problem, ending):
        start = ending.weights.astype(np.float64)
        ending = yield from _minimise(problem, start, None, resources, ending.evaluations)
    yield from block_phase.check_and_finish(problem, ending, resources)


def _minimise(
    problem: Problem, start: Array, state: State | None, resources: Resources, evaluations: int
) -> Generator[Iteration, None, Ending]:
    """Run the diagonal phase, in the precision of the weights that it goes on from."""
    settings, chosen = problem.settings, problem.weight_set
    if state is None or "steps" not in state.arrays:
        n_cells, dtype = problem.shape.topology.n_cells, start.dtype
        n_memories = settings.num_memories or default_memories(chosen, n_cells, settings)
    else:
        n_memories, dtype = len(state.arrays["steps"]), state.arrays["weights"].dtype
    return diagonal_phase.minimise(
        resources.objective_in(dtype.name),
        start,
        whitening.preconditioners(problem, dtype),
        replace(settings, num_memories=n_memories),
        resources.n_threads,
        state,
        evaluations,
    )


def _is_beyond_float32(problem: Problem, ending: Ending) -> bool:
    """Say if a fit with no limit asks for a smaller gain than float32 can tell from rounding."""
    settings = problem.settings
    tolerance = settings.delta if settings.period else 0.0
    if settings.max_iterations or tolerance >= NEGLIGIBLE_GAP or ending.weights.dtype == np.float64:
        return False
    is_flat = settings.is_flat(ending.gradient_norm, ending.weight_norm)
    return not (is_flat or settings.gap_bound(ending.gradient_norm) <= tolerance * ending.loss)
