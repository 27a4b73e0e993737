"""Leaves out the inputs that would harm a model: constants, offsets, ids, and any that leak."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, pairwise, product

from fastcrf.core.columns import FEATURES, FILLERS, Column
from fastcrf.core.spelling import OUTSIDE, have_spans, spelling_with_runs
from fastcrf.io.data.layout.request import Layout, Request
from fastcrf.io.data.layout.sample import Sample

_LEAST_ROWS = 10  # fewer say too little
_LEAST_ALIKE = 25  # fewer tokens outside spans may share a word by luck
_LEAST_LINKS = 8  # distinct values. A feature from a name list has fewer
_SLIPS = 0.02  # the share of the tokens on which a leak may be wrong
_POSITION = re.compile(r"(\d{1,18}(?:\.\d+)?)(?:[-:,]\d+)?")  # 17, 17.5, or the range 17-21
_NUMBER = re.compile(r"[-+]?\d{1,18}([.,]\d{1,18})?(e[-+]?\d{1,3})?", re.IGNORECASE)


def without_non_features(layout: Layout, sample: Sample, request: Request) -> Layout:
    """Judge the inputs by what they hold. A template makes its own choice among them."""
    roles, columns = layout.roles, sample.columns
    if request.template_columns is not None or len(roles.inputs) < 2:
        return layout
    first, inputs = roles.inputs[0], [columns[c] for c in roles.inputs]
    labels = _labels(layout, sample)
    left_out = {c: what for c in roles.inputs if (what := _non_feature(columns[c], labels, inputs))}
    has_other_words = any(not columns[c].has_labels for c in roles.inputs[1:] if c not in left_out)
    if has_other_words and _names_documents(columns[first]):
        left_out[first] = "ids"
    elif not (has_other_words and left_out.get(first) == "offsets"):
        left_out.pop(first, None)  # these are the words, which are always kept
    return layout._replace(
        roles=roles._replace(inputs=tuple(c for c in roles.inputs if c not in left_out)),
        left_out=tuple(left_out.items()),
        constants=tuple((c, columns[c].cells[0]) for c in left_out if len(columns[c].values) == 1),
    )


def _labels(layout: Layout, sample: Sample) -> Column | None:
    """Of several fields, the first. One with a key may lack cells, and then shows nothing."""
    labels = sample.values_of(layout.roles.labels[0]) if layout.roles.labels else None
    return labels if labels and len(labels.cells) == len(sample.columns[0].cells) else None


def _names_documents(column: Column) -> bool:
    """Say if no sequence has two values here, though most have several rows."""
    n_rows = len(column.cells)
    return n_rows >= max(_LEAST_ROWS, 2 * len(column.runs)) and column.is_constant_in_sequences


def _non_feature(column: Column, labels: Column | None, inputs: list[Column]) -> str | None:
    """Say what a column holds if that is no feature."""
    n_rows = len(column.cells)
    if len(column.values) == 1:
        is_placeholder = n_rows > 1 and column.values <= {*FILLERS, "-X-"}
        return "one value" if is_placeholder or n_rows >= _LEAST_ROWS else None
    if _holds_offsets(column, inputs):
        return "offsets"
    if n_rows >= _LEAST_ROWS and column.names_sequences:
        return "ids"
    if labels is None:
        return None
    if _gives_away(column, labels):
        return "the labels again, in whole or in part"
    return "other labels" if labels.marks_spans and column.holds_entities else None


def _holds_offsets(column: Column, inputs: list[Column]) -> bool:
    """Say if numbers rise through the whole sample, as times do, or by the words' lengths."""
    if not all(map(_POSITION.fullmatch, column.values)):
        return False
    runs = [[float(re.split("[-:,]", cell)[0]) for cell in run] for run in column.runs]
    steps = [after - before for run in runs for before, after in pairwise(run)]
    if len(steps) < 4 or (set(steps) == {1} and all(run[0] <= 1 for run in runs)):
        return False  # a token's number in its sequence may be a feature
    if all(before < after for before, after in pairwise(chain.from_iterable(runs))):
        return True
    # Starts rise by the length of the word before, and ends by that of the word after.
    for words, part in product(inputs, (slice(-1), slice(1, None))):
        passed = [word for run in words.runs for word in run[part]]
        fits = (
            len(w) <= step <= len(w.encode()) + 1 for w, step in zip(passed, steps, strict=True)
        )
        if words is not column and sum(fits) >= 0.8 * len(steps):
            return True
    return False


def _gives_away(column: Column, labels: Column) -> bool:
    """Say if a column leaks the answer: whether a token is in a span, or else its label.

    It does if the tokens with the usual answer, such as O, all have one value here, most others do
    not, and each other value goes with one answer. That finds copies of the labels, their kinds,
    numbers for them and links. A lemma is no leak, since the usual answer has many.
    """
    if column.has_parts_of_speech or column.key in FEATURES:
        return column.cells == labels.cells and len(column.cells) >= _LEAST_ROWS
    answers: list[str | bool] = list(labels.cells)
    usual: str | bool = Counter(answers).most_common(1)[0][0]
    if has_spans := have_spans(labels.values):
        spelling = spelling_with_runs(labels.values)
        answers, usual = [spelling.tag(label) != OUTSIDE for label in labels.cells], False
    pairs = Counter(zip(column.cells, answers, strict=True))
    blank = next((cell for (cell, answer), _ in pairs.most_common() if answer == usual), None)
    # The likeliest answer for each value. Counts rise, so the last one stays.
    guess = {cell: answer for (cell, answer), _ in reversed(pairs.most_common())}
    filled = {pair: n for pair, n in pairs.items() if pair[0] != blank}
    n_right = sum(n for (cell, answer), n in filled.items() if usual != answer == guess[cell])
    is_plain = blank is not None and (blank in (*FILLERS, "", *labels.values) or blank.isdecimal())
    n_usual = answers.count(usual)
    are_links = has_spans and len(filled) >= _LEAST_LINKS  # which many spans may lack
    return (
        len(answers) >= _LEAST_ROWS
        and blank is not None
        and pairs[blank, usual] >= max((1 - _SLIPS) * n_usual, 3 if is_plain else _LEAST_ALIKE)
        and n_right >= max((1 - _SLIPS) * sum(filled.values()), 3)
        and (are_links or 2 * n_right >= len(answers) - n_usual)
    )


def measurements(layout: Layout, sample: Sample, request: Request) -> Iterator[str]:
    """Warn of inputs that are numbers, since features take each for a word."""
    found = []
    for c in layout.roles.inputs:
        values = sample.columns[c].values - {*FILLERS, ""}
        numbers = [match for match in map(_NUMBER.fullmatch, values) if match]
        may_be_codes = c != layout.roles.inputs[0] and not any(match[1] for match in numbers)
        if len(numbers) >= max(_LEAST_ROWS, 0.9 * len(values)) and not may_be_codes:
            found.append(layout.column_name(c))
    if found and not request.trained and request.template_columns is None:
        yield (
            f"the numbers in {', '.join(found[:5])} are read as words, by their spelling; "
            "if they are measurements, give the table to fastcrf.CRFClassifier"
        )
