"""sklearn-crfsuite's helper."""

from collections.abc import Iterable
from typing import Any

__all__ = ["flatten"]


def flatten(y: Iterable[Iterable[Any]]) -> list[Any]:
    """Return the items of all sequences as one list."""
    return [item for sequence in y for item in sequence]
