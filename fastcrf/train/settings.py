"""Training settings: their defaults, which are CRFsuite's, and their ranges."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

# Where an algorithm's default differs from the one in `Settings`.
_ALGORITHM_DEFAULTS: dict[str, dict[str, Any]] = {
    "lbfgs": {},
    "l2sgd": {"max_iterations": 1000, "delta": 1e-6},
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
    dtype: str = "float32"


def make_settings(params: Mapping[str, Any]) -> Settings:
    """Pick the settings out of an estimator's parameters, and check them. None is the default."""
    algorithm = params.get("algorithm") or "lbfgs"
    if not isinstance(algorithm, str) or algorithm.lower() not in _ALGORITHM_DEFAULTS:
        known = ", ".join(map(repr, _ALGORITHM_DEFAULTS))
        raise ValueError(f"algorithm must be one of {known}, not {algorithm!r}")
    values = {"algorithm": algorithm.lower(), **_ALGORITHM_DEFAULTS[algorithm.lower()]}
    for setting in fields(Settings):
        name, value = setting.name, params.get(setting.name)
        if value is not None and setting.type is bool:
            values[name] = check_flag(name, value)
        elif value is not None and setting.metadata:
            values[name] = _number(name, value, setting.type, setting.metadata)
    if params.get("dtype") is not None:
        values["dtype"] = _dtype(params["dtype"])
    settings = Settings(**values)
    if settings.c1 > 0 and settings.algorithm != "lbfgs":
        raise ValueError(f"c1 needs algorithm='lbfgs'; {settings.algorithm!r} has no L1 penalty")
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


def _dtype(value: Any) -> str:
    for name in ("float32", "float64"):
        try:
            if np.dtype(value) == name:
                return name
        except TypeError:
            break
    raise ValueError(f"dtype must be 'float32' or 'float64', not {value!r}")
