"""Gives each column its role: an input, the label, or none."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

from fastcrf.io.data.layout import header as titled
from fastcrf.io.data.layout.evidence import FILLERS, Evidence
from fastcrf.io.data.layout.header import first_of, key_of, place_of
from fastcrf.io.data.layout.non_features import Roles, without_non_features
from fastcrf.io.data.layout.request import Column, Request, Unsettled

_SURE = (*titled.LABELS, *titled.LABEL_IDS)  # titles that leave no doubt of the label column


def _without(label: int | None, columns: Sequence[int]) -> tuple[int, ...]:
    return tuple(column for column in columns if column != label)


def chosen_inputs(request: Request, titles: Sequence[str], width: int) -> tuple[int, ...]:
    """Return the indices of the columns that --columns names."""
    inputs = tuple(place_of(column, titles, width) for column in request.columns)
    wanted = request.label_column
    if len(set(inputs)) < len(inputs):
        raise Unsettled("--columns names a column twice")
    if request.labelled and wanted is not None and place_of(wanted, titles, width) in inputs:
        raise Unsettled(f"column {wanted!r} holds the labels, so it cannot be among --columns")
    return inputs


def trained_inputs(request: Request, titles: Sequence[str], word: int | None) -> tuple[int, ...]:
    """Find the model's inputs by their titles in training.

    If the first one's title is missing, column `word` is taken for it.
    """
    assert request.trained is not None
    keys, inputs = list(map(key_of, titles)), list[int]()
    for title in request.trained.titles:
        place = first_of([key_of(title)], keys)
        if place is None and (inputs or word is None):
            raise Unsettled(
                f"the model reads the column {title!r}, which is not among: {', '.join(titles)}; "
                "add it, or name the inputs with --columns"
            )
        if place is not None:
            inputs.append(place)
        elif word is not None:
            inputs.append(word)
    return tuple(inputs)


# Columns with titles


def roles_by_title(
    titles: Sequence[str], columns: Sequence[Evidence], ids: Sequence[int], request: Request
) -> Roles:
    """Choose the inputs and the label by their titles. The `ids` columns identify sequences."""
    keys, trained = list(map(key_of, titles)), request.trained
    free = [c for c, key in enumerate(keys) if c not in ids and not titled.NO_INPUT.fullmatch(key)]
    word = first_of(titled.TOKENS, keys)
    if not request.has_positional_roles:  # drop row numbers before the words, and notes at the end
        free = [c for c in free if c >= (word or 0) or not columns[c].counts_rows]
        while len(free) > 2 and keys[free[-1]] in titled.NOTES:
            free.pop()
    if request.columns or (trained and trained.titles):
        inputs = chosen_inputs(request, titles, len(keys)) or trained_inputs(request, titles, word)
        return Roles(inputs, _titled_label(titles, free, inputs, bool(ids), request))
    if word is None and not free:
        raise Unsettled("the header names no column of tokens; name it with --columns")
    if word is None:
        word = next((c for c in free if keys[c] not in titled.LABELS), free[0])
    free.sort(key=lambda column: column != word)
    is_titled = request.wanted_label is None and sum(keys[c] in titled.LABELS for c in free) == 1
    if not (request.labelled or is_titled) and len(free) <= (request.n_inputs or 1):
        return Roles(tuple(free), None)
    label = _titled_label(titles, free, free[:1], bool(ids), request)
    has_usual_title = label is not None and keys[label] in _SURE
    is_sure = has_usual_title or request.wanted_label is not None or trained is not None
    roles = Roles(_without(label, free), label)
    pruned = without_non_features(roles, columns, request, is_sure, titles)
    # A model keeps the columns that it was trained on.
    return pruned if request.trained is None or len(pruned.inputs) == request.n_inputs else roles


def _titled_label(
    titles: Sequence[str], free: list[int], inputs: Sequence[int], has_ids: bool, request: Request
) -> int | None:
    """Choose the label column: the one asked for, one with a usual title, or the last unused."""
    keys = ["" if c in inputs else key_of(title) for c, title in enumerate(titles)]
    rest, wanted = [c for c in free if c not in inputs], request.wanted_label
    if wanted is not None:
        try:
            return place_of(wanted, titles, len(titles))
        except Unsettled:
            if request.labelled and rest:
                raise
            return None
    known = list(titled.LABELS)
    if not request.has_positional_roles:
        known += titled.LABEL_IDS
    if not has_ids and keys[-1] in (*titled.LABELS, *titled.FEATURES):
        # In CoNLL the label is last, and a "tag" before it is a part of speech.
        known = [keys[-1]] if keys[-1] in known else [k for k in known if k[:3] != "tag"]
    if request.trained and request.trained.label_title:
        known.insert(0, key_of(request.trained.label_title))
    label = first_of(list(filter(None, known)), keys)
    return rest[-1] if label is None and rest else label


# Columns without titles


def roles_by_content(columns: Sequence[Evidence], request: Request) -> Roles:
    """Choose the inputs and the label from what the columns hold.

    For a trained model, prefer a reading that gives as many inputs as it was trained on.
    """
    width = len(columns)
    if request.columns:
        return _with_chosen_inputs(columns, request)
    if request.has_positional_roles:
        return _by_place(width, request)
    if request.trained is None:
        is_sure = request.label_column is not None
        return without_non_features(_guess(columns, request), columns, request, is_sure)
    if request.labelled and not request.n_inputs:
        return _guess(columns, request)
    if not request.n_inputs:  # a template from Python takes any number of columns
        guess = _guess_or_none(columns, request)
        return guess if guess and guess.inputs[0] else Roles(tuple(range(width)), None)
    fitting = [
        roles for roles in _candidates(columns, request) if len(roles.inputs) == request.n_inputs
    ]
    likely = (roles for roles in fitting if not _is_implausible(roles, columns, request))
    return next(likely, None) or next(iter(fitting), None) or _by_place(width, request)


def _by_place(width: int, request: Request) -> Roles:
    """The label is the last column, or the chosen one, and all others are inputs."""
    if width <= (1 if request.labelled else request.n_inputs or width):
        return Roles(tuple(range(width)), None)
    wanted = request.wanted_label
    label = place_of(-1 if wanted is None else wanted, (), width)
    return Roles(_without(label, range(width)), label)


def _known_label(width: int, request: Request) -> Column | None:
    """Return the label column that the user chose, or that training had in a file as wide."""
    if request.wanted_label is None and request.trained and request.trained.width == width:
        return request.trained.label_place
    return request.wanted_label


def _with_chosen_inputs(columns: Sequence[Evidence], request: Request) -> Roles:
    inputs = chosen_inputs(request, (), len(columns))
    rest = [c for c in range(len(columns)) if c not in inputs]
    is_numbered = len(columns) > 1 and columns[0].counts_rows and inputs[0] > 0
    if is_numbered and 0 not in inputs:
        rest = rest[1:]  # the row numbers are not the labels
    wanted = _known_label(len(columns), request)
    if not rest or not request.labelled:
        return Roles(inputs, None, is_numbered)
    if wanted is None or place_of(wanted, (), len(columns)) in inputs:
        return Roles(inputs, _label_among(rest, columns, is_numbered, request), is_numbered)
    return Roles(inputs, place_of(wanted, (), len(columns)), is_numbered)


def _candidates(columns: Sequence[Evidence], request: Request) -> Iterator[Roles]:
    """Yield the ways in which a file may hold a model's inputs, the likeliest first."""
    trained, width = request.trained, len(columns)
    assert trained is not None
    is_numbered = width > 1 and columns[0].counts_rows
    if trained.width and is_numbered >= trained.is_numbered:
        label, chosen = trained.label_place or 0, request.label_column
        if width == trained.width:
            label_here = label if chosen is None else place_of(chosen, (), width)
            if label_here not in trained.columns:
                yield Roles(trained.columns, label_here, trained.is_numbered)
        # Where the inputs stand if the label column has been removed.
        shifted = tuple(column - (column > label) for column in trained.columns)
        if not request.labelled and width in (trained.width - 1, max(shifted) + 1):
            yield Roles(shifted, None, trained.is_numbered)
    if guess := _guess_or_none(columns, request):
        yield guess
        yield without_non_features(guess, columns, request, is_label_sure=True)
    if not request.labelled:
        yield (every := Roles(tuple(range(width)), None))
        yield without_non_features(every, columns, request, is_label_sure=True)
        if is_numbered:
            yield Roles(tuple(range(1, width)), None, True)
    if width > 1 and request.label_column is None:
        yield Roles(tuple(range(width - 1)), width - 1)


def _is_implausible(roles: Roles, columns: Sequence[Evidence], request: Request) -> bool:
    """Say if the column that `roles` takes for the words holds labels or row numbers."""
    words = columns[roles.inputs[0]]
    if words.values <= request.classes | FILLERS or (
        words.has_kinds and words.span_label_fraction > 0.9
    ):
        return True
    were_numbers = request.trained is not None and request.trained.is_numbered and roles.is_numbered
    return not were_numbers and words.counts_rows and len(words.cells) > len(words.runs)


def _guess_or_none(columns: Sequence[Evidence], request: Request) -> Roles | None:
    try:
        return _guess(columns, request)
    except Unsettled:
        return None


def _guess(columns: Sequence[Evidence], request: Request) -> Roles:
    """Choose the roles without a model: any numbering first, then the inputs, then the label.

    The label comes before the inputs if the user says so, or if the columns clearly show it.
    """
    width, wanted = len(columns), request.label_column
    if width == 1:
        return Roles((0,), None)
    label = None if wanted is None else place_of(wanted, (), width)
    first = 0 if label == 0 else _first_after_numbers(columns)
    rest = range(first, width)
    if label is not None:
        # In a numbered file, columns after a column of span labels are notes, and not inputs.
        has_notes = first > 0 and label > first and columns[label].marks_spans
        return Roles(
            _without(label, rest[: label - first] if has_notes else rest), label, first > 0
        )
    if _is_label_first(columns[first], columns[-1], first):
        return Roles(tuple(rest[1:]), first, first > 0)
    label = _label_among(rest[1:], columns, first > 0, request)
    return Roles(tuple(range(first, label)), label, first > 0)


def _first_after_numbers(columns: Sequence[Evidence]) -> int:
    """Return the first column after any that number documents, sequences and rows."""
    if len(columns) < 3:
        return 0
    first, has_long_runs = columns[0], len(columns[0].cells) > len(columns[0].runs)
    for number, column in enumerate(columns[:-2]):
        if column.counts_rows:
            after = columns[number + 1]
            if has_long_runs and not after.has_parts_of_speech:
                return number + 1
            if number == 0:
                raise Unsettled(_NUMBERS_OR_WORDS)
        if not column.is_constant_in_sequences:
            break
    if first.names_sequences and not columns[1].has_parts_of_speech:
        return 1
    if first.is_numeric and not columns[1].has_labels and any(map(str.isalpha, columns[1].values)):
        numbers = [float(cell) for cell in first.cells if cell.isdecimal()]
        steps = [after - before for before, after in pairwise(numbers)]
        if min(steps, default=0) >= 0 or 2 * steps.count(1) >= len(steps):
            raise Unsettled(_NUMBERS_OR_WORDS)
    return 0


_NUMBERS_OR_WORDS = (
    "column 0 may number the rows or sequences, or hold the words; "
    "name the inputs with --columns, such as 1 or 0,1"
)


def _is_label_first(first: Evidence, last: Evidence, place: int) -> bool:
    """Say if the labels are in column `place`, the first, rather than in the last.

    Raise Unsettled if either could hold them.
    """
    is_tags = first.span_label_fraction >= 0.9
    if is_tags and first.has_kinds and not (last.has_kinds and last.marks_spans):
        return True
    if last.marks_spans:
        is_ambiguous = is_tags and first.has_kinds >= last.has_kinds and first.cells != last.cells
        is_ambiguous &= first.has_kinds or last.span_label_fraction < 1 or "O" in first.values
        is_ambiguous |= first.has_parts_of_speech and not last.has_kinds
    elif is_tags:
        is_ambiguous = "O" in first.values or len(last.values) > len(first.values)
    else:
        has_few_values = 8 * len(first.values) < len(first.cells)
        is_like_names = first.has_parts_of_speech or (
            all(map(str.isupper, first.values))
            and max(map(len, first.values)) > 1
            and len(first.values) <= len(last.values)
            and not all(map(str.isupper, last.values))
        )
        is_ambiguous = (last.has_words and has_few_values) or (
            is_like_names and not last.has_parts_of_speech
        )
    if is_ambiguous:
        raise Unsettled(
            f"the labels may be in column {place} or in the last; "
            f"pass --label-column {place} or --label-column -1"
        )
    return False


def _label_among(
    places: Sequence[int], columns: Sequence[Evidence], is_numbered: bool, request: Request
) -> int:
    """Choose the last column, unless it looks like notes that follow the labels."""
    last = columns[places[-1]]
    spans = [c for c in places if columns[c].marks_spans]
    if len(places) == 1 or (request.allows_unknown and last.values & FILLERS):
        return places[-1]
    if last.marks_spans:
        if len(spans) == 1 or not is_numbered:
            return places[-1]
    elif not spans:
        if not (is_numbered and any(columns[c].is_filler for c in places)):
            return places[-1]
    elif len(spans) == 1 and not last.has_parts_of_speech:
        is_one_note = len(last.values) == 1 and len(last.cells) > 1 and last.values != {"0"}
        is_spaced_off = any(columns[c].is_filler for c in places[:-1] if c > spans[0])
        if is_numbered or is_spaced_off or (is_one_note and columns[spans[0]].has_kinds):
            return spans[0]
    if (
        spans
        and not is_numbered
        and not any(columns[c].has_kinds or "O" in columns[c].values for c in spans)
    ):
        return places[-1]  # letters such as B and S say little
    options = " or ".join(map(str, dict.fromkeys([*spans, places[-1]])))
    raise Unsettled(
        f"it is not clear which column holds the labels, such as {options}; "
        "name it with --label-column, and the inputs with --columns"
    )
