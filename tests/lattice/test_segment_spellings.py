import pytest

from fastcrf import SemiCRF, load

X = [[[word] for word in "abcdef"]]


@pytest.mark.parametrize(
    "labels",
    [
        "B-X M-X E-X O S-Y O",
        "I-X I-X E-X O E-Y O",
        "X-B X-I X-I O Y-B O",
        "B-X I-X I-X NIL B-Y NIL",
    ],
)
def test_segments_are_predicted_in_the_spelling_of_y(labels, tmp_path):
    SemiCRF(c2=0.01).fit(X, [labels.split()]).save(tmp_path / "model")
    model = load(tmp_path / "model")
    assert model.predict(X) == [labels.split()]
    assert [span[:3] for span in model.predict_spans(X)[0]] == [(0, 3, "X"), (4, 5, "Y")]
    assert SemiCRF(c2=0.01, max_length=1).fit(X, [list("BMESBE")]).predict(X) == [list("BMESBE")]
