"""algorithm="lbfgs": dual ascent where that pays, then L-BFGS, then the convergence check."""

from collections.abc import Generator, Iterator, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.train.problem.problem import Problem
from fastcrf.train.problem.value_scales import is_ill_scaled, value_scales
from fastcrf.train.solvers import block_phase, contract, diagonal_phase, dual_choice, dual_phase
from fastcrf.train.solvers.contract import Iteration, Resources, Solver, State
from fastcrf.train.solvers.convergence import check_and_finish, run_block_phase
from fastcrf.train.solvers.diagonal_phase import NEGLIGIBLE_GAP, Ending
from fastcrf.train.solvers.preconditioner import default_memories, diagonal_preconditioners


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
            contract.FEATURE_FUNCTIONS,
            contract.CLUSTERS,
        }
    )
    state_arrays: ClassVar[Mapping[str, tuple[str, ...]]] = {
        phase.PHASE: phase.STATE_ARRAYS for phase in (dual_phase, diagonal_phase, block_phase)
    }

    def iterations(
        self, problem: Problem, start: Array, state: State | None, resources: Resources
    ) -> Iterator[Iteration]:
        phase = _first_phase(problem, start, resources) if state is None else state.phase
        if phase == block_phase.PHASE:
            yield from run_block_phase(problem, start, state, resources)
            return
        evaluations = 0
        if phase == dual_phase.PHASE:
            handover = yield from dual_phase.ascend(problem, start, state, resources)
            if handover is None:
                return
            start, evaluations, state = handover.weights, handover.evaluations, None
        ending = yield from _minimise(problem, start, state, resources, evaluations)
        if _is_beyond_float32(problem, ending):
            start = ending.weights.astype(np.float64)
            ending = yield from _minimise(problem, start, None, resources, ending.evaluations)
        yield from check_and_finish(problem, ending, resources)

    def upgraded(self, arrays: dict[str, Any]) -> State:
        if "careful" in arrays:
            return block_phase.upgraded(arrays)
        if "counts" not in arrays:
            return State(dual_phase.PHASE, arrays)
        counts = np.array(arrays["counts"])
        counts[0] += arrays.pop("dual", [0])[0]  # the evaluations did not include the dual rounds
        return State(diagonal_phase.PHASE, arrays | {"counts": counts})


def _first_phase(problem: Problem, start: Array, resources: Resources) -> str:
    if is_ill_scaled(value_scales(problem)):  # the others could waste all of `max_iterations`
        return block_phase.PHASE
    if not start.any() and dual_choice.pays(problem, resources):
        return dual_phase.PHASE
    return diagonal_phase.PHASE


def _minimise(
    problem: Problem, start: Array, state: State | None, resources: Resources, evaluations: int
) -> Generator[Iteration, None, Ending]:
    """Run the diagonal phase, in the precision of the weights that it goes on from."""
    settings, chosen = problem.settings, problem.weight_set
    if state is None:
        n_cells, dtype = problem.shape.topology.n_cells, start.dtype
        n_memories = settings.num_memories or default_memories(chosen, n_cells, settings)
    else:
        n_memories, dtype = len(state.arrays["steps"]), state.arrays["weights"].dtype
    return diagonal_phase.minimise(
        resources.objective_in(dtype.name),
        start,
        diagonal_preconditioners(chosen, settings).astype(dtype),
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
    return not (is_flat or ending.gap_bound(settings.c2) <= tolerance * ending.loss)
