"""fastcrf inspect"""

import sys
from argparse import Namespace

from fastcrf.model import load
from fastcrf.summary import facts, strongest_features, strongest_transitions


def run(args: Namespace) -> None:
    weights = load(args.model)._scorer.weights
    lines = [f"{name:20}{value}" for name, value in facts(weights).items()]
    if weights.recipe and "text" in weights.recipe.spec:
        lines += ["", "template", *(f"  {line}" for line in weights.recipe.spec["text"].split())]
    lines += ["", "strongest and weakest transitions"]
    for source, target, weight in strongest_transitions(weights, 2 * args.top):
        lines.append(f"  {weight:+8.3f}  {source} -> {target}")
    for label, features in strongest_features(weights, args.top).items():
        lines += ["", f"strongest features of {label}"]
        lines += [f"  {weight:+8.3f}  {name}" for name, weight in features]
    # Names come from data: keep control characters away from the terminal.
    shown = ("".join(c if c.isprintable() else ascii(c)[1:-1] for c in line) for line in lines)
    sys.stdout.buffer.write("\n".join([*shown, ""]).encode())
