"""`fastcrf check`: shows how data files are read, and what in them looks wrong."""

import sys
from argparse import Namespace
from collections.abc import Iterable
from typing import TextIO

from fastcrf.cli.inputs import pieces_of, prepared, request_for, surveyed, with_names
from fastcrf.core.text_files import display_name
from fastcrf.explain.markup import printable
from fastcrf.io.data.survey import Survey, label_text

_MOST_LABELS = 100


def run(args: Namespace) -> None:
    survey = Survey(args.partial)
    for path in args.data:
        pieces = (with_names(p, args.label_names) for p in pieces_of(path, request_for(path, args)))
        for _ in surveyed(prepared(pieces, args, needs_labels=False), survey):
            pass
    counts, suspects = survey.label_counts(), survey.suspects()
    if not survey.n_tokens:
        raise ValueError(f"there are no tokens in {', '.join(map(display_name, args.data))}")
    lines = survey.summary()
    if counts:
        lines += ["", *(f"{n:11,}  {label_text(label)}" for label, n in counts[:_MOST_LABELS])]
        if len(counts) > _MOST_LABELS:
            lines.append(f"{'':13}and {len(counts) - _MOST_LABELS:,} more")
    lines += ["", *([f"warning: {suspect}" for suspect in suspects] or ["Nothing looks wrong."])]
    show(lines, sys.stdout)


def show(lines: Iterable[str], stream: TextIO) -> None:
    """Print lines that quote the data, whatever the stream's encoding."""
    text, encoding = "\n".join(map(printable, lines)), stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
