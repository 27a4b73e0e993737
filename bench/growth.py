"""How the time of n-best and of explanations grows with n and with the length."""

from pathlib import Path

from bench.measure import seconds
from bench.report import Rows
from bench.synthetic import markov_text
from fastcrf import CRF


def run(data: Path) -> Rows:
    crf = CRF(c2=1, max_iterations=20).fit(*markov_text(400, 25, 12, seed=1))
    (x,), _ = markov_text(1, 10_000, 12, seed=0)
    calls = {
        "`predict_nbest` on 25 tokens, n = {:,}": (
            lambda n: crf.predict_nbest([x[:25]], n),
            10_000,
        ),
        "10-best of {:,} tokens": (lambda n: crf.predict_nbest([x[:n]], 10), 1000),
        "`explain` on {:,} tokens": (lambda n: crf.explain(x[:n]), 1000),
    }
    rows: Rows = {}
    for title, (call, size) in calls.items():
        small, large = (seconds(lambda f=call, n=n: f(n), 5) for n in (size, 10 * size))
        rows[f"{title.format(size)}, ms"] = 1e3 * small
        rows[f"{title.format(10 * size)}, ms"] = 1e3 * large
        rows[f"{title.format(10 * size)}, over the time of {size:,}"] = large / small
    return rows
