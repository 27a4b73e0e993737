"""The containers that predictions come in. Pickles refer to this module by name: do not move it."""

from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array


class Span(NamedTuple):
    """Tokens start..end - 1 of a sequence, their kind, and the probability of just this span."""

    start: int
    end: int
    label: Any
    probability: float


class PerSequence(list[Any]):
    """A list with one result per sequence, which NumPy sees as a 1-D array of objects.

    A plain ragged list breaks ``cross_val_predict``, and an object array breaks ``==`` and JSON.
    """

    @property
    def shape(self) -> tuple[int]:
        return (len(self),)

    def tolist(self) -> list[Any]:
        return list(self)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.fromiter(self, object, len(self))

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, (list, np.ndarray)) and np.ndim(key) > 0:
            return PerSequence(np.asarray(self)[key])
        return super().__getitem__(key)
