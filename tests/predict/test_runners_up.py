import numpy as np
import pytest
from hypothesis import given

from fastcrf import CRF, chain
from tests.strategies import chains
from tests.support import Enumeration, model_with


@given(chains(forbid=False, per_step=False))
def test_each_part_of_a_margin_matches_enumeration(scores):
    emissions, transitions = scores
    truth, model = Enumeration(*scores), model_with(transitions, "float64")
    tokens = model.explain(emissions).tokens
    best = [token.label for token in tokens]
    for t, token in enumerate(tokens if len(transitions) > 1 else ()):
        others = [path for path in truth.paths if path[t] != best[t]]
        top = max(map(truth.score, others))
        assert token.margin == pytest.approx(truth.score(best) - top, abs=1e-9)
        parts = dict(token.contributions)
        found = parts.get("(transitions)", 0), parts.get("(other tokens)", 0)

        def split(path, t=t):
            own = emissions[np.arange(len(path)), path]
            return np.array([truth.score(path) - own.sum(), own.sum() - own[t]])

        tied = [y for y in others if y[t] == token.runner_up and truth.score(y) > top - 1e-9]
        assert any(np.allclose(split(best) - split(y), found, atol=1e-8) for y in tied)


def test_an_edge_feature_counts_at_the_token_that_it_enters():
    x = [["first"], ["second"]]
    crf = CRF(edge_features=["second"], all_possible_transitions=True).fit([x, x[:1]], ["ab", "b"])
    for token, name in zip(crf.explain(x).tokens, ("first", "second"), strict=True):
        parts = dict(token.contributions)
        assert set(parts) <= {name, "(transitions)", "(other tokens)"}
        assert sum(parts.values()) == pytest.approx(token.margin)


def test_a_runner_up_may_differ_everywhere():
    tokens = model_with(np.eye(2) * 1e4).explain(np.tile([1.0, 0.5], (300, 1))).tokens
    expected = [("(other tokens)", 149.5), ("0", 1.0), ("1", -0.5)]
    assert all(token.contributions == expected for token in tokens)


@pytest.mark.parametrize("is_tied", [False, True])
def test_thousands_of_best_paths_come_in_order_and_once_each(is_tied):
    random = np.random.default_rng(0)
    scores = [random.normal(size=shape) for shape in ((8, 3), (3, 3))]
    scores = list(map(np.round, scores)) if is_tied else scores
    truth = Enumeration(*scores)
    paths, totals = zip(*chain.nbest(*scores, n=5000), strict=True)
    assert len(np.unique(paths, axis=0)) == 5000
    np.testing.assert_allclose(totals, np.sort(truth.scores)[::-1][:5000], atol=1e-9)
    np.testing.assert_allclose(totals, list(map(truth.score, paths)), atol=1e-9)
