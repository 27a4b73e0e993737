"""The same script against sklearn-crfsuite and against fastcrf."""

import inspect
import pickle
from collections import Counter

import pycrfsuite
import pytest
import scipy.stats
import sklearn_crfsuite
from sklearn.metrics import make_scorer
from sklearn.model_selection import RandomizedSearchCV

import fastcrf
from bench.workloads import WORKLOADS
from tests.support import tagged_words


@pytest.fixture(scope="module")
def both(words):
    params = {"c1": 0.3, "c2": 0.3, "delta": 1e-10, "epsilon": 1e-8}
    dev = tagged_words(30, seed=1)
    ours = fastcrf.CRF(**params, dtype="float64").fit(*words, *dev)
    return ours, sklearn_crfsuite.CRF(**params).fit(*words, *dev)


def test_signatures_start_with_theirs():
    for name in ("__init__", "predict_single", "predict_marginals_single"):
        ours, theirs = (
            [
                (p.name, p.default)
                for p in inspect.signature(getattr(module.CRF, name)).parameters.values()
            ]
            for module in (fastcrf, sklearn_crfsuite)
        )
        assert ours[: len(theirs)] == theirs


def test_fitted_attributes(both, tmp_path):
    ours, theirs = both
    assert ours.state_features_ == pytest.approx(theirs.state_features_, abs=1e-3)
    assert ours.transition_features_ == pytest.approx(theirs.transition_features_, abs=1e-3)
    assert (ours.attributes_, ours.num_attributes_) == (theirs.attributes_, theirs.num_attributes_)
    ours.save(tmp_path / "model")
    assert ours.size_ == (tmp_path / "model").stat().st_size


def test_training_log(both):
    ours, theirs = (crf.training_log_.last_iteration for crf in both)
    for key in ("loss", "feature_norm", "active_features", "avg_precision", "avg_recall", "avg_f1"):
        assert ours[key] == pytest.approx(theirs[key], rel=1e-4)
    for key in ("item_accuracy_float", "instance_accuracy_float"):
        assert ours[key] == pytest.approx(theirs[key])
    assert ours["scores"] == {k: pytest.approx(v, abs=1e-4) for k, v in theirs["scores"].items()}
    assert fastcrf.CRF().training_log_ is None


def test_tagger(both, words):
    x, y = words[0][0], words[1][0]
    answers = []
    for crf in both:
        crf.tagger_.set(pycrfsuite.ItemSequence(x))
        numbers = [crf.tagger_.probability(y), crf.tagger_.marginal("L1", 2)]
        answers.append(
            [*crf.tagger_.labels(), *crf.tagger_.tag(), *crf.tagger_.tag(x[:2]), *numbers]
        )
    assert answers[0] == [*answers[1][:-2], *(pytest.approx(p, rel=1e-3) for p in answers[1][-2:])]
    assert pickle.loads(pickle.dumps(both[0])).predict_single(x) == both[0].tagger_.tag(x)


@pytest.mark.parametrize("modules", [(fastcrf, sklearn_crfsuite), (sklearn_crfsuite, fastcrf)])
def test_model_filename_passes_between_the_libraries(modules, words, tmp_path):
    writer, reader = (module.CRF(model_filename=str(tmp_path / "m")) for module in modules)
    assert list(writer.fit(*words).predict(words[0])) == list(reader.predict(words[0]))


def test_an_unwritable_model_filename_is_found_before_training(words, tmp_path, monkeypatch):
    monkeypatch.delattr("fastcrf.train.fitter.train")
    with pytest.raises(FileNotFoundError, match="absent"):
        fastcrf.CRF(model_filename=tmp_path / "absent" / "m").fit(*words)


def test_a_model_that_model_filename_cannot_hold_is_found_before_training(
    words, tmp_path, monkeypatch
):
    monkeypatch.delattr("fastcrf.train.fitter.train")
    with pytest.raises(ValueError, match="start and end weights"):
        fastcrf.CRF(model_filename=tmp_path / "m", start_end_weights=True).fit(*words)


def test_a_parameter_of_another_algorithm_warns(words):
    with pytest.warns(UserWarning, match="c2 has no effect with algorithm='ap'"):
        fastcrf.CRF("averaged-perceptron", c2=1, max_iterations=1).fit(*words)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:.*ill-defined")
def test_the_steps_of_the_conll2002_tutorial(data_folder):
    import fastcrf as sklearn_crfsuite
    from fastcrf import metrics

    (X, y), (X_test, y_test) = (WORKLOADS["ner"].load(data_folder, part) for part in (True, False))
    common = {"algorithm": "lbfgs", "max_iterations": 100, "all_possible_transitions": True}
    crf = sklearn_crfsuite.CRF(c1=0.1, c2=0.1, **common).fit(X, y)
    labels = list(crf.classes_)
    labels.remove("O")
    predicted = crf.predict(X_test)
    assert metrics.flat_f1_score(y_test, predicted, average="weighted", labels=labels) > 0.79
    assert "B-LOC" in metrics.flat_classification_report(y_test, predicted, labels=labels, digits=3)

    space = {"c1": scipy.stats.expon(scale=0.5), "c2": scipy.stats.expon(scale=0.05)}
    scorer = make_scorer(metrics.flat_f1_score, average="weighted", labels=labels)
    search = RandomizedSearchCV(
        sklearn_crfsuite.CRF(**common),
        space,
        cv=3,
        n_jobs=-1,
        n_iter=2,
        scoring=scorer,
        random_state=0,
    )
    best = search.fit(X[:2000], y[:2000]).best_estimator_
    assert search.best_score_ > 0.55 and best.size_ > 10_000
    (source, target), _ = Counter(best.transition_features_).most_common(1)[0]
    assert target == "I" + source[1:]
    assert Counter(best.state_features_).most_common(1)[0][1] > 3
