"""CRFsuite's training parameters: their names, types and defaults, and what they are here."""

from typing import Any, NamedTuple

from fastcrf.train.settings import make_settings

_LINE_SEARCHES = ("MoreThuente", "Backtracking", "StrongBacktracking")
_ABSENT_DEFAULTS = {"max_iterations": 2**31 - 1, "num_memories": 6, "linesearch": "MoreThuente"}


class Parameter(NamedTuple):
    setting: str  # the estimator's name for it
    kind: type
    help: str


PARAMETERS = {
    "feature.minfreq": Parameter("min_freq", float, "Leave out weights that are seen less often."),
    "feature.possible_states": Parameter(
        "all_possible_states", bool, "Give every attribute a weight for every label."
    ),
    "feature.possible_transitions": Parameter(
        "all_possible_transitions", bool, "Give every pair of labels a weight."
    ),
    "c1": Parameter("c1", float, "The L1 penalty."),
    "c2": Parameter("c2", float, "The L2 penalty."),
    "max_iterations": Parameter("max_iterations", int, "The most iterations."),
    "num_memories": Parameter("num_memories", int, "Past steps to keep; unless set, 6 to 24."),
    "epsilon": Parameter("epsilon", float, "Stop at this gradient norm (lbfgs) or mean loss."),
    "period": Parameter("period", int, "The iterations over which delta is measured."),
    "delta": Parameter("delta", float, "Stop when the loss falls by less than this share."),
    "linesearch": Parameter("linesearch", str, "Without meaning: there is one line search."),
    "max_linesearch": Parameter("max_linesearch", int, "The most evaluations in an iteration."),
    "calibration.eta": Parameter("calibration_eta", float, "The first step size to try."),
    "calibration.rate": Parameter("calibration_rate", float, "The factor between tries."),
    "calibration.samples": Parameter("calibration_samples", int, "The sequences in a try."),
    "calibration.candidates": Parameter(
        "calibration_candidates", int, "The most useful tries in each direction."
    ),
    "calibration.max_trials": Parameter("calibration_max_trials", int, "The most tries."),
    "type": Parameter("pa_type", int, "The variant of passive-aggressive: 0, 1 or 2."),
    "c": Parameter("c", float, "How aggressive the variants 1 and 2 are."),
    "error_sensitive": Parameter("error_sensitive", bool, "Let the margin grow with the mistakes."),
    "averaging": Parameter("averaging", bool, "Average the weights over all updates."),
    "variance": Parameter("variance", float, "The initial variance of each weight."),
    "gamma": Parameter("gamma", float, "The price of changing the weights."),
}
_BY_SETTING = {parameter.setting: parameter for parameter in PARAMETERS.values()}

# In CRFsuite's order. Every algorithm also has the parameters that start with "feature.".
_OWN_PARAMETERS = {
    "lbfgs": "c1 c2 max_iterations num_memories epsilon period delta linesearch max_linesearch",
    "l2sgd": "c2 max_iterations period delta calibration.eta calibration.rate calibration.samples "
    "calibration.candidates calibration.max_trials",
    "ap": "max_iterations epsilon",
    "pa": "type c error_sensitive averaging max_iterations epsilon",
    "arow": "variance gamma max_iterations epsilon",
}


def defaults_of(algorithm: str) -> dict[str, Any]:
    """Return an algorithm's parameters and their defaults, as CRFsuite reports them."""
    settings = make_settings({"algorithm": algorithm})
    names = [name for name in PARAMETERS if name.startswith("feature.")]
    names += _OWN_PARAMETERS[settings.algorithm].split()
    values = {name: getattr(settings, PARAMETERS[name].setting, None) for name in names}
    return {name: value or _ABSENT_DEFAULTS.get(name, value) for name, value in values.items()}


def parse(name: str, value: Any, kind: type) -> Any:
    """Read a parameter's value, which CRFsuite takes as text."""
    if kind is str:
        return str(value)
    if kind is bool and isinstance(value, str) and value.lower() in ("true", "false"):
        return value.lower() == "true"
    try:
        return kind(float(value))
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} must be a number, not {value!r}") from None


def with_numbers_parsed(params: dict[str, Any]) -> dict[str, Any]:
    """Read an estimator's parameters that are given as text, such as ``c1="0.1"``."""
    parsed = dict(params)
    for name, value in params.items():
        if isinstance(value, str) and name in _BY_SETTING:
            try:
                parsed[name] = parse(name, value, _BY_SETTING[name].kind)
            except ValueError:
                continue  # the settings say what is expected
    return parsed


def check_parameters(params: dict[str, Any]) -> None:
    """Check the parameters that fastcrf has no use for."""
    if params["trainer_cls"] is not None:
        raise ValueError(
            "trainer_cls cannot be honoured: fit uses no Trainer. Use verbose for progress, "
            "history_ or training_log_ for the figures, or fastcrf.pycrfsuite.Trainer itself"
        )
    if params["linesearch"] not in (None, *_LINE_SEARCHES):
        raise ValueError(
            f"linesearch must be one of {_LINE_SEARCHES}, not {params['linesearch']!r}"
        )
