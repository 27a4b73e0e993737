"""The averaged perceptron, passive-aggressive and AROW trainers."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.core.tokens import DenseBlock
from fastcrf.kernels.learn import margin
from fastcrf.kernels.learn.margin import Delta, Learner, Lookup, Rule, learn_from_mistakes
from fastcrf.train.problem.packing_plan import Store
from fastcrf.train.problem.problem import Problem
from fastcrf.train.settings import Settings
from fastcrf.train.solvers.contract import Iteration, Resources, Solver, State, measured, shuffled


class _MarginSolver(Solver):
    """Decodes each sequence, and corrects the weights by the `Rule` of its subclass."""

    defaults: ClassVar[Mapping[str, Any]] = {"max_iterations": 100, "epsilon": 0.0}
    state_arrays: ClassVar[Mapping[str, tuple[str, ...]]] = {"": (*Learner._fields, "losses")}
    minimises_likelihood, needs_dense_transitions = False, True

    @abstractmethod
    def _rule(self, settings: Settings) -> Rule: ...

    @abstractmethod
    def _averages(self, settings: Settings) -> bool: ...

    def check(self, settings: Settings) -> None:
        if settings.max_iterations == 0:
            raise ValueError(f"max_iterations must be at least 1 with algorithm={self.name!r}")

    def iterations(
        self, problem: Problem, start: Array, state: State | None, resources: Resources
    ) -> Iterator[Iteration]:
        rule, averages = self._rule(problem.settings), self._averages(problem.settings)
        return _correct_mistakes(problem, start, state, resources.seed, rule, averages)


class AveragedPerceptron(_MarginSolver):
    name, aliases, title = "ap", ("averaged-perceptron",), "Averaged perceptron"
    parameters = ("max_iterations", "epsilon")

    def _rule(self, settings: Settings) -> Rule:
        return Rule(margin.PERCEPTRON, margin_power=0.0, cap=math.inf, slack=0.0)

    def _averages(self, settings: Settings) -> bool:
        return True


class PassiveAggressive(_MarginSolver):
    name, aliases, title = "pa", ("passive-aggressive",), "Passive Aggressive"
    parameters = ("pa_type", "c", "error_sensitive", "averaging", "max_iterations", "epsilon")

    def _rule(self, settings: Settings) -> Rule:
        return Rule(
            margin.PASSIVE_AGGRESSIVE,
            margin_power=0.5 if settings.error_sensitive else 0.0,
            cap=settings.c if settings.pa_type == 1 else math.inf,
            slack=0.5 / settings.c if settings.pa_type == 2 else 0.0,
        )

    def _averages(self, settings: Settings) -> bool:
        return settings.averaging


class AROW(_MarginSolver):
    name, title = "arow", "Adaptive Regularization of Weights (AROW)"
    parameters = ("variance", "gamma", "max_iterations", "epsilon")

    def _rule(self, settings: Settings) -> Rule:
        return Rule(margin.AROW, margin_power=1.0, cap=math.inf, slack=settings.gamma)

    def _averages(self, settings: Settings) -> bool:
        return False


def _lookups(problem: Problem) -> list[Lookup]:
    chosen, topology = problem.weight_set, problem.shape.topology
    weights, cells = topology.links[np.isin(topology.links[:, 0], chosen.chain)].T
    weight_of_cell = np.full(len(topology.fixed), -1, np.int64)
    weight_of_cell[cells] = chosen.states.size + np.searchsorted(chosen.chain, weights)
    cells_of = np.append(
        problem.plan.layouts[0].cells_of, cells[np.argsort(weights)].astype(np.uint32)
    )
    no_block = DenseBlock(np.zeros(0, np.int32), np.zeros((0, 0), np.float32))
    shared = chosen.states, weight_of_cell, cells_of, topology.fixed
    return [Lookup(p.tokens.sparse, p.tokens.dense or no_block, *shared) for p in problem.parts]


def _correct_mistakes(
    problem: Problem, start: Array, state: State | None, seed: int, rule: Rule, averages: bool
) -> Iterator[Iteration]:
    """Yield the weights after each pass over the shuffled sequences."""
    settings, plan, topology = problem.settings, problem.plan, problem.shape.topology
    size, is_arow = len(start), rule.kind == margin.AROW
    variances = np.full(size, settings.variance if is_arow else 1.0)
    learner, losses = Learner(start.astype(np.float64), np.zeros(size), variances), []
    if state is not None:
        learner = Learner(*(state.arrays[name] for name in Learner._fields))
        losses = list(state.arrays["losses"])
    states, _, chain = plan.unpack(learner.weights)
    tables = plan.layouts[0].new_tables(1)
    tables[0, plan.layouts[0].cells_of] = states.values
    transitions = topology.set_weights(topology.new_transitions(), chain)
    data = [plan.pack(part, problem.allocate) for part in problem.parts]
    jobs = plan.jobs(data, [Store(tables[0], tables)], transitions, plan.new_sums(1))
    lookups = _lookups(problem)
    path = np.zeros(np.diff(problem.corpus.starts).max(), np.int32)
    delta = Delta(np.zeros(size), np.zeros(size, bool), np.zeros(size, np.int64), path)

    n_sequences = len(problem.corpus)
    threshold = settings.epsilon * n_sequences

    # As in CRFsuite, a loss of just `epsilon` stops AROW and no other.
    while not losses or losses[-1] > threshold or (losses[-1] == threshold and not is_arow):
        loss, done = 0.0, len(losses) * n_sequences
        for k, order in shuffled([len(part.weights) for part in problem.parts], seed, len(losses)):
            loss += learn_from_mistakes(
                jobs[k], order, done, rule, lookups[k], learner, delta, topology.lanes
            )
            done += len(order)
        losses.append(loss)
        weights = learner.weights - (learner.lagged / (done + 1) if averages else 0)
        state = State("", learner._asdict() | {"losses": losses})
        yield measured(weights, loss, len(losses), state)
