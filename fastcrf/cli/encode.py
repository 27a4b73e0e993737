"""`fastcrf encode`: turns data files into an encoded corpus on disk, locally or on a cluster."""

import functools
import math
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from fastcrf.cli.check import show_summary
from fastcrf.cli.inputs import request_of, surveyed, training_batches
from fastcrf.distributed import corpus_writer
from fastcrf.distributed.connection import connected
from fastcrf.distributed.corpus_writer import EncodedRange, EncodingJob
from fastcrf.distributed.worker_pool import WorkerPool
from fastcrf.features.building import Builder
from fastcrf.features.extractors.base import FeatureExtractor, layout_of
from fastcrf.features.labels import Labels
from fastcrf.io.data.batch import Batch
from fastcrf.io.data.file_ranges import FileRange
from fastcrf.io.data.hashing import add_batches, non_empty
from fastcrf.io.data.paths import sources_of
from fastcrf.io.data.pipeline import read_like
from fastcrf.io.data.survey import Survey
from fastcrf.io.stored import corpus_folder
from fastcrf.jit.threads import thread_count

_RANGE_BYTES = 1 << 20, 16 << 20  # the fewest and most bytes of a file that one task aims for
_FEWEST_RANGES = 16
_RANGES_PER_THREAD = 4


def run(args: Namespace) -> None:
    survey = Survey(args.partial)
    if args.scheduler:
        _encode_on_cluster(args, survey)
    else:
        _encode_locally(args, survey)
    if not args.quiet:
        show_summary(survey)
    survey.warn(has_shown_summary=not args.quiet)
    if not args.quiet:
        corpus = corpus_folder.read(args.output, is_fresh=True)
        print(f"Wrote {args.output}: {corpus.describe()}.", file=sys.stderr)


def _encode_locally(args: Namespace, survey: Survey) -> None:
    extractor, batches = training_batches(args, survey)
    builder = Builder(args.n_features, extractor, thread_count(args.n_jobs))
    corpus_folder.write(args.output, builder, add_batches(builder, _refusing_weights(batches)))


def _encode_on_cluster(args: Namespace, survey: Survey) -> None:
    if "-" in args.data:
        raise ValueError("workers cannot read standard input; save it to a file that they see")
    names = [source.path for source in sources_of(args.data, request_of(args))]
    files, first_survey = list(map(FileRange.whole, names)), Survey()
    extractor, batches = training_batches(args, first_survey)
    first_labels = next(non_empty(batches)).gold().without_ids()
    survey.adopt_description(first_survey)  # workers only follow the choices that were made here

    def submit(job: EncodingJob) -> list[Any]:
        n_ranges = max(_FEWEST_RANGES, _RANGES_PER_THREAD * sum(client.nthreads().values()))
        least, most = _RANGE_BYTES
        n_bytes = min(max(sum(file.size for file in files) // n_ranges, least), most)
        ranges = [
            file_range
            for name, file in zip(names, files, strict=True)
            for file_range in _ranges(name, file, n_bytes, extractor, args)
        ]
        encode = functools.partial(_encode, job, args, first_labels)
        return client.map(encode, ranges, _first_lines(ranges, worker_pool), pure=False)

    with connected(args.scheduler, args.quiet) as client:
        worker_pool = WorkerPool(client)
        for range_survey in corpus_writer.write(
            args.output, args.n_features, extractor, worker_pool, submit
        ):
            survey.extend(range_survey)


def _first_lines(ranges: list[FileRange], worker_pool: WorkerPool) -> list[int]:
    """Return the number of each range's first line in its file, for error messages.

    The workers count the lines of every range that another follows.
    """
    non_final = [file_range for file_range in ranges if file_range.stop < file_range.size]
    futures = worker_pool.client.map(FileRange.n_lines, non_final, pure=False)
    if futures:
        worker_pool.usable()  # refuses workers with another release
    counts, lines = map(worker_pool.result, futures), list[int]()
    for file_range in ranges:
        lines.append(lines[-1] + next(counts) if file_range.start else 1)
    return lines


def _ranges(
    name: str, file: FileRange, n_bytes: int, extractor: FeatureExtractor | None, args: Namespace
) -> list[FileRange]:
    """Cut a file into ranges of about `n_bytes`. Its format decides where it can be cut."""
    batches = non_empty(read_like(layout_of(extractor), name, request_of(args)))
    if file.size <= n_bytes or (first := next(batches, None)) is None:
        return [file]
    return file.cut(first.layout.roles.format, args.encoding, n_bytes)


def _encode(
    job: EncodingJob, args: Namespace, first_labels: Labels, file_range: FileRange, first_line: int
) -> EncodedRange:
    """Encode one range of a file, on a worker.

    The file's first lines are read too, to detect its layout, but only the range is encoded.
    """
    survey = Survey(args.partial)

    def feed(builder: Builder) -> Iterator[Batch]:
        file_range.check()
        # All workers start from the same label numbers, so few shards need renumbering later.
        builder.add([], first_labels)
        blocks = None if file_range.is_whole else file_range.blocks(args.encoding, first_line)
        extractor = builder.encoder.extractor
        batches = read_like(layout_of(extractor), file_range.path, request_of(args), blocks)
        past_head = (batch for batch in batches if _first_line(batch) >= first_line)
        return add_batches(builder, _refusing_weights(surveyed(past_head, survey, extractor)))

    return replace(job.encode(feed), findings=survey)


def _first_line(batch: Batch) -> float:
    """A batch without tokens may still have flaws to report."""
    lines, flaws = batch.lines, batch.flaws
    return lines[0] if len(lines) else flaws[0].line if flaws else math.inf


def _refusing_weights(batches: Iterable[Batch]) -> Iterator[Batch]:
    for batch in batches:
        if set(batch.sample_weight or ()) - {1}:
            raise batch.error("a corpus holds no @weight lines; train on the file itself")
        yield batch
