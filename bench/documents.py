"""Nested spans on LitBank, with every fifth passage held out, and the cost of `extract`."""

import json
import subprocess
import tempfile
import timeit
from pathlib import Path

from bench.measure import run_command, seconds
from bench.report import Rows
from fastcrf import CRF

_FLAGS = {
    "outermost": "--split lines",
    "nested": "--split lines --nested",
    "all layers": "--split lines --nested --all-layers",
    "no line breaks": "--split sentences --nested",
}


def _scores(data: Path, flags: str, folder: Path) -> Rows:
    for number, path in enumerate(sorted((data / "litbank").glob("*.ann"))):
        (part := folder / ("train" if number % 5 else "test")).mkdir(exist_ok=True)
        text = path.with_suffix(".txt").read_bytes()
        (part / f"{number:03}.ann").write_bytes(path.read_bytes())
        (part / f"{number:03}.txt").write_bytes(
            text.replace(b"\n", b" ") if "sentences" in flags else text
        )
    train = "train", folder / "train", "-m", folder / "m", "-q", "--c2", "0.1", *flags.split()
    took = seconds(lambda: run_command(*train))
    report = run_command(
        "eval", "-m", folder / "m", folder / "test", "--json", stdout=subprocess.PIPE
    )
    return {"train, s": took, "span F1": json.loads(report)["f1"]}


def _extract_over_proba(n_kinds: int) -> float:
    X = [[f"a{k}", f"b{k}", "x"] for k in range(n_kinds)]
    crf = CRF(features="text", c2=0.01).fit(X, [[f"B-{k}", f"I-{k}", "O"] for k in range(n_kinds)])
    words = X[0] * 7
    calls = lambda: crf.extract([" ".join(words)]), lambda: crf.predict_proba([words])
    extract, proba = (min(timeit.repeat(call, number=20, repeat=9)) for call in calls)
    return extract / proba


def run(data: Path) -> dict[str, Rows]:
    with tempfile.TemporaryDirectory() as folder:
        columns = {name: _scores(data, flags, Path(folder)) for name, flags in _FLAGS.items()}
    return columns | {
        f"{2 * n + 1} labels": {"extract / predict_proba": _extract_over_proba(n)} for n in (4, 150)
    }
