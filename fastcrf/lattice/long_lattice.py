"""Checkpointed forward-backward for one very long sequence.

The sequence is cut into blocks of about sqrt(T) tokens that overlap by one. A forward sweep keeps
only log alpha at the cuts. A backward sweep then makes each block an ordinary sequence, with alpha
as its first token's scores and beta added to its last's. Scores are made twice and never all held.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.kernels.chain.inference import Posterior
from fastcrf.lattice.lattice import Lattice, NoPathError, PairRows
from fastcrf.lattice.topology import Topology

LONG_CELLS = 1 << 24  # a sequence is long if tokens x padded states is more than this
_SHORTEST_BLOCK = 8192  # below this, Python's overhead would show


class LongLattice(NamedTuple):
    n_tokens: int
    block: Callable[[int, int], Lattice]  # gives tokens first..last - 1, with fresh scores

    @property
    def starts(self) -> Array:
        return np.array([0, self.n_tokens], np.int64)

    def whole(self) -> Lattice:
        """Return all the scores at once, for what has no checkpointed form."""
        return self.block(0, self.n_tokens)

    def masked(self, masks: Callable[[Topology], Array], rows: Array) -> "LongLattice":
        return LongLattice(self.n_tokens, lambda a, b: self.block(a, b).masked(masks, rows[a:b]))

    def log_z(self) -> Array:
        """Return log Z, in memory that does not grow with the length."""
        try:
            for _, _, _, log_z in self._forward(_SHORTEST_BLOCK):  # noqa: B007
                pass
        except NoPathError:
            return np.array([-np.inf])
        return np.array([log_z])

    def blocks(self) -> tuple[float, Iterator[tuple[int, Lattice]]]:
        """Return log Z, and from the last block on, each one's first token and its lattice."""
        checkpoints = list(self._forward(max(math.isqrt(self.n_tokens), _SHORTEST_BLOCK)))

        def backward() -> Iterator[tuple[int, Lattice]]:
            beta = None
            for first, last, alpha, _ in reversed(checkpoints):
                lattice = self._entered(first, last, alpha)
                if beta is not None:
                    lattice.scores[-1, : len(beta)] += beta
                beta = lattice.log_rows(forward=False)[0][0].copy()
                yield first, lattice

        return checkpoints[-1][3], backward()

    def posterior(self, marginals: bool = False, pairs: PairRows = None) -> Posterior:
        log_z, blocks = self.blocks()
        out = None
        for first, lattice in blocks:
            part = lattice.posterior(marginals, pairs)
            out = out or part._replace(
                log_z=np.array([log_z]),
                marginals=np.zeros((self.n_tokens if marginals else 0, part.marginals.shape[1])),
                pairs=np.zeros((self.n_tokens if pairs else 0, part.pairs.shape[1])),
            )
            out.marginals[first : first + len(part.marginals)] = part.marginals
            out.pairs[first + 1 : first + len(part.pairs)] = part.pairs[1:]
        assert out is not None
        return out

    def _entered(self, first: int, last: int, alpha: Array | None) -> Lattice:
        """Return a block whose first token's scores are `alpha`, if a block comes before it."""
        lattice = self.block(first, last)
        if alpha is not None:
            lattice.scores[0, : len(alpha)] = alpha
        return lattice

    def _forward(self, size: int) -> Iterator[tuple[int, int, Array | None, float]]:
        """Yield each block's bounds, the alpha that enters it, and log Z up to its end."""
        alpha, offset = None, 0.0
        for first in range(0, max(self.n_tokens - 1, 1), size):
            last = min(first + size + 1, self.n_tokens)
            rows, offsets = self._entered(first, last, alpha).log_rows(forward=True)
            if offsets[-1] == -np.inf:
                raise NoPathError(0, first + int(np.argmin(offsets)))
            offset += offsets[-1]
            yield first, last, alpha, offset + math.log(np.exp(rows[-1]).sum())
            alpha = rows[-1].copy()
