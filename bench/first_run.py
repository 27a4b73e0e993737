"""What a user waits for in a new process whose kernel cache is empty."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from bench.report import Rows
from bench.workloads import WORKLOADS

_PEAK = "print(next(l for l in open('/proc/self/status') if 'VmHWM' in l).split()[1])"
_TAGGING = {
    "`import numpy` alone": "import numpy",
    "python-crfsuite": "import pycrfsuite; t = pycrfsuite.Tagger(); t.open('theirs'); t.tag({x})",
    "fastcrf": "import fastcrf; fastcrf.load('ours').predict_single({x})",
}
_ROOT = Path(__file__).parent.parent


def _import_fit_predict(library: str, data: Path, model: str) -> float:
    import sklearn.base  # noqa: F401 (both libraries import it, and so have most users)

    ner = WORKLOADS["ner"]
    (X, y), (X_test, _) = ner.load(data, True), ner.load(data, False)
    began = time.perf_counter()
    crf = __import__(library).CRF(**ner.params).fit(X, y)
    crf.predict(X_test)
    seconds = time.perf_counter() - began
    if library == "fastcrf":
        crf.save(model)
    else:
        shutil.copy(crf.modelfile.name, model)
    return seconds


def _python(arguments: list[str], folder: str, path: Path = _ROOT) -> tuple[float, Any]:
    """Return the seconds that a whole process takes, and what it prints."""
    with tempfile.TemporaryDirectory() as empty:
        added = {"NUMBA_CACHE_DIR": empty, "PYTHONPATH": f"{path}{os.pathsep}{_ROOT}"}
        began = time.perf_counter()
        output = subprocess.check_output(
            [sys.executable, *arguments], cwd=folder, env=os.environ | added
        )
        return time.perf_counter() - began, json.loads(output)


def run(data: Path) -> Rows:
    with tempfile.TemporaryDirectory() as folder:

        def fit(library: str, model: str, path: Path = _ROOT) -> float:
            arguments = json.dumps([library, str(data), model])
            return _python(["-m", "bench.first_run", arguments], folder, path)[1]

        bare = Path(folder, "bare")
        shutil.copytree(
            _ROOT / "fastcrf", bare / "fastcrf", ignore=shutil.ignore_patterns("shipped")
        )
        theirs = fit("sklearn_crfsuite", "theirs")
        ours = statistics.median(fit("fastcrf", "ours") for _ in range(3))
        rows = {
            "import, fit and predict: sklearn-crfsuite, s": theirs,
            "import, fit and predict: fastcrf, s": ours,
            "import, fit and predict: ratio": theirs / ours,
            "the same without the shipped code, s": fit("fastcrf", "ours", bare),
        }
        x = WORKLOADS["ner"].load(data, False)[0][0]
        programs = [f"{code.format(x=x)}; {_PEAK}" for code in _TAGGING.values()]
        runs = [[_python(["-c", code], folder) for code in programs] for _ in range(15)]  # in turn
    for title, own in zip(_TAGGING, zip(*runs, strict=True), strict=True):
        rows[f"load and tag a sentence: {title}, s"] = statistics.median(s for s, _ in own)
        rows[f"load and tag a sentence: {title}, MB"] = max(kb for _, kb in own) / 1024
    return rows


if __name__ == "__main__":
    library, data, model = json.loads(sys.argv[1])
    print(_import_fit_predict(library, Path(data), model))
