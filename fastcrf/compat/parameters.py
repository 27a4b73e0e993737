"""The training parameters as CRFsuite's users write them: under its names, and as text."""

import contextlib
from typing import Any

from fastcrf.train.settings import PARAMETERS
from fastcrf.train.solvers.table import make_settings, solver_of

# From CRFsuite's name for a parameter to the estimator's.
ESTIMATOR_NAMES = {row.crfsuite_name: name for name, row in PARAMETERS.items() if row.crfsuite_name}

_LINE_SEARCHES = ("MoreThuente", "Backtracking", "StrongBacktracking")
# What CRFsuite reports where our default is 0, for "no limit" or "let the solver choose".
_REPORTED_FOR_ZERO = {"max_iterations": 2**31 - 1, "num_memories": 6}
_ONLY_OURS = {("l2sgd", "c1")}  # CRFsuite's SGD has no L1 penalty


def defaults_of(algorithm: str) -> dict[str, Any]:
    """Return an algorithm's parameters and their defaults, as CRFsuite reports them."""
    settings = make_settings({"algorithm": algorithm})
    names = [ours for theirs, ours in ESTIMATOR_NAMES.items() if theirs.startswith("feature.")]
    names += solver_of(settings).parameters
    defaults = {}
    for name in names:
        theirs, value = PARAMETERS[name].crfsuite_name, getattr(settings, name)
        if theirs and (settings.algorithm, name) not in _ONLY_OURS:
            defaults[theirs] = value or _REPORTED_FOR_ZERO.get(name, value)
    return defaults


def parse(name: str, value: Any, kind: type) -> Any:
    """Read a parameter's value, which CRFsuite takes as text."""
    if kind is str:
        return str(value)
    if kind is bool and isinstance(value, str) and value.lower() in ("true", "false"):
        return value.lower() == "true"
    try:
        return kind(float(value))
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} must be a number, not {value!r}") from None


def with_numbers_parsed(params: dict[str, Any]) -> dict[str, Any]:
    """Read an estimator's parameters that are given as text, such as ``c1="0.1"``."""
    parsed = dict(params)
    for name in ESTIMATOR_NAMES.values():
        if isinstance(params.get(name), str):
            with contextlib.suppress(ValueError):  # `make_settings` then says what is expected
                parsed[name] = parse(name, params[name], PARAMETERS[name].kind)
    return parsed


def check_parameters(params: dict[str, Any]) -> None:
    """Check the parameters that fastcrf has no use for."""
    if params["trainer_cls"] is not None:
        raise ValueError(
            "trainer_cls cannot be honoured: fit uses no Trainer. Use verbose for progress, "
            "history_ or training_log_ for the figures, or fastcrf.pycrfsuite.Trainer itself"
        )
    if params["linesearch"] not in (None, *_LINE_SEARCHES):
        raise ValueError(
            f"linesearch must be one of {_LINE_SEARCHES}, not {params['linesearch']!r}"
        )
