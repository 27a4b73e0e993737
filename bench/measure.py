"""One library on one workload. The harness runs this in a fresh process and reads its JSON."""

import functools
import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bench.memory import PeakMemory
from bench.synthetic import vectors_as_dicts
from bench.workloads import WORKLOADS, held_out_score

_MOST_FITS, _ENOUGH_SECONDS = 5, 5
_MOST_PREDICTIONS, _PREDICTING_SECONDS = 20, 1.5


def seconds(action: Callable[[], Any], repeats: int = 1) -> float:
    """Return the shortest of some runs."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return min(times)


def in_new_process(module: str, *arguments: Any, **environment: str) -> Any:
    """Run a module on JSON arguments, and return the JSON that it prints."""
    command = [sys.executable, "-m", module, json.dumps(arguments)]
    root = Path(__file__).parent.parent
    return json.loads(subprocess.check_output(command, cwd=root, env=os.environ | environment))


def run_command(*arguments: object, stdout: int = subprocess.DEVNULL) -> bytes:
    """Run `fastcrf` as a user would, and return its output if `stdout` is a pipe."""
    line = [sys.executable, "-m", "fastcrf", *map(str, arguments)]
    return subprocess.run(line, stdout=stdout, check=True).stdout or b""


def _training_figures(crf: Any, library: str) -> dict[str, Any]:
    if library == "fastcrf":
        last = crf.history_[-1]
        return {
            "weights": crf.n_weights_,
            "iterations": crf.n_iter_,
            "evaluations": last["evaluations"],
            "loss": crf.loss_,
            "optimiser_seconds": last["seconds"],
        }
    log = crf.training_log_
    trials = [iteration.get("linesearch_trials", 1) for iteration in log.iterations]
    return {
        "weights": log.featgen_num_features,
        "iterations": len(trials),
        "evaluations": sum(trials) + ("linesearch_trials" in log.last_iteration),
        "loss": log.last_iteration["loss"],
        "optimiser_seconds": sum(iteration["time"] for iteration in log.iterations),
    }


def measure(library: str, name: str, data: Path, n_jobs: int | None) -> dict[str, Any]:
    workload = WORKLOADS[name]
    (X, y), (X_test, y_test) = workload.load(data, True), workload.load(data, False)
    params = workload.params | ({"n_jobs": n_jobs} if library == "fastcrf" else {})
    if library != "fastcrf":
        X, X_test = vectors_as_dicts(X), vectors_as_dicts(X_test)
    CRF = __import__(library).CRF

    # A small fit with every label pays the fixed costs, which `first_run` measures.
    labels = sorted({label for sequence in y for label in sequence})
    copies = 200 if library == "fastcrf" else 1
    few = [X[0][:1] * len(labels)] * copies, [labels] * copies
    small = CRF(**params | {"max_iterations": 1})
    small.fit(*few).predict(few[0])

    crf, memory = CRF(**params), PeakMemory()
    fits = [(seconds(lambda: crf.fit(X, y)), _training_figures(crf, library))]
    figures = {"fit_memory_mb": memory.megabytes()}
    while len(fits) < _MOST_FITS and sum(own for own, _ in fits) < _ENOUGH_SECONDS:
        fits.append((seconds(lambda: crf.fit(X, y)), _training_figures(crf, library)))
    figures["fit_seconds"] = statistics.median_high(own for own, _ in fits)
    figures |= dict(fits)[figures["fit_seconds"]]
    figures["score"] = held_out_score(workload.metric, y_test, crf.predict(X_test))

    for method in ("predict", "predict_marginals"):
        call = functools.partial(getattr(crf, method), X_test)
        repeats = min(int(_PREDICTING_SECONDS / seconds(call)), _MOST_PREDICTIONS)
        figures[f"{method}_ms"] = 1e3 * seconds(call, max(repeats, 2))
    sentence = max(X_test, key=len)[:10]
    figures["single_us"] = 1e6 * seconds(lambda: crf.predict_single(sentence), 2000)
    return figures


if __name__ == "__main__":
    library, name, data, n_jobs = json.loads(sys.argv[1])
    print(json.dumps(measure(library, name, Path(data), n_jobs)))
