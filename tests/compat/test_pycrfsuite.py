"""The same calls on python-crfsuite and on fastcrf.pycrfsuite."""

import copy
import importlib
import random
import re
import runpy
import sys
from concurrent.futures import ThreadPoolExecutor

import pycrfsuite as theirs
import pytest

from fastcrf import pycrfsuite as ours
from tests.support import ROOT, run_python, tagged_words

both = pytest.mark.parametrize("module", [theirs, ours], ids=["theirs", "ours"])
TIGHT = {"c1": 0.2, "c2": "0.3", "delta": 1e-9, "epsilon": 1e-7, "feature.minfreq": 1}
X, Y = [["hint:h1", "bias"], {"hint": "h2"}], ["L1", "L2"]


def filled(trainer, n_groups=1):
    for number, instance in enumerate(zip(*tagged_words(60), strict=True)):
        trainer.append(*instance, number % n_groups)
    return trainer


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = str(tmp_path_factory.mktemp("models") / "model")
    filled(theirs.Trainer(params=TIGHT, verbose=False)).train(path)
    return path


def opened(module, path):
    tagger = module.Tagger()
    tagger.open(str(path))
    return tagger


@pytest.mark.parametrize("algorithm", ["LBFGS", "l2sgd", "ap", "passive-aggressive", "arow"])
def test_parameters(algorithm):
    a, b = (module.Trainer(params={"c1": 1}) for module in (theirs, ours))
    for trainer in (a, b):
        trainer.select(algorithm)
    assert a.params() == b.params() and a.get_params() == b.get_params()
    assert all(map(b.help, b.params()))
    for trainer in (a, b):
        trainer.set_params({"max_iterations": 2.7, "feature.possible_states": "1"})
        trainer.set("feature.minfreq", "0.5")
    assert [a.get(name) for name in a.params()] == [b.get(name) for name in a.params()]
    b.set_params(b.get_params())
    filled(b).train("")
    assert len(b.logparser.iterations) == 2


def test_training_with_a_holdout_gives_their_model(tmp_path):
    logs, infos = [], []
    for module in (theirs, ours):
        trainer = filled(module.Trainer("lbfgs", TIGHT, False), 3)
        trainer.train(str(tmp_path / "model"), 1)
        logs.append(trainer.logparser)
        infos.append(opened(theirs, tmp_path / "model").info())
    assert infos[1].state_features == pytest.approx(infos[0].state_features, abs=0.01)
    assert infos[1].transitions == pytest.approx(infos[0].transitions, abs=0.01)
    assert logs[0].featgen_num_features == logs[1].featgen_num_features
    a, b = (log.last_iteration for log in logs)
    assert b["scores"] == {k: pytest.approx(v, abs=1e-4) for k, v in a["scores"].items()}
    for key in ("loss", "avg_f1", "item_accuracy_float", "instance_accuracy_float"):
        assert b[key] == pytest.approx(a[key], rel=1e-4)


def test_hooks_come_in_their_order_and_their_parser_reads_our_log(tmp_path, capsys):
    def run(module, verbose):
        calls, names = [], [name for name in dir(theirs.Trainer) if name.startswith("on_")]
        hooks = {n: lambda _, log, *more, n=n: calls.append((n, len(more))) for n in names}
        trainer = type("Hooked", (module.Trainer,), hooks)("lbfgs", {"max_iterations": 3}, verbose)
        filled(trainer, 2).train(str(tmp_path / "model"), holdout=0)
        return calls, trainer.logparser

    (expected, their_log), (calls, log) = run(theirs, True), run(ours, True)
    assert calls == expected and run(ours, False)[0] == run(theirs, False)[0] == []
    parser = type(their_log)()
    for line in log.log:
        parser.feed(line)
    assert [event[0] for event in parser.events] == [event[0] for event in log.events]
    for key in ("num", "loss", "active_features", "item_accuracy_float", "instance_accuracy_float"):
        assert parser.last_iteration[key] == pytest.approx(log.last_iteration[key])
    assert capsys.readouterr().out == ""
    trainer = filled(ours.Trainer())
    trainer.train(tmp_path / "model")
    assert capsys.readouterr().out == "".join(trainer.logparser.log)


@both
def test_a_trainer_copies_its_input_and_can_go_on(module, tmp_path):
    class Silent(module.Trainer):
        def __init__(self):
            self.lines = []

        def message(self, message):
            self.lines.append(message)

    trainer, token, path = Silent(), {}, str(tmp_path / "model")
    trainer.append([["forgotten"]], ["Z"])
    trainer.clear()
    for label in "ABC":
        token["word"] = label.lower()
        trainer.append(iter([token]), (label.encode(),))
        trainer.append([], [])
        with pytest.raises(TypeError):
            trainer.append([{"stray": 1}, {"word": None}], ["Y", "Y"])
        if label != "A":
            trainer.train(path)
    tagger = opened(theirs, path)
    assert [tagger.tag([["word:" + word]])[0] for word in "abc"] == tagger.labels() == list("ABC")
    assert "Feature generation\n" in trainer.lines


def test_tagging(path):
    def answers(module):
        with open(path, "rb") as stream:
            data = stream.read()
        with module.Tagger().open_inmemory(data) as tagger:
            words, numbers = [tagger.labels(), tagger.tag(), tagger.tag([])], []
            for x, y in zip(*tagged_words(10, seed=1), strict=True):
                words += [tagger.tag(iter(x)), tagger.tag([tuple(x[0]), *x]), tagger.tag(x)]
                x[0].clear()
                numbers += [tagger.probability(y), tagger.marginal(b"L1", 0)]
                tagger.set(module.ItemSequence([["bias", "bias", "hint:h1"], *x]))
                x.clear()
                numbers += [tagger.marginal(label, 1) for label in tagger.labels()]
                words.append(tagger.tag())
        return words, numbers

    (words, numbers), expected = answers(ours), answers(theirs)
    assert words == expected[0] and numbers == pytest.approx(expected[1], rel=1e-4)


def test_info_and_dump(path, tmp_path, capsys):
    a, b = opened(theirs, path), opened(ours, path)
    for name, value in vars(a.info()).items():
        assert getattr(b.info(), name) == pytest.approx(value, abs=1e-6)
    a.dump(str(tmp_path / "a"))
    b.dump(tmp_path / "b")
    b.dump()
    texts = (
        (tmp_path / "a").read_text("utf-8"),
        (tmp_path / "b").read_text("utf-8"),
        capsys.readouterr().out,
    )
    assert texts[0] == texts[1] == texts[2]


def test_item_sequence():
    tokens = [{"a": "é", "c": {"d": 2, "e": {"x"}}, "f": ["x", "x"], "g": False}, ["q", b"r"], {}]
    a, b = (module.ItemSequence(module.ItemSequence(iter(tokens))) for module in (theirs, ours))
    assert (repr(a), len(a)) == (repr(b), len(b))
    assert theirs.ItemSequence(tokens).items() == ours.ItemSequence(tokens).items()
    assert ours.ItemSequence([]).items() == []


MISTAKES = """
trainer.set("nothing", 1)
trainer.set("gamma", 1)
trainer.get("nothing")
trainer.help("nothing")
trainer.select("nothing")
trainer.select("ap", "crf2d")
trainer.append(X, Y[:1])
trainer.append(X, [1, 2])
trainer.append(X, [None, "L1"])
trainer.append(X, Y, "group")
trainer.append([[1, "a"]], ["L1"])
trainer.append(None, Y)
module.ItemSequence([{"a": None}])
closed.labels()
closed.tag()
closed.tag(X)
closed.set(X)
closed.info()
closed.dump(path + ".txt")
closed.marginal("L1", 0)
closed.probability(Y)
closed.open(path + ".absent")
closed.open(__file__)
closed.open_inmemory(b"lCRF")
closed.open_inmemory("text")
tagger.probability(Y[:1])
tagger.probability(["L1", "new"])
tagger.probability([1, 2])
tagger.marginal("new", 0)
tagger.marginal(1, 0)
tagger.marginal("L1", 2)
tagger.tag([{"a": None}])
tagger.dump(path + ".absent/dump")
"""


@pytest.mark.parametrize("call", MISTAKES.strip().split("\n"))
def test_mistakes_raise_their_kind_of_exception(call, path):
    def run(module):
        tagger, closed = opened(module, path), opened(module, path)
        tagger.set(X)
        closed.close()
        exec(call, globals() | locals() | {"trainer": module.Trainer(), "path": path})

    with pytest.raises((TypeError, ValueError, RuntimeError, OSError, SystemError)) as expected:
        run(theirs)
    with pytest.raises(type(expected.value.__cause__ or expected.value)):  # Cython wraps some
        run(ours)


def test_what_they_pass_over_in_silence_is_refused(tmp_path):
    trainer = ours.Trainer()
    with pytest.raises(ValueError, match="c1 must be a number"):
        trainer.set("c1", "O.1")
    with pytest.raises(ValueError, match="call append"):
        trainer.train(tmp_path / "model")
    with pytest.raises(FileNotFoundError):
        filled(trainer).train(tmp_path / "absent" / "model")
    with pytest.raises(ValueError, match=re.escape("the groups are [0]")):
        trainer.train(tmp_path / "model", holdout=1)


def test_threads_have_their_own_sequence(path):
    tagger = copy.deepcopy(opened(ours, path))
    probability = tagger.probability(tagger.tag(X))
    with ThreadPoolExecutor(1) as pool:
        pool.submit(tagger.tag, X[::-1]).result()
    assert tagger.probability(tagger.tag()) == probability


def test_usaddress_parses_as_before(monkeypatch):
    address, draw = (
        runpy.run_path(ROOT / "examples/addresses.py")["synthetic_address"],
        random.Random(0),
    )
    texts, parses = [" ".join(address(draw)[0]) for _ in range(500)], []
    for module in (ours, theirs):
        monkeypatch.setitem(sys.modules, "pycrfsuite", module)
        monkeypatch.delitem(sys.modules, "usaddress", raising=False)
        usaddress = importlib.import_module("usaddress")
        assert type(usaddress.TAGGER) is module.Tagger
        parses.append(list(map(usaddress.parse, texts)))
    assert parses[0] == parses[1]


def test_nltk_tags_as_before(monkeypatch, tmp_path):
    nltk = importlib.import_module("nltk")
    monkeypatch.setattr(nltk.data, "path", [str(tmp_path)])
    X, y = tagged_words(80)
    rows, tags = (
        [[(t["hint"], j) for t, j in zip(*s, strict=True)] for s in zip(X, y, strict=True)],
        [],
    )
    for module in (ours, theirs):
        monkeypatch.setattr(nltk.tag.crf, "pycrfsuite", module)
        tagger = nltk.tag.CRFTagger(training_opt={"c2": 0.5})
        tagger.train(rows[:60], str(tmp_path / "model"))
        tags.append(tagger.tag_sents([[word for word, _ in row] for row in rows[60:]]))
    assert tags[0] == tags[1]


def test_tagging_imports_no_training(path):
    code = f"""
        import sys
        from fastcrf import pycrfsuite
        with pycrfsuite.Tagger().open({path!r}) as tagger:
            tagger.tag([["bias"]])
        print([name for name in sys.modules if name.startswith(("sklearn", "fastcrf.train"))])
    """
    assert run_python(code) == "[]"
