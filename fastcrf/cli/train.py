"""fastcrf train"""

import contextlib
import os
import sys
import time
from argparse import Namespace
from typing import Any

from fastcrf.cli.inputs import FileCorpus, prepared, read_corpus, read_pieces, training_pieces
from fastcrf.core.atomic import check_writable
from fastcrf.core.extras import import_extra
from fastcrf.io import corpus_folder, crfsuite_file, model_file
from fastcrf.model import Model, load
from fastcrf.predict.predictor import weights_of
from fastcrf.train.fitter import Fitter
from fastcrf.train.problem.problem import Problem


def run(args: Namespace) -> None:
    began = time.perf_counter()
    edge_features = args.edge_features == [] or args.edge_features
    fitter = Fitter(
        vars(args) | {"verbose": not args.quiet, "template": None, "edge_features": edge_features}
    )
    _check_paths(args)
    earlier = weights_of(load(args.model)) if args.warm_start else None
    is_crfsuite = crfsuite_file.has_its_suffix(args.model)
    check = Problem.check_fits_crfsuite if is_crfsuite else None
    with _client(args.scheduler) as client:
        data, dev = _training_data(args), None
        if earlier is not None:
            data.corpus.check_recipe(earlier.recipe)
        if args.dev and os.path.isdir(args.dev):
            dev = corpus_folder.read(args.dev)
        elif args.dev:
            recipe = data.corpus.schema.recipe
            pieces = prepared(
                read_pieces([args.dev], args, data.corpus.schema, labelled=True), args
            )
            dev = read_corpus(pieces, recipe, None, args.n_jobs).corpus
        with data.blamed():
            outcome = fitter.fit(
                (data.corpus, None), (dev, None), data.weights, earlier, check, client
            )
    (Model.to_crfsuite if is_crfsuite else Model.save)(Model(outcome.weights), args.model)
    if not args.quiet:
        print(
            f"Wrote {args.model}: {data.corpus.describe()}, {len(outcome.weights.classes)} labels; "
            f"loss {outcome.loss:.3f} after {len(outcome.history)} iterations, "
            f"{time.perf_counter() - began:.1f} s in all.",
            file=sys.stderr,
        )


def _client(address: str | None) -> Any:
    return (
        import_extra("distributed", "dask").Client(address) if address else contextlib.nullcontext()
    )


def _training_data(args: Namespace) -> FileCorpus:
    if not any(map(os.path.isdir, args.data)):
        recipe, pieces = training_pieces(args)
        return read_corpus(pieces, recipe, args.n_features, args.n_jobs)
    if len(args.data) > 1 or args.template or args.relabel or args.partial:
        raise ValueError("an encoded corpus goes alone, and has its features and labels already")
    return FileCorpus(corpus_folder.read(args.data[0]), None, [])


def _check_paths(args: Namespace) -> None:
    check_writable(args.model)
    for path in (*args.data, args.dev, args.template, args.checkpoint):
        if path and os.path.realpath(path) == os.path.realpath(args.model):
            raise ValueError(f"{path} is an input, and the model would overwrite it; change -m")
    if os.path.isfile(args.model):
        with open(args.model, "rb") as existing:
            start = existing.read(8)
        if start and not start.startswith((model_file.FORMAT.magic, crfsuite_file.MAGIC)):
            raise ValueError(f"{args.model} is there and is no model; remove it, or change -m")
    if args.early_stopping and not args.dev:
        raise ValueError("--early-stopping needs held-out data: add --dev FILE")
