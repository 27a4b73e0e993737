"""A pretrained transformer's vectors of the words in their context, as a dense block.

Each column is standardised, so that the penalty treats all alike. The means and deviations are
those of a fixed text, and not of the training data. So they are known before the first batch, and
a stream, a cluster and every fold share them.
"""

import os
import time
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.core.concurrency import cached_attribute
from fastcrf.core.progress import Progress
from fastcrf.features.buffer import BlockColumns
from fastcrf.features.extractors.patterns import Pattern
from fastcrf.features.extractors.token_table import Table
from fastcrf.features.sources.base import FeatureSource
from fastcrf.features.sources.network import Network, NotAvailable, network_at

# Of a typical scaled vector. Beside the sparse features' values of 1, it sets the vectors' penalty.
# From 3 to 6 did equally well on Spanish news and on English novels.
_LENGTH = 4.5
_TOLERANCE = 0.02  # of the scaled vectors' length, between two machines that run one network
_IDLE_SECONDS = 10.0  # after which progress is counted from 0 again
_ELSEWHERE = (
    "If it has moved, or you are offline, give its folder: --transformer FOLDER for tag and eval, "
    "or load(path, transformer=FOLDER)"
)

# Part of version 1: it must never change. The first line also tells one network from another.
_TEXT = """\
On Tuesday , Dr. Amara Okafor paid $ 42.50 for two RED kettles in São Paulo .
The council said that the new bridge , which opened in 2019 , had cost far more than planned .
" I never wanted to go back there , " she whispered , and the old man slowly shut the door .
Patients were given 20 mg twice a day , but three of them reported headaches or a mild rash .
lol cant believe we lost again !!! see u at the station tmrw @sam #mondays
Ship the order to 17 Harbour Road , Suite 4 , Wellington , by March 3rd ; call 555-0142 first .
Shares of Northwind Ltd. fell 7 % after its chief executive resigned from the board .
When his mother came home from the village , the children were already asleep in the garden .
El ministro anunció ayer en Valencia que las obras del puerto terminarán antes de junio .
Nach dem langen Winter fuhren wir mit dem Zug über die Alpen nach Italien .
Elle a trouvé , sous la table de la cuisine , une lettre que personne ne lisait plus .
Вчера в университете прошла встреча с инженерами из Казани .
我们 明天 上午 在 北京 开会 ， 请 准时 到 。
وصل الوفد إلى القاهرة صباح اليوم .
"""  # noqa: RUF001
_LINES = [line.split() for line in _TEXT.splitlines()]


class Transformer(FeatureSource):
    """It holds the network's place and the scaling. The network is loaded when first needed."""

    kind = "transformer"

    def __init__(self, settings: dict[str, Any], arrays: dict[str, Array]) -> None:
        super().__init__(settings, arrays)
        self._require(all(isinstance(settings[key], str) for key in ("place", "digest")))
        self._require(isinstance(settings["revision"], str | None))
        self._means = self._array("means", np.float32)
        width = len(self._means)
        self._factors = self._array("factors", np.float32, width)
        self._sample = self._array("sample", np.float32, width * len(_LINES[0]))
        self._require(width and all(np.isfinite(array).all() for array in arrays.values()))
        names = tuple(b"transformer:%d" % column for column in range(width))
        self.block = BlockColumns(names, np.dtype(np.float32))
        self.is_quiet = False
        self._progress, self._n_words, self._last_report = Progress(), 0, -_IDLE_SECONDS
        self._latest: tuple[Any, Array] = None, self._means

    @classmethod
    def read(cls, place: Any, is_quiet: bool = False) -> "Transformer":
        if not (isinstance(place, (str, os.PathLike)) and os.fspath(place)):
            raise TypeError(f"transformer must be a name on the hub or a folder, not {place!r}")
        try:
            network = network_at(place := located(place))
        except NotAvailable as error:
            raise ValueError(
                f"{error}. Give a name on Hugging Face's hub, such as FacebookAI/roberta-base, or "
                "a folder with a tokenizer and safetensors weights, which needs no code of its own"
            ) from error
        vectors, counts = network.vectors(_LINES, is_exact=True)
        known = vectors[counts > 0]
        deviations = np.maximum(known.std(axis=0), 0.1 * np.median(known.std(axis=0)))
        source = cls(
            {
                "place": place,
                "revision": network.revision,
                "layers": network.n_layers,
                "digest": network.digest,
            },
            {
                "means": known.mean(axis=0),
                "factors": np.float32(_LENGTH / network.width**0.5) / deviations,
                "sample": vectors[: len(_LINES[0])].ravel(),
            },
        )
        vars(source).update(_network=network, is_quiet=is_quiet)
        return source

    @property
    def definition(self) -> dict[str, Any]:
        """The network decides the attributes, wherever it is. The scaling follows from it."""
        return {"kind": self.kind, "version": self.version, "digest": self.settings["digest"]}

    def describe(self) -> str:
        place, revision, layers = (self.settings.get(k) for k in ("place", "revision", "layers"))
        at = f" at {revision[:7]}" if revision else ""
        return f"{place}{at}, {len(self._means)} numbers from layer {layers}"

    def patterns(self) -> list[Pattern]:
        return []

    @cached_attribute
    def _network(self) -> Network:
        """Load the network, and refuse it unless it gives the vectors that it gave in training."""
        place = self.settings["place"]
        try:
            network = network_at(place, self.settings["revision"])
        except NotAvailable as error:
            raise ValueError(f"{error}. {_ELSEWHERE}") from error
        if network.digest == self.settings["digest"] and network.width == len(self._means):
            vectors = network.vectors(_LINES[:1], is_exact=True)[0]
            errors = (vectors - self._sample.reshape(vectors.shape)) * self._factors
            if np.linalg.norm(errors, axis=1).max() <= _TOLERANCE * _LENGTH:
                return network
        raise ValueError(
            f"the transformer {place} gives other vectors than the one that the model was trained "
            f"with. Train again, or use that one. {_ELSEWHERE}"
        )

    def rows(self, table: Table) -> Array:
        """The latest are kept, since labels and their probabilities are often asked for in turn."""
        texts, latest = table.select([0]).tokens(), self._latest
        if latest[0] != texts:
            self._latest = latest = None, self._means  # frees their memory
            if time.monotonic() - self._last_report > _IDLE_SECONDS:
                self._progress, self._n_words = Progress(self.is_quiet), 0
            vectors, counts = self._network.vectors(texts, report=self._report)
            vectors -= self._means
            vectors *= self._factors
            vectors[counts == 0] = 0  # a word without a sub-word gets the mean vector
            if not np.isfinite(vectors).all():
                raise ValueError(f"the transformer {self.settings['place']} gives NaN; use another")
            self._latest = latest = texts, vectors
        return latest[1]

    def _report(self, n_words: int) -> None:
        self._n_words, self._last_report = self._n_words + n_words, time.monotonic()
        self._progress.show(f"the transformer has read {self._n_words:,} words")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.settings, self.arrays)  # a worker loads its own network


def located(place: Any) -> str:
    """Return a folder's absolute path, and a name on the hub as it is."""
    path = os.path.expanduser(place)
    return os.path.abspath(path) if os.path.isdir(path) or not isinstance(place, str) else place
