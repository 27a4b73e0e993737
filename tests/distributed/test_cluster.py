import contextlib
import errno
import functools
import logging
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import dask
import dask.bag
import numpy as np
import pytest
from distributed import Client, Future, get_task_stream
from distributed.comm import tcp

from bench.workloads import WORKLOADS
from fastcrf import CRF, Corpus
from fastcrf.cli.main import main
from fastcrf.distributed import worker_pool
from fastcrf.distributed.cluster import Cluster
from fastcrf.distributed.requests import Requests
from fastcrf.distributed.worker_pool import WorkerPool
from fastcrf.features import building
from fastcrf.features.encoded import unwrapped
from fastcrf.io.stored import corpus_folder
from fastcrf.train.objective.likelihood import Likelihood
from fastcrf.train.problem.problem import Problem
from fastcrf.train.solvers.dual import choice
from fastcrf.train.solvers.table import make_settings
from tests.clusters import eventually, killer, local_client, running, set_paused
from tests.features.test_dense import spelt, vectors
from tests.support import ROOT, tagged_words

DATA = tagged_words(600)

needs_signals = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


@pytest.fixture(scope="module")
def shared_client():
    with local_client(2) as client:
        yield client


@pytest.fixture
def client(shared_client, monkeypatch):
    """However a test's fit ends, the workers must be left with nothing."""
    monkeypatch.setattr(worker_pool, "_SILENCE", 600)  # a loaded machine may stall
    eventually(lambda: len(running(shared_client)) == 2)
    yield shared_client
    eventually(lambda: not holdings(shared_client))


@pytest.fixture(scope="module")
def same_loss():
    return pytest.approx(CRF().fit(*DATA).loss_, rel=1e-4)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(building, "SHARD_BYTES", 40_000)
    monkeypatch.setattr(building, "_PIECE_TOKENS", 200)
    Corpus.build(*DATA, tmp_path / "corpus")
    return tmp_path / "corpus"


def holdings(client):
    """List the scheduler's tasks, and the workers' keys, worker_states and mapped files."""

    def there(dask_worker):
        from fastcrf.distributed.worker_state import worker_states

        maps = Path("/proc/self/maps").read_text().splitlines() if sys.platform == "linux" else []
        files = [line for line in maps if "/shard-" in line or dask_worker.local_directory in line]
        return [*dask_worker.data, *worker_states, *files]

    found = client.run(there, workers=running(client))
    return [*client.cluster.scheduler.tasks, *(item for own in found.values() for item in own)]


@pytest.fixture(params=["dual", "lbfgs"])
def solver(request, monkeypatch):
    monkeypatch.setattr(choice, "pays", lambda *_: request.param == "dual")
    return request.param


def at_evaluations(monkeypatch, actions):
    """Call actions[k] before evaluation or dual sweep k. Return the workers that each used."""
    ask_all, routes, due = Requests.ask_all, [], dict(actions)

    def after_the_action(method):
        def calling(*arguments):
            due.pop(len(routes), lambda: None)()
            return method(*arguments)

        return calling

    def asking(self, request, arguments, *more):
        answer = ask_all(self, request, arguments, *more)
        if request in ("evaluate", "sweep"):
            routes.append([holder.address for holder, _ in arguments])
        return answer

    for name in ("__call__", "_sweep"):
        monkeypatch.setattr(Cluster, name, after_the_action(getattr(Cluster, name)))
    monkeypatch.setattr(Requests, "ask_all", asking)
    monkeypatch.setattr(worker_pool, "_WORK_PER_LOOK", 0)
    return routes


@pytest.mark.parametrize("params", [{}, {"c1": 0.5, "min_freq": 2}])
def test_a_cluster_trains_the_same_model(client, params, solver, caplog):
    caplog.set_level(logging.INFO, "fastcrf")
    here, there = (CRF(**params).fit(*DATA, client=where) for where in (None, client))
    assert (there.n_weights_, there.loss_) == (here.n_weights_, pytest.approx(here.loss_, rel=1e-4))
    assert {record["solver"] for record in there.history_[:-1]} == {solver}  # then the check
    assert "training on 2 of 2 Dask workers, with 2 threads and 24 partitions" in caplog.text


@pytest.mark.parametrize("solver", ["dual"], indirect=True)
def test_dual_ascent_converges_on_a_corpus_sorted_by_label(client, solver):
    X, y = tagged_words(3000)
    X, y = zip(*sorted(zip(X, y, strict=True), key=lambda pair: sorted(pair[1])), strict=True)
    crf = CRF().fit(X, y, client=client)
    check = next(record for record in crf.history_ if record["solver"] != "dual")
    assert check["loss"] == pytest.approx(CRF().fit(X, y).loss_, rel=1e-4)


def test_the_dashboard_sees_the_work(client):
    with get_task_stream(client) as stream:
        CRF(max_iterations=20).fit(*DATA, client=client)
    assert sum(task["key"].startswith("fastcrf-evaluate") for task in stream.data) >= 40


def test_a_checkpoint_moves_between_a_cluster_and_one_machine(client, same_loss, solver, tmp_path):
    crf = CRF(checkpoint=tmp_path / "checkpoint")
    first = crf.set_params(max_iterations=20).fit(*DATA, client=client).history_
    crf.set_params(max_iterations=25).fit(*DATA)
    crf.set_params(max_iterations=None).fit(*DATA, client=client)
    assert crf.history_[: len(first)] == first and crf.loss_ == same_loss


@on_linux
def test_a_workers_full_disk_is_named_and_leaves_the_checkpoint(
    client, same_loss, solver, tmp_path
):
    def set_full(is_full):
        def refuse(*_):
            raise OSError(errno.ENOSPC, "No space left on device")

        vars(os).setdefault("real_fallocate", os.posix_fallocate)
        os.posix_fallocate = refuse if is_full else os.real_fallocate

    crf = CRF(max_iterations=20, checkpoint=tmp_path / "checkpoint").fit(*DATA, client=client)
    saved = (tmp_path / "checkpoint").read_bytes()
    client.run(set_full, True)
    try:
        with pytest.raises(OSError, match=r"No space left .* scratch files\. Make room"):
            crf.set_params(max_iterations=None).fit(*DATA, client=client)
    finally:
        client.run(set_full, False)
    assert (tmp_path / "checkpoint").read_bytes() == saved
    assert crf.fit(*DATA, client=client).loss_ == same_loss


def assert_same_objective(client, corpus, sample_weight=None, plans=({},)):
    with contextlib.closing(Cluster(client)) as cluster:
        Problem(corpus, sample_weight, make_settings(plans[0]), cluster.count)
        for params in plans:
            problem = Problem(corpus, sample_weight, make_settings(params))
            here = Likelihood(problem.plan, problem.parts, problem.allocate, 1)
            weights, ours, theirs = problem.zeros(), problem.zeros(), problem.zeros()
            weights[:] = np.random.default_rng(0).normal(size=len(weights))
            loss = cluster.objective(problem.plan)(weights, ours)
            assert loss == pytest.approx(here(weights, theirs), rel=1e-6)
            np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-3)


def test_sample_weights_reach_the_workers(client, folder):
    sample_weight = np.r_[np.full(300, 2.0), np.arange(300) % 3]
    assert_same_objective(client, Corpus.open(folder), sample_weight)


def test_workers_skip_the_same_free_steps(client):
    corpus = Corpus.build(*tagged_words(600, n_labels=150))
    assert Problem(corpus, None, make_settings({})).shape.topology.block.any()
    assert_same_objective(client, corpus)


def test_workers_take_working_sets(client, solver, monkeypatch):
    params = {"c1": 0.5, "c2": 0.01, "all_possible_states": True}
    whole = CRF(**params).fit(*DATA)
    monkeypatch.setattr("fastcrf.train.solvers.working_set.pays", lambda _: True)
    assert CRF(**params).fit(*DATA, client=client).loss_ == pytest.approx(whole.loss_, rel=1e-4)


def test_another_plan_may_follow(client):
    assert_same_objective(client, Corpus.build(*DATA), plans=[{}, {"dtype": "float64"}])


@pytest.mark.parametrize("inline_bytes", [0, 1 << 30])
def test_workers_pass_weights_on_and_add_up_their_answers(inline_bytes, monkeypatch):
    monkeypatch.setattr("fastcrf.distributed.requests._MOST_INLINE_BYTES", inline_bytes)
    with local_client(7, processes=False, protocol="tcp://") as client:
        assert_same_objective(client, Corpus.build(*DATA))


def test_fewer_sequences_than_workers(client):
    X, y = [[], DATA[0][0], []], [[], DATA[1][0], []]
    assert CRF().fit(X, y, client=client).loss_ == pytest.approx(CRF().fit(X, y).loss_, rel=1e-4)


def test_a_client_that_cannot_reach_the_workers(client, same_loss):
    with Client(client.cluster, direct_to_workers=False, set_as_default=False) as distant:
        assert CRF().fit(*DATA, client=distant).loss_ == same_loss
        assert not {*running(client)} & {*distant.rpc.available}


def test_a_firewall_before_the_workers_is_noticed(client, same_loss, monkeypatch, caplog):
    connect, workers = client.rpc.connect, running(client)

    async def refusing(address, **options):
        if address in workers:
            raise ConnectionRefusedError
        return await connect(address, **options)

    monkeypatch.setattr(client.rpc, "connect", refusing)
    assert CRF().fit(*DATA, client=client).loss_ == same_loss
    assert "goes through the scheduler" in caplog.text


@pytest.mark.exhaustive
def test_a_late_worker_does_its_part(client, same_loss, solver, monkeypatch):
    def join():
        client.cluster.scale(3)
        eventually(lambda: len(running(client)) == 3)

    def look():
        def n_partitions():
            from fastcrf.distributed.worker_state import worker_states

            return [len(state.held._partitions) for state in worker_states.values()]

        partitions.extend(client.run(n_partitions).values())

    partitions, routes = [], at_evaluations(monkeypatch, {3: join, 5: look})
    assert CRF().fit(*DATA, client=client).loss_ == same_loss
    assert (len(routes[2]), len(routes[3]), partitions) == (2, 3, [[8]] * 3)
    client.cluster.scale(2)
    eventually(lambda: len(running(client)) == 2)


@pytest.mark.parametrize(
    ("request_name", "n_before"),
    [
        *(
            pytest.param(name, 0, marks=pytest.mark.exhaustive)
            for name in ("take", "count", "total", "runs", "prepare", "pack")
        ),
        ("sweep", 20),
        ("evaluate", 3),
    ],
)
def test_a_killed_workers_partitions_go_to_others(
    client, same_loss, monkeypatch, request_name, n_before
):
    requests = []

    def killing(ask):
        def asking(self, request, arguments, *more):
            requests.append(request)
            if requests.count(request_name) > n_before:
                kill(arguments[0][0].address)
            return ask(self, request, arguments, *more)

        return asking

    for name in ("ask_all", "ask_each"):
        monkeypatch.setattr(Requests, name, killing(getattr(Requests, name)))
    monkeypatch.setattr(choice, "pays", lambda *_: request_name not in ("pack", "evaluate"))
    with killer(client) as kill:
        crf = CRF().fit(*DATA, client=client)
    assert crf.loss_ == same_loss and len({record["solver"] for record in crf.history_[:-1]}) == 1


def test_a_paused_worker_is_left_out_until_it_resumes(client, same_loss, solver, monkeypatch):
    paused, other = running(client)
    actions = {
        3: lambda: set_paused(client, paused, True),
        6: lambda: set_paused(client, paused, False),
    }
    routes = at_evaluations(monkeypatch, actions)
    monkeypatch.setattr(worker_pool, "_FIRST_REST", 0)
    assert CRF().fit(*DATA, client=client).loss_ == same_loss
    assert routes[2:7] == [[paused, other], [other], [other], [other], [paused, other]]


@pytest.mark.parametrize("solver", ["dual"], indirect=True)
def test_workers_that_keep_coming_and_going_leave_the_fit_to_lbfgs(
    client, same_loss, solver, monkeypatch
):
    address = running(client)[0]
    actions = {
        k: functools.partial(set_paused, client, address, k % 4 == 0) for k in range(4, 20, 2)
    }
    at_evaluations(monkeypatch, actions)
    monkeypatch.setattr(worker_pool, "_FIRST_REST", 0)
    crf = CRF().fit(*DATA, client=client)
    assert crf.loss_ == same_loss and [r["solver"] for r in crf.history_].count("dual") < 20


def test_a_worker_that_lost_its_memory_is_set_up_again(client, same_loss, monkeypatch, caplog):
    def forget():
        token = next(key for key in client.futures if key.startswith("fastcrf-token"))
        client.cancel(Future(token, client), force=True)

    at_evaluations(monkeypatch, {3: forget})
    assert CRF().fit(*DATA, client=client).loss_ == same_loss and "lost its memory" in caplog.text


def test_a_cluster_that_stays_paused_has_a_deadline(client, monkeypatch):
    workers = running(client)

    def pause():
        for address in workers:
            set_paused(client, address, True)
        monkeypatch.setattr(worker_pool, "_PATIENCE", 0.5)

    at_evaluations(monkeypatch, {2: pause})
    with pytest.raises(ValueError, match=r"no usable worker for 0.5 s \(.* is paused.*more memory"):
        CRF().fit(*DATA, client=client)
    for address in workers:
        set_paused(client, address, False)


def test_dasks_own_setting_limits_the_wait_for_workers():
    with (
        local_client(0) as client,
        dask.config.set({"distributed.scheduler.no-workers-timeout": "300ms"}),
        pytest.raises(ValueError, match=r"no usable worker for 0.3 s; start some"),
    ):
        CRF().fit(*DATA, client=client)


@pytest.mark.exhaustive
def test_a_scheduler_that_gives_up_on_waiting_tasks_outlives_a_fit(same_loss, monkeypatch):
    at_evaluations(monkeypatch, {3: lambda: time.sleep(5)})
    with (
        dask.config.set({"distributed.scheduler.no-workers-timeout": "3s"}),
        local_client(1) as client,
    ):
        assert CRF().fit(*DATA, client=client).loss_ == same_loss
        assert client.submit(abs, -1).result() == 1


@pytest.mark.exhaustive
@needs_signals
def test_a_frozen_worker_is_left_out(client, same_loss, monkeypatch):
    address, pid = min(client.run(os.getpid).items())
    routes = at_evaluations(monkeypatch, {3: lambda: os.kill(pid, signal.SIGSTOP)})
    monkeypatch.setattr(worker_pool, "_SILENCE", 10)
    try:
        assert CRF().fit(*DATA, client=client).loss_ == same_loss
    finally:
        os.kill(pid, signal.SIGCONT)
    assert address in routes[2] and address not in routes[-1]


@pytest.mark.exhaustive
def test_a_worker_may_retire(same_loss, solver, monkeypatch):
    with local_client(2) as client:
        leaving, staying = running(client)
        routes = at_evaluations(monkeypatch, {3: lambda: client.retire_workers([leaving])})
        assert CRF().fit(*DATA, client=client).loss_ == same_loss
        assert routes[-1] == [staying]


@pytest.mark.exhaustive
def test_an_adaptive_cluster_grows_from_zero_and_shrinks_again(same_loss, monkeypatch):
    monkeypatch.setattr("fastcrf.distributed.cluster._TOKENS_PER_THREAD", 2000)
    with local_client(0) as client:
        # Dask's usual 3 s before it retires a worker. With less, one may go before it gets work.
        client.cluster.adapt(minimum=0, maximum=4, interval="100ms", wait_count=30)
        grow = {1: lambda: eventually(lambda: len(running(client)) == 2)}
        routes = at_evaluations(monkeypatch, grow)
        assert CRF().fit(*DATA, client=client).loss_ == same_loss
        assert len(routes[-1]) == 2 and len({*routes[-1], *routes[2]}) == 2
        eventually(lambda: not running(client))


@contextlib.contextmanager
def another_release(client, address):
    def pretend(version):
        import fastcrf.distributed.worker_pool

        fastcrf.__version__, before = version, fastcrf.__version__
        fastcrf.distributed.worker_pool.release.cache_clear()
        return before

    before = client.run(pretend, "0.0.1", workers=[address])[address]
    try:
        yield
    finally:
        client.run(pretend, before, workers=[address])


def test_another_release_is_refused_at_the_start(client):
    address = running(client)[0]
    with (
        another_release(client, address),
        pytest.raises(ValueError, match=rf"{address} has fastcrf 0.0.1 .* install the same"),
    ):
        CRF().fit(*DATA, client=client)


def test_another_release_that_comes_late_is_left_out(client, same_loss, monkeypatch, caplog):
    stranger, other = running(client)
    set_paused(client, stranger, True)
    routes = at_evaluations(monkeypatch, {2: lambda: set_paused(client, stranger, False)})
    with another_release(client, stranger):
        assert CRF().fit(*DATA, client=client).loss_ == same_loss
    assert routes[-1] == [other] and "Going on without it" in caplog.text


@pytest.mark.parametrize("problem", [None, "is missing", "is altered", "is not the shard"])
def test_data_is_sent_if_a_worker_lacks_the_clients_shards(
    client, folder, same_loss, caplog, problem
):
    corpus, (first, second, *_) = Corpus.open(folder), sorted(folder.glob("shard-*"))
    if problem and sys.platform == "win32":
        pytest.skip("a mapped shard cannot be removed or changed on Windows")
    if problem:  # the client keeps the file that it mapped
        altered = first.read_bytes()[:-99] + b"!" + first.read_bytes()[-98:]
        first.unlink()
        if problem != "is missing":
            first.write_bytes(altered if problem == "is altered" else second.read_bytes())
    assert CRF().fit(corpus, client=client).loss_ == same_loss
    assert bool(re.search(f"{problem or ''}.*sending the data", caplog.text)) == bool(problem)


def repeated(path, n_shards):
    """Write shards of 270,000 tokens, each holding all of DATA many times in another order."""
    whole, random = unwrapped(Corpus.build(*DATA, n_features=512)), np.random.default_rng(0)
    with corpus_folder.writing(path) as writer:
        for _ in range(n_shards):
            writer.add(whole.take(np.r_[:600, random.integers(600, size=45_000)]).shards[0])
        writer.finish(whole.schema)
    return Corpus.open(path)


def test_a_shared_corpus_does_not_pass_through_client_or_scheduler(client, tmp_path, monkeypatch):
    sizes, to_frames, from_frames = [], tcp.to_frames, tcp.from_frames

    async def sending(*arguments, **options):  # the scheduler runs in this process too
        frames = await to_frames(*arguments, **options)
        sizes.extend(memoryview(frame).nbytes for frame in frames)
        return frames

    def receiving(frames, **options):
        sizes.extend(memoryview(frame).nbytes for frame in frames)
        return from_frames(frames, **options)

    def traffic():
        sizes.clear()
        CRF(max_iterations=2).fit(corpus, client=client)
        return sum(sizes)

    CRF(max_iterations=1).fit(*DATA, client=client)  # or heartbeats would add up while it compiles
    corpus = repeated(tmp_path / "corpus", 3)
    on_disk = sum(path.stat().st_size for path in (tmp_path / "corpus").iterdir())
    monkeypatch.setattr(tcp, "to_frames", sending)
    monkeypatch.setattr(tcp, "from_frames", receiving)
    assert traffic() < on_disk / 20  # less than the labels alone
    (tmp_path / "corpus").rename(tmp_path / "elsewhere")
    assert 0.95 * on_disk < traffic() < 1.1 * on_disk  # once: not by way of the scheduler


@on_linux
@pytest.mark.exhaustive
@pytest.mark.parametrize(("limit", "solver"), [(700e6, "lbfgs"), (2e9, "dual")])
def test_a_workers_memory_does_not_grow_with_its_tokens(limit, solver, tmp_path, monkeypatch):
    def measure():
        status = client.run(lambda: Path("/proc/self/status").read_text()).popitem()[1]
        anonymous.append(1024 * int(re.search(r"RssAnon:\s*(\d+)", status)[1]))

    anonymous = []  # the larger corpus and its packed copy come to twice the limit
    with local_client(1, memory_limit=limit) as client:
        workers = running(client)
        for n_shards in (2, 48):
            with monkeypatch.context() as patch:
                at_evaluations(patch, {1: measure})
                corpus = repeated(tmp_path / "corpus", n_shards)
                history = CRF(max_iterations=20).fit(corpus, client=client).history_
        assert running(client) == workers and history[0]["solver"] == solver
    # A byte a token, of over 100 in files. Dual ascent also orders its 2 million sequences.
    assert anonymous[1] - anonymous[0] < 46 * (270_000 + (solver == "dual") * 80 * 45_600)


def test_an_error_on_a_worker_comes_back_with_its_place(client):
    with pytest.raises(ValueError, match="sequence 3, token 0: 'I-X' at the start"):
        CRF(constraints="BIO").fit([[["a"]]] * 4, [["O"]] * 3 + [["I-X"]], client=client)


def test_workers_hold_the_corpus_until_the_fit_is_interrupted(client, folder, monkeypatch):
    def interrupt():
        assert any("fastcrf-token" in item for item in holdings(client))
        assert sys.platform != "linux" or any("/shard-" in item for item in holdings(client))
        raise KeyboardInterrupt

    at_evaluations(monkeypatch, {2: interrupt})
    with pytest.raises(KeyboardInterrupt) as kept:  # and with it, the fit's frames
        CRF().fit(Corpus.open(folder), client=client)
    eventually(lambda: kept and not holdings(client))


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
@needs_signals
def test_a_killed_client_leaves_nothing(client, folder, name):
    code = f"""if True:
        import signal, distributed, fastcrf.distributed.cluster as module
        from fastcrf.cli.main import main
        module.Cluster.__call__ = lambda *_: signal.raise_signal(signal.{name})
        main(["train", "corpus", "-m", "model", "--scheduler", "{client.scheduler.address}"])"""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), *sys.path])}
    done = subprocess.run([sys.executable, "-c", code], cwd=folder.parent, env=environment)
    assert abs(done.returncode) % 128 == getattr(signal, name)


def test_the_command_line_takes_a_scheduler(client, tmp_path):
    data, model = tmp_path / "data", tmp_path / "model"
    data.write_text("a A\nb B\n\n" * 9)
    assert (
        main(["train", str(data), "-m", str(model), "--scheduler", client.scheduler.address]) == 0
    )


@pytest.mark.exhaustive
def test_memory_disk_and_cluster_agree_on_chunking(client, data_folder, tmp_path, monkeypatch):
    monkeypatch.setattr(building, "SHARD_BYTES", 4 << 20)
    corpus = Corpus.build(*WORKLOADS["chunk"].load(data_folder, True), tmp_path / "corpus")
    for where in (None, client):  # in memory, see test_fit.py
        assert CRF().fit(corpus, client=where).loss_ == pytest.approx(12887.223, rel=1e-4)


def test_workers_take_a_dense_block(client, solver, tmp_path):
    X, y = vectors(34, 200)
    expected = pytest.approx(CRF(n_features=4096).fit(spelt(X), y).loss_, rel=1e-4)
    bag = dask.bag.from_sequence(list(zip(X, y, strict=True)), npartitions=3)
    on_disk = Corpus.build(bag, path=tmp_path / "corpus", n_features=4096, client=client)
    assert all(shard.tokens.dense for shard in unwrapped(on_disk).shards)
    assert CRF().fit(on_disk, client=client).loss_ == expected
    assert CRF(n_features=4096).fit(X, y, client=client).loss_ == expected


def test_a_cut_list_in_the_clients_cache_dismisses_no_worker(client, monkeypatch):
    cut = functools.wraps(client.scheduler_info)(lambda *_, **__: {"workers": {}})
    monkeypatch.setattr(client, "scheduler_info", cut)
    assert len(WorkerPool(client).usable()) == len(client.nthreads())
