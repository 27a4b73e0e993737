"""The command line on CoNLL-2000, beside `fit` on ready-made features and CRFsuite's tagger."""

import tempfile
from pathlib import Path

import sklearn_crfsuite

from bench.corpora import CHUNK_TEMPLATE
from bench.measure import run_command, seconds
from bench.report import Rows
from bench.workloads import WORKLOADS
from fastcrf import CRF

_COPIES = 40  # of the test file, to tag


def run(data: Path) -> Rows:
    train, test = data / "conll2000/train.txt", data / "conll2000/test.txt"
    (X, y), (X_test, _) = (WORKLOADS["chunk"].load(data, part) for part in (True, False))
    n_tokens = sum(map(len, X_test))
    with tempfile.TemporaryDirectory() as folder:

        def command(*arguments: object, repeats: int = 3) -> float:
            return seconds(lambda: run_command(*arguments), repeats)

        template, model, text, long, short = (Path(folder, name) for name in "abcde")
        template.write_text(CHUNK_TEMPLATE)
        long.write_bytes(test.read_bytes() * _COPIES)
        short.write_text("Confidence NN\n")
        crf = CRF(c2=1)
        fit = seconds(lambda: crf.fit(X, y), 3)
        rows: Rows = {
            "`fit` on ready-made features, s": fit,
            "`fastcrf train --template`, whole command, s": command(
                "train", train, "-m", model, "--template", template, "--c2", 1, "-q"
            ),
            "`fastcrf train` with built-in features, s": command(
                "train", train, "-m", text, "-q", repeats=1
            ),
        }
        crf.to_crfsuite(Path(folder, "peer"))
        peer = sklearn_crfsuite.CRF(model_filename=str(Path(folder, "peer")))
        peer_rate = n_tokens / seconds(lambda: peer.predict(X_test), 3)
        rows["sklearn-crfsuite on ready-made features, tokens/s"] = peer_rate
        for title, path in (("template", model), ("built-in features", text)):
            start_up = command("tag", "-m", path, short)
            rate = n_tokens * _COPIES / (command("tag", "-m", path, long) - start_up)
            rows[f"`fastcrf tag`, {title}: start-up, s"] = start_up
            rows[f"`fastcrf tag`, {title}: file to labels, tokens/s"] = rate
            rows[f"`fastcrf tag`, {title}: ratio to sklearn-crfsuite"] = rate / peer_rate
            # Tagging keeps what it has worked out for a word, so a repeated file flatters it.
            # This run is too short to take its start-up off: the noise in that would set the rate.
            once = command("tag", "-m", path, train)
            rows[f"`fastcrf tag`, {title}: the training file, whole command, s"] = once
    return rows
