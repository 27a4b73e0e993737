"""Starts the optimiser that the settings ask for."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.train.objective.likelihood import Objective, tied
from fastcrf.train.problem.problem import Problem
from fastcrf.train.solvers.dual_start import Pace, choose_pace, continued, start_with_dual
from fastcrf.train.solvers.iteration import Iteration, State
from fastcrf.train.solvers.lbfgs import minimise
from fastcrf.train.solvers.margin import correct_mistakes
from fastcrf.train.solvers.preconditioner import default_memories, preconditioner
from fastcrf.train.solvers.sgd import descend_stochastically


class Resources(NamedTuple):
    """What an optimiser may use, beside the problem."""

    make_objective: Callable[[], Objective]
    n_threads: int
    seed: int
    is_remote: bool = False  # is the data on a cluster's workers?


def iterations_of(
    problem: Problem, start: Array, state: State, resources: Resources
) -> Iterator[Iteration]:
    algorithm = problem.settings.algorithm
    if algorithm == "l2sgd":
        return descend_stochastically(problem, start, state, resources.seed, resources.n_threads)
    if algorithm != "lbfgs":
        return correct_mistakes(problem, start, state, resources.seed)
    finish = functools.partial(_quasi_newton, problem, resources)
    if list(state) == ["dual"]:
        n_done, *saved = map(int, state["dual"])
        return start_with_dual(problem, Pace(*saved), n_done, finish)
    is_fresh = not (state or start.any() or resources.is_remote)
    if is_fresh and (pace := choose_pace(problem, resources.n_threads)):
        return start_with_dual(problem, pace, 0, finish)
    return continued(finish(start, state), state)


def _quasi_newton(
    problem: Problem, resources: Resources, start: Array, state: State
) -> Iterator[Iteration]:
    settings, chosen = problem.settings, problem.weight_set
    memories = (
        len(state["steps"])
        if state
        else settings.num_memories
        or default_memories(chosen, problem.shape.topology.n_cells, settings)
    )
    diagonal = preconditioner(chosen, settings).astype(start.dtype)
    objective = tied(resources.make_objective(), chosen.ties)
    settings = replace(settings, num_memories=memories)
    return minimise(objective, start, diagonal, settings, resources.n_threads, state)
