"""How much smaller L1 makes a model with the built-in features, on CoNLL-2002's Spanish words."""

import tempfile
from pathlib import Path

from bench.report import Rows
from fastcrf import CRF, read
from fastcrf.metrics import span_f1_score


def run(data: Path) -> dict[str, Rows]:
    train, test = (read(data / f"conll2002/esp.{part}", columns=[0]) for part in ("train", "testb"))
    columns = {}
    with tempfile.TemporaryDirectory() as folder:
        for c1, c2 in (0, 1), (0.1, 0.1), (0.5, 0.1):
            crf = CRF(features="text", c1=c1, c2=c2).fit(*train)
            crf.save(path := Path(folder, "model"))
            f1 = span_f1_score(test[1], crf.predict(test[0]))
            columns[f"c1={c1}, c2={c2}"] = {"MB": path.stat().st_size / 1e6, "span F1": f1}
    return columns
