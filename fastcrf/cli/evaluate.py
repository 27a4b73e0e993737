"""`fastcrf eval`: scores a model on labelled files, by token, sequence, span and part."""

import json
import warnings
from argparse import Namespace
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

from fastcrf.cli import output
from fastcrf.cli.inputs import batches_for, no_tokens, request_of
from fastcrf.cli.mistakes import Mistakes
from fastcrf.core.accuracy import Agreement
from fastcrf.core.arrays import split_runs
from fastcrf.core.span_scores import count_spans
from fastcrf.core.spans import TokenSpan, labels_of, scheme_name, spans_in
from fastcrf.core.spelling import (
    Spelling,
    are_plain,
    have_spans,
    mostly_span_labels,
    spelling_with_runs,
)
from fastcrf.features.extractors.base import layout_of
from fastcrf.features.extractors.file_layout import FileLayout
from fastcrf.io.data.batch import Batch, RawText
from fastcrf.io.data.layout.request import JOINER
from fastcrf.io.data.survey import Survey
from fastcrf.lattice.state_spaces import parts_of
from fastcrf.model import Model, load
from fastcrf.predict.predictor import weights_of
from fastcrf.utils import flatten

_Spans = list[list[TokenSpan]]


class _Results(NamedTuple):
    """The gold and predicted labels of each sequence.

    All are strings, so that a model trained on integer labels from JSON can be scored on a column
    file, where the same labels are text.
    """

    gold: list[list[str]]
    predicted: list[list[str]]
    texts: list[RawText | None]  # per sequence, if its spans are offsets
    places: dict[str, str]  # the file and line where each gold label first occurs
    columns: list[str]  # the names of the label's columns, if it is several joined


def run(args: Namespace) -> None:
    model = load(args.model, n_jobs=args.n_jobs, transformer=args.transformer)
    mistakes = Mistakes(model) if args.errors else None
    results, classes = _results(model, args, mistakes), list(map(str, model.classes_))
    gold, predicted = results.gold, results.predicted
    if not results.places:
        raise no_tokens(args.data)
    labels, counts = list(results.places), None
    layout = layout_of(weights_of(model).extractor) or FileLayout()
    if is_nested := args.nested or layout.is_nested:
        results.columns.clear()  # a stack's layers are not the file's columns
    has_no_common_label = not set(labels) & set(classes)
    if _are_spans(gold, labels, classes):
        is_recut = layout.retokenised_at is not None
        true, found = _true_and_found(results, classes, args.relabel, is_recut or is_nested)
        counts = count_spans(true, found)
    elif has_no_common_label:
        raise ValueError(
            f"the data has none of the model's labels, only others such as {labels[0]!r}; "
            "see --label-column and --label-names"
        )
    elif mostly_span_labels(classes):
        odd = next(label for label in labels if label not in classes)
        message = f"{odd!r} and many other labels mark no spans, so there are no span scores"
        warnings.warn(f"{results.places[odd]}: {message}", stacklevel=1)
    agreement = Agreement.of_lists(gold, predicted)
    scores: dict[str, Any] = {
        "sequences": len(gold),
        "tokens": sum(map(len, gold)),
        "accuracy": agreement.token_accuracy(),
        "sequence_accuracy": agreement.sequence_accuracy(counts_empty=True),
    }
    if counts:
        scores |= zip(("precision", "recall", "f1"), counts.scores("micro"), strict=True)
        scores["record_accuracy"] = _record_accuracy(true, found, results.texts)
    for k, title in enumerate(results.columns):
        own = (_cells(y, k, len(results.columns)) for y in (gold, predicted))
        scores[f"{title}_accuracy"] = Agreement.of_lists(*own).token_accuracy()
    separator = weights_of(model).structure.label_parts or (JOINER if results.columns else None)
    tables = {"spans": counts} if counts else {}
    if separator and not is_nested:
        tables["parts"] = count_spans(_parts(gold, separator), _parts(predicted, separator))
    report = None if mistakes is None else mistakes.report(gold, predicted)
    if args.json:
        scores |= {name: table.as_dict() for name, table in tables.items()}
        output.write(json.dumps(scores | (report.as_dict() if report else {})) + "\n")
        return
    for name, value in scores.items():
        shown = f"{value:.4f}" if isinstance(value, float) else value
        output.write(f"{name.replace('_', ' '):18} {shown}\n")
    for table in tables.values():
        output.write("\n" + table.as_text(digits=4))
    if report:
        output.write("\n" + report.as_text())


def _are_spans(gold: list[list[str]], labels: list[str], classes: list[str]) -> bool:
    """Say if the data's labels and the model's both stand for spans."""
    sides = labels, classes
    if all(map(mostly_span_labels, sides)):
        return True
    if set(labels) & set(classes) and have_spans([*labels, *classes]):
        return True
    if not all(are_plain(side) or mostly_span_labels(side) for side in sides):
        return False
    if not _kinds(labels) & _kinds(classes):
        return False
    return any(map(have_spans, sides)) or (max(map(len, labels)) > 1 and _are_fields(gold))


def _are_fields(gold: list[list[str]]) -> bool:
    """A field, such as a title, goes on more often than it comes back, unlike a part of speech."""
    runs = [[label for label, _ in groupby(row)] for row in gold]
    n_runs, n_fields = sum(map(len, runs)), sum(len(set(row)) for row in runs)
    return sum(map(len, gold)) - n_runs > n_runs - n_fields


def _kinds(labels: list[str]) -> set[str]:
    return {tag.kind for tag in map(spelling_with_runs(labels).tag, labels) if tag and tag.kind}


def _results(model: Model, args: Namespace, mistakes: Mistakes | None) -> _Results:
    results, survey = _Results([], [], [], {}, []), Survey()
    request = replace(request_of(args), relabel=None)  # `_true_and_found` converts the labels
    for batch in batches_for(weights_of(model), args.data, request):
        survey.add_notes(batch)
        flat = list(map(str, batch.gold().per_token()))
        _note_places(batch, flat, results.places)
        if len((roles := batch.layout.roles).labels) > 1:
            results.columns[:] = [
                "column " * (not roles.titles) + roles.flag_for(f) for f in roles.labels
            ]
        results.gold.extend(split_runs(flat, batch.starts))
        with batch.locating_errors():
            predicted = model.predict(batch.X)
        results.predicted.extend(list(map(str, row)) for row in predicted)
        if mistakes is not None:
            mistakes.add(batch, predicted)
        results.texts.extend(batch.texts or [None] * (len(batch.starts) - 1))
    for note in survey.notes():
        scored = "; F1 counts every span as it was annotated" if ": a span " in note else ""
        warnings.warn(note + scored, stacklevel=1)
    for line in survey.skipped():
        warnings.warn(line, stacklevel=1)
    return results


def _cells(y: list[list[str]], column: int, n_columns: int) -> list[list[str]]:
    """Return what one of the joined columns holds."""
    padding = ["_"] * n_columns
    return [[[*label.split(JOINER, n_columns - 1), *padding][column] for label in row] for row in y]


def _parts(y: list[list[str]], separator: str) -> list[list[TokenSpan]]:
    """Make a span of one token for each part of its label, so that they are counted alike."""
    return [
        [(t, t + 1, part) for t, label in enumerate(row) for part in parts_of(label, separator)]
        for row in y
    ]


def _note_places(batch: Batch, labels: list[str], places: dict[str, str]) -> None:
    for label in dict.fromkeys(labels):
        if label not in places and len(places) < 10_000:
            places[label] = batch.place(labels.index(label))


def _true_and_found(
    results: _Results, classes: list[str], scheme: str | None, is_recut: bool
) -> tuple[_Spans, _Spans]:
    """Return the true and the predicted spans.

    This also changes `results`, so that token accuracy compares labels of one scheme: predictions
    become IOB2 where the gold labels were made from spans, as for offsets and tokens that were cut
    anew. Otherwise gold labels are rewritten in `scheme`, if given.
    """
    # A model trained with --relabel may spell labels unlike the data, so each side gets its own
    # spelling. A side whose labels mark no spans takes the spelling of both sides together.
    sides = list(results.places), classes
    shares_kinds = bool(_kinds(sides[0]) & _kinds(sides[1]))
    data_spelling, model_spelling = (
        spelling_with_runs(side if shares_kinds or mostly_span_labels(side) else flatten(sides))
        for side in sides
    )
    true = _spans(results.gold, results.places, data_spelling)
    found = _spans(results.predicted, dict.fromkeys(classes, "in the model"), model_spelling)
    for s, text in enumerate(results.texts):
        length = len(results.gold[s])
        if text is not None:
            results.predicted[s] = labels_of(found[s], length, "IOB2")
            true[s] = text.spans
            found[s] = [(text.bounds[a][0], text.bounds[b - 1][1], kind) for a, b, kind in found[s]]
        elif is_recut:
            results.gold[s] = labels_of(true[s], length, "IOB2")
            results.predicted[s] = labels_of(found[s], length, "IOB2")
        elif scheme:
            results.gold[s] = labels_of(true[s], length, scheme_name(scheme))
    return true, found


def _record_accuracy(true: _Spans, found: _Spans, texts: list[RawText | None]) -> float:
    """Return the share of the records, split or not, in which every span is right."""
    are_right = list[bool]()
    for gold, guess, text in zip(true, found, texts, strict=True):
        is_right_so_far = are_right.pop() if text and text.is_continued else True
        are_right.append(is_right_so_far and set(gold) == set(guess))
    return sum(are_right) / len(are_right)


def _spans(y: list[list[str]], places: dict[str, str], spelling: Spelling) -> list[list[TokenSpan]]:
    """Return the spans in y. A label that marks none draws a warning, and counts as outside."""
    odd = {label for label in places if spelling.tag(label) is None}
    for label in sorted(odd):
        warnings.warn(
            f"{places[label]}: the label {label!r} marks no span, unlike the others; "
            f"for span scores it counts as {spelling.outside!r}",
            stacklevel=1,
        )
    if odd:
        y = [[spelling.outside if label in odd else label for label in row] for row in y]
    return spans_in(y, None, spelling)
