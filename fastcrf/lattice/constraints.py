"""Turns the `constraints` and `initial` parameters into scores that are not learnt."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.core.spans import allowed_steps, fits, scheme_name
from fastcrf.core.spelling import spelling_of
from fastcrf.features.labels import Label


def fixed_scores(constraints: Any, initial: Any, classes: Sequence[Label]) -> Array | None:
    """Return `Structure.fixed`, or None if there is nothing to fix."""
    if constraints is None and initial is None:
        return None
    fixed = np.zeros((len(classes) + 1, len(classes) + 1))
    if isinstance(constraints, str):
        fixed[~_scheme_allows(constraints, classes)] = -np.inf
    elif constraints is not None:
        fixed[~_pairs_allow(constraints, classes)] = -np.inf
    if initial is not None:
        fixed[-1, :-1] += _log_initial(initial, classes)
    return fixed


def _scheme_allows(name: str, classes: Sequence[Label]) -> Array:
    try:
        scheme = scheme_name(name)
    except ValueError as error:
        raise ValueError(f"constraints must be a scheme or a list of pairs: {error}") from None
    spelling = spelling_of(classes)
    for label in classes:
        if not fits(label, scheme, spelling):
            raise ValueError(
                f"constraints={name!r} does not fit the label {label!r}; name the scheme that the "
                "data is in, or convert the data with fastcrf.relabel (--relabel)"
            )
    return allowed_steps(classes, scheme, spelling)


def _pairs_allow(pairs: Any, classes: Sequence[Label]) -> Array:
    """Pairs with labels that the data lacks are skipped. None stands for the start or the end."""
    place = {label: number for number, label in enumerate([*classes, None])}
    allowed = np.zeros((len(place), len(place)), bool)
    # Does any pair name the start, and the end? If none does, every label is allowed there.
    bounded = [False, False]
    for pair in pairs if isinstance(pairs, Iterable) else [pairs]:
        if not isinstance(pair, (tuple, list, np.ndarray)) or len(pair) != 2:
            raise TypeError(
                f"constraints must be a scheme or a list of (from, to) pairs, not {pair!r}"
            )
        bounded = [seen or label is None for seen, label in zip(bounded, pair, strict=True)]
        if pair[0] in place and pair[1] in place:
            allowed[place[pair[0]], place[pair[1]]] = True
    allowed[-1] |= not bounded[0]
    allowed[:, -1] |= not bounded[1]
    return allowed


def _log_initial(initial: Any, classes: Sequence[Label]) -> Array:
    if not isinstance(initial, (Mapping, str, numbers.Integral)):
        raise TypeError(f"initial must be a label or {{label: probability}}, not {initial!r}")
    probabilities = initial if isinstance(initial, Mapping) else {initial: 1}
    for label, probability in probabilities.items():
        if label not in classes:
            raise ValueError(f"initial names the label {label!r}, which y lacks")
        if not (isinstance(probability, numbers.Real) and 0 <= float(probability) < math.inf):
            raise ValueError(f"initial[{label!r}] is {probability!r}; it must be a probability")
    weights = np.array([probabilities.get(label, 0) for label in classes], float)
    if not weights.any():
        raise ValueError("initial must give some label a probability above 0")
    with np.errstate(divide="ignore"):
        return np.log(weights / weights.sum())
