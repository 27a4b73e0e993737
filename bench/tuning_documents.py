"""`CRFCV` against one plain fit, on 200 texts as long as abstracts, with the built-in features."""

from pathlib import Path

from bench.corpora import read_sentences
from bench.measure import seconds
from bench.report import Rows
from fastcrf import CRF, CRFCV

_SENTENCES_PER_TEXT = 7


def run(data: Path) -> Rows:
    sentences, size = read_sentences(data / "conll2002/esp.train"), _SENTENCES_PER_TEXT
    texts = [[row for s in sentences[k * size : (k + 1) * size] for row in s] for k in range(200)]
    X, y = ([[row[column] for row in text] for text in texts] for column in (0, -1))
    plain, tuned = (
        seconds(lambda kind=kind: kind(features="text").fit(X, y), 3) for kind in (CRF, CRFCV)
    )
    return {"a plain fit, s": plain, "CRFCV, s": tuned, "ratio": tuned / plain}
