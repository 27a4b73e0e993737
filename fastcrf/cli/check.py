"""`fastcrf check`: shows how data files are read, and what in them looks wrong."""

import sys
from argparse import Namespace
from dataclasses import replace

from fastcrf.cli import output
from fastcrf.cli.inputs import no_tokens, request_of
from fastcrf.explain.markup import printable
from fastcrf.io.data.description import label_text
from fastcrf.io.data.pipeline import read_afresh
from fastcrf.io.data.survey import Survey

_MOST_LABELS = 100


def run(args: Namespace) -> None:
    survey = Survey(args.partial)
    reading = read_afresh(args.data, replace(request_of(args), skip_bad=True), are_alike=False)
    survey.remarks += reading.remarks
    for batch in reading.batches:
        survey.add(batch)
    if not (survey.n_tokens or survey.flaws):
        raise no_tokens(args.data)
    lines = [*(_report(survey) if survey.n_tokens else ()), *_flaws(survey)]
    output.write("".join(printable(line) + "\n" for line in lines))
    survey.refuse_if_all_skipped()
    if survey.flaws and not args.skip_bad:
        raise ValueError(f"{survey.flaws[0]}. Mend each flaw, or pass --skip-bad")


def _flaws(survey: Survey) -> list[str]:
    n_more = survey.n_flaws - len(survey.flaws)
    return [
        *(f"flaw: {flaw}" for flaw in survey.flaws),
        *[f"and {n_more:,} more flaws"] * bool(n_more),
        *[f"Sequences with flaws, not counted above: {survey.n_skipped:,}."]
        * bool(survey.n_skipped),
        *[f"Rows with flaws, not counted above: {survey.n_cut:,}."] * bool(survey.n_cut),
    ]


def _report(survey: Survey) -> list[str]:
    counts, suspects = survey.label_counts(), survey.suspects()
    if not counts:
        suspects.insert(0, "there are no labels, so this can be tagged but not trained on")
    lines = survey.summary()
    if counts:
        lines += ["", *(f"{n:11,}  {label_text(label)}" for label, n in counts[:_MOST_LABELS])]
        if len(counts) > _MOST_LABELS:
            lines.append(f"{'':13}and {len(counts) - _MOST_LABELS:,} more")
    verdict = [] if suspects or survey.flaws else ["Nothing looks wrong."]
    return [*lines, "", *(f"warning: {suspect}" for suspect in suspects), *verdict]


def show_summary(survey: Survey) -> None:
    print(*map(printable, survey.summary()), sep="\n", file=sys.stderr, flush=True)
