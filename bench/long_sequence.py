"""One synthetic sequence of 5 million tokens and 20 labels."""

from pathlib import Path

import numpy as np

from bench.measure import seconds
from bench.memory import PeakMemory
from bench.report import Rows
from fastcrf import CRF, Corpus, chain
from fastcrf.train.objective.likelihood import Likelihood
from fastcrf.train.problem.problem import Problem
from fastcrf.train.settings import Settings

N_TOKENS, N_LABELS = 5_000_000, 20


def run(_: Path) -> Rows:
    random, rows = np.random.default_rng(0), Rows()
    y = np.cumsum(random.random(N_TOKENS) < 0.1) % N_LABELS
    angles = 2 * np.pi * y / N_LABELS
    x = np.column_stack((np.cos(angles), np.sin(angles))) + random.normal(0, 0.3, (N_TOKENS, 2))
    crf = CRF().fit([x[:20_000]], [y[:20_000]])
    crf.predict_proba([x[:1_000_000]])  # compiles

    memory, found = PeakMemory(), []
    rows["`predict_proba`, s"] = seconds(lambda: found.extend(crf.predict_proba([x])))
    rows["`predict_proba`, MB beyond input and output"] = memory.megabytes() - found[0].nbytes / 1e6
    # The chain forgets quickly, so the middle of a window has the marginals of the whole.
    window = crf.predict_proba([x[2_000_000:2_040_000]])[0][10_000:30_000]
    rows["its largest difference from a window's, x 1e6"] = (
        1e6 * np.abs(found.pop()[2_010_000:2_030_000] - window).max()
    )

    problem = Problem(Corpus.build([x], [y]), None, Settings())
    weights = random.normal(0, 0.3, problem.n_parameters).astype(np.float32)
    memory, gradient = PeakMemory(), np.empty_like(weights)
    objective = Likelihood(problem.plan, problem.parts, problem.allocate, 1)
    rows["loss and gradient, s"] = seconds(lambda: objective(weights, gradient))
    rows["loss and gradient, MB beyond the corpus"] = memory.megabytes()
    step, spare = (0.01 * gradient / np.linalg.norm(gradient)).astype(np.float32), gradient.copy()
    slope = (objective(weights + step, spare) - objective(weights - step, spare)) / 2
    rows["finite difference over the gradient's slope"] = slope / float(step @ gradient)

    emissions, transitions = (
        random.normal(size=(N_TOKENS, N_LABELS)),
        random.normal(size=(N_LABELS,) * 2),
    )
    chain.marginals(emissions[:1_000_000], transitions)
    memory = PeakMemory()
    rows["`chain.marginals`, s"] = seconds(lambda: chain.marginals(emissions, transitions))
    rows["`chain.marginals`, MB beyond input and output"] = (
        memory.megabytes() - emissions.nbytes / 1e6
    )
    return {title: float(value) for title, value in rows.items()}
