"""Wapiti's models, in both directions. The program itself is the oracle where it is installed."""

import gzip
import random
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from fastcrf import CRF, load, read

# Labels A and B, and the weights 2, 1, then 3 for the step A to B.
MODEL = (
    b'#mdl#2#3\n#rdr#3/0/0\n10:u:%x[-1,0],\n15:*:%M[0,0,".?$"],\n1:b,\n#qrk#2\n1:A,\n1:B,\n'
    b"#qrk#3\n6:u:_x-1,\n3:*:\xa9,\n1:b,\n0=0x1p+1\n3=1.0\n9=0x1.8p+1\n"
)
TEMPLATE = r"""
U0:%x[-2,0]/%x[0,1]
U1:%X[0,0]
*2:%m[0,0,".?.?$"]
U3:%M[1,0,"^.?.?.?"]%t[0,0,"^\u"]
*4:%t[0,0,"^\u*$"]
B5:%t[-1,0,".\p."]
U6:%t[0,0,"^\u\l*$"]
U7:%m[0,0,"...$"]
U8:%x[@-1,1]%t[@1,0,"\W"]
U9:%m[0,0,"\d\d*$"]
*
"""


def noisy(seed, n=60):
    rng = random.Random(seed)

    def word():
        return "".join(rng.choices("aabAB1-/éÉñ¿語", k=rng.randint(1, 4)))

    X = [[(word(), rng.choice("xy")) for _ in range(rng.randint(1, 6))] for _ in range(n)]
    return X, [[rng.choice("PQR") for _ in x] for x in X]


def text_of(X, y=None):
    rows = (
        zip(x, labels or [""] * len(x), strict=True)
        for x, labels in zip(X, y or [None] * len(X), strict=True)
    )
    return "".join(
        "".join(" ".join([*t, label]).strip() + "\n" for t, label in row) + "\n" for row in rows
    )


@pytest.fixture
def wapiti(tmp_path):
    # Debian's package of that name is another program.
    if not ((program := shutil.which("wapiti")) and b"--rho1" in Path(program).read_bytes()):
        pytest.skip("Wapiti is not installed")

    def run(*arguments, data):
        (tmp_path / "data").write_text(data, "utf-8")
        last = ["data", "model"] if arguments[0] == "train" else ["--label", "-m", "model", "data"]
        done = subprocess.run(
            [program, *arguments, *last], cwd=tmp_path, capture_output=True, check=True
        )
        return [part.split() for part in done.stdout.decode().strip().split("\n\n")]

    return run


@pytest.mark.parametrize("packed", [bytes, gzip.compress])
def test_a_model_has_the_scores_that_its_file_states(tmp_path, packed):
    (tmp_path / "m").write_bytes(packed(MODEL))
    load(tmp_path / "m").save(tmp_path / "ours")
    ranked = {"".join(y): p for y, p in load(tmp_path / "ours").predict_nbest([["x", "é"]], 4)[0]}
    scores = np.exp([2, 2 + 3 + 1, 0, 1])  # the last byte of é is A9
    assert [ranked[y] for y in ("AA", "AB", "BA", "BB")] == pytest.approx(scores / scores.sum())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"#mdl#2", b"#mdl#1", "it is a MEMM"),
        (b"#mdl#2", b"#mdl#0", "it is a maxent model"),
        (b"#qrk#3", b"#qrk#999999999999", "damaged at line 13"),
        (b"6:u:", b"999999999:u:", "damaged at line 10"),
        (b"9=", b"12=", "belongs to no observation"),
        (b"3=1.0", b"3=nan", "not finite"),
        (b"1:B", b"1:A", "a label appears twice"),
        (b"%x[-1", b"%y[-1", "line 1: cannot read"),
    ],
    ids=range(8),
)
def test_other_kinds_and_damage_are_refused(tmp_path, old, new, message):
    (tmp_path / "m").write_bytes(MODEL.replace(old, new))
    with pytest.raises(ValueError, match=message):
        load(tmp_path / "m")


def test_every_truncation_is_refused(tmp_path):
    for data in (MODEL[:n] for n in range(5, len(MODEL))):
        (tmp_path / "m").write_bytes(data)
        with pytest.raises(ValueError, match="cut short"):
            load(tmp_path / "m")


@pytest.fixture(scope="module")
def trained():
    return CRF(template=TEMPLATE, c2=0.1, start_end_weights=True, dtype="float64").fit(*noisy(0))


def test_an_export_has_the_same_probabilities_under_wapitis_rules(tmp_path, trained):
    X, model = noisy(1)[0], trained
    for _ in range(2):  # the second export is of Wapiti's own patterns
        model.to_wapiti(tmp_path / "m")
        model = load(tmp_path / "m")
        found, expected = (np.concatenate(m.predict_proba(X)) for m in (model, trained))
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_wapiti_labels_as_we_do_with_our_export(tmp_path, trained, wapiti):
    trained.to_wapiti(tmp_path / "model")
    X = noisy(2, 300)[0]
    assert wapiti("label", data=text_of(X)) == trained.predict(X)


def test_we_label_as_wapiti_does_with_its_model(tmp_path, wapiti):
    further = 'U10:%x[-6,0]%x[5,1]\nU11:%m[0,0,"a?a?b"]\nU12:%m[0,0,"\\l*\\U"]\nb\n'
    (tmp_path / "patterns").write_text(TEMPLATE + further)
    wapiti("train", "-p", "patterns", "-1", "0.01", "-i", "20", data=text_of(*noisy(3)))
    X = noisy(4, 300)[0]
    assert load(tmp_path / "model").predict(X) == wapiti("label", data=text_of(X))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"features": "text"}, "not trained with a template"),
        ({"template": "U:%x[0,0]\nB", "order": 2}, "higher order"),
        ({"template": "U:%x[0,0]", "n_features": 8}, "no attribute names"),
        ({"template": "U:%x[0,0]\nU:%x[5,0]"}, "line 2 of its template, it looks 5 or more"),
        ({"template": r'U:%m[0,0,"\l\l"]'}, "goes by bytes"),
        ({"template": 'U:%m[0,0,"a?b"]'}, "miscounts"),
    ],
    ids=range(6),
)
def test_what_wapiti_would_label_otherwise_is_refused(tmp_path, settings, message):
    with pytest.raises(ValueError, match=message):
        CRF(**settings).fit(*noisy(0, 20)).to_wapiti(tmp_path / "m")
    assert not (tmp_path / "m").exists()


def test_a_macro_that_gives_a_constant_lines_name_counts_too(tmp_path):
    head = '#mdl#2#2\n#rdr#2/0/0\n1:*,\n13:*%m[0,0,"\\d"],\n'
    (tmp_path / "m").write_text(head + "#qrk#2\n1:A,\n1:B,\n#qrk#1\n1:*,\n0=1\n5=3\n")
    for word, n in ("x", 2), ("1", 1):
        (paths,) = load(tmp_path / "m").predict_nbest([[word] * 2], 4)
        ranked, scores = {"".join(y): p for y, p in paths}, np.exp(n * np.array([2, 1, 1, 3]))
        assert [ranked[y] for y in ("AA", "AB", "BA", "BB")] == pytest.approx(scores / scores.sum())


def test_an_export_warns_if_the_model_cannot_know_its_alphabet(tmp_path):
    crf = CRF(template='U0:%t[0,0,"^\\u"]\nU1:%m[0,0,"$"]')
    crf.fit([["Łódź", "jest", "tu"]], [["A", "B", "B"]])
    with pytest.warns(UserWarning, match="line 1 of the template may give other labels"):
        crf.to_wapiti(tmp_path / "m")
    found, expected = (m.predict_proba([["Al", "no"]])[0] for m in (load(tmp_path / "m"), crf))
    np.testing.assert_allclose(found, expected, 1e-5)


def test_grobids_model_gives_wapitis_labels(data_folder):
    folder = data_folder / "wapiti"
    X, _ = read(folder / "date.train", columns=range(17))
    labels = [label for row in load(folder / "date.wapiti").predict(X) for label in row]
    assert labels == (folder / "date.labels").read_text().split()
