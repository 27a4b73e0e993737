import os
import pickle

import dask.bag
import numpy as np
import pytest

from fastcrf import CRF, Corpus
from fastcrf.io import cluster_corpus, roster
from tests.clusters import eventually, killer, local_client, running
from tests.support import tagged_words

DATA = tagged_words(200)
PAIRS = list(zip(*DATA, strict=True))


@pytest.fixture(scope="module")
def shared_client():
    with local_client(2) as client:
        yield client


@pytest.fixture
def client(shared_client):
    yield shared_client
    eventually(lambda: not shared_client.cluster.scheduler.tasks)


def build(pairs, path, client, **options):
    bag = dask.bag.from_sequence(pairs, npartitions=5) if isinstance(pairs, list) else pairs
    Corpus.build(bag, path=path, client=client, **{"n_features": 999} | options)
    return Corpus.open(path)


def assert_same(ours, theirs):
    assert ours.y == theirs.y and pickle.dumps(ours[:]) == pickle.dumps(theirs[:])


def test_a_bag_gives_the_corpus_and_the_model_of_one_process(client, tmp_path):
    there, here = build(PAIRS, tmp_path / "corpus", client), Corpus.build(*DATA, n_features=999)
    assert_same(there, here)
    assert len(os.listdir(tmp_path / "corpus")) == 5 + 1
    ours, theirs = CRF().fit(there), CRF().fit(here)
    assert list(ours.classes_) == list(theirs.classes_)
    assert ours.loss_ == pytest.approx(theirs.loss_, rel=1e-5)


def test_late_labels_candidates_and_empty_partitions(client, tmp_path):
    X = [["a", "b"], ["c", "d"], ["skip"], [], ["e", "f"], ["g", "h"]]
    y = [["A", None], [{"B", 7}, "A"], ["A"], [], None, [{"A", "C"}, {7, "B"}]]
    bag = dask.bag.from_sequence(zip(X, y, strict=True), partition_size=1)
    there = build(bag.filter(lambda pair: pair[0] != ["skip"]), tmp_path, client, features="text")
    del X[2], y[2]
    assert_same(there, Corpus.build(X, y, n_features=999, features="text"))
    assert len(build(bag.filter(lambda _: False), tmp_path, client)) == 0


@pytest.mark.parametrize(
    ("last", "kind", "message"),
    [
        (([["a"]], ["A", "B"]), ValueError, "sequence 1 has 1 tokens but 2 labels"),
        ([["a"]], TypeError, r"item 1 is no \(x, y\) pair"),
    ],
)
def test_an_error_names_its_partition_and_harms_nothing(client, tmp_path, last, kind, message):
    Corpus.build(*DATA, tmp_path)
    before = sorted(os.listdir(tmp_path))
    with pytest.raises(kind, match=f"in partition 4 of the bag, {message}"):
        build([*PAIRS[:9], last], tmp_path, client)
    eventually(lambda: sorted(os.listdir(tmp_path)) == before)
    assert Corpus.open(tmp_path).y == DATA[1]


def test_partitions_must_agree_on_the_width(client, tmp_path):
    with pytest.raises(ValueError, match=r"partition 1 .* 3 columns, and those before had 2"):
        build([(np.ones((1, width)), ["A"]) for width in (2, 3)], tmp_path, client)


def test_what_encoding_on_a_cluster_needs(client, tmp_path):
    with pytest.raises(ValueError, match="needs n_features"):
        build(PAIRS, tmp_path / "corpus", client, n_features=None)
    with pytest.raises(ValueError, match="give a path"):
        build(PAIRS, None, client)
    with pytest.raises(TypeError, match="must be a Dask bag"):
        build(iter(PAIRS), tmp_path / "corpus", client)
    assert not os.listdir(tmp_path)


def test_a_task_checks_its_folder_and_its_release(tmp_path):
    with pytest.raises(ValueError, match=r"a worker does not see .*absent"):
        cluster_corpus.Job(tmp_path / "absent" / "marker", 9, None, roster.release()).encode(None)
    with pytest.raises(ValueError, match="the client has fastcrf 0; install the same"):
        cluster_corpus.Job(tmp_path, 9, None, "fastcrf 0").encode(None)


def test_a_worker_may_die_while_encoding(client, tmp_path, monkeypatch):
    take, victim = cluster_corpus._Tasks.take, running(client)[0]

    def taking(*arguments):
        take(*arguments)
        kill(victim)

    monkeypatch.setattr(cluster_corpus._Tasks, "take", taking)
    with killer(client) as kill:
        assert_same(build(PAIRS, tmp_path, client), Corpus.build(*DATA, n_features=999))
    assert len(os.listdir(tmp_path)) == 5 + 1
