"""`fastcrf inspect`: shows a model's sizes and strongest weights, as text or HTML."""

import os
from argparse import Namespace

from fastcrf.cli import output
from fastcrf.core.atomic import write_atomically
from fastcrf.explain.markup import printable
from fastcrf.explain.report import html_report
from fastcrf.explain.summary import facts, strongest_features, strongest_transitions
from fastcrf.model import load
from fastcrf.predict.predictor import weights_of


def run(args: Namespace) -> None:
    weights = weights_of(load(args.model))
    if args.html:
        page = html_report(weights, os.path.basename(args.model), args.top).encode()
        if args.html == "-":
            output.write(page)
        elif os.path.realpath(args.html) == os.path.realpath(args.model):
            raise ValueError(f"the report would overwrite the model, {args.model}; change --html")
        else:
            write_atomically(args.html, page)
        return
    lines = [f"{name:19} {value}" for name, value in facts(weights).items()]
    if weights.extractor and (template := weights.extractor.spec.get("text")):
        lines += ["", "template", *(f"  {line}" for line in template.split("\n") if line)]
    lines += ["", "strongest and weakest transitions"]
    for source, target, weight in strongest_transitions(weights, 2 * args.top):
        lines.append(f"  {weight:+8.3f}  {source} -> {target}")
    for label, features in strongest_features(weights, args.top).items():
        lines += ["", f"strongest features of {label}"]
        lines += [f"  {weight:+8.3f}  {name}" for name, weight in features]
    output.write("\n".join([*map(printable, lines), ""]))
