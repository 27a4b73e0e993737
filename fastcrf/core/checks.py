"""Checks of arguments that several public functions take."""

import operator
from typing import Any

import numpy as np


def check_count(name: str, value: Any) -> int:
    """Return a count as an int. It may be any kind of integer, a 0-d array or tensor too."""
    try:
        count = operator.index(value)
    except TypeError:
        count = 0
    if count < 1:
        raise ValueError(f"{name} must be an integer of at least 1, not {value!r}")
    return count


def make_generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise ValueError(
            f"random_state must be an integer from 0 up or a NumPy generator, not {random_state!r}"
        ) from None
