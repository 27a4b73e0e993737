"""Turns the flags of a command into a request to read files, and into features for them."""

from argparse import Namespace
from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from typing import Any

from fastcrf.core.text_files import display_name, read_text
from fastcrf.features.encoded import Schema
from fastcrf.features.extractors.base import FeatureExtractor, layout_of
from fastcrf.features.extractors.factory import read_sources
from fastcrf.features.extractors.file_layout import FileLayout
from fastcrf.features.extractors.template import Template
from fastcrf.features.extractors.text import TextExtractor
from fastcrf.features.extractors.token_table import Table
from fastcrf.features.sources.base import FeatureSource
from fastcrf.io.data import pipeline
from fastcrf.io.data.batch import Batch
from fastcrf.io.data.layout.request import Request
from fastcrf.io.data.survey import Survey
from fastcrf.lattice.weights import Weights
from fastcrf.predict.extraction import warn_of_long_text, warn_of_other_tokens


def request_of(args: Namespace) -> Request:
    flags = {field.name: vars(args).get(field.name) for field in fields(Request)}
    given: Any = {
        k: tuple(v) if isinstance(v, list) else v for k, v in flags.items() if v is not None
    }
    return Request(**given, allows_unknown=bool(flags["partial"] or vars(args).get("known")))


def no_tokens(paths: Iterable[str]) -> ValueError:
    return ValueError(f"there are no tokens in {', '.join(map(display_name, paths))}")


def surveyed(
    batches: Iterable[Batch], survey: Survey, extractor: FeatureExtractor | None = None
) -> Iterator[Batch]:
    """Pass the batches on, adding each to the survey, with what the extractor's sources cover."""
    for batch in batches:
        survey.add(batch)
        if isinstance(batch.X, Table):
            survey.coverage.add(extractor, batch.X)
        yield batch


def batches_for(model: Weights | Schema, paths: Iterable[str], request: Request) -> Iterator[Batch]:
    """Read files for a model, and warn once each of raw text that is cut otherwise, or too long."""
    layout, has_warned = layout_of(model.extractor) or FileLayout(), False
    checks_length = not (request.split or layout.split)
    for batch in pipeline.read_for(model, paths, request):
        if not has_warned and any(not raw.has_own_tokens for raw in batch.texts or ()):
            has_warned = True
            warn_of_other_tokens(layout)
        if checks_length and batch.texts:
            checks_length = not warn_of_long_text(
                layout, max(len(raw.bounds) for raw in batch.texts)
            )
        yield batch


def training_batches(
    args: Namespace, survey: Survey
) -> tuple[FeatureExtractor | None, Iterator[Batch]]:
    """Return the feature extractor, or None if the files hold attributes, and the batches."""
    request = request_of(args)
    template = (
        Template(read_text(args.template, args.encoding), args.template) if args.template else None
    )
    if template is not None:
        request = replace(request, template_columns=template.columns_read)
    batches, first, layout, remarks = pipeline.read_afresh(args.data, request)
    if first is None:
        for batch in batches:
            survey.add(batch)
        survey.refuse_if_all_skipped()
        raise no_tokens(args.data)
    first.gold()  # raises if there are no labels
    survey.remarks += remarks
    if source_paths(args) and (template or layout is None):
        other = "--template" if template else "a file of attributes"
        raise ValueError(
            "--transformer, --lexicon, --clusters and --vectors add to the built-in features, "
            f"so not to {other}"
        )
    extractor: FeatureExtractor | None = None
    if template and layout is None:
        raise first.error("a template needs columns of text, and this file holds attributes")
    if template:
        extractor = Template(template.spec["text"], args.template, layout)
    elif layout is not None:
        extractor = TextExtractor(layout, _sources(args))
    return extractor, surveyed(batches, survey, extractor)


def source_paths(args: Namespace) -> list[str]:
    """Return the files that --lexicon, --clusters and --vectors name."""
    flags = vars(args)
    lexicons = [path for _, path in flags.get("lexicon") or ()]
    return list(filter(None, [*lexicons, *map(flags.get, ("clusters", "vectors", "transformer"))]))


def _sources(args: Namespace) -> list[FeatureSource]:
    if not source_paths(args):
        return []
    if len(lexicons := dict(args.lexicon or ())) < len(args.lexicon or ()):
        raise ValueError("two --lexicon flags have the same name; give each its own")
    return read_sources(
        lexicons, args.clusters, args.vectors, args.transformer, args.encoding, args.quiet
    )


def label_settings(args: Namespace, schema: Schema) -> dict[str, Any]:
    """Return the settings that mention labels, with those replaced by the labels of the data.

    A flag may say "3" where the data has the integer 3, or the name that --label-names gives to 3.
    """
    classes = schema.labels.classes if schema.labels else ()
    names = args.label_names or (layout_of(schema.extractor) or FileLayout()).label_names
    by_text: dict[str, Any] = {str(number): name for number, name in enumerate(names)}
    by_text |= {str(label): label for label in classes}

    def label(text: Any) -> Any:
        return text if text is None else by_text.get(str(text), text)

    weights, pairs = args.class_weight, args.constraints
    if isinstance(weights, dict):
        weights = {label(key): weight for key, weight in weights.items()}
    if isinstance(pairs, list):
        pairs = [list(map(label, pair)) if isinstance(pair, list) else pair for pair in pairs]
    return {"class_weight": weights, "initial": label(args.initial), "constraints": pairs}
