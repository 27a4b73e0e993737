import shlex
from pathlib import Path

from sklearn.model_selection import KFold, cross_val_score

from fastcrf import CRF
from fastcrf.cli.main import main
from fastcrf.scorers import span_f1
from tests.support import listed_words, run_python
from tests.train.search.synthetic import rare_names


def as_columns(X, y):
    rows = (
        [f"{token['cue']} {token['noise']} {label}\n" for token, label in zip(*pair, strict=True)]
        for pair in zip(X, y, strict=True)
    )
    return "\n".join(map("".join, rows))


def test_the_printed_flags_give_the_same_model(cli):
    flags = cli(
        "train names -m tuned --tune --template t",
        names=as_columns(*rare_names(150)),
        t="U%x[0,0]\nB\n",
    )
    assert "--class-weight" in flags and flags.count("\n") == 1
    assert cli.err.index("sequences") < cli.err.index("span F1")
    assert main(["train", "names", "-m", "plain", "--template", "t", *shlex.split(flags)]) == 0
    assert Path("tuned").read_bytes() == Path("plain").read_bytes()


def test_given_settings_stay(cli):
    command = "train train.txt -m m --tune -q --dev train.txt --c1 0.07 --c2 2 --class-weight {}"
    assert cli(command + " --early-stopping --checkpoint saved") == "--c1 0.07 --c2 2.0\n"
    assert cli.err == ""


def test_refusals_come_before_the_search(cli):
    assert "no penalties" in cli("train train.txt -m m --tune --algorithm ap", fails=True)
    assert "CRFsuite" in cli("train train.txt -m m.crfsuite --tune --order 2", fails=True)
    assert "there are 1" in cli("train one -m m --tune -q", fails=True, one="a B-X\nb O\n")
    bad = "a B-X\nb I-X\n\nc O\nd I-X\n"
    assert "bad, line 5" in cli("train bad -m m --tune --constraints BIO", fails=True, bad=bad)


def test_tuning_does_without_scikit_learn(cli, tmp_path):
    code = """
        import sys
        from fastcrf.cli.main import main
        print(main("train train.txt -m m --tune --c1 0 -q".split()), "sklearn" in sys.modules)
    """
    assert run_python(code, cwd=tmp_path).endswith("0 False")


def test_cv_prints_the_score_that_scikit_learn_gets_on_the_same_folds(cli):
    X, y, _ = listed_words(30)
    data = "".join("".join(map("{} {}\n".format, *pair)) + "\n" for pair in zip(X, y, strict=True))
    scores = cross_val_score(CRF(features="text", c2=0.1), X, y, cv=KFold(3), scoring=span_f1)
    assert cli("train data -m m --cv 3 --c2 0.1", data=data) == (
        f"span F1 {scores.mean():.4f} over 3 folds, from {min(scores):.4f} to {max(scores):.4f}\n"
    )
    assert "at least 2" in cli("train data -m m --cv 1 -q", True)
