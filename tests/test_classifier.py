"""`CRFClassifier` as a scikit-learn user handles it."""

import pickle
import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils import estimator_checks

from fastcrf import CRF, CRFClassifier
from tests.support import ROOT

NUMBERS = ["gamma", "density"]
ROCKS = np.array(["shale", "sand", "coal"])


def wells(n_wells=8, length=120, seed=0):
    """Return synthetic logs, in which a rock lasts about ten rows."""
    random, n = np.random.default_rng(seed), n_wells * length
    rocks = random.integers(3, size=n)[np.cumsum(random.random(n) < 0.1)]
    table = pd.DataFrame(
        {
            "gamma": random.normal(np.array([1.0, -1, 0])[rocks]),
            "well": np.repeat([f"well {k}" for k in range(n_wells)], length),
            "density": random.normal(np.array([0.5, 0.5, -1])[rocks]),
            "zone": np.where(random.random(n) < 0.2 + 0.3 * rocks, "marine", "land"),
        }
    )
    return table, ROCKS[rocks]


def as_dicts(table, y):
    """Spell the table as `CRF` takes it, without its missing values."""
    groups = [rows for _, rows in table.groupby("well", sort=False)]
    X = [
        [{k: v for k, v in row.items() if k != "well" and not pd.isna(v)} for row in records]
        for records in (rows.to_dict("records") for rows in groups)
    ]
    return X, [y[rows.index].tolist() for rows in groups]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("missing", [0, 0.2])
def test_it_is_the_chain_on_the_same_attributes(missing):
    table, y = wells()
    random = np.random.default_rng(1)
    for column in ("gamma", "zone"):
        table[column] = table[column].mask(random.random(len(y)) < missing)
    X, rows = as_dicts(table, y)
    classifier, crf = CRFClassifier("well").fit(table, y), CRF().fit(X, rows)
    assert classifier.crf_.loss_ == pytest.approx(crf.loss_, rel=1e-5)
    assert classifier.classes_.tolist() == ["coal", "sand", "shale"]
    assert classifier.feature_names_in_.tolist() == ["gamma", "well", "density", "zone"]
    expected = np.concatenate(crf.predict_proba(X))[:, np.argsort(crf.classes_)]
    np.testing.assert_allclose(classifier.predict_proba(table), expected, atol=5e-3)
    names = "gamma", "well", "density", "zone:land", "zone:marine"
    weights = [[crf.state_features_.get((n, c), 0) for n in names] for c in classifier.classes_]
    np.testing.assert_allclose(classifier.coef_, weights, atol=2e-2)


@pytest.mark.filterwarnings("error")
def test_arrays_sparse_matrices_and_frames_agree():
    table, y = wells()
    table = table[[*NUMBERS, "well"]].assign(well=lambda t: pd.factorize(t["well"])[0])
    table.loc[::7, "gamma"] = np.nan
    array = table.to_numpy()
    expected = CRFClassifier("well").fit(table, y).predict_proba(table)
    nullable = table.astype({"gamma": "Float64", "well": "Int64"})
    masked = np.ma.array(np.nan_to_num(array, nan=99.0), mask=np.isnan(array))
    for X in (array, array.astype(object), array.tolist(), sp.csc_array(array), nullable, masked):
        found = CRFClassifier(-1).fit(X, y).predict_proba(X)
        np.testing.assert_allclose(found, expected, atol=2e-3)
    with pytest.warns(UserWarning, match="feature names"):
        found = CRFClassifier("well").fit(table, y).predict_proba(sp.csr_matrix(array))
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.filterwarnings("error")
def test_integer_categories_are_categorical_also_when_they_come_back_as_floats():
    table, y = wells()
    codes = pd.Series(y).map({"shale": 1, "sand": 2, "coal": 3})  # no line separates 2 from these
    X = pd.DataFrame({"code": codes.astype("category")})
    classifier = CRFClassifier().fit(X, y)
    assert classifier.coef_.shape == (3, 3) and classifier.score(X, y) > 0.99
    later = pd.DataFrame({"code": codes.mask(table.index == 5)})
    assert later["code"].dtype == float and classifier.score(later, y) > 0.99


@pytest.mark.filterwarnings("error")
def test_the_usual_habits():
    table, y = wells()
    steps = [
        ("scaled", StandardScaler(), NUMBERS),
        ("zone", OneHotEncoder(sparse_output=False), ["zone"]),
    ]
    columns = ColumnTransformer(steps, remainder="passthrough", verbose_feature_names_out=False)
    by_place = make_pipeline(columns, CRFClassifier(-1))
    folds = {"groups": table["well"], "cv": GroupKFold(4)}
    scores = cross_val_score(by_place, table, y, scoring="f1_macro", **folds)
    alone = cross_val_score(LogisticRegression(), table[NUMBERS], y, scoring="f1_macro", **folds)
    assert scores.mean() > alone.mean() + 0.1

    by_name = make_pipeline(columns, CRFClassifier("well")).set_output(transform="pandas")
    probabilities = cross_val_predict(by_name, table, y, method="predict_proba", **folds)
    assert np.mean(np.sort(ROCKS)[probabilities.argmax(axis=1)] == y) > 0.85
    search = GridSearchCV(by_name, {"crfclassifier__c2": [1e4, 1]}, cv=GroupKFold(2))
    assert search.fit(table, y, groups=table["well"]).best_params_ == {"crfclassifier__c2": 1}
    splits = list(GroupKFold(2).split(table, y, table["well"]))
    assert CalibratedClassifierCV(by_name, cv=splits).fit(table, y).score(table, y) > 0.85


def test_constraints_hold_in_predictions():
    X, y = [[1.0], [0.0], [-1.0], [0.0]] * 20, ["a", "b", "c", "b"] * 20
    allowed = [("a", "b"), ("b", "c"), ("c", "b"), ("b", "a")]
    labels = CRFClassifier(constraints=allowed).fit(X, y).predict([[9.0], [-9.0]] * 5).tolist()
    assert set(pairwise(labels)) <= set(allowed)


def test_class_weights_multiply_each_rows_odds():
    table, y = wells(2)
    plain = CRFClassifier("well").fit(table, y).predict_proba(table)
    weighted = CRFClassifier("well", class_weight={"sand": 5}).fit(table, y).predict_proba(table)
    np.testing.assert_allclose(weighted[:, 1] / weighted[:, 0], 5 * plain[:, 1] / plain[:, 0])


def test_shuffled_rows_and_numbers_as_text_warn():
    table, y = wells()
    order = np.random.default_rng(0).permutation(len(y))
    with pytest.warns(UserWarning, match=r"'well \d' of 'well' comes back in row \d+.*shuffled"):
        CRFClassifier("well").fit(table.iloc[order], y[order])
    with pytest.warns(UserWarning, match="'gamma' holds numbers as text"):
        CRFClassifier("well").fit(table.astype({"gamma": str}), y)


def with_cell(table, column, value):
    cells = table[column].astype(object if not isinstance(value, float) else table[column].dtype)
    return table.assign(**{column: cells.where(table.index != 3, value)})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: with_cell(t, "gamma", np.inf), "row 3 of the column 'gamma' is inf"),
        (
            lambda t: with_cell(t, "gamma", "n/a"),
            "row 3 of the column 'gamma' is (the text )?'n/a'",
        ),
        (lambda t: with_cell(t, "well", None), "row 3 has no value in the sequence column 'well'"),
        (lambda t: t.assign(gamma=pd.Timestamp(0)), "row 0 of the column 'gamma' is.* Timestamp"),
        (lambda t: t.rename(columns=str.upper), "sequence_column is 'well'|feature names should"),
    ],
)
def test_a_bad_table_is_refused_by_row_and_column_and_the_model_stays(change, message):
    table, y = wells(2)
    classifier = CRFClassifier("well").fit(table, y)
    before = classifier.predict_proba(table)
    for call in (lambda X: classifier.fit(X, y), classifier.predict):
        with pytest.raises((ValueError, TypeError), match=message):
            call(change(table))
    assert np.array_equal(classifier.predict_proba(table), before)


def test_a_missing_label_is_refused_by_its_row():
    with pytest.raises(ValueError, match="row 1 has the label"):
        CRFClassifier().fit([[1.0], [2.0]], pd.Series(["a", None]))


# A row's label depends on its neighbours, so these must fail.
ASSUME_INDEPENDENT_ROWS = {
    "check_methods_subset_invariance": "a row alone has lost its neighbours",
    "check_methods_sample_order_invariance": "shuffling gives a row other neighbours",
}


@pytest.mark.skipif(
    not hasattr(estimator_checks, "estimator_checks_generator"), reason="before 1.6"
)
def test_scikit_learns_checks():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = estimator_checks.check_estimator(CRFClassifier(), on_fail=None)
        estimator_checks.check_dataframe_column_names_consistency("CRF", CRFClassifier())
    failed = {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    assert len(results) > 40 and failed.keys() == ASSUME_INDEPENDENT_ROWS.keys(), failed


def test_the_golden_pickle():
    classifier = pickle.loads((ROOT / "tests/golden/classifier-1.pickle").read_bytes())
    table, y = wells(2, 30)
    fresh = CRFClassifier("well", c2=0.5).fit(table, y)
    assert classifier.get_params() == fresh.get_params()
    np.testing.assert_allclose(
        classifier.predict_proba(table), fresh.predict_proba(table), atol=5e-3
    )
    np.testing.assert_allclose(classifier.coef_, fresh.coef_, atol=2e-2)
