"""Turns arrays of answers into the lists and dicts that users get, through CPython's C API."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array, split_runs
from fastcrf.features import cpython
from fastcrf.jit.decorators import gil_kernel
from fastcrf.jit.primitives import get


@gil_kernel
def _write_labels(out: int, starts: Array, numbers: Array, labels: Array, list_type: int) -> int:
    """Set the items of the list `out` to lists of labels. Return 0 if memory runs out."""
    for s in range(len(starts) - 1):
        run = cpython.new_object(list_type, 0)
        failed = run == 0 or cpython.set_list_item(out, s, run) != 0
        for t in range(starts[s], starts[s + 1]):
            failed = failed or cpython.append(run, get(labels, get(numbers, t))) != 0
        if failed:
            cpython.clear_error()
            return 0
    return 1


@gil_kernel
def _write_dicts(out: int, rows: Array, labels: Array, blank: int) -> int:
    """Set the items of the list `out` to a dict per row. Return 0 if that fails.

    Copying the dict `blank`, which has all the keys, is quicker than growing one.
    """
    for t in range(len(rows)):
        by_label = cpython.copy_dict(blank)
        failed = by_label == 0 or cpython.set_list_item(out, t, by_label) != 0
        for j in range(len(labels)):
            number = 0 if failed else cpython.new_float(get(rows, (t, j)))
            if number == 0 or cpython.set_dict_item(by_label, get(labels, j), number) != 0:
                failed = True
            cpython.drop_reference(number)
        if failed:
            cpython.clear_error()
            return 0
    return 1


class Answers:
    """Turns label numbers and rows of marginals into one model's labels. Threads may share it."""

    def __init__(self, classes: Sequence[Any]) -> None:
        self._classes, self._blank = tuple(classes), dict.fromkeys(classes, 0.0)
        self.numbers = {label: number for number, label in enumerate(classes)}
        self._addresses = np.array(list(map(id, self._classes)), np.intp)

    def __reduce__(self) -> tuple[Any, ...]:
        return Answers, (self._classes,)  # a copy's labels may be at other addresses

    def labels(self, numbers: Array, starts: Array, kind: type = list) -> list[list[Any]]:
        """Return a list of labels for each run of their int32 numbers. `kind` is list or Row."""
        out: list[Any] = [None] * (len(starts) - 1)
        if cpython.AVAILABLE and _write_labels(id(out), starts, numbers, self._addresses, id(kind)):
            return out
        flat = map(self._classes.__getitem__, numbers[: starts[-1]].tolist())
        return list(map(kind, split_runs(list(flat), starts)))

    def dicts(self, rows: Array) -> list[dict[Any, float]]:
        """Return a {label: number} for each row with a float64 per label."""
        out: list[Any] = [None] * len(rows)
        if cpython.AVAILABLE and _write_dicts(id(out), rows, self._addresses, id(self._blank)):
            return out
        return [dict(zip(self._classes, row, strict=True)) for row in rows.tolist()]
