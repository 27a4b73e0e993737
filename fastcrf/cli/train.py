"""`fastcrf train`: fits a model to data files or to an encoded corpus, and saves it."""

import os
import sys
import time
import warnings
from argparse import Namespace

from fastcrf.cli.check import show_summary
from fastcrf.cli.convert import WRITERS, format_for
from fastcrf.cli.inputs import (
    batches_for,
    label_settings,
    request_of,
    source_paths,
    surveyed,
    training_batches,
)
from fastcrf.cli.tune import chosen_settings, show_cross_validation
from fastcrf.core.atomic import check_writable
from fastcrf.core.text_files import is_corpus_folder
from fastcrf.distributed.connection import cluster_of, connected
from fastcrf.features.encoded import Schema
from fastcrf.features.extractors.base import layout_of
from fastcrf.features.extractors.template import Template
from fastcrf.features.extractors.tokeniser import AT_BLANKS
from fastcrf.io.data.hashing import FileCorpus, read_corpus
from fastcrf.io.data.labels import with_fewer_layers
from fastcrf.io.data.survey import Survey
from fastcrf.io.stored import corpus_folder, crfsuite_file, model_file, wapiti_file
from fastcrf.model import Model, load
from fastcrf.predict.predictor import weights_of
from fastcrf.train.fitter import Fitter
from fastcrf.train.problem.problem import Problem


def run(args: Namespace) -> None:
    began = time.perf_counter()
    # --edge-features without any values is parsed as [], and means True.
    edge_features = args.edge_features == [] or args.edge_features
    params = vars(args) | {
        "verbose": not args.quiet,
        "template": None,
        "edge_features": edge_features,
    }
    Fitter(params)  # refuses bad settings before the data is read
    _check_paths(args)
    earlier = weights_of(load(args.model)) if args.warm_start else None
    if earlier and isinstance(earlier.extractor, Template) and earlier.extractor.is_wapitis:
        raise ValueError("a model in Wapiti's format cannot be trained further; drop --warm-start")
    format = format_for(args.model)
    data_survey, dev_survey = Survey(args.partial), Survey(args.partial)

    def before_training(problem: Problem) -> None:
        """Make the last check before printing anything, so that an error is the only output."""
        if format == "crfsuite":
            problem.check_fits_crfsuite()
        if data_survey.n_tokens and not args.quiet:
            show_summary(data_survey)
        data_survey.warn(has_shown_summary=not args.quiet)
        dev_survey.warn()

    with connected(args.scheduler, args.quiet) as client:
        data, cluster = _training_data(args, data_survey), cluster_of(client)
        schema = data.corpus.schema
        if earlier is not None:
            data.corpus.check_extractor(earlier.extractor)
        dev = _held_out(args, schema, dev_survey) if args.dev else None
        params |= label_settings(args, schema)
        with data.locating_errors():
            check = None if args.tune or args.cv else before_training
            if args.tune:
                params |= chosen_settings(params, data, dev, before_training, cluster)
            elif args.cv:
                show_cross_validation(params, data, before_training, cluster)
            outcome = Fitter(params).fit(
                (data.corpus, None),
                (dev.corpus if dev else None, None),
                data.weights,
                earlier,
                check,
                cluster,
            )
    try:
        WRITERS[format](Model(outcome.weights), args.model)
    except ValueError as error:  # whether Wapiti can hold a model shows only once it is trained
        Model(outcome.weights).save(kept := f"{args.model}.fcrf")
        raise ValueError(f"{error}. It was saved as {kept}") from None
    if not args.quiet:
        print(
            f"Wrote {args.model}: {data.corpus.describe()}, {len(outcome.weights.classes)} labels; "
            f"loss {outcome.loss:.3f} after {len(outcome.history)} iterations, "
            f"{time.perf_counter() - began:.1f} s in all.",
            file=sys.stderr,
        )


def _training_data(args: Namespace, survey: Survey) -> FileCorpus:
    if any(map(is_corpus_folder, args.data)):
        flags = (
            args.template,
            args.relabel,
            args.partial,
            args.columns,
            args.label_names,
            args.nested,
            args.split,
        )
        if len(args.data) > 1 or any(flags) or source_paths(args) or args.retokenise:
            raise ValueError(
                "an encoded corpus goes alone, and has its features and labels already"
            )
        corpus = corpus_folder.read(args.data[0])
        layout = layout_of(corpus.schema.extractor)
        if (args.cv or (args.tune and not args.dev)) and layout and layout.is_from_texts:
            warnings.warn(
                "an encoded corpus keeps neither documents nor the spans that were left out, so "
                "its folds may score too well; to count those, give the files themselves",
                stacklevel=1,
            )
        return FileCorpus(corpus, None, [], [], None)
    extractor, batches = training_batches(args, survey)
    data = read_corpus(batches, extractor, args.n_features, args.n_jobs, bool(args.cv or args.tune))
    survey.refuse_if_no_spans()
    if args.nested and not args.all_layers:
        data = data._replace(corpus=with_fewer_layers(data.corpus))
    measured = layout_of(data.corpus.schema.extractor)
    if measured and measured.tokeniser == AT_BLANKS != (layout_of(extractor) or measured).tokeniser:
        survey.remarks.append(
            "the tokens keep their punctuation, so raw text will be cut at blanks"
        )
    if measured and not measured.suits_raw_text:
        share = f"{measured.agreement:.0%}"
        survey.remarks.append(
            f"only {share} of the tokens are cut as raw text is; see --retokenise"
        )
    return data


def _held_out(args: Namespace, schema: Schema, survey: Survey) -> FileCorpus:
    if is_corpus_folder(args.dev):
        return FileCorpus(corpus_folder.read(args.dev), None, [], [], None)
    batches = batches_for(schema, [args.dev], request_of(args))
    return read_corpus(surveyed(batches, survey), schema.extractor, None, args.n_jobs, args.tune)


def _check_paths(args: Namespace) -> None:
    check_writable(args.model)
    for path in (*args.data, args.dev, args.template, args.checkpoint, *source_paths(args)):
        if path and os.path.realpath(path) == os.path.realpath(args.model):
            raise ValueError(f"{path} is an input, and the model would overwrite it; change -m")
    if os.path.isfile(args.model):
        with open(args.model, "rb") as existing:
            start = existing.read(8)
        if start and not start.startswith(
            (model_file.FORMAT.magic, crfsuite_file.MAGIC, wapiti_file.MAGIC)
        ):
            raise ValueError(f"{args.model} is there and is no model; remove it, or change -m")
    may_have_template = args.template or args.warm_start or is_corpus_folder(args.data[0])
    if format_for(args.model) == "wapiti" and not may_have_template:
        raise ValueError("Wapiti's format holds only a model with a template; add --template")
    if args.cv and args.tune and args.dev:
        raise ValueError("--tune scores on --dev or on the folds of --cv; give one of them")
    if args.early_stopping and not args.dev:
        raise ValueError("--early-stopping needs held-out data: add --dev FILE")
