"""`fastcrf tag`: labels files or standard input, and writes the result to standard output."""

import heapq
import json
import math
import os
import warnings
from argparse import Namespace
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, pairwise
from operator import itemgetter
from typing import Any

import numpy as np

from fastcrf.cli import output
from fastcrf.cli.inputs import batches_for, request_of
from fastcrf.core.arrays import int64_range, split_runs
from fastcrf.core.concurrency import map_on_threads
from fastcrf.features.labels import number_labels
from fastcrf.io.data.batch import Added, Batch, RawText, Words
from fastcrf.io.data.formats.table import WHOLE_FILE
from fastcrf.io.data.labels import partly_known
from fastcrf.io.data.layout.request import JOINER
from fastcrf.io.data.paths import is_own_output
from fastcrf.io.data.retokenising import labels_of_words
from fastcrf.io.data.survey import Survey
from fastcrf.jit.threads import thread_count
from fastcrf.lattice.constraints import fixed_scores
from fastcrf.model import Model, load
from fastcrf.predict.extraction import in_characters
from fastcrf.predict.predictor import label_numbers, weights_of
from fastcrf.results import Span
from fastcrf.utils import flatten


def run(args: Namespace) -> None:
    paths, n_threads = args.data or ["-"], thread_count(args.n_jobs)
    # The model gets one thread, because whole batches are tagged and formatted in parallel below.
    model = load(args.model, n_jobs=1, transformer=args.transformer)
    if args.constraints:
        model = _constrained(model, args.constraints)
    if args.whole_files:
        if args.format not in (None, "text"):
            raise ValueError("--whole-files reads raw text, so it cannot go with that --format")
        args.format = WHOLE_FILE
    if looped := next(filter(is_own_output, paths), None):
        raise ValueError(f"{looped} is both an input and the output; write to another file")
    request = replace(request_of(args), labelled=args.known, answers_at_once=True)
    batches, survey = batches_for(weights_of(model), paths, request), Survey()
    if not all(path != "-" and (os.path.isfile(path) or os.path.isdir(path)) for path in paths):
        n_threads = 1  # whoever writes to a pipe may be waiting for each answer
    if (extractor := weights_of(model).extractor) and extractor.block_source:
        n_threads = 1  # the network has PyTorch's threads

    def noted() -> Iterator[Batch]:
        for batch in batches:
            survey.add_notes(batch)
            yield batch

    tag: Any = _uncertain_records if args.least_sure else _tagged
    results = map_on_threads(lambda batch: tag(model, batch, args), noted(), n_threads)
    if args.least_sure:
        records = heapq.nlargest(
            args.least_sure, chain.from_iterable(results), itemgetter("entropy")
        )
        results = iter([_json_lines(records)])
    for tagged in results:
        output.write(tagged)
    for line in survey.skipped():
        warnings.warn(line, stacklevel=1)


def _constrained(model: Model, constraints: Any) -> Model:
    """Return the model with these constraints added to any that it has."""
    weights = weights_of(model)
    fixed, existing = fixed_scores(constraints, None, weights.classes), weights.structure.fixed
    structure = replace(weights.structure, fixed=fixed if existing is None else existing + fixed)
    return Model(replace(weights, structure=structure), model.n_jobs)


def _known(model: Model, batch: Batch, args: Namespace) -> Any:
    if not args.known:
        return None
    if batch.words:
        raise ValueError("--known cannot go with a model that was trained with --retokenise")
    has_parts = (
        len(batch.layout.roles.labels) > 1 or weights_of(model).structure.label_parts == JOINER
    )
    known = partly_known(batch.gold(), has_parts, model.classes_)
    return split_runs(known.per_token(), batch.starts)


def _tagged(model: Model, batch: Batch, args: Namespace) -> bytes:
    known = _known(model, batch, args)
    with batch.locating_errors():
        if args.jsonl or args.nbest or batch.write is None:
            return _json_lines(_records(model, batch, known, args))
        return batch.write(_columns(model, batch, known, args))


def _uncertain_records(model: Model, batch: Batch, args: Namespace) -> list[dict[str, Any]]:
    known = _known(model, batch, args)
    with batch.locating_errors():
        entropies = map(sum, _per_record(model.entropy(batch.X, known).tolist(), batch))
        records = _records(model, batch, known, args)
    return [record | {"entropy": value} for record, value in zip(records, entropies, strict=True)]


def _per_record(values: Iterable[Any], batch: Batch) -> list[list[Any]]:
    """Group what each sequence has by the text that it is a piece of."""
    groups = list[list[Any]]()
    for s, value in enumerate(values):
        if not (batch.texts and batch.texts[s].is_continued):
            groups.append([])
        groups[-1].append(value)
    return groups


def _joined_nbest(pieces: list[list[tuple[list[Any], float]]], n: int) -> list[dict[str, Any]]:
    """Pieces are independent, so the best labellings of a text are made of the best of each."""
    if len(pieces) == 1:
        return [{"labels": labels, "probability": p} for labels, p in pieces[0]]
    best: list[tuple[float, Any]] = [(0.0, None)]  # log probability, and labels in a linked list
    for ranked in pieces:
        longer = ((a + math.log(max(p, 5e-324)), (rest, y)) for a, rest in best for y, p in ranked)
        best = heapq.nlargest(n, longer, itemgetter(0))
    answers = []
    for log_p, link in best:
        parts = []
        while link:
            link, labels = link
            parts.append(labels)
        answers.append({"labels": flatten(reversed(parts)), "probability": math.exp(log_p)})
    return answers


def _json_lines(records: list[dict[str, Any]]) -> bytes:
    lines = (json.dumps(record, ensure_ascii=False, default=repr) + "\n" for record in records)
    return "".join(lines).encode(errors="backslashreplace")


def _columns(model: Model, batch: Batch, known: Any, args: Namespace) -> Added:
    """Return the columns to add to the input: the label and, with --marginals, its probability."""
    ids = label_numbers(model, batch.X, known)[0]
    classes, output_ids, tokens = model.classes_, ids, int64_range(len(ids))
    if words := batch.words:  # a word goes by the first of the tokens that it was cut into
        y = split_runs([model.classes_[j] for j in ids.tolist()], batch.starts)
        per_word = number_labels(flatten(_per_word(y, words, model)))
        classes, output_ids = list(per_word.classes), per_word.ids
        tokens = words.firsts[:-1].clip(max=len(ids) - 1)
    names = list(map(str, classes))
    if not args.marginals or not len(ids):
        return Added(["predicted"], [[name] for name in names], output_ids)
    proba = np.concatenate(model.predict_proba(batch.X, known))
    chosen = zip(output_ids.tolist(), proba[tokens, ids[tokens]].tolist(), strict=True)
    rows = [[names[label], f"{probability:.6f}"] for label, probability in chosen]
    return Added(["predicted", "probability"], rows, int64_range(len(rows)))


def _per_word(y: Iterable[list[Any]], words: Words, model: Model) -> list[list[Any]]:
    pairs = zip(y, words.per_sequence(), strict=True)
    return [labels_of_words(labels, firsts, model.classes_) for labels, firsts in pairs]


def _carry_to_words(added: dict[str, list[Any]], words: Words, model: Model) -> None:
    """Replace the answers for the retokenised tokens by answers for the file's own."""
    added["predicted"] = _per_word(added["predicted"], words, model)
    for s, firsts in enumerate(words.per_sequence()):
        if "marginals" in added:
            marginals = added["marginals"][s] or [{}]
            added["marginals"][s] = [marginals[min(k, len(marginals) - 1)] for k in firsts[:-1]]
        for ranked in added["nbest"][s] if "nbest" in added else ():
            ranked["labels"] = labels_of_words(ranked["labels"], firsts, model.classes_)


def _records(model: Model, batch: Batch, known: Any, args: Namespace) -> list[dict[str, Any]]:
    def flattened(values: Iterable[list[Any]]) -> list[list[Any]]:
        return list(map(flatten, _per_record(values, batch)))

    added: dict[str, list[Any]] = {}
    if batch.texts is None:
        X = batch.words.table.tokens() if batch.words else None
        records = batch.records or [{"tokens": tokens} for tokens in X or batch.sequences()]
        added["predicted"] = model.predict(batch.X, known)
    else:
        records = batch.records or [
            {"text": raw.text} for raw in batch.texts if not raw.is_continued
        ]
        spans = flattened(map(_span_records, model.predict_spans(batch.X, known), batch.texts))
        offsets = flattened(raw.bounds for raw in batch.texts)
        if batch.layout.is_one_text:
            for span in flatten(spans):
                span["line"] = batch.lines[bisect_left(offsets[0], (span["start"], 0))]
        # A record may have spans of its own, so ours then go under another key.
        added["spans" if batch.records is None else "predicted"] = spans
        if args.marginals or args.nbest:  # these are per token, so say where the tokens are
            added["token_offsets"] = offsets
    if args.marginals:
        added["marginals"] = flattened(model.predict_marginals(batch.X, known))
    if args.nbest:
        ranked = _per_record(model.predict_nbest(batch.X, args.nbest, known), batch)
        added["nbest"] = [_joined_nbest(pieces, args.nbest) for pieces in ranked]
    if batch.words:
        _carry_to_words(added, batch.words, model)
    places = _places(batch, args)
    return [
        places[s] | record | {key: values[s] for key, values in added.items()}
        for s, record in enumerate(records)
    ]


def _places(batch: Batch, args: Namespace) -> list[dict[str, Any]]:
    """Return each record's file and line, if it is raw text from a file or there are several."""
    starts = batch.starts.tolist()
    is_raw = batch.texts is not None and batch.records is None and args.data not in ([], ["-"])
    if not (is_raw or len(args.data) > 1 or any(map(os.path.isdir, args.data))):
        return [{}] * (len(starts) - 1)
    lines = [int(batch.lines[a]) if a < b else None for a, b in pairwise(starts)]
    if batch.texts is not None:
        lines = [raw.line for raw in batch.texts if not raw.is_continued]
    return [{"file": batch.name, "line": line} for line in lines]


def _span_records(spans: list[Span], raw: RawText) -> list[dict[str, Any]]:
    return [
        span._asdict() | {"text": raw.text[span.start : span.end]}
        for span in in_characters(spans, raw.bounds)
    ]
