import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from seqeval.metrics import f1_score
from sklearn.model_selection import KFold

from fastcrf import CRF, CRFCV, Corpus, Model
from fastcrf.features.encoded import unwrapped
from fastcrf.features.labels import encode_labels
from fastcrf.predict.predictor import weights_of
from fastcrf.train.fitter import Fitter
from fastcrf.train.search import fold_fitter, folds, measures, strategy
from fastcrf.train.search.trials import with_odds
from tests.support import Enumeration, model_with
from tests.train.search.synthetic import rare_names

LABELS = ["O", "B-A", "I-A", "E-A", "S-A", "B-B", "I-B"]
PAIRS = st.lists(st.lists(st.tuples(*[st.sampled_from(LABELS)] * 2), max_size=6), min_size=1)


def decoded(gold, predicted, weights=None):
    starts = np.cumsum([0, *map(len, gold)])
    found = encode_labels(predicted, starts)
    weights = np.ones(len(gold)) if weights is None else np.array(weights, float)
    return measures._Decoded(
        encode_labels(gold, starts), found.classes, found.ids, starts, weights, None
    )


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.UndefinedMetricWarning")
@given(PAIRS, st.integers(1, 3))
def test_measures_agree_with_seqeval_on_repeated_sequences(rows, weight):
    rows = [[("B-A", "B-A"), ("O", "B-B")], *rows]
    sides = [[[pair[side] for pair in row] for row in rows] for side in (0, 1)]
    own = decoded(*sides, [1] * (len(rows) - 1) + [weight])
    gold, predicted = (side + side[-1:] * (weight - 1) for side in sides)
    assert measures._span_f1(own) == pytest.approx(f1_score(gold, predicted))
    right = [np.array(a, str) == np.array(b, str) for a, b in zip(gold, predicted, strict=True)]
    assert measures._accuracy(own) == pytest.approx(np.concatenate(right).mean())
    whole = [row.all() for row in right if len(row)]  # as in a fit, an empty one is not scored
    assert measures._sequence_accuracy(own) == pytest.approx(np.mean(whole))


def test_unknown_labels_count_neither_way():
    own = decoded([["B-A", None, {"O", "B-A"}, "B-A"]], [["B-A", "B-A", "B-A", "O"]])
    assert measures._span_f1(own) == pytest.approx(2 / 3)
    assert measures._accuracy(own) == pytest.approx(2 / 3)


def test_decoding_again_multiplies_the_odds():
    random = np.random.default_rng(0)
    emissions, transitions = random.normal(size=(4, 3)), random.normal(size=(3, 3))
    shifted = Model(with_odds(weights_of(model_with(transitions)), 1, 0.3))
    expected = Enumeration(emissions + np.array([0, math.log(0.3), 0]), transitions).marginals()
    np.testing.assert_allclose(shifted.predict_proba([emissions])[0], expected, atol=1e-5)


def held_out(n_sequences, cv=None, groups=None, y=None):
    corpus = unwrapped(Corpus.build([[["a"]]] * n_sequences, y or [["A"]] * n_sequences))
    made = folds.cross_validation_folds(corpus, np.ones(n_sequences), cv, groups)
    return [np.flatnonzero(fold.training_weights == 0).tolist() for fold in made]


@given(st.integers(2, 7), st.integers(0, 20))
def test_a_number_gives_the_folds_of_k_fold(n_folds, extra):
    expected = [test.tolist() for _, test in KFold(n_folds).split(range(n_folds + extra))]
    assert held_out(n_folds + extra, n_folds) == expected


@given(st.lists(st.sampled_from("abcdef"), min_size=3).filter(lambda groups: len(set(groups)) > 2))
def test_a_group_is_held_out_whole_and_once(groups):
    parts = [{groups[s] for s in part} for part in held_out(len(groups), 3, groups)]
    assert len(parts) == 3 and all(parts)
    assert sorted(group for part in parts for group in part) == sorted(set(groups))


def test_folds_are_cut_among_the_labelled_sequences():
    assert held_out(6, 2, y=[["A"], ["B"], None, None, None, None]) == [[0], [1]]


def test_more_data_gets_fewer_folds(monkeypatch):
    monkeypatch.setattr(folds, "_TOKENS_FOR_THREE", 10)
    monkeypatch.setattr(folds, "_TOKENS_FOR_ONE", 20)
    assert [len(held_out(n)) for n in (2, 9, 10)] == [2, 5, 3]
    assert held_out(20) == [[16, 17, 18, 19]]


def test_poor_settings_are_dropped_after_the_first_fold(monkeypatch):
    monkeypatch.setattr(strategy, "_SCREENING_TOKENS", 1)
    X, y = rare_names(150)
    tuned = CRFCV(cv=3).fit(X, y)
    table = tuned.cv_results_
    dropped, first = np.isnan(table["split2_test_score"]), table["split0_test_score"]
    assert dropped.sum() >= len(dropped) - 4 > 0 and not dropped[0]
    assert first[dropped].max() <= np.sort(first[~dropped])[1]
    assert not dropped[table["params"].index(tuned.best_params_)]
    assert tuned.best_score_ == table["mean_test_score"].max()
    assert np.ptp((table["mean_test_score"] - first)[dropped]) < 1e-12
    assert tuned.loss_ == CRF(**tuned.best_params_).fit(X, y).loss_


def test_rough_warm_fits_score_as_exact_ones_in_fewer_iterations(monkeypatch):
    data, fit, fits = rare_names(300), Fitter.fit, []

    def counted(self, data, dev, weights, earlier=None, **options):
        outcome = fit(self, data, dev, weights, earlier, **options)
        fits.append((earlier is not None, len(outcome.history)))
        return outcome

    def search(**params):
        fits.clear()
        tuned = CRFCV(c1=0, c2=[0.3, 1], class_weight={}, cv=2, scoring="accuracy", **params)
        return tuned.fit(*data).cv_results_["mean_test_score"], *zip(*fits, strict=True)

    monkeypatch.setattr(Fitter, "fit", counted)
    exact_scores, _, exact_counts = search()
    monkeypatch.setattr(fold_fitter, "_TOKENS_FOR_ROUGH", 1)
    scores, are_warm, counts = search()
    assert are_warm == (False, False, True, True, False)
    assert sum(counts) < sum(exact_counts) and counts[-1] == exact_counts[-1]
    assert scores == pytest.approx(exact_scores, abs=0.003)
    assert not any(search(max_iterations=5)[1])
