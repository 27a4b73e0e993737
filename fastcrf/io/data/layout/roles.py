"""The one place where roles are chosen: by the flags, then the model, and then the evidence."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

from fastcrf.core.columns import FILLERS, INDICES, LABELS_OR_IDS, key_of
from fastcrf.features.extractors.file_layout import Field
from fastcrf.io.data.layout.evidence import by_evidence
from fastcrf.io.data.layout.non_features import measurements, without_non_features
from fastcrf.io.data.layout.request import JOINER, MAX_COLUMNS, Layout, Request, Unsettled
from fastcrf.io.data.layout.sample import Sample


class _Known(NamedTuple):
    inputs: tuple[int, ...] = ()  # empty if they are not known
    labels: tuple[Field, ...] | None = None  # empty if there are none


def choose_roles(sample: Sample, request: Request) -> Layout:
    if sample.width > MAX_COLUMNS:
        raise Unsettled(f"the rows have {sample.width:,} columns; the limit is {MAX_COLUMNS:,}")
    flagged = _flagged(sample, request)
    inputs = flagged.inputs or _stored_inputs(sample, request)
    labels = _stored_labels(sample, request, inputs) if flagged.labels is None else flagged.labels
    if request.trained and not inputs and sample.has_further_inputs:
        layout = _fitting_the_model(sample, request, labels)
    else:
        layout = by_evidence(sample, request, inputs, labels)
        layout = layout if inputs else without_non_features(layout, sample, request)
    _check(layout, request)
    doubts = (
        *layout.doubts,
        *_doubts(layout, sample, request),
        *measurements(layout, sample, request),
    )
    return layout._replace(doubts=doubts, absent_label=_absent_label(layout, sample, request))


def _flagged(sample: Sample, request: Request) -> _Known:
    inputs = tuple(map(sample.place_of, request.columns))
    if len(set(inputs)) < len(inputs):
        raise Unsettled("--columns names a column twice")
    if request.label_column is None or (sample.width == 1 and not sample.titles):
        return _Known(inputs)
    try:
        return _Known(inputs, sample.fields_of(request.label_column))
    except Unsettled:
        if request.labelled:
            raise
        return _Known(inputs, ())


def _check(layout: Layout, request: Request) -> None:
    roles = layout.roles
    if len(set(roles.labels)) < len(roles.labels):
        raise Unsettled("--label-column names a column twice")
    if request.labelled and any(field.column in roles.inputs for field in roles.labels):
        raise Unsettled(
            "--label-column names one that is an input; the labels cannot be among --columns"
        )


# What the model remembers


def _stored_inputs(sample: Sample, request: Request) -> tuple[int, ...]:
    """Find the model's inputs by their titles. The words may have another usual one."""
    titles, word = request.stored_titles, sample.word
    if not (titles and sample.titles):
        return ()
    # In JSON one key may hold rows of several cells, in this file or in the training file.
    has_rows = word is not None and not sample.is_ordered and sample.columns[word].values == {""}
    if has_rows or (len(titles) != request.n_inputs and sample.has_further_inputs):
        return ()
    inputs, keys = list[int](), [column.key for column in sample.columns]
    for title in titles:
        place = keys.index(key_of(title)) if key_of(title) in keys else None if inputs else word
        if place is None:
            raise Unsettled(
                f"the model reads the column {title!r}, which is not among: "
                f"{', '.join(sample.titles)}; add it, or name the inputs with --columns"
            )
        inputs.append(place)
    return tuple(inputs)


def _has_stored_places(sample: Sample, request: Request) -> bool:
    """Say if the places of the training file's columns mean anything in this one."""
    stored = request.stored
    is_plain = not stored.titles and "parallel" not in (stored.format, sample.format)
    return not sample.titles and (is_plain or stored.format == sample.format)


def _stored_labels(
    sample: Sample, request: Request, inputs: tuple[int, ...]
) -> tuple[Field, ...] | None:
    stored, labels = request.stored, None
    is_alike = _has_stored_places(sample, request) and stored.width in (0, sample.width)
    if stored.labels and ((stored.titles and sample.titles) or (is_alike and sample.width > 1)):
        names = map(stored.flag_for, stored.labels) if sample.titles else ()
        by_place = (f"{column}.{key}" if key else column for column, key in stored.labels)
        with contextlib.suppress(Unsettled):
            labels = tuple(f for name in [*names] or by_place for f in sample.fields_of(name))
    return None if labels and any(field.column in inputs for field in labels) else labels


def _fitting_the_model(
    sample: Sample, request: Request, labels: tuple[Field, ...] | None
) -> Layout:
    """Take the likeliest reading that has as many inputs as the model."""
    readings = list(_readings(sample, request, labels))
    if not request.n_inputs:  # a template from Python takes any number of columns
        if request.trained is not None and request.trained.version == 1:  # by their places alone
            last = labels or (Field(sample.width - 1),)
            return by_evidence(sample, request, (), last * request.labelled, keeps_all=True)
        first = readings[0].roles
        may_lack_labels = not (request.labelled or sample.titles or first.inputs[0])
        return (
            by_evidence(sample, request, tuple(range(sample.width)), ())
            if may_lack_labels
            else readings[0]
        )
    fitting = [layout for layout in readings if len(layout.roles.inputs) == request.n_inputs]
    likely = [layout for layout in fitting if _is_plausible(layout, sample, request)]
    goes_by_place = request.trained is not None and request.trained.version == 1
    return (likely * (not goes_by_place) or fitting or readings)[0]


def _readings(
    sample: Sample, request: Request, labels: tuple[Field, ...] | None
) -> Iterator[Layout]:
    """Yield the ways in which a file may hold the inputs of a model, the likeliest first."""
    stored, first, is_flagged = request.stored, sample.columns[0], request.label_column is not None
    is_numbered = first.counts_rows or first.is_constant_in_sequences
    if stored.width and _has_stored_places(sample, request) and is_numbered >= stored.is_numbered:
        taken = {field.column for field in labels or ()}
        if sample.width == stored.width and taken.isdisjoint(stored.inputs):
            yield by_evidence(sample, request, stored.inputs, labels)
        # Where the inputs stand if the labels have been removed.
        gone = {field.column for field in stored.labels}
        shifted = tuple(c - sum(column < c for column in gone) for c in stored.inputs)
        if not request.labelled and sample.width in (stored.width - len(gone), max(shifted) + 1):
            yield by_evidence(sample, request, shifted, ())
    has_titled_labels = any(column.key in LABELS_OR_IDS for column in sample.columns)
    guesses = [labels] + [None] * (labels is not None and not is_flagged)
    guesses += [()] * (not (request.labelled or has_titled_labels))
    for guess in guesses:
        with contextlib.suppress(Unsettled):
            yield (layout := by_evidence(sample, request, (), guess))
            yield without_non_features(layout, sample, request)
    # As version 1 did, take every column that is no id.
    ids = {c for c, title in enumerate(sample.titles) if INDICES.fullmatch(key_of(title))}
    last = max(set(range(sample.width)) - ids, default=0)
    label = labels if is_flagged and labels is not None else (Field(last),)
    for guess in [label] * (sample.width > 1) + [()] * (sample.width == 1 or not request.labelled):
        if guess or not has_titled_labels:
            yield by_evidence(sample, request, (), guess, keeps_all=True)


def _is_plausible(layout: Layout, sample: Sample, request: Request) -> bool:
    """Say if the column that is taken for the words holds neither labels nor row numbers."""
    words = sample.columns[layout.roles.inputs[0]]
    if words.values <= request.classes | FILLERS or (
        words.has_kinds and words.span_label_fraction > 0.9
    ):
        return False
    were_numbers = (
        request.stored.inputs[:1] == layout.roles.inputs[:1] and request.stored.is_numbered
    )
    return were_numbers or not words.counts_rows or len(words.cells) == len(words.runs)


# What to tell the user


def _doubts(layout: Layout, sample: Sample, request: Request) -> Iterator[str]:
    roles, trained = layout.roles, request.trained
    if not (request.labelled and roles.labels):
        return
    taken = ",".join(map(roles.flag_for, roles.labels))
    if trained and trained.label_column is not None and request.label_column is None:
        learnt = ",".join(map(trained.roles.flag_for, trained.roles.labels))
        if roles.titles and trained.roles.titles and key_of(learnt) != key_of(taken):
            yield (
                f"the model learnt {learnt!r}, which is missing, so {taken!r} was taken for the "
                "labels; see --label-column"
            )
    (field, *others), cells = roles.labels, sample.columns[roles.labels[0].column].values
    keys = {part.partition("=")[0] for cell in cells for part in cell.split(JOINER) if "=" in part}
    for key in sorted(keys)[:50] if not (field.key or others or trained) else ():
        if sample.values_of(Field(field.column, key)).has_kinds:
            yield (
                "each whole cell was taken for a label; for the spans in it, "
                f"pass --label-column {taken}.{key}"
            )


def _absent_label(layout: Layout, sample: Sample, request: Request) -> str:
    """A token whose cell lacks the key is outside any span, if the key is for spans."""
    if request.classes:
        return "O" if "O" in request.classes else "_"
    found = [sample.values_of(field) for field in layout.roles.labels if field.key]
    return "O" if all(column.marks_spans or not column.cells for column in found) else "_"
