"""The containers that predictions come in. Pickles refer to this module by name: do not move it."""

import math
from itertools import chain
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
    """A list with one result per sequence, which NumPy sees as an array of objects.

    The array is 2-D if all sequences have the same number of labels or dicts, and else 1-D.
    A plain ragged list breaks ``cross_val_predict``, and an object array breaks ``==`` and JSON.
    """

    @property
    def shape(self) -> tuple[int, ...]:
        lengths = {len(row) if isinstance(row, list) else 0 for row in self}
        if len(lengths) != 1 or 0 in lengths or isinstance(self[0][0], (list, tuple)):
            return (len(self),)
        return len(self), *lengths

    def tolist(self) -> list[Any]:
        return list(self)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        shape = self.shape
        items = self if len(shape) == 1 else chain.from_iterable(self)
        array = np.fromiter(items, object, math.prod(shape)).reshape(shape)
        return array if dtype is None else array.astype(dtype)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        # Folds are joined as lists: as arrays, some would be 1-D and some 2-D, of any width.
        is_join = function is np.concatenate and len(args) == 1 and not kwargs
        if is_join and all(isinstance(part, PerSequence) for part in args[0]):
            return np.asarray(PerSequence(chain.from_iterable(args[0])))
        return np.empty(0).__array_function__(function, (np.ndarray,), args, kwargs)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, (list, np.ndarray)) and np.ndim(key) > 0:
            return PerSequence(np.fromiter(self, object, len(self))[key])
        return np.asarray(self)[key] if isinstance(key, tuple) else super().__getitem__(key)
