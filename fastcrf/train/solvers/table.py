"""The one table of solvers, and the checks that depend on which is chosen."""

import warnings
from collections.abc import Mapping
from typing import Any

from fastcrf.train.problem.problem import Problem
from fastcrf.train.settings import Settings, checked_parameters
from fastcrf.train.solvers import contract
from fastcrf.train.solvers.contract import Solver
from fastcrf.train.solvers.dual_then_lbfgs import DualThenLBFGS
from fastcrf.train.solvers.margin import AROW, AveragedPerceptron, PassiveAggressive
from fastcrf.train.solvers.sgd import SGD

SOLVERS: dict[str, Solver] = {
    solver.name: solver
    for solver in (
        DualThenLBFGS(),
        SGD(),
        AveragedPerceptron(),
        PassiveAggressive(),
        AROW(),
    )
}


def solver_of(settings: Settings) -> Solver:
    return SOLVERS[settings.algorithm]


def _solver_named(algorithm: Any) -> Solver:
    name = str(algorithm or Settings.algorithm).lower()
    for solver in SOLVERS.values():
        if name in (solver.name, *solver.aliases):
            return solver
    raise ValueError(f"algorithm must be one of {', '.join(map(repr, SOLVERS))}, not {algorithm!r}")


def make_settings(params: Mapping[str, Any]) -> Settings:
    """Pick the settings out of an estimator's parameters, and check them. None is the default."""
    solver, given = _solver_named(params.get("algorithm")), checked_parameters(params)
    settings = Settings(
        solver.name,
        **{**solver.defaults, **given},
        stops_on_bound=not given.keys() & {"epsilon", "period", "delta"},
        has_chosen_limit="max_iterations" in given,
        has_chosen_epsilon="epsilon" in given,
        needs_dense_transitions=solver.needs_dense_transitions,
    )
    solver.check(settings)
    of_any_solver = {name for other in SOLVERS.values() for name in other.parameters}
    for name in sorted(of_any_solver - {*solver.parameters, "linesearch"}):
        if given.get(name):
            warnings.warn(f"{name} has no effect with algorithm={solver.name!r}", stacklevel=3)
    return settings


def solvers_that_support(what: str) -> str:
    """Name them for a message, as in "algorithm='lbfgs' or 'l2sgd'"."""
    names = (repr(name) for name, solver in SOLVERS.items() if what in solver.supports)
    return "algorithm=" + " or ".join(names)


def check_supported(problem: Problem) -> None:
    """Refuse a kind of model that the chosen solver cannot train."""
    shape, solver = problem.shape, solver_of(problem.settings)
    extractor = problem.corpus.schema.extractor
    needs = {
        contract.FEATURE_FUNCTIONS: bool(extractor and extractor.functions),
        contract.PARTIAL_LABELS: shape.is_partial,
        contract.EDGE_FEATURES: shape.edge_columns is not None,
        contract.LABEL_PARTS: shape.structure.label_parts is not None,
        contract.ORDERS_AND_SEGMENTS: shape.topology.slots is not None,
    }
    for what, is_needed in needs.items():
        if is_needed and what not in solver.supports:
            raise ValueError(f"{what} need {solvers_that_support(what)}, not {solver.name!r}")
