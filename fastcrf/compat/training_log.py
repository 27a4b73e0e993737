"""A fit's history, under the names of python-crfsuite's log parser."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from fastcrf.features.labels import Label


class LabelScore(NamedTuple):
    match: int
    model: int
    ref: int
    precision: float | None
    recall: float | None
    f1: float | None


def _label_score(match: int, model: int, ref: int) -> LabelScore:
    if ref == 0:
        return LabelScore(0, 0, 0, None, None, None)
    return LabelScore(
        match, model, ref, match / max(model, 1), match / ref, 2 * match / (model + ref)
    )


class TrainingLog:
    """The figures of each iteration. A `Trainer` also keeps its messages here."""

    def __init__(
        self,
        history: Iterable[dict[str, Any]] = (),
        n_weights: int | None = None,
        classes: Sequence[Label] = (),
    ) -> None:
        self.classes, self.featgen_num_features = classes, n_weights
        self.iterations: list[dict[str, Any]] = []
        self.last_iteration: dict[str, Any] | None = None
        self.training_seconds, self._evaluations = 0.0, 1
        self.featgen_percent = 0
        self.featgen_seconds: float | None = None
        self.storing_seconds: float | None = None
        self.log: list[str] = []
        self.events: list[tuple[str, int, int]] = []  # a name, and its part of `log`
        self.next_event: str | None = None  # what the next message completes
        for record in history:
            self.add(record)

    def feed(self, line: str) -> str | None:
        """Keep a message, and return the event that it completes, if any."""
        self.log.append(line)
        event, self.next_event = self.next_event, None
        if event is not None:
            self.events.append((event, self.events[-1][2] if self.events else 0, len(self.log)))
        return event

    @property
    def last_log(self) -> str:
        """The messages of the last event."""
        _, first, last = self.events[-1]
        return "".join(self.log[first:last])

    def add(self, record: dict[str, Any]) -> dict[str, Any]:
        """Add an entry of ``history_``, and return it under its new names."""
        counts = zip(self.classes, record.get("dev_counts", []), strict=False)
        scores = {label: _label_score(*three) for label, three in counts}
        entry = {
            "num": record["iteration"],
            "loss": record["loss"],
            "feature_norm": record["weight_norm"],
            "active_features": record["active_weights"],
            "linesearch_trials": max(record["evaluations"] - self._evaluations, 1),
            "time": record["seconds"] - self.training_seconds,
            "scores": scores,
        }
        if scores:
            for name in ("precision", "recall", "f1"):
                values = [getattr(score, name) or 0 for score in scores.values()]
                entry[f"avg_{name}"] = sum(values) / len(values)
            entry["item_accuracy"] = entry["item_accuracy_float"] = record["dev_accuracy"]
            entry["instance_accuracy"] = record["dev_sequence_accuracy"]
            entry["instance_accuracy_float"] = record["dev_sequence_accuracy"]
        self.training_seconds, self._evaluations = record["seconds"], record["evaluations"]
        self.iterations.append(entry)
        self.last_iteration = entry
        return entry
