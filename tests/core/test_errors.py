import pickle

import pytest

from fastcrf import CRF, SemiCRF
from fastcrf.core.errors import SequenceError

X, Y = [[{"w": "a"}, {"w": "b"}]] * 2, [["B-X", "O"]] * 2


@pytest.mark.parametrize(
    ("action", "kind", "place"),
    [
        (lambda: CRF().fit([X[0], [{}, {"v": float("nan")}]], Y), ValueError, (1, 1)),
        (lambda: CRF().fit([X[0], 7], Y), TypeError, (1, None)),
        (lambda: CRF().fit(X, [Y[0], ["O"]]), ValueError, (1, None)),
        (lambda: CRF().fit(X, [Y[0], ["O", 0.5]]), TypeError, (1, 1)),
        (lambda: CRF(constraints="BIO").fit(X, [Y[0], ["O", "I-X"]]), ValueError, (1, 1)),
        (lambda: CRF(features="text").fit([["a", "b"], ["a", {}]], Y), TypeError, (1, 1)),
        (lambda: SemiCRF().fit(X, [Y[0], [None, "O"]]), ValueError, (1, 0)),
        (lambda: CRF().fit(X, Y).predict(X, [None, [None, "Z"]]), ValueError, (1, 1)),
        (
            lambda: CRF(constraints=[("B-X", "O")]).fit(X, Y).predict(X, [None, ["O", "O"]]),
            ValueError,
            (1, 1),
        ),
    ],
)
def test_an_error_carries_its_place_also_to_another_process(action, kind, place):
    with pytest.raises(kind) as caught:
        action()
    for error in (caught.value, pickle.loads(pickle.dumps(caught.value))):
        assert isinstance(error, SequenceError)
        assert (error.sequence, error.token) == place
        assert str(error).startswith(f"sequence {place[0]}")
