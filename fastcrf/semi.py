"""The semi-Markov estimator. Pickles refer to this module by name: do not move it."""

from typing import Any

from fastcrf.base import Estimator
from fastcrf.core.atomic import StrPath


class SemiCRF(Estimator):
    """A semi-Markov CRF (Sarawagi and Cohen, 2004), which labels whole segments.

    It takes the same X as `CRF`, and y in any scheme of `relabel`. It predicts in y's scheme,
    and in IOB2 for IOB1. A segment's score has weights for its tokens' features, for those of its
    first and of its last token, and for its length. An O is a segment of one token.

    Labels given to `score`, `log_likelihood` and `known` may be in y's scheme too. After training
    on IOB1, a known ``I-PER`` beside unknown tokens may stand at any place in its span.

    The other parameters, the methods and the fitted attributes are those of `CRF`.

    Parameters
    ----------
    max_length : int, optional
        The longest segment. By default, the longest span in y.
    segment_features : callable, optional
        ``f(x, start, end)`` gives features of the segment ``x[start:end]``: a dict or list as for a
        token, one number or string, or None. It is called for every possible segment.
    algorithm : {"lbfgs", "l2sgd"}, default "lbfgs"
    """

    def __init__(
        self,
        max_length: int | None = None,
        *,
        segment_features: Any = None,
        algorithm: str | None = None,
        c1: float | None = None,
        c2: float | None = None,
        max_iterations: int | None = None,
        min_freq: float | None = None,
        all_possible_states: bool | None = None,
        all_possible_transitions: bool | None = None,
        num_memories: int | None = None,
        epsilon: float | None = None,
        period: int | None = None,
        delta: float | None = None,
        features: Any = None,
        template: Any = None,
        n_features: int | None = None,
        start_end_weights: bool = False,
        early_stopping: bool | int = False,
        warm_start: bool = False,
        checkpoint: StrPath | None = None,
        dtype: Any = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.max_length = max_length
        self.segment_features = segment_features
        self.algorithm = algorithm
        self.c1 = c1
        self.c2 = c2
        self.max_iterations = max_iterations
        self.min_freq = min_freq
        self.all_possible_states = all_possible_states
        self.all_possible_transitions = all_possible_transitions
        self.num_memories = num_memories
        self.epsilon = epsilon
        self.period = period
        self.delta = delta
        self.features = features
        self.template = template
        self.n_features = n_features
        self.start_end_weights = start_end_weights
        self.early_stopping = early_stopping
        self.warm_start = warm_start
        self.checkpoint = checkpoint
        self.dtype = dtype
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _params(self) -> dict[str, Any]:
        return super()._params() | {"is_segmented": True}
