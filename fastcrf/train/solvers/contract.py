"""What a solver is: what it declares, what it is given, and what it reports.

A solver runs in one or more phases, such as dual ascent and then L-BFGS. It keeps to these rules:

- Each iteration says whether its loss is exact. The loop keeps the weights with the lowest exact
  loss, so a fit never returns worse weights than the best that it measured.
- A solver of the penalised likelihood that ends by itself is at the optimum, or has warned.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.train.objective.likelihood import Likelihood, Objective, tied
from fastcrf.train.problem.problem import Problem
from fastcrf.train.settings import Settings
from fastcrf.train.solvers.remote import RemoteData

Record = dict[str, Any]  # an item of `history_`

# From this `max_iterations` on, "lbfgs" does what it takes to end no worse than CRFsuite would.
LEAST_PROMISED_LIMIT = 20

# What a solver may support, beside a first-order chain with all its labels known.
PARTIAL_LABELS = "partial labels"
EDGE_FEATURES = "edge features"
ORDERS_AND_SEGMENTS = "orders and segments"
LABEL_PARTS = "label parts"
FEATURE_FUNCTIONS = "feature functions"
CLUSTERS = "clusters"


class State(NamedTuple):
    """All that a solver needs to go on from an iteration. Checkpoints store it."""

    phase: str  # the "solver" of `history_`; empty for a solver's only or own phase
    # Arrays, or what NumPy can make one of. They must not depend on the kernels' layout of weights.
    # If one is named "weights", it holds those to go on from.
    arrays: dict[str, Any]
    # How many of `max_iterations` the work so far counts for, if the solver keeps that account.
    # From `LEAST_PROMISED_LIMIT` on, the fit is cut short when they are spent, and the loop spreads
    # the work over the history.
    spent: float | None = None


class Iteration(NamedTuple):
    weights: Array  # valid until the solver is advanced again, and so is `state`
    loss: float
    evaluations: int  # passes over the data so far
    weight_norm: float
    active_weights: int
    state: State
    is_exact: bool = True  # `loss` is that of these very weights, and no running estimate
    is_start: bool = False  # the last weights, measured anew by a phase: it counts as no iteration
    is_final: bool = False  # the solver ends here, and is not advanced again
    gradient_norm: float = math.inf  # if the phase knows it
    support: Array | None = None  # if given, all weights but these are 0


class Resources(NamedTuple):
    """What a solver may use, beside the problem."""

    objective_in: Callable[[str], Objective]  # given "float32" or "float64"; over the parameters
    n_threads: int
    seed: int
    cluster: RemoteData | None = None  # if its workers hold the data

    @classmethod
    def of(
        cls, problem: Problem, n_threads: int, seed: int, cluster: RemoteData | None = None
    ) -> "Resources":
        """Objectives are made when they are first asked for, and the latest is kept."""

        @functools.lru_cache(maxsize=1)
        def objective_in(dtype: str) -> Objective:
            plan, ties = problem.plan_in(dtype), problem.weight_set.ties
            if cluster is not None:
                return tied(cluster.objective(plan), ties)
            return tied(Likelihood(plan, problem.parts, problem.allocate, n_threads), ties)

        return cls(objective_in, n_threads, seed, cluster)

    def for_problem(self, problem: Problem) -> "Resources":
        return self.of(problem, self.n_threads, self.seed, self.cluster)


class Solver(ABC):
    name: ClassVar[str]  # the value of `algorithm`
    aliases: ClassVar[tuple[str, ...]] = ()
    title: ClassVar[str]  # these two are for python-crfsuite's log
    iteration_title: ClassVar[str] = "Iteration"

    # Its rows of `Settings`, in CRFsuite's order, less those that only shape the model.
    parameters: ClassVar[tuple[str, ...]]
    defaults: ClassVar[Mapping[str, Any]] = {}  # where they differ from those of `Settings`
    supports: ClassVar[frozenset[str]] = frozenset()
    state_arrays: ClassVar[Mapping[str, tuple[str, ...]]]  # for each phase, those that it needs

    # If not, its loss is of its own kind and ranks no weights: the latest are kept.
    minimises_likelihood: ClassVar[bool] = True
    needs_dense_transitions: ClassVar[bool] = False

    @abstractmethod
    def iterations(
        self, problem: Problem, start: Array, state: State | None, resources: Resources
    ) -> Iterator[Iteration]:
        """Yield each iteration, going on from `state` if there is one and else from `start`."""

    def check(self, settings: Settings) -> None:  # noqa: B027
        """Refuse settings that are valid for other solvers, and not for this one."""

    def iteration_limit(self, settings: Settings) -> int:
        """Return after how many iterations the loop must cut the fit short, or 0 for never."""
        return settings.max_iterations

    def upgraded(self, arrays: dict[str, Any]) -> State:
        """Return the state of a checkpoint of version 1 or 2, which did not name its phase."""
        return State("", arrays)


def measured(weights: Array, loss: float, evaluations: int, state: State) -> Iteration:
    """Return an iteration, with the norm and the count of these weights."""
    square = np.einsum("i,i", weights, weights, dtype=np.float64)  # not BLAS: its threads linger
    active = int(np.count_nonzero(weights))
    return Iteration(weights, loss, evaluations, math.sqrt(square), active, state)


def penalty(weights: Array, settings: Settings) -> float:
    exact = weights.astype(np.float64)
    return float(settings.c1 * np.abs(exact).sum() + settings.c2 * np.square(exact).sum())


def penalised_loss(weights: Array, settings: Settings, resources: Resources) -> float:
    """Return the exact loss of some weights, at the price of one pass over the data."""
    objective = resources.objective_in(weights.dtype.name)
    return objective(weights, np.empty_like(weights)) + penalty(weights, settings)


def has_stalled(losses: Sequence[float], settings: Settings) -> bool:
    """Say if the loss fell by less than `delta`, relatively, over the last `period` iterations."""
    if not 0 < settings.period < len(losses):
        return False
    return losses[-1 - settings.period] - losses[-1] < settings.delta * losses[-1]


def shuffled(sizes: Sequence[int], seed: int, epoch: int) -> Iterator[tuple[int, Array]]:
    """Yield parts of these sizes in random order, each with a random order of its sequences."""
    random = np.random.default_rng([seed, epoch])
    for part in random.permutation(len(sizes)).tolist():
        yield part, random.permutation(sizes[part])


def record_of(number: int, result: Iteration) -> Record:
    if not math.isfinite(result.loss + result.weight_norm):
        raise ValueError(
            f"training diverged in iteration {number}; "
            "scale the feature values down, or use algorithm='lbfgs'"
        )
    names = ("loss", "evaluations", "weight_norm", "active_weights")
    record = {"iteration": number, **{name: getattr(result, name) for name in names}}
    return record | ({"solver": result.state.phase} if result.state.phase else {})
