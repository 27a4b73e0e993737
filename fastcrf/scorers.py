"""Values for the ``scoring`` argument of scikit-learn's searches and cross-validation."""

from sklearn.metrics import make_scorer

from fastcrf import metrics

__all__ = ["flat_accuracy", "sequence_accuracy", "span_f1"]

flat_accuracy = make_scorer(metrics.flat_accuracy_score)
sequence_accuracy = make_scorer(metrics.sequence_accuracy_score)
span_f1 = make_scorer(metrics.span_f1_score)
