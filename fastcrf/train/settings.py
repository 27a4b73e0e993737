"""The one table of training parameters: `Settings`, whose fields are its rows.

The estimators' checks, python-crfsuite's `Trainer` and the flags of `fastcrf train` are all made
from it. Each solver says which rows it uses. The estimators spell their signatures out, as
scikit-learn requires.
"""

import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.checks import check_count

# Given a parameter's name and the user's value, returns the value to use, or raises.
Check = Callable[[str, Any], Any]

_DEFAULT_PATIENCE = 10  # iterations, for early_stopping=True

# The sections of `fastcrf train --help`.
MODEL_FLAGS, TRAINING_FLAGS, ALGORITHM_FLAGS = "the model", "training", "for one algorithm"


class Parameter(NamedTuple):
    """A row of the table, beside its name and its default."""

    kind: Any  # the type of its checked value
    check: Check
    help: str
    flag_section: str | None  # None if it has no flag, or the command line defines that itself
    crfsuite_name: str | None


def _parameter(
    default: Any,
    check: Check,
    help: str,
    flag_section: str | None = None,
    crfsuite_name: str | None = None,
) -> Any:
    return field(default=default, metadata={"row": (check, help, flag_section, crfsuite_name)})


def _number(kind: Any, low: float, *, excludes_low: bool = False) -> Check:
    noun = "an integer" if kind is int else "a number"
    bound = f"above {low}" if excludes_low else f"of at least {low}"

    def check(name: str, value: Any) -> Any:
        if not isinstance(value, numbers.Real):
            raise TypeError(f"{name} must be {noun}, not {value!r}")
        is_high_enough = float(value) > low if excludes_low else float(value) >= low
        if not (math.isfinite(value) and is_high_enough) or (kind(value) != value and kind is int):
            raise ValueError(f"{name} must be {noun} {bound}, and finite, not {value!r}")
        return kind(value)

    return check


_POSITIVE, _NON_NEGATIVE = _number(float, 0, excludes_low=True), _number(float, 0)
_FROM_ZERO, _FROM_ONE = _number(int, 0), _number(int, 1)


def _boolean(name: str, value: Any) -> bool:
    if not isinstance(value, (int, np.integer, np.bool_)) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def _checked_later(name: str, value: Any) -> Any:
    """Accept a value that can only be checked against the labels, or that has no effect."""
    return value


def _constraints(name: str, value: Any) -> Any:
    if isinstance(value, Iterator):  # a second fit would find it empty
        raise TypeError(f"{name} must be a scheme or a list of pairs, not an iterator")
    return value


def _pa_type(name: str, value: Any) -> int:
    if (variant := _FROM_ZERO(name, value)) > 2:
        raise ValueError(f"{name} must be 0, 1 or 2, not {variant}")
    return variant


def _patience(name: str, value: Any) -> int:
    is_switch = isinstance(value, (bool, np.bool_))
    return _DEFAULT_PATIENCE * int(value) if is_switch else _FROM_ZERO(name, value)


def _prefixes(name: str, value: Any) -> bool | tuple[str, ...]:
    if isinstance(value, (bool, np.bool_)):
        return bool(value)
    is_single = isinstance(value, str) or not isinstance(value, Iterable)
    prefixes = [value] if is_single else list(value)
    if not all(isinstance(prefix, str) for prefix in prefixes):
        raise TypeError(f"{name} must be True or a list of names or prefixes, not {value!r}")
    return tuple(sorted(prefixes))


def _separator(name: str, value: Any) -> str:
    if not (isinstance(value, str) and value):
        raise TypeError(f"{name} must be the sign between the parts, such as '|', not {value!r}")
    return str(value)


def _dtype(name: str, value: Any) -> str:
    for known in ("float32", "float64"):
        try:
            if np.dtype(value) == known:
                return known
        except TypeError:
            break
    raise ValueError(f"{name} must be 'float32' or 'float64', not {value!r}")


@dataclass(frozen=True)
class Settings:
    """Checked training parameters. The defaults are CRFsuite's for L-BFGS.

    Checkpoints identify a fit by these names and values, so a field keeps its name and its default.
    """

    algorithm: str = "lbfgs"

    # fmt: off
    # name: type = _parameter(
    #     default, check, help, section of the flags, CRFsuite's name)
    min_freq: float = _parameter(
        0.0, _number(float, -math.inf), "leave out weights that are seen less often",
        MODEL_FLAGS, "feature.minfreq")
    all_possible_states: bool = _parameter(
        False, _boolean, "give every attribute a weight for every label",
        MODEL_FLAGS, "feature.possible_states")
    all_possible_transitions: bool = _parameter(
        False, _boolean, "give every pair of labels a weight",
        MODEL_FLAGS, "feature.possible_transitions")
    constraints: Any = _parameter(
        None, _constraints, "the transitions that are allowed", MODEL_FLAGS)
    start_end_weights: bool = _parameter(
        False, _boolean, "learn weights for the first and the last label", MODEL_FLAGS)
    initial: Any = _parameter(
        None, _checked_later, "the label that every sequence starts with", MODEL_FLAGS)
    order: int = _parameter(
        1, _FROM_ONE, "how many labels before it a label depends on", MODEL_FLAGS)
    label_parts: str | None = _parameter(
        None, _separator, "the sign, such as |, between parts of labels that are to share weights",
        MODEL_FLAGS)
    edge_features: bool | tuple[str, ...] = _parameter(
        False, _prefixes, "the attributes that get a weight per pair of labels")
    is_segmented: bool = _parameter(
        False, _boolean, "make a semi-Markov model")
    max_length: int | None = _parameter(
        None, check_count, "the longest segment of a semi-Markov model")

    c1: float = _parameter(
        0.0, _NON_NEGATIVE, "the L1 penalty; default 0", TRAINING_FLAGS, "c1")
    c2: float = _parameter(
        1.0, _NON_NEGATIVE, "the L2 penalty; default 1", TRAINING_FLAGS, "c2")
    class_weight: Any = _parameter(
        None, _checked_later, "a factor on each label's odds", TRAINING_FLAGS)
    max_iterations: int = _parameter(  # 0 is no limit
        0, _FROM_ZERO, "the most iterations", TRAINING_FLAGS, "max_iterations")
    epsilon: float = _parameter(
        1e-5, _NON_NEGATIVE, "stop at this gradient norm (lbfgs) or mean loss (ap, pa, arow)",
        TRAINING_FLAGS, "epsilon")
    period: int = _parameter(  # 0 turns the test of `delta` off
        10, _FROM_ZERO, "the iterations over which delta is measured", TRAINING_FLAGS, "period")
    delta: float = _parameter(
        1e-5, _NON_NEGATIVE, "stop when the loss falls by less than this share",
        TRAINING_FLAGS, "delta")
    dtype: str = _parameter(
        "float32", _dtype, "float32 (the default) or float64", TRAINING_FLAGS)
    early_stopping: int = _parameter(  # 0 is off
        0, _patience, "stop after so many iterations without a better held-out score")

    num_memories: int = _parameter(  # 0 lets the solver choose
        0, _FROM_ONE, "lbfgs: the past steps to keep; unless set, 6 to 24",
        ALGORITHM_FLAGS, "num_memories")
    linesearch: str = _parameter(
        "MoreThuente", _checked_later, "accepted, and without effect", None, "linesearch")
    max_linesearch: int = _parameter(
        20, _FROM_ONE, "lbfgs: the most evaluations in one step",
        ALGORITHM_FLAGS, "max_linesearch")
    calibration_eta: float = _parameter(
        0.1, _POSITIVE, "l2sgd: the first step size to try", ALGORITHM_FLAGS, "calibration.eta")
    calibration_rate: float = _parameter(
        2.0, _number(float, 1, excludes_low=True), "l2sgd: the factor between tries",
        ALGORITHM_FLAGS, "calibration.rate")
    calibration_samples: int = _parameter(
        1000, _FROM_ONE, "l2sgd: the sequences in a try", ALGORITHM_FLAGS, "calibration.samples")
    calibration_candidates: int = _parameter(
        10, _FROM_ONE, "l2sgd: the most useful tries in each direction",
        ALGORITHM_FLAGS, "calibration.candidates")
    calibration_max_trials: int = _parameter(
        20, _FROM_ONE, "l2sgd: the most tries", ALGORITHM_FLAGS, "calibration.max_trials")
    hogwild: bool = _parameter(
        False, _boolean, "l2sgd: use all threads, at the price of results that vary",
        ALGORITHM_FLAGS)
    pa_type: int = _parameter(
        1, _pa_type, "pa: the variant, 0, 1 or 2", ALGORITHM_FLAGS, "type")
    c: float = _parameter(
        1.0, _POSITIVE, "pa: how aggressive the variants 1 and 2 are", ALGORITHM_FLAGS, "c")
    error_sensitive: bool = _parameter(
        True, _boolean, "pa: let the margin grow with the mistakes",
        ALGORITHM_FLAGS, "error_sensitive")
    averaging: bool = _parameter(
        True, _boolean, "pa: average the weights over all updates", ALGORITHM_FLAGS, "averaging")
    variance: float = _parameter(
        1.0, _POSITIVE, "arow: the initial variance of each weight", ALGORITHM_FLAGS, "variance")
    gamma: float = _parameter(
        1.0, _POSITIVE, "arow: the price of changing the weights", ALGORITHM_FLAGS, "gamma")
    # fmt: on

    # The rest are not the user's to set.
    # A user who set none of epsilon, period and delta only wants the optimum. The fit may then stop
    # as soon as a bound on the remaining loss shows that it is there.
    stops_on_bound: bool = False
    has_chosen_limit: bool = False  # max_iterations was given
    has_chosen_epsilon: bool = False
    epsilon_factor: float = 1.0  # below 1 with small sample weights, which shrink the gradient too
    is_stream: bool = False  # the data is one batch of `partial_fit`
    is_trial: bool = False  # on one fold of a search, where an estimate of convergence will do
    needs_dense_transitions: bool = False  # for the solver's kernel

    def is_flat(self, gradient_norm: float, weight_norm: float) -> bool:
        """Say if the gradient is small enough to stop, by CRFsuite's test of `epsilon`."""
        return gradient_norm <= self.epsilon * self.epsilon_factor * max(1, weight_norm)

    def gap_bound(self, gradient_norm: float) -> float:
        """The L2 penalty makes the loss strongly convex, so at most |g|^2 / (4 c2) is left."""
        return gradient_norm * gradient_norm / (4 * self.c2) if self.c2 else math.inf


PARAMETERS = {
    row.name: Parameter(row.type, *row.metadata["row"]) for row in fields(Settings) if row.metadata
}


def checked_parameters(params: Mapping[str, Any]) -> dict[str, Any]:
    """Pick out the estimator's parameters that are in the table and not None, and check them."""
    return {
        name: parameter.check(name, params[name])
        for name, parameter in PARAMETERS.items()
        if params.get(name) is not None
    }
