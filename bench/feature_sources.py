"""What name lists, word clusters and word vectors cost, and what clusters gain.

The clusters are Spanish Brown clusters in `DIR/spanish.paths`. Without that file their rows are
left out. The million names and the vectors are synthetic.
"""

import json
import os
import re
import statistics
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from bench.corpora import Split, read_sentences
from bench.measure import in_new_process, seconds
from bench.report import Rows
from bench.workloads import held_out_score
from fastcrf import CRF, TextFeatures, load
from fastcrf.features.extractors import text

_N_NAMES, _N_VECTORS, _WIDTH = 1_000_000, 200_000, 300


def _words(data: Path, part: str) -> Split:
    sentences = read_sentences(data / f"conll2002/esp.{part}")
    return tuple([[row[column] for row in rows] for rows in sentences] for column in (0, -1))


def _job(train: Split, test: Split, folder: str, **sources: Any) -> Rows:
    """Read the sources, train and save. Then tag with a model that has seen no word yet."""
    path, fitted = f"{folder}/model", []
    text._patterns.cache_clear()  # noqa: SLF001
    training = seconds(lambda: fitted.append(CRF(features=TextFeatures(**sources)).fit(*train)))
    fitted[0].save(path)
    text._patterns.cache_clear()  # noqa: SLF001
    model = load(path)
    return {
        "reading and training, s": training,
        "tagging new text, s": seconds(lambda: model.predict(test[0])),
        "tagging it again, s": seconds(lambda: model.predict(test[0]), 3),
        "the model, MB": os.path.getsize(path) / 1e6,
        "span F1": held_out_score("span F1", test[1], model.predict(test[0])),
    }


def _write_names(path: Path, words: list[str]) -> None:
    """Names of two to four words of the corpus, so that many of its tokens start one."""
    draw = np.random.default_rng(0)
    picks, lengths = draw.integers(len(words), size=(_N_NAMES, 4)), draw.integers(2, 5, _N_NAMES)
    rows = zip(picks.tolist(), lengths.tolist(), strict=True)
    path.write_text("\n".join(" ".join(words[k] for k in row[:n]) for row, n in rows), "utf-8")


def _write_vectors(path: Path) -> None:
    draw = np.random.default_rng(0)
    centres, numbers = draw.normal(size=(2000, _WIDTH)), " %.4f" * _WIDTH
    with path.open("w") as file:
        print(_N_VECTORS, _WIDTH, file=file)
        for k in range(_N_VECTORS):
            vector = centres[k % len(centres)] + draw.normal(size=_WIDTH)
            print(f"w{k}" + numbers % tuple(vector.tolist()), file=file)


def run(data: Path) -> dict[str, Rows]:
    warnings.simplefilter("ignore")  # the synthetic sources cover next to nothing
    train, test, paths = _words(data, "train"), _words(data, "testb"), data / "spanish.paths"
    few = train[0][:500], train[1][:500]
    with tempfile.TemporaryDirectory() as folder:
        _write_names(names := Path(folder, "names"), sorted({w for x in train[0] for w in x}))
        cases = {"alone": {}, "a million names": {"lexicons": {"names": names}}}
        cases |= {"clusters": {"clusters": paths}} if paths.exists() else {}
        rounds = [{n: _job(train, test, folder, **c) for n, c in cases.items()} for _ in range(3)]
        columns = {
            name: {row: statistics.median(r[name][row] for r in rounds) for row in rounds[0][name]}
            | {"span F1 from 500 sentences": _job(few, test, folder, **case)["span F1"]}
            for name, case in cases.items()
        }
        _write_vectors(vectors := Path(folder, "vectors"))
        took, megabytes = in_new_process("bench.feature_sources", str(vectors))
    print(f"{_N_VECTORS:,} vectors as text: {took:.1f} s, {megabytes:.0f} MB", file=sys.stderr)
    return columns


if __name__ == "__main__":
    took = seconds(lambda: TextFeatures(vectors=json.loads(sys.argv[1])[0]))
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    print(json.dumps([took, int(peak[0]) / 1024]))
