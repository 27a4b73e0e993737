"""fastcrf eval"""

import json
from argparse import Namespace
from typing import Any

from fastcrf import metrics
from fastcrf.cli.inputs import read_pieces
from fastcrf.core.arrays import split_runs
from fastcrf.core.spans import are_span_labels, relabel
from fastcrf.model import load
from fastcrf.predict.predictor import weights_of
from fastcrf.utils import flatten


def run(args: Namespace) -> None:
    model = load(args.model, n_jobs=args.n_jobs)
    gold, predicted = list[list[str]](), list[list[str]]()
    for piece in read_pieces(args.data, args, weights_of(model), labelled=True):
        # As text: a model trained on the integer labels of JSON may be scored on a column file.
        gold += split_runs(list(map(str, piece.gold().per_token())), piece.starts)
        with piece.blamed():
            predicted += (list(map(str, labels)) for labels in model.predict(piece.batch.X))
    has_spans = are_span_labels({*flatten(gold), *map(str, model.classes_)})
    if has_spans and args.relabel:
        gold = relabel(gold, args.relabel)
    flat_gold, flat_predicted = flatten(gold), flatten(predicted)
    if not flat_gold:
        raise ValueError(f"there are no tokens in {', '.join(args.data)}")
    if not has_spans and not set(flat_gold) & set(map(str, model.classes_)):
        raise ValueError(
            f"the data has none of the model's labels, but such as {flat_gold[0]!r}; "
            "see --label-column"
        )
    scores: dict[str, Any] = {
        "sequences": len(gold),
        "tokens": len(flat_gold),
        "accuracy": sum(map(str.__eq__, flat_gold, flat_predicted)) / len(flat_gold),
        "sequence_accuracy": metrics.sequence_accuracy_score(gold, predicted),
    }
    if has_spans:
        report = metrics.span_classification_report(gold, predicted, output_dict=True)
        overall = report["micro avg"]
        scores |= {name: overall[name] for name in ("precision", "recall")}
        scores["f1"] = overall["f1-score"]
    if args.json:
        print(json.dumps(scores | ({"spans": report} if has_spans else {})))
        return
    for name, value in scores.items():
        print(f"{name.replace('_', ' '):18}", f"{value:.4f}" if isinstance(value, float) else value)
    if has_spans:
        print("\n" + metrics.span_classification_report(gold, predicted, digits=4), end="")
