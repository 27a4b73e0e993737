"""Solves for a working set of the weights, when L1 will leave nearly all of them at 0.

A weight of 0 is optimal just when its gradient is at most c1 in size. So the solver is given a
smaller problem, of the weights that are not 0 or whose gradient is near c1, and the others stay 0.
The full gradient renews that set from time to time. The fit ends only when it shows that no weight
outside would move, so the optimum is that of the whole problem. LIBLINEAR and skglm do the same.
"""

from collections.abc import Callable, Iterator

import numpy as np

from fastcrf.core.arrays import Array, take_runs
from fastcrf.train.problem.problem import Problem
from fastcrf.train.problem.value_scales import is_ill_scaled, value_scales
from fastcrf.train.solvers.contract import Iteration, Resources, State
from fastcrf.train.solvers.dual import ascent
from fastcrf.train.solvers.lbfgs import diagonal_phase
from fastcrf.train.solvers.lbfgs.diagonal_phase import CERTAIN_GAP

# As `Solver.iterations`.
Method = Callable[[Problem, Array, State | None, Resources], Iterator[Iteration]]

_LEAST_WEIGHTS, _ENTRIES_PER_WEIGHT = 1 << 17, 2  # with fewer, the data is most of a step's cost
_LEAST_LIMIT = 1000  # a lower `max_iterations` could end the fit on a set that lacks much
_NEAR = 0.3  # of c1
_FREQUENT = 100  # tokens
_FIRST_RENEWAL = 12  # iterations. There is another at each four times as many


def pays(problem: Problem) -> bool:
    settings, chosen = problem.settings, problem.weight_set
    return bool(
        settings.c1 > 0
        and chosen.ties is None
        and chosen.size >= max(_LEAST_WEIGHTS, chosen.totals.entries.sum() / _ENTRIES_PER_WEIGHT)
        and not 0 < settings.max_iterations < _LEAST_LIMIT
        and not is_ill_scaled(value_scales(problem))
    )


def _members(problem: Problem, is_wanted: Array) -> Array:
    """Return the places of the weights that are wanted, and of those that cost next to nothing.

    Those are the transitions, and the state weights of frequent attributes, which the kernels take
    a row at a time. Their gradients also swing too widely for one look to judge them.
    """
    chosen = problem.weight_set
    sections, frequent = (
        chosen.sections(is_wanted),
        np.flatnonzero(chosen.totals.entries >= _FREQUENT),
    )
    sections.states[take_runs(chosen.states.starts, frequent)[1]] = sections.chain[:] = True
    return np.flatnonzero(is_wanted)


def _renewed(
    problem: Problem, weights: Array, members: Array, has_ended: bool, resources: Resources
) -> Array | None:
    """Return a new set by the full gradient, or None if the present one is to stay."""
    c1, slopes = problem.settings.c1, np.empty_like(weights)
    loss = resources.objective_in(weights.dtype.name)(weights, slopes)
    own = np.abs(slopes, out=slopes)[members]
    slopes[members] = 0
    excess = slopes[slopes > c1] - c1
    # At the end the set only grows, so the fit cannot go round in circles.
    slopes[members] = np.where(has_ended | (weights[members] != 0), np.inf, own)
    if has_ended and not len(excess):
        return None
    renewed = _members(problem, slopes > _NEAR * c1)
    # A change costs the method its momentum. A weight gains about the square of its excess.
    is_needless = np.square(excess).sum() <= CERTAIN_GAP * loss and 2 * len(renewed) > len(members)
    return None if is_needless and not has_ended else renewed


def _is_renewal(number: int) -> bool:
    return number in (_FIRST_RENEWAL * 4**k for k in range(16))


def _carried_over(state: State, weights: Array, evaluations: int) -> State:
    """Return a state that goes on from these weights, with all that suits another set."""
    if state.phase == ascent.PHASE:
        return state._replace(arrays=state.arrays | {"weights": weights})
    arrays = {
        "weights": weights,
        "counts": [evaluations],
        "settled": state.arrays.get("settled", [0]),
    }
    return State(diagonal_phase.PHASE, arrays, state.spent)


def iterations(
    method: Method, problem: Problem, start: Array, state: State | None, resources: Resources
) -> Iterator[Iteration]:
    """Yield the iterations of a method on one set after another, with all the weights.

    A state also has the set's "members", and the "totals" of iterations and evaluations so far.
    """
    c1, chosen, weights = problem.settings.c1, problem.weight_set, start.copy()
    number = evaluations = 0
    if state is not None:
        members, (number, evaluations) = state.arrays["members"], map(int, state.arrays["totals"])
        weights = np.zeros(len(start), state.arrays["weights"].dtype)
        weights[members] = state.arrays["weights"]
    else:  # a weight needs a count over c1 to rise above 0
        counts = chosen.states.values, chosen.edges.values, chosen.chain_counts
        is_seen = np.concatenate([(n > c1) | (n < -c1) for n in counts])
        members = _members(problem, is_seen | (start != 0))

    steps, is_due, has_ended = None, _is_renewal(number), False
    while True:
        if state is not None and (is_due or has_ended):
            weights = weights.astype(start.dtype, copy=False)
            if is_due:  # after a rejected check, the iteration had other weights than its state
                weights[members] = state.arrays["weights"]
            if (renewed := _renewed(problem, weights, members, has_ended, resources)) is not None:
                members, steps = renewed, None
                state = _carried_over(state, weights[members], evaluations)
            elif has_ended:
                return
        if steps is None:
            part = problem.restricted_to(members)
            steps = method(part, weights[members], state, resources.for_problem(part))

        is_due = False  # the step before a renewal may have been the method's last
        for result in steps:
            weights = weights.astype(result.weights.dtype, copy=False)
            weights[members], number = result.weights, number + (not result.is_start)
            state, evaluations = result.state, result.evaluations
            arrays = state.arrays | {"members": members, "totals": [number, evaluations]}
            yield result._replace(
                weights=weights,
                state=state._replace(arrays=arrays),
                is_final=False,
                support=members,
            )
            is_due = _is_renewal(number) and not (result.is_start or result.is_final)
            if is_due or result.is_final:
                break
        has_ended = not is_due
