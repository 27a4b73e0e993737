"""Whole fits on each kind of data, with each of the settings that people copy."""

import statistics
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import sklearn_crfsuite

from bench.corpora import Split
from bench.kinds_of_data import KINDS
from bench.measure import seconds
from bench.report import Rows
from fastcrf import CRF
from fastcrf.jit import threads

SETTINGS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "c1=c2=0.1, 100": {"c1": 0.1, "c2": 0.1, "max_iterations": 100},
    "c1=0.1, c2=0.01, 100": {"c1": 0.1, "c2": 0.01, "max_iterations": 100},
    "c1=1, c2=0.001, 50": {"c1": 1.0, "c2": 0.001, "max_iterations": 50},
    "c1=0.4, c2=0": {"c1": 0.4, "c2": 0.0},
}
_THREAD_COUNTS = 1, 2, 4  # more than there are cores take turns, and give the same bits
_MOST_FITS, _ENOUGH_SECONDS = 7, 3


class Cell(NamedTuple):
    speed_up: float  # on two threads
    excess_losses: dict[int, float]  # per thread count, in percent of CRFsuite's


def _median_seconds(estimator: Any, split: Split) -> float:
    times: list[float] = []
    while len(times) < _MOST_FITS and sum(times) < _ENOUGH_SECONDS:
        times.append(seconds(lambda: estimator.fit(*split)))
    return statistics.median(times)


def _cell(split: Split, params: dict[str, Any]) -> Cell:
    with mock.patch.object(threads, "usable_cores", lambda: max(_THREAD_COUNTS)):
        losses = {n: CRF(**params, n_jobs=n).fit(*split).loss_ for n in _THREAD_COUNTS}
    peer = sklearn_crfsuite.CRF(**params)
    speed_up = _median_seconds(peer, split) / _median_seconds(CRF(**params, n_jobs=2), split)
    peer_loss = peer.training_log_.last_iteration["loss"]
    return Cell(speed_up, {n: 100 * (loss / peer_loss - 1) for n, loss in losses.items()})


def _column(by_kind: dict[str, list[Cell]]) -> Rows:
    cells = [cell for of_kind in by_kind.values() for cell in of_kind]
    speed_ups = [cell.speed_up for cell in cells]
    return {
        **{kind: statistics.median(c.speed_up for c in own) for kind, own in by_kind.items()},
        "worst": min(speed_ups),
        "median": statistics.median(speed_ups),
        "best": max(speed_ups),
        **{
            f"most loss above CRFsuite's with n_jobs={n}, %": max(c.excess_losses[n] for c in cells)
            for n in _THREAD_COUNTS
        },
    }


def run(data: Path) -> dict[str, Rows]:
    """Return how many times sooner each fit ends. A kind's figure under "all" is its median."""
    cells = {}
    for kind, load in KINDS.items():
        split = load(data)
        cells[kind] = [_cell(split, params) for params in SETTINGS.values()]
    columns = {
        name: _column({kind: [row[k]] for kind, row in cells.items()})
        for k, name in enumerate(SETTINGS)
    }
    return columns | {"all": _column(cells)}
