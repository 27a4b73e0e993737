"""The built-in features with outside knowledge. Pickles refer to this module: do not move it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastcrf.core.atomic import StrPath
from fastcrf.features.extractors.base import FeatureExtractor
from fastcrf.features.extractors.factory import ExtractorChoice, extractor_from_spec, read_sources
from fastcrf.features.extractors.text import TextExtractor

_PICKLE_VERSION = 1


class TextFeatures(ExtractorChoice):
    """The built-in features for text, with a pretrained transformer or other knowledge of words.

    Pass it as `features` to an estimator or to `Corpus.build`. With no arguments it is ``"text"``.
    The sources are read here, once. A model holds its own tables, and needs no file afterwards,
    but for the transformer.

    Parameters
    ----------
    lexicons : dict, optional
        Lists of names, each under a title. A list is a file with a name per line, a CSV file of
        names and kinds, an iterable of names, or a dict of names and kinds.
    clusters : path or dict, optional
        The ``paths`` file of Brown clustering, or any table of words and classes.
    vectors : path or mapping, optional
        A file of word2vec, GloVe or fastText, a dict of words and vectors, or gensim's
        ``KeyedVectors``. The first 500,000 words are kept, each as a few classes.
    transformer : str or path, optional
        A name on Hugging Face's hub, such as "FacebookAI/roberta-base", or a folder. Its vectors of
        the words in their context are added. It stays frozen, and needs the extra "transformer".
        A model stores its name and revision, and loads it again to tag.
    encoding : str, optional
        For those files that are neither UTF-8 nor UTF-16.

    Raises
    ------
    ValueError
        With the file and line, if one is malformed.

    Examples
    --------
    >>> CRF(features=TextFeatures(lexicons={"drug": "drugs.txt"}, clusters="paths"))
    >>> CRF(features=TextFeatures(transformer="FacebookAI/xlm-roberta-base"))
    """

    def __init__(
        self,
        *,
        lexicons: Mapping[str, Any] | None = None,
        clusters: Any = None,
        vectors: Any = None,
        transformer: StrPath | None = None,
        encoding: str | None = None,
    ) -> None:
        sources = read_sources(lexicons, clusters, vectors, transformer, encoding)
        super().__init__(TextExtractor(sources=sources))

    def __repr__(self) -> str:
        sources = (f"{source.title}: {source.describe()}" for source in self._extractor.sources)
        return f"TextFeatures({'; '.join(sources)})"

    @property
    def _definition(self) -> dict[str, Any]:
        return self._extractor.definition

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TextFeatures) and self._definition == other._definition

    def __hash__(self) -> int:
        return hash(repr(self._definition))

    def __deepcopy__(self, _: Any) -> "TextFeatures":
        return self  # it never changes, and scikit-learn's `clone` would copy the tables

    def __getstate__(self) -> dict[str, Any]:
        extractor = self._extractor
        return {
            "version": _PICKLE_VERSION,
            "recipe": extractor.spec,
            "tables": dict(extractor.arrays),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > _PICKLE_VERSION:
            raise ValueError("TextFeatures was pickled by a newer fastcrf; upgrade to read it")
        tables = {name: np.array(array) for name, array in state["tables"].items()}
        extractor = extractor_from_spec(state["recipe"], tables)
        assert extractor is not None
        super().__init__(extractor)


def features_like(extractor: FeatureExtractor | None) -> TextFeatures:
    """Return the features that have a model's sources, and share their tables."""
    features = object.__new__(TextFeatures)
    ExtractorChoice.__init__(
        features, TextExtractor(sources=extractor.sources if extractor else ())
    )
    return features
