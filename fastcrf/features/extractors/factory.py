"""Makes extractors from an estimator's parameters, or from what a model file stores."""

import copy
import os
from collections.abc import Mapping, Sequence
from typing import Any

from fastcrf.core.arrays import Array
from fastcrf.core.progress import Progress
from fastcrf.core.text_files import read_text
from fastcrf.features.extractors.base import FeatureExtractor
from fastcrf.features.extractors.callables import FeatureFunctions, SegmentFunction, name_of
from fastcrf.features.extractors.file_layout import FileLayout
from fastcrf.features.extractors.template import Template
from fastcrf.features.extractors.text import TextExtractor
from fastcrf.features.sources.base import FeatureSource
from fastcrf.features.sources.clusters import Clusters
from fastcrf.features.sources.lexicon import Lexicon
from fastcrf.features.sources.transformer import Transformer, located
from fastcrf.features.sources.vectors import Vectors

_SOURCES = {(kind.kind, kind.version): kind for kind in (Lexicon, Clusters, Vectors, Transformer)}
_UNKNOWN = "it holds a feature extractor that this release does not know; upgrade fastcrf"


class FunctionsError(ValueError):
    """The functions given are not those that a model was trained with."""


class ExtractorChoice:
    """The base class of the public `TextFeatures`, for lower layers that may not import that."""

    def __init__(self, extractor: FeatureExtractor) -> None:
        self._extractor = extractor


def read_sources(
    lexicons: Any,
    clusters: Any,
    vectors: Any,
    transformer: Any,
    encoding: str | None,
    is_quiet: bool = False,
) -> list[FeatureSource]:
    """Read the sources that are not None, as `TextFeatures` describes them."""
    lexicons = {} if lexicons is None else lexicons
    if not (isinstance(lexicons, Mapping) and all(isinstance(t, str) and t for t in lexicons)):
        raise TypeError('lexicons must give each list a title, as in {"drug": "drugs.txt"}')
    sources: list[FeatureSource] = [
        Lexicon.read(title, lexicons[title], encoding) for title in sorted(lexicons)
    ]
    if clusters is not None:
        sources.append(Clusters.read(clusters, encoding))
    if vectors is not None:
        sources.append(Vectors.read(vectors, encoding, Progress(is_quiet)))
    if transformer is not None:
        sources.append(Transformer.read(transformer, is_quiet))
    return sources


def with_transformer_at(extractor: FeatureExtractor | None, place: Any) -> FeatureExtractor | None:
    """Return the extractor with its transformer taken from another folder or name."""
    if extractor is None or extractor.block_source is None:
        raise ValueError("the model was trained without a transformer; do not give one")
    spec = copy.deepcopy(extractor.spec)
    for source in spec.get("inner", spec)["sources"]:
        if source["kind"] == Transformer.kind:
            source["settings"] |= {"place": located(place), "revision": None}
    return extractor_from_spec(spec, extractor.arrays, extractor.functions)


def choose_extractor(features: Any, template: Any) -> FeatureExtractor | None:
    if template is None:
        if features is None:
            return None
        if isinstance(features, str) and features == "text":
            return TextExtractor()
        if isinstance(features, ExtractorChoice):
            return features._extractor  # noqa: SLF001
        raise ValueError(
            f"features must be 'text', a TextFeatures or, for CRF alone, a list of functions, "
            f"not {features!r}"
        )
    if features is not None:
        raise ValueError("give features or template, not both")
    if not isinstance(template, (str, os.PathLike)):
        raise TypeError(f"template must be a path or a template's text, not {template!r}")
    if (
        isinstance(template, str)
        and ("%" in template or "\n" in template)
        and not os.path.isfile(template)
    ):
        return Template(template)
    return Template(read_text(template), os.fspath(template))


def extractor_from_spec(
    spec: Any, arrays: Mapping[str, Array], functions: Sequence[Any] = ()
) -> FeatureExtractor | None:
    """Rebuild an extractor from its stored `spec` and `arrays`, and any functions that it calls."""
    _check_functions(spec.get("names", []) if isinstance(spec, dict) else [], functions)
    match spec:
        case None:
            return None
        case {"version": 1, "kind": "functions", "classes": list(classes)} if functions:
            return FeatureFunctions(functions, classes)
        case {"version": 1, "kind": "segments", "max_length": int(length)} if functions:
            return SegmentFunction(
                functions[0], length, extractor_from_spec(spec.get("inner"), arrays)
            )
        case {"n_inputs": int() | None, "label_column": int() | str() | None} if (
            layout := FileLayout.from_spec(spec)
        ):
            match spec:
                case {"kind": "text", "version": 1}:
                    return TextExtractor(layout)
                case {"kind": "text", "version": 2, "sources": list(sources)}:
                    return TextExtractor(layout, _stored_sources(sources, arrays))
                case {"kind": "template" | "wapiti" as kind, "version": 1, "text": str(text)}:
                    return Template(text, "the model's template", layout, kind == "wapiti")
    raise ValueError(_UNKNOWN)


def _stored_sources(specs: list[Any], arrays: Mapping[str, Array]) -> list[FeatureSource]:
    sources: list[FeatureSource] = []
    for number, spec in enumerate(specs):
        if (kind := _SOURCES.get((spec["kind"], spec["version"]))) is None:
            raise ValueError(_UNKNOWN)
        prefix = f"source{number}_"
        own = {n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)}
        sources.append(kind(spec["settings"], own))
    return sources


def _check_functions(stored: list[str], functions: Sequence[Any]) -> None:
    given = list(map(name_of, functions))
    if given == stored:
        return
    if not stored:
        raise FunctionsError("was trained without feature functions; load it without any")
    shown = ", ".join(stored[:10]) + (", ..." if len(stored) > 10 else "")
    wrong = next((pair for pair in zip(given, stored, strict=False) if pair[0] != pair[1]), None)
    raise FunctionsError(
        f"holds no code, and needs its {len(stored)} functions again, in order: call "
        f"load(path, features=[{shown}])" + (f"; got {wrong[0]} for {wrong[1]}" if wrong else "")
    )
