"""The classifier for tables. Pickles refer to this module by name: do not move it."""

import numbers
from collections import Counter
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import validation
from sklearn.utils.multiclass import check_classification_targets

from fastcrf import chain
from fastcrf.core.arrays import Array, split_runs
from fastcrf.estimator import CRF
from fastcrf.features.extractors.token_table import names_of
from fastcrf.features.labels import Labels
from fastcrf.features.numbers import FlatTable
from fastcrf.features.sample_table import TableSchema, flat_table, table_schema
from fastcrf.features.vocabulary import hashes_of
from fastcrf.predict.predictor import weights_of
from fastcrf.train.problem.class_weight import label_offsets

_PICKLE_VERSION = 1
_IS_RECENT = hasattr(validation, "validate_data")  # scikit-learn 1.6 renamed what is used here


class CRFClassifier(ClassifierMixin, BaseEstimator):
    """A linear-chain CRF over a flat table, with a row per step and a label per row.

    It goes wherever scikit-learn takes a classifier. Keep the rows in their order, and split them
    by group. X is an array, a sparse matrix or a DataFrame. Strings and pandas' categories are
    categorical. A missing value is left out of its step, so centre the numbers first.

    Parameters
    ----------
    sequence_column : str or int, optional
        The name or the place of the column that tells sequences apart: each is a run of rows with
        one value there. It is no feature. By default the table is one sequence.
    class_weight : dict or "balanced", optional
        Multiplies each label's odds in every row, after the chain has given them.
    algorithm, c1, c2, max_iterations, epsilon, period, delta
    min_freq, all_possible_states, all_possible_transitions, start_end_weights
    constraints, initial, order, edge_features
    dtype, n_jobs, random_state, verbose
        As for `CRF`.

    Attributes
    ----------
    classes_ : array
        The labels, sorted.
    coef_ : (n_classes, n_columns) array
        A weight for each of X's columns, with 0 for the sequence column. A categorical column has
        one for each category, in sorted order. With two classes there is one row, for the second
        less the first. There is no intercept: the transitions take its place.
    crf_ : CRF
        The fitted chain, with its transitions, its loss and its weights by name.
    n_features_in_, feature_names_in_
        As in scikit-learn. They count the sequence column.
    n_iter_ : int

    Examples
    --------
    >>> cross_val_score(CRFClassifier("well"), table, y, groups=table["well"], cv=GroupKFold())
    """

    _columns: tuple[Any, ...]  # a `TableSchema`
    _factors: Array  # per class

    def __init__(
        self,
        sequence_column: str | int | None = None,
        *,
        algorithm: str | None = None,
        c1: float | None = None,
        c2: float | None = None,
        max_iterations: int | None = None,
        epsilon: float | None = None,
        period: int | None = None,
        delta: float | None = None,
        min_freq: float | None = None,
        all_possible_states: bool | None = None,
        all_possible_transitions: bool | None = None,
        start_end_weights: bool = False,
        class_weight: Any = None,
        constraints: Any = None,
        initial: Any = None,
        order: int = 1,
        edge_features: Any = None,
        dtype: Any = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.sequence_column = sequence_column
        self.algorithm = algorithm
        self.c1 = c1
        self.c2 = c2
        self.max_iterations = max_iterations
        self.epsilon = epsilon
        self.period = period
        self.delta = delta
        self.min_freq = min_freq
        self.all_possible_states = all_possible_states
        self.all_possible_transitions = all_possible_transitions
        self.start_end_weights = start_end_weights
        self.class_weight = class_weight
        self.constraints = constraints
        self.initial = initial
        self.order = order
        self.edge_features = edge_features
        self.dtype = dtype
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any) -> "CRFClassifier":
        """Train on a table. If this fails or is interrupted, the earlier model stays.

        Parameters
        ----------
        X : (n_rows, n_columns) array, sparse matrix or DataFrame
        y : (n_rows,) array

        Returns
        -------
        self
        """
        if y is None:
            raise ValueError("CRFClassifier requires y to be passed, but the target y is None")
        fitted = CRFClassifier()  # scikit-learn's validation writes to the estimator
        X, (classes, ids) = _validated(fitted, X, reset=True), _classes_and_ids(y)
        validation.check_consistent_length(X, ids)
        titles = list(map(str, getattr(X, "columns", range(X.shape[1]))))
        titles = list(getattr(fitted, "feature_names_in_", titles))
        schema = table_schema(X, titles, _place_of(self.sequence_column, titles))
        table, labels = flat_table(X, schema), _as_labels(classes)
        settings = {name: getattr(self, name) for name in fitted.get_params()}
        del settings["sequence_column"], settings["class_weight"]
        factors = np.exp(-label_offsets(self.class_weight, Labels(tuple(labels), ids)))
        y = split_runs(np.array(labels, object)[ids].tolist(), table.starts)
        crf = CRF(**settings).fit(table, y)

        found = {name: value for name, value in vars(fitted).items() if name.endswith("_")}
        found |= {"_columns": tuple(schema), "_factors": factors}  # plain data, for pickles
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(found, classes_=classes, crf_=crf, n_iter_=crf.n_iter_)
        return self

    def predict_proba(self, X: Any) -> Array:
        """Return each label's probability in each row, given all the rows of its sequence.

        Returns
        -------
        (n_rows, n_classes) array
            Columns are in the order of `classes_`.
        """
        return self._probabilities(self._table(X))

    def predict(self, X: Any) -> Array:
        """Return each row's most probable label, or with `constraints` the best allowed path.

        Returns
        -------
        (n_rows,) array
        """
        probabilities = self._probabilities(table := self._table(X))
        if (fixed := weights_of(self.crf_).structure.fixed) is None:
            return self.classes_[probabilities.argmax(axis=1)]
        places = np.append(self._places(), -1)  # and then the start or the end
        allowed = np.where(fixed > -np.inf, 0.0, -np.inf)[np.ix_(places, places)]
        rules = allowed[:-1, :-1], allowed[-1, :-1], allowed[:-1, -1]
        paths = [chain.viterbi(rows, *rules)[0] for rows in split_runs(probabilities, table.starts)]
        return self.classes_[np.concatenate(paths)]

    @property
    def coef_(self) -> Array:
        validation.check_is_fitted(self)
        weights, names = weights_of(self.crf_), TableSchema(*self._columns).attributes()
        columns = weights.columns.find(hashes_of(names_of([(n or "").encode() for n in names])))
        columns = np.where([name is None for name in names], -1, columns).astype(np.int64)
        found = weights.states.find(columns, self._places()[:, np.newaxis])
        coef = np.append(weights.states.values, 0.0)[found]
        return coef[1:] - coef[:1] if len(coef) == 2 else coef

    def _table(self, X: Any) -> FlatTable:
        validation.check_is_fitted(self)
        return flat_table(_validated(self, X, reset=False), TableSchema(*self._columns))

    def _probabilities(self, table: FlatTable) -> Array:
        odds = np.concatenate(self.crf_.predict_proba(table))[:, self._places()] * self._factors
        return odds / odds.sum(axis=1, keepdims=True)

    def _places(self) -> Array:
        """Return the number of each of `classes_` in the chain's order."""
        numbers = {label: k for k, label in enumerate(self.crf_.classes_)}
        return np.array([numbers[label] for label in _as_labels(self.classes_)], np.int64)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def _more_tags(self) -> dict[str, Any]:
        return {"allow_nan": True}

    def __getstate__(self) -> dict[str, Any]:
        return {"version": _PICKLE_VERSION, "attributes": dict(vars(self))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > _PICKLE_VERSION:
            raise ValueError("this estimator was pickled by a newer fastcrf; upgrade to read it")
        CRFClassifier.__init__(self)  # parameters added since then get their defaults
        self.__dict__.update(state["attributes"])


def _validated(estimator: Any, X: Any, reset: bool) -> Any:
    """Note or check X's columns. Return a DataFrame as it is, and else an array or a CSR matrix."""
    table = X
    if isinstance(X, (list, tuple)) and np.asarray(X).dtype.kind == "U":
        table = np.array(X, object)  # or the numbers beside a string would become strings
    if not (hasattr(X, "iloc") and X.ndim == 2 and X.size):
        lenient = {"ensure_all_finite" if _IS_RECENT else "force_all_finite": False}
        table = validation.check_array(table, "csr", dtype=None, estimator=estimator, **lenient)
    if np.ma.is_masked(X):
        table = np.ma.filled(X.astype(float if X.dtype.kind in "biuf" else object), np.nan)
    named = X if hasattr(X, "columns") else table
    if _IS_RECENT:
        validation.validate_data(estimator, named, reset=reset, skip_check_array=True)
    else:
        estimator._validate_data(named, reset=reset, cast_to_ndarray=False)  # noqa: SLF001
    return table


def _classes_and_ids(y: Any) -> tuple[Array, Array]:
    y = validation.column_or_1d(y, warn=True)
    if y.dtype.kind in "fO":
        for row, label in enumerate(y.tolist()):
            if not isinstance(label, (str, numbers.Number, np.bool_)) or label != label:
                raise ValueError(
                    f"Input y contains NaN: row {row} has the label {label!r}. Drop such rows, or "
                    "use CRF, which learns from partly labelled sequences"
                )
    check_classification_targets(y)
    return np.unique(y, return_inverse=True)


def _as_labels(classes: Array) -> list[Any]:
    """A chain's labels are strings or integers. scikit-learn's may also be whole floats."""
    return [label if isinstance(label, str) else int(label) for label in classes.tolist()]


def _place_of(column: Any, titles: list[str]) -> int | None:
    if repeated := [title for title, count in Counter(titles).items() if count > 1]:
        raise ValueError(f"X has several columns named {repeated[0]!r}; give each its own name")
    if column is None:
        return None
    if isinstance(column, str) and column in titles:
        return titles.index(column)
    is_place = isinstance(column, numbers.Integral) and not isinstance(column, bool)
    if is_place and -len(titles) <= column < len(titles):
        return int(column) % len(titles)
    shown = ", ".join(titles if len(titles) <= 12 else [*titles[:6], "...", *titles[-5:]])
    raise ValueError(
        f"sequence_column is {column!r}, and X's columns are {shown}. Give one of their names or "
        "places. After a ColumnTransformer, names need set_output(transform='pandas')"
    )
