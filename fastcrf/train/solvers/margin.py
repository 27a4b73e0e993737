"""The averaged perceptron, passive-aggressive and AROW trainers."""

import math
from collections.abc import Iterator

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.kernels.learn import margin
from fastcrf.kernels.learn.margin import Delta, Learner, Lookup, Rule, learn_from_mistakes
from fastcrf.train.problem.packing_plan import Store
from fastcrf.train.problem.problem import Problem
from fastcrf.train.settings import Settings
from fastcrf.train.solvers.iteration import Iteration, State, measured, shuffled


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


def _lookups(problem: Problem) -> list[Lookup]:
    chosen, topology = problem.weight_set, problem.shape.topology
    weights, cells = topology.links[np.isin(topology.links[:, 0], chosen.chain)].T
    weight_of_cell = np.full(len(topology.fixed), -1)
    weight_of_cell[cells] = chosen.states.size + np.searchsorted(chosen.chain, weights)
    cells_of = np.append(
        problem.plan.layouts[0].cells_of, cells[np.argsort(weights)].astype(np.uint32)
    )
    return [
        Lookup(part.tokens, chosen.states, weight_of_cell, cells_of, topology.fixed)
        for part in problem.parts
    ]


def correct_mistakes(
    problem: Problem, start: Array, state: State, seed: int
) -> Iterator[Iteration]:
    """Yield the weights after each pass over the shuffled sequences."""
    settings, plan, topology, size = (
        problem.settings,
        problem.plan,
        problem.shape.topology,
        len(start),
    )
    variances = np.full(size, settings.variance if settings.algorithm == "arow" else 1.0)
    learner = Learner(start.astype(np.float64), np.zeros(size), variances)
    if state:
        learner = Learner(*(state[name] for name in Learner._fields))
    states, _, chain = plan.unpack(learner.weights)
    tables = plan.layouts[0].new_tables(1)
    tables[0, plan.layouts[0].cells_of] = states.values
    transitions = topology.set_weights(topology.new_transitions(), chain)
    data = [plan.pack(part, problem.allocate) for part in problem.parts]
    jobs = plan.jobs(data, [Store(tables[0], tables)], transitions, plan.new_sums(1))
    lookups = _lookups(problem)
    path = np.zeros(np.diff(problem.corpus.starts).max(), np.int32)
    delta = Delta(np.zeros(size), np.zeros(size, bool), np.zeros(size, np.int64), path)

    rule, n_sequences = _rule(settings), len(problem.corpus)
    averaged = settings.algorithm == "ap" or (settings.algorithm == "pa" and settings.averaging)
    losses, threshold = list(state.get("losses", [])), settings.epsilon * n_sequences
    while (
        not losses
        or losses[-1] > threshold
        or (losses[-1] == threshold and settings.algorithm != "arow")
    ):
        loss, done = 0.0, len(losses) * n_sequences
        for k, order in shuffled([len(part.weights) for part in problem.parts], seed, len(losses)):
            loss += learn_from_mistakes(
                jobs[k], order, done, rule, lookups[k], learner, delta, topology.lanes
            )
            done += len(order)
        losses.append(loss)
        weights = learner.weights - (learner.lagged / (done + 1) if averaged else 0)
        yield measured(weights, loss, len(losses), learner._asdict() | {"losses": losses})
