import gzip

import numpy as np
import pytest
from gensim.models import KeyedVectors

from fastcrf import TextFeatures
from fastcrf.core import progress
from fastcrf.features.sources import vector_files, vectors
from tests.support import source_attributes

WORDS = ["año", "東京", "1999", "-0.5", '"', "#", "a\xa0b", *(f"w{n}" for n in range(53))]
NUMBERS = np.random.default_rng(0).normal(size=(len(WORDS), 7)).astype(np.float32)


@pytest.fixture
def keyed(monkeypatch):
    monkeypatch.setattr(vector_files, "_BATCH_WORDS", 16)
    keyed = KeyedVectors(NUMBERS.shape[1])
    keyed.add_vectors(WORDS, NUMBERS)
    return keyed


def read(path):
    words, numbers = zip(*vector_files.file_batches(path, None), strict=True)
    return [word for batch in words for word in batch], np.concatenate(numbers).tolist()


@pytest.mark.parametrize("name", ["v", "v.gz"])
@pytest.mark.parametrize("options", [{}, {"binary": True}, {"write_header": False}], ids=str)
def test_what_gensim_wrote_is_read_exactly(keyed, tmp_path, name, options):
    keyed.save_word2vec_format(str(tmp_path / name), **options)
    assert read(tmp_path / name) == (WORDS, NUMBERS.tolist())


def test_a_file_a_dict_and_gensims_object_give_the_same_features(keyed, tmp_path):
    keyed.save_word2vec_format(str(tmp_path / "v"), binary=True)
    given = TextFeatures(vectors=dict(zip(WORDS, NUMBERS.tolist(), strict=True)))
    assert TextFeatures(vectors=tmp_path / "v") == TextFeatures(vectors=keyed) == given


def test_the_habits_of_other_writers(tmp_path):
    records = (w.encode() + b" " + v.tobytes() + b"\n" for w, v in zip(WORDS, NUMBERS, strict=True))
    (tmp_path / "word2vec").write_bytes(b"60 7\n" + b"".join(records))
    assert read(tmp_path / "word2vec") == (WORDS, NUMBERS.tolist())
    (tmp_path / "fasttext").write_bytes(b"2 2\r\n</s> 1 2e0 \r\nb -3 .5 \r\n")
    assert read(tmp_path / "fasttext") == (["</s>", "b"], [[1, 2], [-3, 0.5]])
    (tmp_path / "glove").write_bytes(b"a 1 2\n. . . 3 4\n")
    assert read(tmp_path / "glove") == (["a", ". . ."], [[1, 2], [3, 4]])


def test_words_share_a_class_only_with_words_of_like_direction():
    draw = np.random.default_rng(0)
    table = {f"w{n}": (1 + n) * (np.eye(4)[n % 4] + draw.normal(0, 0.01, 4)) for n in range(400)}
    *rows, capital, unknown = source_attributes(TextFeatures(vectors=table), [*table, "W7", "x"])
    classes = [{c for row in rows[k::4] for c in row["vector64[0]"]} for k in range(4)]
    assert sum(map(len, classes)) == len(set().union(*classes)) > 4
    assert capital["vector64[0]"] == rows[7]["vector64[0]"]
    assert unknown["vector64[0]"] == ["?"]


def test_a_long_file_shows_progress_and_says_what_is_kept(keyed, monkeypatch, capsys):
    monkeypatch.setattr(vectors, "MOST_WORDS", 40)
    monkeypatch.setattr(progress, "_FIRST_PAUSE", 0)
    with pytest.warns(UserWarning, match="only the first 40 words are kept"):
        assert "40 words kept" in repr(TextFeatures(vectors=keyed))
    assert capsys.readouterr().err.splitlines() == [
        "fastcrf: vectors: read 16 words",
        "fastcrf: vectors: kept 40 words",
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"3 2\na 1 2\nb 1\nc 1 2\n", "v, line 3: expected a word and 2 finite"),
        (b"a 1 2\n\nb 1 2 3\n", "v, line 3: expected a word and 2 finite"),
        (b"a 1 2\nb nan 2\n", "v, line 2: expected a word and 2 finite"),
        (b"a 1,5 2,5\n", "v, line 1: .* decimal points"),
        (b"2 2\na " + NUMBERS[0, :2].tobytes() + b"b \0\0", "word 2 of 2: the file is cut short"),
        (b"1 2\na " + np.float32([0, np.inf]).tobytes(), "word 1, 'a': a number is not finite"),
        (gzip.compress(b"a 1 2\n" * 9)[:-9], "the gzip data is damaged"),
        (b"\x80\x04anything", "a pickle"),
        (b"a 0 0\n", "no vectors, or only zeros"),
        (b"", "no vectors"),
    ],
    ids=range(10),
)
def test_a_malformed_file_is_refused_with_its_place(tmp_path, content, message):
    (tmp_path / "v").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        TextFeatures(vectors=tmp_path / "v")


def test_missing_lines_are_reported(tmp_path):
    (tmp_path / "v").write_text("3 2\na 1 2\nb 2 1\n")
    with pytest.warns(UserWarning, match="has 2 words, and its first line states 3"):
        TextFeatures(vectors=tmp_path / "v")


@pytest.mark.parametrize("vector", [[1, 2, 3], [np.nan, 1], "text", [[1, 2]]])
def test_a_bad_vector_in_a_dict_is_named(vector):
    with pytest.raises(ValueError, match="at 'b'"):
        TextFeatures(vectors={"a": [1, 2], "b": vector})
