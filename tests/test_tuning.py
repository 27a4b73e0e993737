import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.metrics import make_scorer
from sklearn.model_selection import GroupKFold, KFold, cross_val_score

from fastcrf import CRF, CRFCV, Corpus, functions, metrics, scorers
from tests.support import GOLDEN
from tests.train.search.synthetic import rare_names


@pytest.fixture(scope="module")
def names():
    return rare_names(150)


@pytest.fixture(scope="module")
def tuned(names):
    return CRFCV(cv=3).fit(*names)


def test_it_finds_rare_spans_that_the_defaults_miss(names, tuned):
    X, y = rare_names(600, seed=1)
    plain, better = (metrics.span_f1_score(y, crf.predict(X)) for crf in (CRF().fit(*names), tuned))
    assert better > plain + 0.05
    assert tuned.best_params_["class_weight"]["O"] < 1


def test_the_model_is_that_of_the_best_settings(names, tuned, tmp_path):
    plain = CRF(**tuned.best_params_).fit(*names)
    assert pickle.dumps(plain.model_) == pickle.dumps(tuned.model_)
    assert (tuned.loss_, tuned.classes_) == (plain.loss_, plain.classes_)
    tuned.to_crfsuite(tmp_path / "model")
    assert CRF(model_filename=tmp_path / "model").predict(names[0]) == tuned.predict(names[0])


def test_scores_are_those_of_scikit_learn_s_cross_validation(names, tuned):
    table = tuned.cv_results_
    best = table["params"].index(tuned.best_params_)
    assert table["params"][0] == {"c1": 0, "c2": 1, "class_weight": None}
    assert tuned.best_score_ == max(table["mean_test_score"])
    assert table["rank_test_score"][best] == 1
    assert {len(column) for column in table.values()} == {len(table["params"])}
    for row in (0, best):
        crf = CRF(**table["params"][row])
        expected = cross_val_score(crf, *names, cv=KFold(3), scoring=scorers.span_f1)
        assert [table[f"split{k}_test_score"][row] for k in range(3)] == pytest.approx(expected)


def test_held_out_data_is_scored_and_not_trained_on(names):
    dev = rare_names(100, seed=2)
    tuned = CRFCV(c1=0).fit(*names, *dev)
    assert tuned.best_score_ == pytest.approx(metrics.span_f1_score(dev[1], tuned.predict(dev[0])))
    assert tuned.loss_ == CRF(**tuned.best_params_).fit(*names).loss_
    assert "split1_test_score" not in tuned.cv_results_


def test_given_values_are_kept_or_searched_among(names):
    tuned = CRFCV(c1=0.05, c2=np.array([20, 0.2, 2]), class_weight={"O": 0.5}, cv=2).fit(*names)
    assert tuned.best_params_.keys() == {"c1", "c2"}
    assert set(tuned.cv_results_["param_c1"]) == {0.05}
    assert {0.2, 2} <= set(tuned.cv_results_["param_c2"]) <= {0.2, 2, 20}
    assert tuned.loss_ == CRF(class_weight={"O": 0.5}, **tuned.best_params_).fit(*names).loss_


def test_labels_without_spans_are_scored_by_accuracy(words):
    tuned = CRFCV(c1=0, cv=2).fit(Corpus.build(*words))
    assert tuned.best_params_.keys() == {"c1", "c2"}
    expected = cross_val_score(CRF(**tuned.best_params_), *words, cv=KFold(2)).mean()
    assert tuned.best_score_ == pytest.approx(expected)


def test_a_scorer_steers_the_balance(names):
    def outside_weight(metric):
        tuned = CRFCV(c1=0, c2=0.1, cv=2, scoring=make_scorer(metric)).fit(*names)
        return (tuned.best_params_["class_weight"] or {"O": 1})["O"]

    assert outside_weight(metrics.span_recall_score) < outside_weight(metrics.span_precision_score)


def test_a_splitter_is_given_the_groups(names):
    groups, fixed = np.arange(150) % 7, {"c1": 0, "c2": 0.1, "class_weight": {}}
    tuned = CRFCV(cv=GroupKFold(3), scoring="accuracy", **fixed).fit(*names, groups=groups)
    expected = cross_val_score(CRF(**fixed), *names, groups=groups, cv=GroupKFold(3))
    assert tuned.best_score_ == pytest.approx(expected.mean())


def test_weight_zero_is_as_if_the_sequence_were_not_there(names):
    (X, y), tuner = names, CRFCV(c1=0, c2=[0.1, 1], cv=2)
    whole = clone(tuner).fit(iter(X), iter(y), sample_weight=iter([0] * 50 + [1] * 100))
    part = tuner.fit(X[50:], y[50:])
    assert whole.best_params_ == part.best_params_
    assert whole.best_score_ == pytest.approx(part.best_score_)


def test_a_fold_may_lack_labels():
    X, y = [["Ada", "Lee"], ["we", "left"], ["Rome", "fell"]], [["B-P", "I-P"], ["O"] * 2]
    y.append(["B-L", "O"])
    for class_weight in (None, {"B-L": 2}):
        tuned = CRFCV(c1=0, c2=0.1, features="text", class_weight=class_weight).fit(X, y)
        assert tuned.predict(X) == y
    assert CRFCV(c1=0, c2=0.1, features="text").fit(X[:2], y[:2]).predict(X[:2]) == y[:2]


def test_feature_functions():
    X, y = [["a", "b"], ["b", "a"]] * 2, [["A", "B"], ["B", "A"]] * 2
    features = [lambda before, label, x, t: float(label.lower() == x[t]), functions.state("A")]
    tuned = CRFCV(c1=0, c2=[0.1, 1], cv=2, features=features).fit(X, y)
    assert tuned.best_score_ == 1 and tuned.function_weights_[0] > 0


def test_progress_is_shown_only_if_asked_for(names, capsys):
    tuned = CRFCV(c1=0, c2=1, cv=2).fit(*names)
    assert capsys.readouterr() == ("", "")
    tuned.set_params(verbose=True).fit(*names)
    assert f"span F1 {tuned.best_score_:.4f} on 2 of 2 folds" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("params", "arguments", "message"),
    [
        ({"algorithm": "pa"}, {}, "no penalties"),
        ({"c2": []}, {}, "c2 must be None, a number or a list"),
        ({"c1": [0, -1]}, {}, "c1 must be a number of at least 0"),
        ({"cv": 1}, {}, "at least 2"),
        ({"cv": 2.5}, {}, "cv must be a number, a splitter"),
        ({"cv": 61}, {}, "61 folds need as many labelled sequences, and there are 60"),
        ({"cv": []}, {}, "no folds"),
        ({"cv": [([0], [60])]}, {}, "fold 0 of cv is not a pair"),
        ({"cv": [([0], [])]}, {}, "fold 0 of cv has no labelled tokens to score"),
        ({}, {"groups": [1, 2]}, "groups has 2 items"),
        ({}, {"groups": [1] * 60}, "labelled groups, and there are 1"),
        ({"scoring": "f1_macro"}, {}, "scoring must be one of"),
        ({"scoring": lambda *_: float("nan")}, {}, "one finite number"),
        ({"scoring": metrics.span_f1_score}, {}, "make_scorer"),
        ({"class_weight": {"typo": 2}}, {}, "labels that y lacks"),
        ({"cv": 3}, {"X_dev": [[["a"]]], "y_dev": [["L0"]]}, "takes the place of cv"),
        ({}, {"X_dev": [[["a"]]], "y_dev": [["other"]]}, "none of the training labels"),
        ({}, {"X_dev": [[["a"]]]}, "both X_dev and y_dev"),
    ],
)
def test_bad_arguments_are_refused(words, params, arguments, message):
    tuner = CRFCV(**params)
    with pytest.raises((TypeError, ValueError), match=message):
        tuner.fit(*words, **arguments)
    with pytest.raises(NotFittedError):
        tuner.predict(words[0])


def test_an_error_names_the_sequence_in_the_whole_data():
    y = [["B-P", "I-P"], ["O", "O"], ["B-P", "O"], ["O", "I-P"]]
    with pytest.raises(ValueError, match="sequence 3, token 1"):
        CRFCV(constraints="BIO", cv=2).fit([[["a"], ["b"]]] * 4, y)


def test_golden_pickle_opens():
    tuned = pickle.loads((GOLDEN / "tuned-estimator-1.pickle").read_bytes())
    assert tuned.get_params() == CRFCV(c1=0, c2=[0.1, 1], cv=2).get_params()
    assert tuned.predict([[{"w": "Ada"}, {"w": "left"}]]) == [["B-PER", "O"]]
    assert tuned.best_params_ in tuned.cv_results_["params"] and tuned.best_score_ == 1


@pytest.mark.parametrize("name", ["initial", "class_weight"])
def test_a_fold_may_lack_a_label_that_a_parameter_names(name):
    X, y = [[{"w": "a"}, {"w": "b"}]] * 20, [["RARE", "B"]] + [["A", "B"]] * 19
    assert CRFCV(**{name: {"A": 0.9, "RARE": 0.1}}).fit(X, y).predict(X[:1]) == [["A", "B"]]
    with pytest.raises(ValueError, match=f"{name} names .*lacks"):
        CRFCV(**{name: {"A": 0.9, "TYPO": 0.1}}).fit(X, y)


def test_numbers_have_no_span_score():
    with pytest.raises(ValueError, match="needs labels such as B-PER"):
        CRFCV(scoring="span_f1").fit([[["a"], ["b"]]] * 6, [[0, 1]] * 6)
