"""fastcrf train"""

import os
import sys
import time
from argparse import Namespace

from fastcrf.cli.inputs import read_corpus, read_pieces, training_pieces
from fastcrf.io.atomic import check_writable
from fastcrf.model import Model, load
from fastcrf.train.session import Session


def run(args: Namespace) -> None:
    began, params = time.perf_counter(), vars(args) | {"verbose": not args.quiet, "template": None}
    session = Session(params)
    _check_output(args)
    earlier = load(args.model)._scorer.weights if args.warm_start else None
    recipe, pieces = training_pieces(args)
    corpus, sample_weight = read_corpus(pieces, recipe, args.n_features, args.n_jobs)
    dev = None
    if args.dev:
        dev_pieces = read_pieces([args.dev], args, recipe, labelled=True)
        dev, _ = read_corpus(dev_pieces, recipe, None, args.n_jobs)
    if not args.quiet:
        print(f"Read {repr(corpus)[11:-1]}.", file=sys.stderr)
    outcome = session.fit((corpus, None), (dev, None), sample_weight, earlier)
    Model(outcome.weights).save(args.model)
    if not args.quiet:
        print(
            f"Wrote {args.model}: {len(outcome.weights.classes)} labels, loss {outcome.loss:.3f} "
            f"after {len(outcome.history)} iterations, {time.perf_counter() - began:.1f} s in all.",
            file=sys.stderr,
        )


def _check_output(args: Namespace) -> None:
    check_writable(args.model)
    for path in (*args.data, args.dev, args.template):
        if path and os.path.realpath(path) == os.path.realpath(args.model):
            raise ValueError(f"{path} is an input, and the model would overwrite it; change -m")
    if args.early_stopping and not args.dev:
        raise ValueError("--early-stopping needs held-out data: add --dev FILE")
