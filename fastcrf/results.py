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


def _is_label(thing: Any) -> bool:
    return isinstance(thing, (str, int, np.generic))


class _ArrayLike(list[Any]):
    """A list that compares with one label item by item, as sklearn-crfsuite's arrays do."""

    __slots__ = ()

    def flatten(self) -> Array:
        """Return every token's item, in one array of objects."""
        return np.fromiter(self, object, len(self))

    def _items(self) -> Array:
        return self.flatten()

    def __eq__(self, other: Any) -> Any:
        return self._items() == other if _is_label(other) else super().__eq__(other)

    def __ne__(self, other: Any) -> Any:
        return self._items() != other if _is_label(other) else super().__ne__(other)


class Row(_ArrayLike):
    """One sequence's labels or marginals. It is pickled and copied as a plain list."""

    __slots__ = ()

    @property
    def shape(self) -> tuple[int]:
        return (len(self),)

    def tolist(self) -> list[Any]:
        return list(self)

    def __getitem__(self, key: Any) -> Any:
        if type(key) is int:
            return list.__getitem__(self, key)
        if isinstance(key, slice):
            return Row(list.__getitem__(self, key))
        return self.flatten()[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)


class PerSequence(_ArrayLike):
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
        return [list(row) if isinstance(row, Row) else row for row in self]

    def flatten(self) -> Array:
        """Return every token's item, in one array of objects."""
        return np.fromiter(chain.from_iterable(self), object, sum(map(len, self)))

    def _items(self) -> Array:
        return np.asarray(self) if len(self.shape) == 2 else self.flatten()

    def __contains__(self, thing: Any) -> bool:
        if _is_label(thing) and self and isinstance(self[0], list):
            return any(thing in row for row in self)
        return super().__contains__(thing)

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
        if isinstance(key, slice):
            return PerSequence(super().__getitem__(key))
        return np.asarray(self)[key] if isinstance(key, tuple) else super().__getitem__(key)
