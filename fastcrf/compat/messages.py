"""The messages of a training run, in the layout of CRFsuite's log, which scripts search."""

import time
from collections.abc import Callable, Iterator
from typing import Any

from fastcrf.compat.training_log import TrainingLog
from fastcrf.features.encoded import EncodedCorpus
from fastcrf.lattice.weights import Weights
from fastcrf.train.problem.problem import Problem
from fastcrf.train.solvers.table import solver_of


class Narrator:
    """Tells `message` of each stage of one run, a line at a time, and keeps `log` up to date."""

    def __init__(
        self, message: Callable[[str], None], log: TrainingLog, params: dict[str, Any]
    ) -> None:
        self._message, self._log, self._params = message, log, params
        self._round, self._stage_began = "Iteration", time.perf_counter()
        self._held_out_size = 0, 0  # tokens and sequences

    def start(self, group: int, held_out: EncodedCorpus | None) -> None:
        lines = []
        if held_out is not None:
            lines = [f"Holdout group: {group + 1}", ""]
            self._held_out_size = int(held_out.starts[-1]), len(held_out)
        lines += ["Feature generation", "type: CRF1d", *self._settings(of_features=True)]
        self._say(lines[:1], "start")
        self._say(lines[1:])

    def prepared(self, problem: Problem) -> None:
        log, solver = self._log, solver_of(problem.settings)
        log.classes, log.featgen_num_features = problem.shape.labels.classes, len(problem.zeros())
        for percent in range(0, 101, 2):
            log.featgen_percent, (tens, rest) = percent, divmod(percent, 10)
            self._say(["." if rest else str(tens)], "featgen_progress", end="")
        log.featgen_seconds = self._stage_seconds()
        count = f"Number of features: {log.featgen_num_features}"
        self._say(["", count, f"Seconds required: {log.featgen_seconds:.3f}"], "featgen_end")
        self._say(["", solver.title, *self._settings(of_features=False), ""], "prepared")
        self._round = solver.iteration_title

    def iteration(self, record: dict[str, Any]) -> None:
        entry = self._log.add(record)
        lines = [
            f"***** {self._round} #{entry['num']} *****",
            f"Loss: {entry['loss']:f}",
            f"Feature norm: {entry['feature_norm']:f}",
            f"Active features: {entry['active_features']}",
            f"Line search trials: {entry['linesearch_trials']}",
            f"Seconds required for this iteration: {entry['time']:.3f}",
        ]
        self._say([*lines, *_held_out_lines(entry, *self._held_out_size), ""], "iteration")

    def trained(self) -> None:
        total = f"Total seconds required for training: {self._log.training_seconds:.3f}"
        self._say([total, ""], "optimization_end")
        self._stage_seconds()

    def stored(self, weights: Weights) -> None:
        log = self._log
        log.storing_seconds = self._stage_seconds()
        n_active = weights.states.size + int((weights.transitions != 0).sum())
        lines = [
            "Storing the model",
            f"Number of active features: {n_active} ({log.featgen_num_features})",
            f"Seconds required: {log.storing_seconds:.3f}",
        ]
        self._say([*lines, ""], "end")

    def _settings(self, of_features: bool) -> Iterator[str]:
        for name, value in self._params.items():
            if name.startswith("feature.") == of_features:
                yield f"{name}: {int(value) if isinstance(value, bool) else value}"

    def _stage_seconds(self) -> float:
        began, self._stage_began = self._stage_began, time.perf_counter()
        return self._stage_began - began

    def _say(self, lines: list[str], event: str | None = None, end: str = "\n") -> None:
        for number, line in enumerate(lines, 1):
            self._log.next_event = event if number == len(lines) else None
            self._message(line + end)


def _held_out_lines(entry: dict[str, Any], n_tokens: int, n_sequences: int) -> Iterator[str]:
    if not entry["scores"]:
        return
    yield "Performance by label (#match, #model, #ref) (precision, recall, F1):"
    for label, score in entry["scores"].items():
        shares = ", ".join("******" if share is None else f"{share:.4f}" for share in score[3:])
        yield f"    {label}: {score[:3]} ({shares})"
    means = ", ".join(f"{entry[f'avg_{name}']:f}" for name in ("precision", "recall", "f1"))
    yield f"Macro-average precision, recall, F1: ({means})"
    for title, total in (("Item", n_tokens), ("Instance", n_sequences)):
        share = entry[f"{title.lower()}_accuracy"]
        yield f"{title} accuracy: {round(share * total)} / {total} ({share:.4f})"
