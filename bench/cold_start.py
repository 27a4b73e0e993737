"""Prints the seconds that a first fit and predict take. The harness gives it an empty cache."""

from bench.measure import seconds
from bench.synthetic import markov_text
from fastcrf import CRF

if __name__ == "__main__":
    X, y = markov_text(200, 25, 22, seed=0)
    print(seconds(lambda: CRF(max_iterations=2).fit(X, y).predict(X)))
