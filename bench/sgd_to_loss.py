"""The time that `l2sgd` takes on `chunk` to reach the loss at which CRFsuite's stops."""

import itertools
import tempfile
from pathlib import Path

import numpy as np
import sklearn_crfsuite

from bench.measure import seconds
from bench.report import Rows
from bench.workloads import WORKLOADS
from fastcrf import CRF, Corpus, load
from fastcrf.predict.predictor import weights_of
from fastcrf.train.fitter import Fitter
from fastcrf.train.objective.likelihood import Likelihood
from fastcrf.train.problem.problem import Problem
from fastcrf.train.solvers.sgd import descend_stochastically
from fastcrf.train.solvers.table import make_settings

_PARAMS = {"algorithm": "l2sgd", "c2": 1.0, "delta": 0}
_MOST_EPOCHS = 400


def run(data: Path) -> Rows:
    X, y = WORKLOADS["chunk"].load(data, True)
    with tempfile.TemporaryDirectory() as folder:
        peer = sklearn_crfsuite.CRF(algorithm="l2sgd", model_filename=f"{folder}/model")
        peer_seconds = seconds(lambda: peer.fit(X, y))
        model = load(f"{folder}/model")
    weights = weights_of(model)
    penalty = np.square(weights.states.values).sum() + np.square(weights.chain).sum()
    # CRFsuite logs the sum of the losses met during an epoch, which is above its model's loss.
    targets = {
        "logged": peer.training_log_.last_iteration["loss"],
        "model's": float(penalty - model.log_likelihood(X, y).sum()),
    }

    problem = Problem(Corpus.build(X, y), None, make_settings(_PARAMS))
    objective = Likelihood(problem.plan, problem.parts, problem.allocate, 2)
    losses, seed = [], Fitter(_PARAMS).seed  # that of the timed fits
    for epoch in itertools.islice(
        descend_stochastically(problem, problem.zeros(), None, seed, 1), _MOST_EPOCHS
    ):
        losses.append(objective(epoch.weights, problem.zeros()) + epoch.weight_norm**2)
        if losses[-1] <= min(targets.values()):
            break

    rows = {
        "CRFsuite: fit, s": peer_seconds,
        "CRFsuite: epochs": len(peer.training_log_.iterations),
    }
    for name, target in targets.items():
        n_epochs = next((n for n, loss in enumerate(losses, 1) if loss <= target), len(losses))
        crf = CRF(max_iterations=n_epochs, **_PARAMS)
        own_seconds = seconds(lambda crf=crf: crf.fit(X, y))
        rows |= {
            f"CRFsuite's {name} loss": target,
            f"to its {name} loss: epochs": n_epochs,
            f"to its {name} loss: fastcrf's model's loss": crf.loss_,
            f"to its {name} loss: fit, s": own_seconds,
            f"to its {name} loss: ratio": peer_seconds / own_seconds,
        }
    return rows
