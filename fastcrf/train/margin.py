"""The averaged perceptron, passive-aggressive and AROW trainers."""

import math
from collections.abc import Iterator
from itertools import count

import numpy as np

from fastcrf.kernels import margin
from fastcrf.kernels.arrays import Array
from fastcrf.kernels.margin import Delta, Learner, Lookup, Rule, learn_from_mistakes
from fastcrf.kernels.threads import balanced_cuts
from fastcrf.kernels.workspace import make_transitions, make_workspace
from fastcrf.train.iteration import Iteration, measured
from fastcrf.train.problem import Problem
from fastcrf.train.settings import Settings


def _rule(settings: Settings) -> Rule:
    if settings.algorithm == "ap":
        return Rule(margin.PERCEPTRON, 0.0, math.inf, 0.0)
    if settings.algorithm == "arow":
        return Rule(margin.AROW, 1.0, math.inf, settings.gamma)
    return Rule(
        margin.PASSIVE_AGGRESSIVE,
        margin_power=0.5 if settings.error_sensitive else 0.0,
        cap=settings.c if settings.pa_type == 1 else math.inf,
        slack=0.5 / settings.c if settings.pa_type == 2 else 0.0,
    )


def correct_mistakes(
    problem: Problem, start: Array, random: np.random.Generator
) -> Iterator[Iteration]:
    """Yield the weights after each pass over the shuffled sequences."""
    settings, chosen, layout, data = (
        problem.settings,
        problem.weight_set,
        problem.layout,
        problem.data,
    )
    transitions = make_transitions(chosen.transition_matrix(start)[np.newaxis], layout.dtype).scores
    variances = np.full(chosen.size, settings.variance if settings.algorithm == "arow" else 1.0)
    learner = Learner(
        start.astype(np.float64), np.zeros(chosen.size), variances, layout.new_table(), transitions
    )
    learner.table.cells[layout.cells_of] = start[: chosen.n_states]
    transition_weights = np.full((chosen.n_labels, chosen.n_labels), -1)
    transition_weights[chosen.transitions] = np.arange(chosen.n_states, chosen.size)
    transition_cells = np.ravel_multi_index(chosen.transitions, transitions.shape[1:])
    cells_of = np.concatenate((layout.cells_of, transition_cells.astype(np.uint32)))
    lookup = Lookup(
        problem.corpus._tokens, chosen.starts, chosen.labels, transition_weights, cells_of
    )
    path = np.zeros(np.diff(data.starts).max(), np.int32)
    delta = Delta(
        np.zeros(chosen.size), np.zeros(chosen.size, bool), np.zeros(chosen.size, int), path
    )
    work = make_workspace(data.starts, balanced_cuts(data.starts, 1), chosen.n_labels, layout.dtype)

    rule, n_sequences = _rule(settings), len(data.sequence_weights)
    averaged = settings.algorithm == "ap" or (settings.algorithm == "pa" and settings.averaging)
    for epoch in count(1):
        order, steps = random.permutation(n_sequences), (epoch - 1) * n_sequences
        loss = learn_from_mistakes(
            data, order, steps, rule, lookup, learner, delta, work, layout.lanes
        )
        lag = learner.lagged / (epoch * n_sequences + 1) if averaged else 0
        yield measured(learner.weights - lag, loss, epoch)
        threshold = settings.epsilon * n_sequences
        if loss < threshold or (settings.algorithm == "arow" and loss == threshold):
            return
