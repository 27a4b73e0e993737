import gzip
import json
import os
import pickle

import dask.bag
import numpy as np
import pytest

from fastcrf import CRF, Corpus, TextFeatures
from fastcrf.cli import encode
from fastcrf.cli.main import main
from fastcrf.distributed import corpus_writer, worker_pool
from fastcrf.io.data.file_ranges import FileRange
from tests.clusters import eventually, killer, local_client, running
from tests.support import listed_words, tagged_words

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


def test_workers_get_the_tables_of_feature_sources(client, tmp_path):
    X, y, sources = listed_words(80)
    options = {"features": TextFeatures(**sources), "n_features": 1 << 16}
    there = build(list(zip(X[:60], y[:60], strict=True)), tmp_path, client, **options)
    assert_same(there, Corpus.build(X[:60], y[:60], **options))
    assert CRF().fit(there, client=client).predict(X[60:]) == y[60:]


def test_a_bag_records_how_far_its_tokens_suit_raw_text(client, tmp_path):
    corpus = build([(["東京", "大学"], ["B-X", "O"])] * 9, tmp_path, client, features="text")
    with pytest.warns(UserWarning, match="only 0% of the model's training tokens"):
        CRF().fit(corpus).extract(["東京"])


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
        corpus_writer.EncodingJob(
            tmp_path / "absent" / "marker", 9, None, worker_pool.release()
        ).encode(None)
    with pytest.raises(ValueError, match="the client has fastcrf 0; install the same"):
        corpus_writer.EncodingJob(tmp_path, 9, None, "fastcrf 0").encode(None)


@pytest.mark.exhaustive
def test_a_worker_may_die_while_encoding(client, tmp_path, monkeypatch):
    take, victim = corpus_writer._Tasks.take, running(client)[0]

    def taking(*arguments):
        take(*arguments)
        kill(victim)

    monkeypatch.setattr(corpus_writer._Tasks, "take", taking)
    with killer(client) as kill:
        assert_same(build(PAIRS, tmp_path, client), Corpus.build(*DATA, n_features=999))
    assert len(os.listdir(tmp_path)) == 5 + 1


def sentences():
    """Tagged words with a label that comes late, and one that looks like a slip."""
    rows = [[(t["rare"] + "é", label) for t, label in zip(*pair, strict=True)] for pair in PAIRS]
    return [*rows * 4, [("a", "Late")] * 3, *rows, [("b", "l1")], *rows]


def written(line, between="\n", top=""):
    return top + "".join(between.join(line(k, row)) + "\n" for k, row in enumerate(sentences()))


def conll(top=""):
    return written(lambda _, row: [*(f"{word} x {label}" for word, label in row), ""], top=top)


def records(**options):
    pairs = (zip(*row, strict=True) for row in sentences())
    return [json.dumps({"tokens": x, "labels": y}, **options) for x, y in pairs]


def conllu(number, row):
    lines = (f"{t}\t{w}\t_\t{y}\t_\t_\t0\t_\t_\t_" for t, (w, y) in enumerate(row, 1))
    return [f"# sent_id = {number}", *lines, ""]


FILES = {  # the contents, further flags, and whether the file can be cut
    "header.txt": (conll("word pos label\n").encode(), [], True),
    "windows.txt": (conll().replace("\n", "\r\n").encode("utf-8-sig"), [], True),
    "latin.txt": (conll().encode("latin-1"), ["--encoding", "latin-1"], True),
    "a.conllu": (written(conllu).encode(), [], True),
    "a.crfsuite": (
        written(lambda _, row: [*(f"{y}\tw={w}\tn:0.5" for w, y in row), ""]).encode(),
        [],
        True,
    ),
    "inline.txt": (written(lambda _, row: map("/".join, row), " ").encode(), [], True),
    "a.jsonl": ("\n".join(records()).encode(), [], True),
    "indented.json": ("\n".join(records(indent=0)).encode(), [], True),
    "array.json": (("[" + ",\n".join(records()) + "]").encode(), [], False),
    "a.csv": (
        written(
            lambda k, row: (f"{k},{w},{y}" for w, y in row), top="sentence,word,label\n"
        ).encode(),
        [],
        False,
    ),
    "wide.txt": (conll().encode("utf-16"), [], False),
    "a.txt.gz": (gzip.compress(conll().encode()), [], False),
}


@pytest.fixture
def encode_both_ways(client, tmp_path, monkeypatch, capsys):
    """Encode in one process and on the cluster. Return each one's exit status and messages."""
    monkeypatch.setattr(encode, "_RANGE_BYTES", (25_000, 25_000))

    def both(*arguments):
        for name, more in (("here", []), ("there", ["--scheduler", client.scheduler.address])):
            folder = str(tmp_path / name)
            status = main(["encode", *map(str, arguments), "-o", folder, "--n-features=999", *more])
            yield status, capsys.readouterr().err.replace(folder, "")

    return both


@pytest.mark.parametrize("name", FILES)
def test_files_encode_as_in_one_process(encode_both_ways, tmp_path, name):
    contents, flags, can_be_cut = FILES[name]
    (tmp_path / name).write_bytes(contents)
    here, there = encode_both_ways(tmp_path / name, *flags)
    assert here == there and here[0] == 0 and "the label 'l1'" in here[1]
    assert_same(Corpus.open(tmp_path / "there"), Corpus.open(tmp_path / "here"))
    assert (len(os.listdir(tmp_path / "there")) > 3) == can_be_cut


def test_several_files_keep_their_order(encode_both_ways, tmp_path):
    texts = {"empty": "", "first": "a B-X\nb I-X\n\nc O\n" * 9, "second": "d I-Y\ne ?\n\nf O\n" * 9}
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    here, there = encode_both_ways(*(tmp_path / name for name in texts), "--partial")
    assert here == there and here[0] == 0
    assert_same(Corpus.open(tmp_path / "there"), Corpus.open(tmp_path / "here"))


@pytest.mark.parametrize("fault", [b"a b c d e\r\n", b"\xff x L0\r\n"])
def test_an_error_deep_in_a_file_names_its_line(encode_both_ways, tmp_path, fault):
    good = FILES["windows.txt"][0]
    (tmp_path / "data").write_bytes(good + fault + good)
    here, there = encode_both_ways(tmp_path / "data")
    assert here == there and f"data, line {len(good.splitlines()) + 1}: " in there[1]
    assert not (tmp_path / "there" / "manifest").exists()


def test_workers_need_a_file_that_they_see(tmp_path, capsys):
    assert main(["encode", "-", "-o", str(tmp_path), "--scheduler", "inproc://unused"]) == 1
    assert "cannot read standard input" in capsys.readouterr().err
    (tmp_path / "data").write_text("a A")
    file = FileRange.whole(str(tmp_path / "data"))
    (tmp_path / "data").write_text("another A")
    with pytest.raises(ValueError, match=r"a worker does not see .*data as the client does"):
        file.check()
