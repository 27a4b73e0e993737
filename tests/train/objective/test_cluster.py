import os
import signal

import pytest
from distributed import Client, LocalCluster

from bench.workloads import WORKLOADS
from fastcrf import CRF, Corpus
from fastcrf.cli.main import main
from fastcrf.train import loop as fit
from fastcrf.train.objective import cluster
from tests.support import tagged_words

DATA = tagged_words(600)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as local,
        Client(local) as client,
    ):
        yield client


def held_on_workers(client):
    return sum(
        client.run(
            lambda: len(__import__("fastcrf.train.objective.cluster").train.objective.cluster._held)
        ).values()
    )


@pytest.mark.parametrize("params", [{}, {"c1": 0.5, "min_freq": 2}])
def test_a_cluster_trains_the_same_model(client, params):
    here, there = (CRF(**params).fit(*DATA, client=where) for where in (None, client))
    assert (there.n_weights_, there.loss_) == (here.n_weights_, pytest.approx(here.loss_, rel=1e-4))
    assert held_on_workers(client) == 0 and not cluster._held


def test_a_killed_workers_share_is_computed_again(client, monkeypatch):
    record_of, expected = fit.record_of, CRF().fit(*DATA).loss_

    def killing(number, result):
        if number == 3:
            os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)
        return record_of(number, result)

    monkeypatch.setattr(fit, "record_of", killing)
    assert CRF().fit(*DATA, client=client).loss_ == pytest.approx(expected, rel=1e-4)
    client.wait_for_workers(2)


def test_an_error_on_a_worker_comes_back_with_its_place(client):
    with pytest.raises(ValueError, match="sequence 3, token 0: 'I-X' at the start"):
        CRF(constraints="BIO").fit([[["a"]]] * 4, [["O"]] * 3 + [["I-X"]], client=client)


def test_the_command_line_takes_a_scheduler(client, tmp_path):
    (tmp_path / "data").write_text("a A\nb B\n\n" * 9)
    address = client.scheduler.address
    assert (
        main(["train", str(tmp_path / "data"), "-m", str(tmp_path / "m"), "--scheduler", address])
        == 0
    )


@pytest.mark.exhaustive
def test_memory_disk_and_cluster_agree_on_chunking(client, data_folder, tmp_path, monkeypatch):
    monkeypatch.setattr("fastcrf.features.building.SHARD_BYTES", 4 << 20)
    corpus = Corpus.build(*WORKLOADS["chunk"].load(data_folder, True), tmp_path / "corpus")
    for where in (None, client):  # in memory, see test_fit.py
        assert CRF().fit(corpus, client=where).loss_ == pytest.approx(12887.223, rel=1e-4)
