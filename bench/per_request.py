"""What a service does for each request, on synthetic data: one short sequence at a time."""

import functools
import os
import random
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pycrfsuite
import sklearn_crfsuite

import fastcrf
from bench.measure import seconds
from bench.report import Rows

_ROUNDS, _CALLS = 15, 300


def _compared(call: Callable[[Any], Any], theirs: Any, ours: Any) -> Rows:
    """Time both in turn, and keep each one's best round."""

    def microseconds(subject: Any) -> float:
        return 1e6 * seconds(lambda: [call(subject) and None for _ in range(_CALLS)]) / _CALLS

    rounds = [(microseconds(theirs), microseconds(ours)) for _ in range(_ROUNDS)]
    peer, own = map(min, zip(*rounds, strict=True))
    return {"the peer, µs": peer, "fastcrf, µs": own, "times as fast": peer / own}


def _confidence(n_labels: int) -> dict[str, Rows]:
    """Seven tokens with ten attributes each."""
    draw = random.Random(0)
    X = [
        [{f"f{k}": str(draw.randrange(30)) for k in range(10)} for _ in range(7)] for _ in range(60)
    ]
    y, x = [[f"L{draw.randrange(n_labels)}" for _ in x] for x in X], X[0]
    pair = [library.CRF(max_iterations=10).fit(X, y) for library in (sklearn_crfsuite, fastcrf)]
    calls = {
        "`predict_marginals_single`": lambda crf: crf.predict_marginals_single(x),
        "`tag` and `probability`": lambda crf: crf.tagger_.probability(crf.tagger_.tag(x)),
        "`tag` and each `marginal`": lambda crf: [
            crf.tagger_.marginal(label, t) for t, label in enumerate(crf.tagger_.tag(x))
        ],
    }
    return {f"{name}, {n_labels} labels": _compared(call, *pair) for name, call in calls.items()}


def _open_and_tag(path: str, x: Any, module: Any) -> Any:
    with module.Tagger().open(path) as tagger:
        return tagger.tag(x)


def _opening() -> dict[str, Rows]:
    draw, trainer = random.Random(0), pycrfsuite.Trainer(None, {"max_iterations": 3}, False)
    for _ in range(200):
        x = [[f"{k}={draw.randrange(3000)}" for k in range(5)] for _ in range(20)]
        trainer.append(x, draw.choices("ABC", k=20))
    with tempfile.TemporaryDirectory() as folder:
        trainer.train(path := f"{folder}/model")
        title = f"`open` again and `tag`, {os.path.getsize(path) / 1e6:.1f} MB"
        call = functools.partial(_open_and_tag, path, x)
        return {title: _compared(call, pycrfsuite, fastcrf.pycrfsuite)}


def run(_: Path) -> dict[str, Rows]:
    rows = _confidence(5) | _confidence(25) | _opening()
    headings = next(iter(rows.values()))
    return {heading: {title: row[heading] for title, row in rows.items()} for heading in headings}
