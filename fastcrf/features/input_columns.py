"""The columns of the DataFrames that a model learnt from, to tell when it is given others.

An attribute that a model does not know adds nothing to a score. So a renamed column would cost
accuracy in silence.
"""

import warnings
from collections.abc import Mapping
from typing import Any, Protocol

# What a column holds. ANY stands for a mixture, and for a column that only some frames have.
NUMBERS, TEXT, ANY = "numbers", "text", "any"
_MOST_SHOWN = 8

InputColumns = Mapping[str, str]  # by title


class Inputs(Protocol):
    """A model, a corpus's schema or an encoder."""

    @property
    def input_width(self) -> int | None: ...

    @property
    def input_columns(self) -> InputColumns | None: ...


def united(first: InputColumns | None, second: InputColumns | None) -> InputColumns | None:
    if first is None or second is None:
        return second if first is None else first
    return {
        t: kind if first.get(t) == second.get(t) else ANY for t, kind in {**first, **second}.items()
    }


def checked_columns(stored: Any) -> InputColumns | None:
    """Return the columns that a file has, or raise ValueError."""
    if stored is not None and not set(dict(stored).values()) <= {NUMBERS, TEXT, ANY}:
        raise ValueError("input_columns is out of range")
    return None if stored is None else dict(stored)


def _columns_of(inputs: Inputs) -> InputColumns | None:
    """A matrix's columns are named by their numbers."""
    if inputs.input_columns is None and inputs.input_width is not None:
        return dict.fromkeys(map(str, range(inputs.input_width)), NUMBERS)
    return inputs.input_columns


def _listed(titles: list[str]) -> str:
    more = f" and {len(titles) - _MOST_SHOWN} more" if len(titles) > _MOST_SHOWN else ""
    return ", ".join(map(repr, titles[:_MOST_SHOWN])) + more


def warn_of_other_columns(model: Inputs, given: Inputs) -> None:
    """Warn if X lacks a column that training had throughout, or holds another kind of value."""
    if model.input_columns is None and given.input_columns is None:
        return
    if (trained := _columns_of(model)) is None or (found := _columns_of(given)) is None:
        return
    wanted = [title for title, kind in trained.items() if kind not in (ANY, found.get(title))]
    problems = {
        "it lacks {}": [title for title in wanted if title not in found],
        "it has text in place of numbers in {}": [t for t in wanted if found.get(t) == TEXT],
        "it has numbers in place of text in {}": [t for t in wanted if found.get(t) == NUMBERS],
        "some of it lacks, or has other types in, {}": [t for t in wanted if found.get(t) == ANY],
    }
    unknown = [title for title in found if title not in trained]
    if not wanted and len(unknown) < len(found):
        return
    if given.input_columns is None:
        problems["a matrix has no names for its columns"] = unknown
    else:
        problems["the model does not know {}"] = unknown
    told = "; ".join(text.format(_listed(titles)) for text, titles in problems.items() if titles)
    if told:
        warnings.warn(
            f"X has other columns than the training data, so the labels may be poor: {told}. "
            "Give it the names and types that it had in training",
            stacklevel=2,
        )
