"""Wapiti's defaults on CoNLL-2000: L1 on millions of weights, beside a `wapiti` on the PATH."""

import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

from bench.corpora import CHUNK_TEMPLATE
from bench.report import Rows
from fastcrf import CRF, read

_PARAMS = {"c1": 0.5, "c2": 5e-5, "all_possible_states": True, "all_possible_transitions": True}
_TEMPLATES = {"`U` lines": CHUNK_TEMPLATE, "and `B01:%x[0,1]`": CHUNK_TEMPLATE + "B01:%x[0,1]\n"}


def _has_wapiti() -> bool:
    """Say if the CRF toolkit is on the PATH. Debian's package of that name is another program."""
    path = shutil.which("wapiti")
    return path is not None and b"--rho1" in Path(path).read_bytes()


def _wapiti(train: Path, template: str, folder: Path) -> tuple[float, float]:
    """Return the seconds and the loss of a fit on two threads."""
    (folder / "template").write_text(template)
    command = ["wapiti", "train", "-t", "2", "-p", folder / "template", train, folder / "peer"]
    began = time.perf_counter()
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return time.perf_counter() - began, float(re.findall(r"obj=(\S+)", log)[-1])


def _fits(train: Path, template: str, folder: Path) -> Rows:
    """Time both from the data file to a model file."""
    X, y = read(train)
    CRF(**_PARAMS, template=template).fit(X[:300], y[:300])  # compiles
    crf, began = CRF(**_PARAMS, template=template, n_jobs=2), time.perf_counter()
    crf.fit(*read(train)).save(folder / "model")
    took, last = time.perf_counter() - began, crf.history_[-1]
    rows = {
        "weights": crf.n_weights_,
        "not 0": last["active_weights"],
        "to its stop, s": took,
        "loss": crf.loss_,
    }
    if not _has_wapiti():
        return rows
    peer_seconds, peer_loss = _wapiti(train, template, folder)
    reached = next((record for record in crf.history_ if record["loss"] <= peer_loss), last)
    return rows | {
        "Wapiti: to its stop, s": peer_seconds,
        "Wapiti: loss": peer_loss,
        "ratio": peer_seconds / took,
        "to Wapiti's loss, s": took - (last["seconds"] - reached["seconds"]),
    }


def run(data: Path) -> dict[str, Rows]:
    with tempfile.TemporaryDirectory() as folder:
        train = data / "conll2000/train.txt"
        return {title: _fits(train, text, Path(folder)) for title, text in _TEMPLATES.items()}
