import errno
import os
import pickle

import numpy as np
import pytest

from fastcrf import CRF, Corpus
from fastcrf.core import scratch
from fastcrf.features import building
from fastcrf.io.stored import container, corpus_folder
from tests.support import GOLDEN, run_python, tagged_words

DATA = tagged_words(150)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(building, "SHARD_BYTES", 9000)
    monkeypatch.setattr(building, "_PIECE_TOKENS", 50)
    Corpus.build(iter(DATA[0]), iter(DATA[1]), tmp_path / "corpus")
    return tmp_path / "corpus"


def shard(folder, number):
    return next(folder.glob(f"shard-{number:05}-*"))


def test_shards_hold_the_corpus(folder):
    on_disk, in_memory = Corpus.open(folder), Corpus.build(*DATA)
    assert len(on_disk._encoded.shards) > 4 and on_disk.y == DATA[1]
    picks = [140, 3, 77, 3]
    assert pickle.dumps(on_disk[picks]) == pickle.dumps(in_memory[picks])
    ours, theirs = (CRF(edge_features=["odd"]).fit(corpus) for corpus in (on_disk, in_memory))
    assert (ours.n_weights_, ours.loss_) == (
        theirs.n_weights_,
        pytest.approx(theirs.loss_, rel=1e-5),
    )
    assert (
        ours.predict(on_disk)
        == ours.predict(pickle.loads(pickle.dumps(on_disk)))
        == ours.predict(DATA[0])
    )


@pytest.mark.parametrize("algorithm", ["l2sgd", "ap", "pa", "arow"])
def test_every_trainer_reads_shards(algorithm, folder):
    crf, before = CRF(algorithm, max_iterations=20), os.listdir(folder)
    assert crf.fit(Corpus.open(folder)).score(*DATA) == pytest.approx(
        crf.fit(*DATA).score(*DATA), abs=0.05
    )
    assert os.listdir(folder) == before


def test_x_and_y_are_read_side_by_side(tmp_path):
    log = []

    def logged(name, items):
        for item in items:
            log.append(name)
            yield item

    Corpus.build(logged("x", DATA[0]), logged("y", DATA[1]), tmp_path / "corpus")
    assert log == ["x", "y"] * 150


@pytest.mark.parametrize(("n_x", "n_y"), [(150, 149), (149, 150)])
def test_a_failed_build_leaves_what_was_there(folder, n_x, n_y):
    before = sorted(os.listdir(folder))
    for path in (folder, folder.parent / "new"):
        with pytest.raises(ValueError, match=f"X has {n_x} sequences but y has {n_y}"):
            Corpus.build(DATA[0][:n_x], DATA[1][:n_y], path)
    assert sorted(os.listdir(folder)) == before and os.listdir(folder.parent) == ["corpus"]


def test_a_full_disk_harms_nothing(folder, monkeypatch):
    before, room = sorted(os.listdir(folder)), iter(range(2))

    def fsync(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(OSError, match=r"No space left.*shard-00002"):
        Corpus.build(*DATA, folder)
    assert sorted(os.listdir(folder)) == before and Corpus.open(folder).y == DATA[1]


def test_building_again_replaces_a_corpus_and_nothing_else(folder):
    assert len(Corpus.build(DATA[0][:2], path=folder)) == 2 == len(os.listdir(folder))
    with pytest.raises(ValueError, match="no part of a corpus"):
        Corpus.build(*DATA, folder.parent)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.unlink(), "is missing"),
        (lambda path: path.write_bytes(path.read_bytes()[:-9]), "is truncated"),
        (
            lambda path: path.write_bytes(path.read_bytes()[:900] + b"!" + path.read_bytes()[901:]),
            "is altered",
        ),
        (lambda path: path.write_bytes(shard(path.parent, 0).read_bytes()), "not the shard"),
    ],
)
def test_damage_names_the_shard(folder, damage, message):
    damage(shard(folder, 2))
    with pytest.raises(ValueError, match=f"shard-00002-.* {message}"):
        Corpus.open(folder)


def test_a_half_written_corpus_is_refused(folder):
    (folder / "manifest").unlink()
    with pytest.raises(ValueError, match="half-written after shard-"):
        Corpus.open(folder)


@pytest.mark.parametrize("name", ["sequence_starts", "token_starts", "columns", "labels"])
def test_bad_indices_under_a_good_checksum_are_refused(folder, name):
    path, kind = shard(folder, 1), corpus_folder.MANIFEST
    contents = container.decode(corpus_folder.SHARD, path.read_bytes(), "")
    contents.arrays[name][1] = 10**6
    manifest = container.decode(kind, (folder / "manifest").read_bytes(), "")
    with open(path, "wb") as stream:
        manifest.header["shards"][path.name] = container.write(
            stream, corpus_folder.SHARD, contents
        )
    (folder / "manifest").write_bytes(container.encode(kind, manifest))
    with pytest.raises(ValueError, match=r"shard-00001-.* out of range"):
        Corpus.open(folder)


def test_offsets_past_two_to_the_31():
    tokens = Corpus.build([[["a"], ["b"]]])._encoded.shards[0].tokens
    assert tokens.token_starts.dtype == tokens.sequence_starts.dtype == np.int64
    crf = CRF(c2=0.01).fit([[["a"], ["b"]]], [[0, 1]])
    columns = np.zeros(2**31 + 2, np.int32)  # never touched, but for the last page
    columns[-1] = 1
    far = tokens._replace(token_starts=tokens.token_starts + 2**31, columns=columns)
    assert crf._builder.tables("float32").lattice(far, 1)[0].best_labels().tolist() == [0, 1]


def test_golden_corpus_opens():
    corpus = Corpus.open(GOLDEN / "corpus-1")
    assert corpus.y == [["DET", "NOUN", {7, "DET"}], [None]]
    assert CRF(c2=0.01).fit(corpus).predict([[{"w": "the"}, {"w": "café"}]]) == [["DET", "NOUN"]]


def test_a_file_browsers_litter_does_not_block_a_rebuild(folder):
    for name in (".DS_Store", "Thumbs.db"):
        (folder / name).write_text("kept")
    assert len(Corpus.build(DATA[0][:2], path=folder)) == 2
    assert (folder / ".DS_Store").read_text() == "kept" and len(os.listdir(folder)) == 4


@pytest.mark.skipif(os.name != "posix", reason="a map on Windows holds its file, with no limit")
def test_shards_and_scratch_files_are_not_kept_open(folder):
    corpus, (room,) = Corpus.open(folder), scratch.on_disk(folder, [(9, np.int32)])
    open_files = pytest.importorskip("psutil").Process().open_files()
    assert not [file for file in open_files if str(folder) in file.path]
    assert corpus.y == DATA[1] and room.tolist() == [0] * 9


@pytest.mark.skipif(os.name != "posix", reason="sets a limit on open files")
@pytest.mark.exhaustive
def test_two_thousand_shards_need_few_descriptors(tmp_path):
    code = f"""
        import os, resource
        from fastcrf import CRF, Corpus
        from fastcrf.features import building
        from fastcrf.train.solvers.lbfgs import whitening
        from tests.support import tagged_words

        resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
        building.SHARD_BYTES = building._PIECE_TOKENS = 1
        whitening._LEAST_SAMPLE = 10**8  # every token: a smaller sample depends on the shards
        os.fsync = lambda _: None
        data = tagged_words(2000)
        Corpus.build(*data, {str(tmp_path)!r})
        corpora = Corpus.open({str(tmp_path)!r}), Corpus.build(*data)
        print(*(CRF(max_iterations=2).fit(corpus).loss_ for corpus in corpora))
    """
    on_disk, in_memory = map(float, run_python(code).split())
    assert len(os.listdir(tmp_path)) > 2000 and on_disk == pytest.approx(in_memory, rel=1e-4)
