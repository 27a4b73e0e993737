"""CoNLL-U, the format of Universal Dependencies, and CoNLL-U Plus, which names its own columns."""

import functools
import re
from collections.abc import Iterator
from itertools import chain, groupby, repeat

from fastcrf.core.columns import columns_of, first_of, key_of
from fastcrf.features.extractors.token_table import table_of
from fastcrf.io.data.batch import Added, Batch, cells_in, labels_in, paragraphs, whole_sequences
from fastcrf.io.data.data_file import DataFile, Sign
from fastcrf.io.data.layout.request import JOINER, Layout
from fastcrf.io.data.layout.roles import choose_roles
from fastcrf.io.data.layout.rows import BLANKS, CONLLU_ID, conllu_cells, usual_width
from fastcrf.io.data.layout.sample import Sample

Line = str | list[str]  # a word's fields, or any other line

_TITLES = ("ID", "FORM", "LEMMA", "UPOS", "XPOS", "FEATS", "HEAD", "DEPREL", "DEPS", "MISC")
_DECLARATION = re.compile(r"#\s*global\.columns\s*=(.*)")


def sign(file: DataFile) -> Sign:
    for line in (line.strip(BLANKS) for line in file.filled_lines):
        if _DECLARATION.match(line):
            return Sign.SURE
        if not line.startswith("#"):
            cells = conllu_cells(line)
            return Sign.SURE if len(cells) == 10 and CONLLU_ID.fullmatch(cells[0]) else Sign.NONE
    return Sign.NONE


def _sample(lines: list[str]) -> Sample:
    """Columns beyond the ten are called by their numbers, and the last may be the usual label."""
    rows = [conllu_cells(line) if line.strip() else [] for line in lines if line[:1] != "#"]
    titles: tuple[str, ...] = _TITLES
    if declared := next(filter(None, map(_DECLARATION.match, lines)), None):
        titles = tuple(declared[1].split())
    elif any(rows):
        titles += tuple(map(str, range(len(titles), usual_width(filter(None, rows)))))
    keys = list(map(key_of, titles))
    ids = [0] * (keys[:1] == ["id"])
    runs = [
        [row for row in run if len(row) == len(titles) and (row[0].isdecimal() or not ids)]
        for _, run in groupby(rows, bool)
    ]
    columns = columns_of(runs, len(titles), titles)
    further = [
        key
        for key, column in zip(keys, columns, strict=True)
        if key.isdecimal() and column.marks_spans
    ]
    usual = first_of(
        ["ne", *further[::-1], "upos", *(k for k in keys[::-1] if k not in ("id", "form"))], keys
    )
    return Sample("conllu", columns, ids, False, False, usual)


def read(file: DataFile) -> Iterator[Batch]:
    request, sample = file.request, _sample(file.lines)
    layout = choose_roles(sample, request)
    learnt = [request.stored.flag_for(field) for field in request.stored.labels]
    is_for_another_field = request.stored.format == "conllu" and request.label_column is None
    if (
        is_for_another_field
        and not request.labelled
        and learnt != list(map(layout.roles.flag_for, layout.roles.labels))
    ):
        layout = layout._replace(roles=layout.roles._replace(labels=()))  # tags then go in MISC
    roles, has_ids, width = layout.roles, bool(sample.ids), sample.width
    may_be_blank = roles.label is not None and roles.titles[roles.label] not in _TITLES[2:5]
    blank = JOINER.join("_" * len(roles.labels))
    for block in whole_sequences(file.blocks(), request):
        output: list[Line] = []
        words, lines, lengths = list[list[str]](), list[int](), list[int]()
        for paragraph in paragraphs(block, request):
            before, n_output, n_flaws = len(words), len(output), len(request.flaws)
            for number, line in paragraph:
                is_comment = line.lstrip().startswith(("#", "-DOCSTART-"))
                if is_comment and (has_ids or line.count("\t") != width - 1):
                    output.append(line.strip(" \t"))
                    continue
                fields = conllu_cells(line)
                is_word = not has_ids or fields[0].isdecimal()
                if len(fields) != width or not (is_word or CONLLU_ID.fullmatch(fields[0])):
                    request.reject(
                        number,
                        f"CoNLL-U rows have {roles.titles[0]} and {width - 1} more fields; "
                        f"this has {len(fields)}, and starts with {fields[0][:20]!r}",
                        paragraph[0][0],
                    )
                    continue
                if not is_word:
                    output.append("\t".join(fields))
                    continue
                if fields[0] == "1" and has_ids and len(words) > before:
                    message = "a sentence starts here; put a blank line before it"
                    request.reject(number, message, paragraph[0][0])
                output.append(fields)
                words.append(fields)
                lines.append(number)
            output.append("")
            if len(request.flaws) > n_flaws:
                del words[before:], lines[before:], output[n_output:]
            if len(words) > before:
                lengths.append(len(words) - before)
        if words:
            gold = labels_in(functools.partial(cells_in, words), lines, layout, request)
            if gold and gold.classes == (blank,) and not (request.allows_unknown or may_be_blank):
                gold = None
            cells = [word[c].encode() for word in words for c in roles.inputs]
            table = table_of(cells, len(roles.inputs), lengths)
            yield Batch(layout, table, gold, lines, functools.partial(_write, output, layout))


def _write(output: list[Line], layout: Layout, added: Added) -> bytes:
    """Put the label in its fields, and anything further in MISC, so that it is still CoNLL-U."""
    rows, text = added.per_token(), []
    fields, titles = layout.roles.labels, layout.roles.titles
    misc = titles.index("MISC") if "MISC" in titles else None
    for line in output:
        if isinstance(line, list):
            further = next(rows)
            if fields:
                label, *further = further
                cells = chain(label.split(JOINER, len(fields) - 1), repeat("_"))
                for (column, key), cell in zip(fields, cells, strict=False):
                    line[column] = _with_value(line[column], key, cell) if key else cell
            if misc is None:
                line += further
            elif further:
                notes = map("=".join, zip(added.titles[-len(further) :], further, strict=True))
                existing = [] if line[misc] == "_" else [line[misc]]
                line[misc] = "|".join([*existing, *notes])
        text.append(line if isinstance(line, str) else "\t".join(line))
    return "\n".join([*text, ""]).encode()


def _with_value(cell: str, key: str, value: str) -> str:
    parts = [part for part in cell.split(JOINER) if part != "_" and part.partition("=")[0] != key]
    return JOINER.join(parts + [f"{key}={value}"] * (value != "_")) or "_"
