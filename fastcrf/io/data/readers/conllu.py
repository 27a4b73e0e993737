"""CoNLL-U, the format of Universal Dependencies, and CoNLL-U Plus, which names its own columns."""

import functools
from collections.abc import Iterable, Iterator
from itertools import chain, repeat

from fastcrf.core.text_files import Block
from fastcrf.features.extractors.token_table import table_of
from fastcrf.io.data.layout.request import JOINER, Layout, Request
from fastcrf.io.data.layout.rows import CONLLU_ID, conllu_cells
from fastcrf.io.data.readers.batch import (
    Added,
    Batch,
    cells_in,
    labels_in,
    paragraphs,
    whole_sequences,
)

Line = str | list[str]  # a word's fields, or any other line


def read(blocks: Iterable[Block], layout: Layout, request: Request) -> Iterator[Batch]:
    has_ids, width, column = layout.titles[0].upper() == "ID", layout.width, layout.label
    may_be_blank = column is not None and layout.titles[column] not in ("LEMMA", "UPOS", "XPOS")
    blank = JOINER.join("_" * len(layout.joined or [column]))
    for block in whole_sequences(blocks, request):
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
                        f"CoNLL-U rows have {layout.titles[0]} and {width - 1} more fields; "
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
            gold = None
            if request.labelled and column is not None:
                gold = labels_in(functools.partial(cells_in, words), lines, layout, request)
                if gold.classes == (blank,) and not (request.allows_unknown or may_be_blank):
                    gold = None
            cells = [word[c].encode() for word in words for c in layout.inputs]
            table = table_of(cells, len(layout.inputs), lengths)
            yield Batch(layout, table, gold, lines, functools.partial(_write, output, layout))


def _write(output: list[Line], layout: Layout, added: Added) -> bytes:
    """Put the label in its fields, and anything further in MISC, so that it is still CoNLL-U."""
    rows, text = added.per_token(), []
    columns = layout.joined or ([] if layout.label is None else [layout.label])
    misc = layout.titles.index("MISC") if "MISC" in layout.titles else None
    for line in output:
        if isinstance(line, list):
            further = next(rows)
            if columns:
                label, *further = further
                cells = chain(label.split(JOINER, len(columns) - 1), repeat("_"))
                for column, cell in zip(columns, cells, strict=False):
                    line[column] = cell
            if misc is None:
                line += further
            elif further:
                notes = map("=".join, zip(added.titles[-len(further) :], further, strict=True))
                existing = [] if line[misc] == "_" else [line[misc]]
                line[misc] = "|".join([*existing, *notes])
        text.append(line if isinstance(line, str) else "\t".join(line))
    return "\n".join([*text, ""]).encode()
