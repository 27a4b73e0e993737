"""Training settings: their defaults, which are CRFsuite's, and their ranges."""

import math
import numbers
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from fastcrf.core.checks import check_count

# Where an algorithm's default differs from the one in `Settings`.
MARGIN_ALGORITHMS = ("ap", "pa", "arow")
_MARGIN_DEFAULTS = {"max_iterations": 100, "epsilon": 0.0}
_ALGORITHM_DEFAULTS: dict[str, dict[str, Any]] = {
    "lbfgs": {},
    "l2sgd": {"max_iterations": 1000, "delta": 1e-6},
    **dict.fromkeys(MARGIN_ALGORITHMS, _MARGIN_DEFAULTS),
}
_ALIASES = {"averaged-perceptron": "ap", "passive-aggressive": "pa"}
_PATIENCE = 10

# The settings that only some algorithms have.
_CALIBRATION = [
    f"calibration_{name}" for name in ("eta", "rate", "samples", "candidates", "max_trials")
]
_OWN_SETTINGS = {
    "lbfgs": ["c1", "c2", "num_memories", "epsilon", "period", "delta", "max_linesearch"],
    "l2sgd": ["c1", "c2", "period", "delta", "hogwild", *_CALIBRATION],
    "ap": ["epsilon"],
    "pa": ["epsilon", "pa_type", "c", "error_sensitive", "averaging"],
    "arow": ["epsilon", "variance", "gamma"],
}


def _at_least(low: float, default: float) -> Any:
    return field(default=default, metadata={"low": low})


def _above(low: float, default: float) -> Any:
    return field(default=default, metadata={"low": low, "open": True})


@dataclass(frozen=True)
class Settings:
    algorithm: str = "lbfgs"
    min_freq: float = _at_least(-math.inf, 0.0)
    all_possible_states: bool = False
    all_possible_transitions: bool = False
    c1: float = _at_least(0, 0.0)
    c2: float = _at_least(0, 1.0)
    max_iterations: int = _at_least(0, 0)  # 0 is no limit
    num_memories: int = _at_least(1, 0)  # the default, 0, lets the trainer choose
    epsilon: float = _at_least(0, 1e-5)
    period: int = _at_least(0, 10)  # 0 turns the test of `delta` off
    delta: float = _at_least(0, 1e-5)
    max_linesearch: int = _at_least(1, 20)
    calibration_eta: float = _above(0, 0.1)
    calibration_rate: float = _above(1, 2.0)
    calibration_samples: int = _at_least(1, 1000)
    calibration_candidates: int = _at_least(1, 10)
    calibration_max_trials: int = _at_least(1, 20)
    pa_type: int = _at_least(0, 1)
    c: float = _above(0, 1.0)
    error_sensitive: bool = True
    averaging: bool = True
    variance: float = _above(0, 1.0)
    gamma: float = _above(0, 1.0)
    dtype: str = "float32"
    early_stopping: int = _at_least(0, 0)  # iterations of patience; 0 is off
    class_weight: Any = None
    hogwild: bool = False
    edge_features: bool | tuple[str, ...] = False
    start_end_weights: bool = False
    constraints: Any = None
    initial: Any = None
    order: int = _at_least(1, 1)
    # With none of epsilon, period and delta given, a fit may also stop on a bound of what is left.
    stops_on_bound: bool = False
    has_chosen_limit: bool = False  # max_iterations is the user's
    has_chosen_epsilon: bool = False
    epsilon_factor: float = 1.0  # the default epsilon shrinks with small sample weights
    is_stream: bool = False
    is_segmented: bool = False
    max_length: int | None = None

    def is_flat(self, slope_norm: float, weight_norm: float) -> bool:
        """The test of `epsilon`."""
        return slope_norm <= self.epsilon * self.epsilon_factor * max(1, weight_norm)


def make_settings(params: Mapping[str, Any]) -> Settings:
    """Pick the settings out of an estimator's parameters, and check them. None is the default."""
    algorithm = str(params.get("algorithm") or "lbfgs").lower()
    algorithm = _ALIASES.get(algorithm, algorithm)
    if algorithm not in _ALGORITHM_DEFAULTS:
        known = ", ".join(map(repr, _ALGORITHM_DEFAULTS))
        raise ValueError(f"algorithm must be one of {known}, not {params['algorithm']!r}")
    values = dict(_ALGORITHM_DEFAULTS[algorithm])
    values |= {name: params.get(name) for name in ("class_weight", "constraints", "initial")}
    values["edge_features"] = _edge_features(params.get("edge_features"))
    if isinstance(values["constraints"], Iterator):
        raise TypeError("constraints must be a scheme or a list of pairs, not an iterator")
    if params.get("max_length") is not None:
        values["max_length"] = check_count("max_length", params["max_length"])
    if isinstance(params.get("early_stopping"), (bool, np.bool_)):
        params = {**params, "early_stopping": _PATIENCE * int(params["early_stopping"])}
    for setting in fields(Settings):
        name, value = setting.name, params.get(setting.name)
        if value is not None and setting.type is bool:
            values[name] = check_flag(name, value)
        elif value is not None and setting.metadata:
            values[name] = _number(name, value, setting.type, setting.metadata)
    values["stops_on_bound"] = all(params.get(n) is None for n in ("epsilon", "period", "delta"))
    values["has_chosen_limit"] = params.get("max_iterations") is not None
    values["has_chosen_epsilon"] = params.get("epsilon") is not None
    if params.get("dtype") is not None:
        values["dtype"] = _dtype(params["dtype"])
    settings = Settings(algorithm, **values)
    if settings.pa_type > 2:
        raise ValueError(f"pa_type must be 0, 1 or 2, not {settings.pa_type}")
    if algorithm in MARGIN_ALGORITHMS and settings.max_iterations == 0:
        raise ValueError(f"max_iterations must be at least 1 with algorithm={algorithm!r}")
    for name in sorted(set().union(*_OWN_SETTINGS.values()) - set(_OWN_SETTINGS[algorithm])):
        if params.get(name):
            warnings.warn(f"{name} has no effect with algorithm={algorithm!r}", stacklevel=3)
    return settings


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, (int, np.integer, np.bool_)) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def _number(name: str, value: Any, kind: Any, limits: Mapping[str, Any]) -> Any:
    noun = "an integer" if kind is int else "a number"
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be {noun}, not {value!r}")
    low, is_open = limits["low"], limits.get("open", False)
    in_range = math.isfinite(value) and (float(value) > low if is_open else float(value) >= low)
    if not in_range or (kind(value) != value and kind is int):
        bound = f"above {low}" if is_open else f"of at least {low}"
        raise ValueError(f"{name} must be {noun} {bound}, and finite, not {value!r}")
    return kind(value)


def _edge_features(value: Any) -> bool | tuple[str, ...]:
    if value is None or isinstance(value, (bool, np.bool_)):
        return bool(value)
    names = [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"edge_features must be True or a list of names or prefixes, not {value!r}")
    return tuple(sorted(names))


def _dtype(value: Any) -> str:
    for name in ("float32", "float64"):
        try:
            if np.dtype(value) == name:
                return name
        except TypeError:
            break
    raise ValueError(f"dtype must be 'float32' or 'float64', not {value!r}")
