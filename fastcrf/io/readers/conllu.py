"""CoNLL-U, the format of Universal Dependencies. The input is FORM, and the label UPOS."""

import functools
import re
from collections.abc import Iterable, Iterator

from fastcrf.core.text_files import Block
from fastcrf.features.labels import number_labels
from fastcrf.features.recipes.token_table import table_of
from fastcrf.io.readers.batch import Added, Batch, Request, paragraphs, whole_sequences

_FIELDS = ["id", "form", "lemma", "upos", "xpos", "feats", "head", "deprel", "deps", "misc"]
ID = re.compile(r"\d+([-.]\d+)?")  # a word, a range of words, or an empty node

Line = str | list[str]  # a word's fields, or any other line


def fields_of(line: str) -> list[str]:
    fields = [field.strip(" ") for field in line.strip(" \t").split("\t")]
    return fields if len(fields) > 1 else list(filter(None, line.split(" ")))


def read(blocks: Iterable[Block], request: Request) -> Iterator[Batch]:
    chosen = 3 if request.label_column is None else request.label_column
    column = _FIELDS.index(str(chosen).lower()) if str(chosen).lower() in _FIELDS else chosen
    if not isinstance(column, int) or not 2 <= column < len(_FIELDS):
        known = ", ".join(_FIELDS[2:])
        raise ValueError(f"{request.name}: the label column must be one of {known}, not {chosen!r}")
    named = None if request.label_column is None else _FIELDS[column]
    for block in whole_sequences(blocks, request):
        output: list[Line] = []
        words, lines, lengths = list[list[str]](), list[int](), list[int]()
        for paragraph in paragraphs(block):
            before = len(words)
            for number, line in paragraph:
                fields = None if line.lstrip().startswith(("#", "-DOCSTART-")) else fields_of(line)
                if fields and (len(fields) != len(_FIELDS) or not ID.fullmatch(fields[0])):
                    raise request.error(
                        number, f"CoNLL-U rows have an ID and 9 more fields; this has {len(fields)}"
                    )
                if not (fields and fields[0].isdigit()):
                    output.append("\t".join(fields or [line.strip(" \t")]))
                    continue
                if fields[0] == "1" and len(words) > before:
                    raise request.error(
                        number, "a sentence starts here; put a blank line before it"
                    )
                output.append(fields)
                words.append(fields)
                lines.append(number)
            output.append("")
            lengths += [len(words) - before] * (len(words) > before)
        if words:
            gold = [word[column] for word in words]
            labelled = request.labelled and (
                request.allows_unknown or column > 4 or set(gold) != {"_"}
            )
            table = table_of([word[1].encode() for word in words], 1, lengths)
            write = functools.partial(_write, output, column)
            yield Batch(table, number_labels(gold) if labelled else None, lines, write, named)


def _write(output: list[Line], column: int, added: Added) -> bytes:
    """Put the label in its field, and anything further in MISC, so that it is still CoNLL-U."""
    rows, text = added.per_token(), []
    for line in output:
        if isinstance(line, list):
            line[column], *further = next(rows)
            notes = map("=".join, zip(added.titles[1:], further, strict=True))
            line[-1] = "|".join([line[-1]] * (line[-1] != "_") + list(notes)) or "_"
        text.append(line if isinstance(line, str) else "\t".join(line))
    return "\n".join([*text, ""]).encode()
