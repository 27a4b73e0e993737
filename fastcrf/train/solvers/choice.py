"""Starts the optimiser that the settings ask for."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.train.objective.likelihood import Objective, tied
from fastcrf.train.problem.problem import Problem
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


def iterations_of(
    problem: Problem, start: Array, state: State, resources: Resources
) -> Iterator[Iteration]:
    settings, chosen, (make_objective, n_threads, seed) = (
        problem.settings,
        problem.weight_set,
        resources,
    )
    if settings.algorithm == "l2sgd":
        return descend_stochastically(problem, start, state, seed, n_threads)
    if settings.algorithm != "lbfgs":
        return correct_mistakes(problem, start, state, seed)
    memories = (
        len(state["steps"])
        if state
        else settings.num_memories
        or default_memories(chosen, problem.shape.topology.n_cells, settings)
    )
    diagonal = preconditioner(chosen, settings).astype(start.dtype)
    objective = tied(make_objective(), chosen.ties)
    return minimise(
        objective, start, diagonal, replace(settings, num_memories=memories), n_threads, state
    )
