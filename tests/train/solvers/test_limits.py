"""Under `max_iterations` of 20 or more, a fit ends at most 2% above CRFsuite's loss."""

import contextlib
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
import sklearn_crfsuite

from fastcrf import CRF, Corpus
from fastcrf.jit import threads
from fastcrf.train.solvers.dual import ascent
from tests.clusters import killer, local_client, running
from tests.train.solvers.synthetic import draw_corpus, draw_kind, draw_settings
from tests.train.test_checkpoint import at_iterations, press_ctrl_c

# What befalls a fit, by its seed. A "restarted" one is resumed as if it were large.
EVENTS = (
    ["nothing"] * 12 + ["interrupted"] * 3 + ["restarted"] * 2 + ["large"] + ["lost worker"] * 2
)


def textbook_loss(crf, X, y):
    """Return the penalised loss of either library's weights, by the forward recursion."""
    labels = {label: k for k, label in enumerate(crf.classes_)}
    tokens, names = [token for x in X for token in x], {}
    columns = [names.setdefault(name, len(names)) for token in tokens for name in token]
    values = [value for token in tokens for value in token.values()]
    matrix = scipy.sparse.csr_array((values, columns, np.cumsum([0, *map(len, tokens)])))
    states, steps = np.zeros((len(names), len(labels))), np.zeros((len(labels), len(labels)))
    for (name, label), weight in crf.state_features_.items():
        states[names[name], labels[label]] = weight
    for (before, label), weight in crf.transition_features_.items():
        steps[labels[before], labels[label]] = weight

    scores, gold = matrix @ states, np.array([labels[label] for row in y for label in row])
    lengths = np.array(list(map(len, y)))
    firsts = lengths.cumsum() - lengths
    alpha, loss = scores[firsts], -scores[np.arange(len(gold)), gold].sum()
    for t in range(1, lengths.max()):
        going, top = lengths > t, alpha.max(axis=1, keepdims=True)
        at, sums = firsts[going] + t, np.exp(alpha - top)[going] @ np.exp(steps)
        alpha[going] = np.log(sums) + top[going] + scores[at]
        loss -= steps[gold[at - 1], gold[at]].sum()
    weights = np.append(states, steps)
    loss += np.logaddexp.reduce(alpha, axis=1).sum()
    return loss + crf.c1 * abs(weights).sum() + crf.c2 * weights @ weights


def fit_through(event, crf, corpus, random, folder):
    # Half of the iterations are early ones, where the weights are rough.
    stops = set(random.integers(1, random.choice([6, crf.max_iterations], 3)).tolist())
    if event == "nothing":
        return crf.fit(corpus)
    if event == "lost worker":
        n_workers = int(random.integers(2, 4))
        with local_client(n_workers) as client, killer(client) as kill:
            victim = running(client)[0]
            with at_iterations({min(stops)}, lambda: kill(victim)):
                crf.fit(corpus, client=client)
            kill(victim)  # in case the fit ended sooner
        return crf
    most_repeated = 0 if event == "restarted" else ascent._MOST_REPEATED_TOKENS
    with (
        mock.patch.object(ascent, "_MOST_REPEATED_TOKENS", most_repeated),
        at_iterations(stops, press_ctrl_c),
    ):
        for _ in stops:
            with contextlib.suppress(KeyboardInterrupt):
                crf.set_params(checkpoint=folder / "checkpoint").fit(corpus)
        return crf.fit(corpus)


def run_case(seed, folder, n_tokens=None):
    """Return a fitted estimator, its loss over CRFsuite's, and a description of the case."""
    random, event = np.random.default_rng(seed), EVENTS[seed % len(EVENTS)]
    if event == "large":
        n_tokens = ascent._MOST_REPEATED_TOKENS + int(random.integers(1, 50_000))
    kind, settings = draw_kind(random, n_tokens), draw_settings(random)
    (X, y), n_threads = draw_corpus(random, kind), int(random.integers(1, 9))
    with mock.patch.object(threads, "usable_cores", lambda: n_threads):
        crf = fit_through(
            event, CRF(**settings, n_jobs=n_threads), Corpus.build(X, y), random, folder
        )
    loss, case = textbook_loss(crf, X, y), (event, kind, settings, n_threads)
    assert crf.loss_ == pytest.approx(loss, rel=1e-3), case
    assert crf.history_[crf.best_iteration_ - 1]["loss"] == crf.loss_, case
    assert [record["iteration"] for record in crf.history_] == list(range(1, crf.n_iter_ + 1))
    assert crf.n_iter_ <= settings["max_iterations"], case
    return crf, loss / textbook_loss(sklearn_crfsuite.CRF(**settings).fit(X, y), X, y), case


@pytest.mark.parametrize(
    "seed", [*range(1000, 1017), pytest.param(1018, marks=pytest.mark.exhaustive)]
)
def test_small_random_cases(seed, tmp_path):
    _, ratio, case = run_case(seed, tmp_path, n_tokens=5000)
    assert ratio <= 1.02, case


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(1000, 1300))
def test_random_cases(seed, tmp_path):
    _, ratio, case = run_case(seed, tmp_path)
    assert ratio <= 1.02, case
