"""Records with a text or its tokens, and spans: settles their keys and how the spans count."""

import contextlib
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from fastcrf.features.extractors.file_layout import Field, Roles
from fastcrf.io.data.batch import Batch, Records
from fastcrf.io.data.formats import offsets
from fastcrf.io.data.formats.annotations import Annotated, Keys, annotated
from fastcrf.io.data.formats.marks import NotASpan, SpanKeys, likely_paths
from fastcrf.io.data.layout.request import Layout, Option, Request, Unsettled

_LAST_OF_A_WORD = re.compile(r"\w\b")
_KIND = "text with spans as offsets, cut into tokens and labelled in BIO"
_KIND_WITH_TOKENS = "tokens with spans that count them, labelled in BIO"


def read(
    groups: Iterable[Records], sample: Sequence[Any], text_key: str, request: Request
) -> Iterator[Batch]:
    def parsed(group: Records) -> Iterator[tuple[int, Annotated]]:
        for line, record in group:
            try:
                yield line, annotated(record, keys, request.labelled)
            except ValueError as error:
                advice = "; mend it, or see --span-keys" * isinstance(error, NotASpan)
                request.reject(line, f"{error}{advice}", (line, id(record)))

    keys, doubts = Keys(text_key, _spans_key(sample, request)), tuple[str, ...]()
    if request.labelled:
        keys, doubts = _with_span_keys(keys, sample, request)
    titles = keys.text or "text", *[keys.spans] * bool(keys.spans)
    roles = Roles(
        "", len(titles), titles, (0,), (Field(1),) * bool(keys.spans), span_keys=keys.inside.words
    )
    kind = _KIND_WITH_TOKENS if keys.inside.unit == "tokens" else _KIND
    details = (f"read as by --span-keys {','.join(roles.span_keys)}",) * bool(roles.span_keys)
    return offsets.read(map(parsed, groups), Layout(roles, kind, details, doubts=doubts), request)


def _spans_key(sample: Sequence[Any], request: Request) -> str:
    if request.label_column is not None:
        return str(request.label_column)
    stored = [request.stored.flag_for(field) for field in request.stored.labels]
    is_list = (
        isinstance(r, dict) and isinstance(r.get(key), (list, dict))
        for r in sample
        for key in stored
    )
    return stored[0] if any(is_list) else ""


def _found(keys: Keys, sample: Sequence[Any]) -> tuple[list[Annotated], list[tuple[Any, NotASpan]]]:
    """Return the records in which these keys find spans, and those whose spans they cannot read."""
    found, failed = [], []
    for record in sample:
        with contextlib.suppress(ValueError):
            try:
                found.append(annotated(record, keys, True))
            except NotASpan as error:
                failed.append((annotated(record, keys, False).text, error))
    return [each for each in found if each.marks], failed


def _with_span_keys(
    keys: Keys, sample: Sequence[Any], request: Request
) -> tuple[Keys, tuple[str, ...]]:
    """Go by the flag, then by the model if that fits the sample, and then by the evidence."""
    stored = keys._replace(inside=SpanKeys.parse(request.stored.span_keys))
    if request.span_keys:
        keys = keys._replace(inside=SpanKeys.parse(request.span_keys))
    elif (
        stored.inside.words and (fitting := _found(stored, sample)[0]) and _fit(fitting, keys.text)
    ):
        keys = stored
    found, failed = _found(keys, sample)
    if failed and not found:
        text, error = failed[0]
        if paths := likely_paths(error.item, text):
            raise Unsettled(str(error), *(Option({"span_keys": each}) for each in paths))
    if not keys.inside.unit and found:
        if isinstance(found[0].record.get(keys.text), list):  # there is no text to count in
            keys = keys._replace(inside=keys.inside._replace(unit="tokens"))
        elif all(map(offsets.seems_to_count_tokens, found)):
            options = (Option({"span_keys": (*keys.inside.words, "tokens")}),)
            raise Unsettled("the spans seem to count tokens; give offsets in characters", *options)
    if keys.inside.ending or not found:
        return keys, ()
    inclusive, exclusive = (keys.inside._replace(ending=end) for end in ("inclusive", "exclusive"))
    either = [Option({"span_keys": each.words}) for each in (inclusive, exclusive)]
    if keys.inside.unit != "tokens":
        if keys.inside.paths and all(map(_ends_short_of_its_words, found)):
            raise Unsettled("each span ends one character before its last word does", *either)
        return keys, ()
    # No span is empty, and none goes beyond the tokens.
    marks = [
        (mark, len(each.tokens or ()))
        for each in _found(keys, sample)[0]
        for mark in each.marks or ()
    ]
    is_inclusive = any(mark.start == mark.end for mark, _ in marks)
    is_exclusive = any(mark.end == n_tokens for mark, n_tokens in marks)
    if is_inclusive and is_exclusive:
        raise Unsettled("some spans end where they start, and others past the last token", *either)
    doubt = (
        "a span's end was taken to be one past its last token; if it is that token, pass "
        f"--span-keys {','.join(inclusive.words)}"
    )
    # Spans of one token are so common that, if ends were inclusive, some would show it.
    is_sure = is_inclusive or is_exclusive or len(marks) >= 20
    return keys._replace(inside=inclusive if is_inclusive else exclusive), (doubt,) * (not is_sure)


def _ends_short_of_its_words(found: Annotated) -> bool:
    return all(_LAST_OF_A_WORD.match(found.text, mark.end) for mark in found.marks or ())


def _fit(found: Sequence[Annotated], text_key: str) -> bool:
    """Say if spans that were read as the model's were could be right."""
    for each in found:
        size = len(each.tokens or ()) if each.counts_tokens else len(each.text)
        has_text = not isinstance(each.record.get(text_key), list)
        if not all(mark.start < mark.end <= size for mark in each.marks or ()):
            return False
        if each.counts_tokens and has_text and not offsets.seems_to_count_tokens(each):
            return False
    return True
