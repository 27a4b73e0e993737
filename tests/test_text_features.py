"""Name lists, clusters and vectors, through everything that takes or stores features."""

import json
import pickle
import re

import numpy as np
import pytest
from sklearn.base import clone

from fastcrf import CRF, CRFCV, Corpus, SemiCRF, TextFeatures, load
from fastcrf.features.extractors.factory import extractor_from_spec
from tests.support import GOLDEN, listed_words, source_attributes

X, Y, SOURCES = listed_words(80)
TRAIN, NEW_X, NEW_Y = (X[:60], Y[:60]), X[60:], Y[60:]


@pytest.fixture(scope="module")
def features():
    return TextFeatures(**SOURCES)


def test_without_sources_it_is_the_built_in_features(tmp_path):
    plain = CRF(features="text").fit(*TRAIN)
    plain.save(tmp_path / "a")
    CRF(features=TextFeatures()).fit(*TRAIN).save(tmp_path / "b")
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    assert plain.score(NEW_X, NEW_Y) < 0.7


@pytest.mark.parametrize("kind", SOURCES)
def test_each_source_tells_words_that_were_never_seen(kind, tmp_path):
    CRF(features=TextFeatures(**{kind: SOURCES[kind]})).fit(*TRAIN).save(tmp_path / "m")
    model = load(tmp_path / "m")
    assert model.predict(NEW_X) == [model.predict_single(x) for x in NEW_X] == NEW_Y
    text = " ".join(NEW_X[0])
    drugs = [word for word, label in zip(NEW_X[0], NEW_Y[0], strict=True) if label != "O"]
    assert [text[span.start : span.end] for span in model.extract([text])[0]] == drugs != []
    assert re.search("drug:|cluster|vector", str(model.explain(NEW_X[0])))


@pytest.mark.parametrize("estimator", [CRF(order=2), SemiCRF(), CRFCV(cv=2)], ids=repr)
def test_every_estimator_takes_them(estimator, features):
    fitted = clone(clone(estimator).set_params(features=features)).fit(*TRAIN)
    again = pickle.loads(pickle.dumps(fitted))
    assert again.predict(NEW_X) == NEW_Y and again.features == features


def test_tagging_gives_the_scores_of_the_whole_features(features):
    crf = CRF(features=features).fit(*TRAIN)
    encoded = crf.predict_proba(Corpus.build(X, features=features))
    np.testing.assert_allclose(np.vstack(crf.predict_proba(X)), np.vstack(encoded), atol=1e-5)


def test_a_stream_goes_on_after_a_pickle(features):
    crf = pickle.loads(pickle.dumps(CRF(features=features).partial_fit(X[:30], Y[:30])))
    assert crf.partial_fit(X[30:60], Y[30:60]).predict(NEW_X) == NEW_Y


def test_a_pickle_holds_the_tables_once():
    large = TextFeatures(clusters=SOURCES["clusters"] | {f"w{n}": "11" for n in range(50_000)})
    assert len(pickle.dumps(CRF(features=large).fit(*TRAIN))) < 1.7 * len(pickle.dumps(large))


def test_a_pickled_estimator_loads_without_being_run(features, tmp_path):
    for last in (features, TextFeatures(clusters={"a": 1})):
        crf = CRF(features=features).fit(*TRAIN).set_params(features=last)
        (tmp_path / "p").write_bytes(pickle.dumps(crf))
        assert load(tmp_path / "p").predict(NEW_X) == NEW_Y


def test_a_corpus_keeps_the_tables(features, tmp_path):
    Corpus.build(*TRAIN, features=features, path=tmp_path / "c")
    pickled = pickle.dumps(Corpus.build(*TRAIN, features=features))
    for corpus in (Corpus.open(tmp_path / "c"), pickle.loads(pickled)):
        assert CRF().fit(corpus).predict(NEW_X) == NEW_Y
    with pytest.raises(ValueError, match="features"):
        CRF(features=TextFeatures(clusters={"a": 1})).fit(corpus)


def test_a_checkpoint_is_resumed(features, tmp_path):
    options = {"features": features, "checkpoint": tmp_path / "k", "c1": 0.1}
    first = CRF(max_iterations=3, **options).fit(*TRAIN)
    resumed = CRF(max_iterations=30, **options).fit(*TRAIN)
    assert resumed.history_[:3] == first.history_ and resumed.predict(NEW_X) == NEW_Y


@pytest.mark.parametrize("use", [lambda **o: CRF(**o).fit(X, Y), lambda **o: Corpus.build(X, **o)])
def test_a_source_that_covers_nothing_is_warned_of(use):
    with pytest.warns(UserWarning, match="clusters: only 0 of 320 tokens are covered"):
        use(features=TextFeatures(clusters={"otra": "01"}))


def test_damaged_or_newer_tables_are_refused(features):
    spec, arrays = features._extractor.spec, features._extractor.arrays
    for name, array in arrays.items():
        for damaged in (array[:-1], array.astype(np.float64)):
            with pytest.raises(ValueError, match="damaged"):
                extractor_from_spec(spec, arrays | {name: damaged})
    with pytest.raises(ValueError, match="upgrade"):
        extractor_from_spec(spec | {"sources": [spec["sources"][0] | {"version": 99}]}, arrays)


def test_version_1_of_the_sources_makes_the_same_attributes_as_ever():
    golden = json.loads((GOLDEN / "sources-1.json").read_text("utf-8"))
    stored = pickle.loads((GOLDEN / "sources-1.pickle").read_bytes())
    assert source_attributes(stored, golden["x"]) == golden["attributes"]
    estimator = pickle.loads((GOLDEN / "sources-estimator-1.pickle").read_bytes())
    assert estimator.features == stored
    for model in (estimator, load(GOLDEN / "sources-1.fcrf")):
        marginals = model.predict_proba([golden["x"]])[0]
        np.testing.assert_allclose(marginals, golden["proba"], atol=1e-5)
