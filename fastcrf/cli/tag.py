"""`fastcrf tag`: labels files or standard input, and writes the result to standard output."""

import json
import os
import sys
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from fastcrf.cli.inputs import Piece, read_pieces
from fastcrf.cli.labels import partly_known
from fastcrf.core.arrays import split_runs
from fastcrf.core.concurrency import map_on_threads
from fastcrf.io.data.readers.batch import Added, RawText
from fastcrf.jit.threads import thread_count
from fastcrf.lattice.constraints import fixed_scores
from fastcrf.model import Model, load
from fastcrf.predict.extraction import in_characters
from fastcrf.predict.predictor import label_numbers, weights_of
from fastcrf.results import Span


def run(args: Namespace) -> None:
    paths, n_threads = args.data or ["-"], thread_count(args.n_jobs)
    # The model gets one thread, because whole batches are tagged and formatted in parallel below.
    model = load(args.model, n_jobs=1)
    if args.constraints:
        model = _constrained(model, args.constraints)
    pieces = read_pieces(paths, args, weights_of(model), labelled=args.known)
    if not all(path != "-" and os.path.isfile(path) for path in paths):
        n_threads = 1  # whoever writes to a pipe may be waiting for each answer
    for output in map_on_threads(lambda piece: _tagged(model, piece, args), pieces, n_threads):
        sys.stdout.buffer.write(output)
        sys.stdout.buffer.flush()


def _constrained(model: Model, constraints: Any) -> Model:
    """Return the model with these constraints added to any that it has."""
    weights = weights_of(model)
    fixed, existing = fixed_scores(constraints, None, weights.classes), weights.structure.fixed
    structure = replace(weights.structure, fixed=fixed if existing is None else existing + fixed)
    return Model(replace(weights, structure=structure), model.n_jobs)


def _tagged(model: Model, piece: Piece, args: Namespace) -> bytes:
    known = None
    if args.known:
        known = split_runs(partly_known(piece.gold(), model.classes_).per_token(), piece.starts)
    with piece.locating_errors():
        if args.jsonl or args.nbest or piece.batch.write is None:
            return _as_json(model, piece, known, args)
        return piece.batch.write(_columns(model, piece, known, args))


def _columns(model: Model, piece: Piece, known: Any, args: Namespace) -> Added:
    """Return the columns to add to the input: the label and, with --marginals, its probability."""
    names, ids = list(map(str, model.classes_)), label_numbers(model, piece.batch.X, known)[0]
    if not args.marginals or not len(ids):
        return Added(["predicted"], [[name] for name in names], ids)
    proba = np.concatenate(model.predict_proba(piece.batch.X, known))
    chosen = zip(ids.tolist(), proba[np.arange(len(ids)), ids].tolist(), strict=True)
    rows = [[names[label], f"{probability:.6f}"] for label, probability in chosen]
    return Added(["predicted", "probability"], rows, np.arange(len(ids)))


def _as_json(model: Model, piece: Piece, known: Any, args: Namespace) -> bytes:
    batch = piece.batch
    added: dict[str, list[Any]] = {}
    if batch.texts is None:
        records = batch.records or [{"tokens": tokens} for tokens in batch.sequences()]
        added["predicted"] = model.predict(batch.X, known)
    else:
        records = batch.records or [{"text": raw.text} for raw in batch.texts]
        spans = list(map(_span_records, model.predict_spans(batch.X, known), batch.texts))
        added["spans" if batch.records is None else "predicted"] = spans
        if args.marginals or args.nbest:  # these are per token, so say where the tokens are
            added["token_offsets"] = [raw.bounds for raw in batch.texts]
    if args.marginals:
        added["marginals"] = model.predict_marginals(batch.X, known)
    if args.nbest:
        added["nbest"] = [
            [{"labels": labels, "probability": p} for labels, p in ranked]
            for ranked in model.predict_nbest(batch.X, args.nbest, known)
        ]
    lines = (
        json.dumps(
            record | {key: values[s] for key, values in added.items()},
            ensure_ascii=False,
            default=repr,
        )
        for s, record in enumerate(records)
    )
    return "".join(line + "\n" for line in lines).encode(errors="backslashreplace")


def _span_records(spans: list[Span], raw: RawText) -> list[dict[str, Any]]:
    return [
        span._asdict() | {"text": raw.text[span.start : span.end]}
        for span in in_characters(spans, raw.bounds)
    ]
