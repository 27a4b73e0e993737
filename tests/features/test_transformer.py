"""A real small transformer as features, and tiny random ones with each kind of tokenizer."""

import json
import pickle
import shutil
import sys
from unittest import mock

import numpy as np
import pytest
import torch
import transformers
from hypothesis import given
from hypothesis import strategies as st

from fastcrf import CRF, Corpus, SemiCRF, TextFeatures, load
from fastcrf.cli.main import main
from fastcrf.features.encoded import unwrapped
from fastcrf.features.sources import network
from tests.clusters import local_client
from tests.support import GOLDEN, SMALL_TRANSFORMER, needs_the_hub, run_python

CITIES, FOODS = (
    ["Paris", "Berlin", "Madrid", "Tokyo", "Cairo", "Lima"],
    ["Bread", "Cheese", "Rice", "Soup", "Cake", "Pasta"],
)
X = [["we", "like", word, "."] for word in CITIES + FOODS]
Y = [["O", "O", "B-CITY" if word in CITIES else "O", "O"] for word in CITIES + FOODS]
NEW = [["we", "like", "Vienna", "."], ["we", "like", "Noodles", "."]]
ODD = ["Unbelievably", "", "\u200b", "[SEP]", "<s>", "New York", "北京", "🙂", "naïve", "\x00", "."]
TOKENIZERS = {
    "WordPiece": SMALL_TRANSFORMER,
    "byte-level BPE": "FacebookAI/roberta-base",
    "SentencePiece": "google-t5/t5-small",
}


@pytest.fixture(scope="module")
def features():
    needs_the_hub()
    return TextFeatures(transformer=SMALL_TRANSFORMER)


@pytest.fixture(scope="module")
def crf(features):
    return CRF(features=features, c2=0.1, constraints="BIO").fit(X, Y)


def tiny_network(folder, tokenizer=SMALL_TRANSFORMER, seed=0):
    """Save a random network of three layers and 32 positions, with a real tokenizer."""
    needs_the_hub()
    own = transformers.AutoTokenizer.from_pretrained(tokenizer, model_max_length=32)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
    config = transformers.BertConfig(
        vocab_size=len(own), num_hidden_layers=3, max_position_embeddings=32, **sizes
    )
    config.initializer_range = 0.5  # so that the context matters
    torch.manual_seed(seed)
    transformers.BertModel(config).save_pretrained(folder)
    own.save_pretrained(folder)
    return folder


def plain_vectors(place, layer, words):
    """Call the whole network on one text, and average each word's sub-words."""
    options = {"add_prefix_space": True, "split_special_tokens": True}
    tokenizer = transformers.AutoTokenizer.from_pretrained(place, **options)
    encoded = tokenizer(words, is_split_into_words=True, return_tensors="pt")
    with torch.no_grad():
        model = transformers.AutoModel.from_pretrained(place)
        states = (
            model(encoded["input_ids"], output_hidden_states=True).hidden_states[layer][0].numpy()
        )
    owners = np.array(encoded.word_ids())
    return [states[owners == k].mean(axis=0) if k in owners else None for k in range(len(words))]


def block_of(features, texts):
    return unwrapped(Corpus.build(texts, features=features)).shards[0].tokens.dense.values


def assert_like_plain_calls(features, place, layer, texts, tolerance):
    arrays = features._extractor.block_source.arrays
    plain = [vector for words in texts if words for vector in plain_vectors(place, layer, words)]
    scaled = [(arrays["means"] if v is None else v) - arrays["means"] for v in plain]
    expected = np.array(scaled) * arrays["factors"]
    errors = np.linalg.norm(block_of(features, texts) - expected, axis=1)
    assert errors.max() < tolerance * np.linalg.norm(expected, axis=1).mean()
    return plain


def test_vectors_are_those_of_a_plain_call_on_each_text(features):
    texts = [
        ODD,
        [],
        ["The", "rain", "in", "Spain", "stays", "mainly", "in", "the", "plain"] * 3,
        ["Hi"],
    ]
    plain = assert_like_plain_calls(features, SMALL_TRANSFORMER, 4, texts, 0.03)  # for bfloat16
    assert [k for k, vector in enumerate(plain) if vector is None] == [1, 2, 9]


@pytest.mark.parametrize("kind", TOKENIZERS)
def test_each_tokenizer_is_aligned_also_across_windows(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(network, "_device", lambda _: ("cpu", False))
    features = TextFeatures(transformer=tiny_network(tmp_path, TOKENIZERS[kind]))
    assert_like_plain_calls(features, tmp_path, 2, [ODD[:5], ["one"], ODD[5:]], 1e-4)

    words = np.random.default_rng(0).choice(["the", "of", "and", "to", "in"], 100).tolist()
    source = features._extractor.block_source
    size, rows = source._network._window, block_of(features, [words])
    assert size in (30, 31) and np.linalg.norm(rows, axis=1).min() > 0.5
    for start, stop, first, last in network.windows(0, len(words), size):
        alone = block_of(features, [words[start:stop]])
        np.testing.assert_allclose(rows[first:last], alone[first - start : last - start], atol=1e-3)
    assert np.linalg.norm(block_of(features, [["a", "zqx" * 30, "b"]]), axis=1).min() > 0.1


@given(st.integers(0, 50), st.integers(0, 3000), st.integers(2, 510))
def test_windows_keep_each_sub_word_once_and_away_from_a_cut(start, length, size):
    found = list(network.windows(start, start + length, size))
    assert [k for w in found for k in range(*w[2:])] == list(range(start, start + length))
    for first, last, first_kept, last_kept in found:
        assert last - first == min(size, length) and start <= first and last <= start + length
        assert first == start or first_kept - first >= size // 8
        assert last == start + length or last - last_kept >= size // 8


def test_every_token_of_a_long_text_has_a_vector(features):
    rows = block_of(features, [["Unbelievably", "long"] * 250])
    assert len(rows) == 500 and np.linalg.norm(rows, axis=1).min() > 2


def test_it_knows_words_that_training_lacked(crf):
    expected = [["O", "O", "B-CITY", "O"], ["O"] * 4]
    assert crf.predict(NEW) == expected != CRF(features="text", c2=0.1).fit(X, Y).predict(NEW)
    assert [span[:3] for span in crf.extract(["we like Vienna."])[0]] == [(8, 14, "CITY")]
    assert crf.predict_nbest(NEW, 2)[0][0][0] == expected[0]
    token = crf.explain(NEW[0]).tokens[2]
    names = [name for name, _ in token.contributions]
    assert [name for name in names if "transformer" in name] == ["(transformer)"]
    assert sum(gain for _, gain in token.contributions) == pytest.approx(token.margin)


def test_files_and_pickles_hold_the_scaling_and_not_the_network(crf, features, tmp_path):
    crf.save(tmp_path / "model")
    assert (tmp_path / "model").stat().st_size < 100_000
    for twin in (load(tmp_path / "model"), pickle.loads(pickle.dumps(crf))):
        assert np.array_equal(twin.predict_proba(NEW)[0], crf.predict_proba(NEW)[0])
    assert twin.features == features == pickle.loads(pickle.dumps(features))


def test_the_golden_model():
    needs_the_hub()
    expected = json.loads((GOLDEN / "transformer-1.json").read_text("utf-8"))
    (found,) = load(GOLDEN / "transformer-1.model").predict_proba([expected["x"]])
    np.testing.assert_allclose(found, expected["proba"], atol=0.02)


def test_streams_segments_and_other_sources(crf, features):
    stream = CRF(features=features)
    for _ in range(8):
        stream.partial_fit(X, Y)
    semi = SemiCRF(features=features, c2=0.1, segment_features=lambda x, a, b: {"size": b - a})
    both = TextFeatures(transformer=SMALL_TRANSFORMER, lexicons={"food": FOODS[:2]})
    models = stream, semi.fit(X, Y), CRF(features=both, c2=0.1).fit(X, Y)
    assert [model.predict(NEW)[0][2] for model in models] == ["B-CITY"] * 3
    assert {name.partition(":")[0] for name in models[2].attributes_} >= {"transformer", "bias"}


@pytest.mark.exhaustive
def test_workers_encode_and_train(crf, features, tmp_path):
    import dask.bag

    bag = dask.bag.from_sequence(list(zip(X, Y, strict=True)), npartitions=2)
    with local_client(1) as client:
        options = {"features": features, "n_features": 2**20, "client": client}
        corpus = Corpus.build(bag, path=tmp_path / "corpus", **options)
        fitted = CRF(c2=0.1, constraints="BIO").fit(corpus, client=client)
    assert fitted.loss_ == pytest.approx(crf.loss_, rel=0.01)
    assert fitted.predict(NEW) == crf.predict(NEW)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = (
        "".join(map("{} {}\n".format, x, y)) for x, y in zip(X[::-1] * 2, Y[::-1] * 2, strict=True)
    )
    (tmp_path / "train.txt").write_text("\n".join(rows))
    return tmp_path


def test_commands_run_the_network_once_and_teach_a_sparse_model(features, files, capsys):
    def words_read(command):
        with mock.patch.object(network.Network, "_run", autospec=True, side_effect=run) as spy:
            assert main(command.split()) == 0
        return sum(w.last_kept - w.first_kept for call in spy.mock_calls for w in call.args[1])

    run = network.Network._run
    train = f"train train.txt -q -m big --c2 0.1 --transformer {SMALL_TRANSFORMER}"
    assert words_read(train) == words_read(f"{train} --cv 5") == words_read(f"{train} --tune")
    (files / "raw.txt").write_text("we like Vienna.\nwe like Noodles.\n" * 9)
    tag = "tag -m big raw.txt --format text"
    assert words_read(f"{tag} --marginals --nbest 2") == words_read(tag)
    capsys.readouterr()
    assert main(tag.split()) == 0
    (files / "taught.jsonl").write_text(capsys.readouterr().out)
    assert words_read("train train.txt taught.jsonl -q -m small --c2 0.1") == 0
    assert load("small").predict(NEW) == load("big").predict(NEW)


def test_a_moved_network_is_given_by_its_folder_and_another_is_refused(files, capsys):
    tiny_network(files / "here")
    assert main(["train", "train.txt", "-q", "-m", "model", "--transformer", "here"]) == 0
    expected = load("model").predict_proba(NEW)[0]
    (files / "here").rename(files / "there")
    with pytest.raises(
        ValueError, match=r"no such folder.*--transformer FOLDER.*transformer=FOLDER"
    ):
        load("model").predict(NEW)
    np.testing.assert_allclose(load("model", transformer="there").predict_proba(NEW)[0], expected)
    assert main(["eval", "-m", "model", "train.txt", "--transformer", "there"]) == 0

    tiny_network(files / "other weights", seed=1)
    shutil.copytree(files / "there", files / "other words")
    path = files / "other words/tokenizer.json"
    words = json.loads(path.read_text("utf-8"))
    vocabulary = words["model"]["vocab"]
    vocabulary["on"], vocabulary["off"] = vocabulary["off"], vocabulary["on"]
    path.write_text(json.dumps(words))
    for folder in ("other weights", "other words"):
        with pytest.raises(ValueError, match="gives other vectors"):
            load("model", transformer=folder).predict(NEW)
    with pytest.raises(ValueError, match="trained without a transformer"):
        load(GOLDEN / "text-1.fcrf", transformer="there")


def test_no_code_and_no_pickle_is_loaded(tmp_path):
    config = json.loads((tiny_network(tmp_path) / "config.json").read_text())
    (tmp_path / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    own = {"model_type": "own", "auto_map": {"AutoConfig": "own.A", "AutoModel": "own.B"}}
    for change, message in ((own, "custom code"), ({"num_hidden_layers": 9}, "lacks weights")):
        (tmp_path / "config.json").write_text(json.dumps(config | change))
        with pytest.raises(ValueError, match=message):
            TextFeatures(transformer=tmp_path)
    assert not (tmp_path / "ran").exists()

    (tmp_path / "config.json").write_text(json.dumps(config))
    torch.save(
        transformers.AutoModel.from_pretrained(tmp_path).state_dict(),
        tmp_path / "pytorch_model.bin",
    )
    (tmp_path / "model.safetensors").unlink()
    with pytest.raises(ValueError, match=r"cannot be loaded.*safetensors"):
        TextFeatures(transformer=tmp_path)


def test_without_the_extra_the_flag_gives_one_line(files, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "transformers", None)
    assert main(["train", "train.txt", "-m", "model", "--transformer", "a/b"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.endswith("run pip install torch transformers")


def test_sparse_models_import_neither_library():
    code = f"""if True:
        import sys, fastcrf
        fastcrf.TextFeatures(lexicons={{"a": ["b"]}})
        fastcrf.load({str(GOLDEN / "transformer-1.model")!r})
        fastcrf.load({str(GOLDEN / "text-1.fcrf")!r}).predict([[("The", "DT")]])
        print(sorted({{"torch", "transformers"}} & set(sys.modules)))
    """
    assert run_python(code).strip() == "[]"
