"""The commands and their flags."""

import argparse
import json
from typing import Any, NoReturn

import fastcrf


def _column(text: str) -> int | str:
    return int(text) if text.removeprefix("-").isdecimal() else text


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1 up, not {text!r}")
    return int(text)


def _class_weight(text: str) -> Any:
    try:
        return text if text == "balanced" else json.loads(text)
    except ValueError:
        raise argparse.ArgumentTypeError('expected balanced, or JSON such as {"O": 0.5}') from None


def _constraints(text: str) -> Any:
    try:
        return json.loads(text) if text.lstrip().startswith("[") else text
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected {_CONSTRAINTS_HELP}") from None


_CONSTRAINTS_HELP = 'BIO, IOBES, BILOU, or the allowed pairs as JSON: [["A", "B"], ...]'

# The estimator's parameters: (type, help). bool makes a flag and its --no- form.
SETTINGS: dict[str, tuple[Any, str]] = {
    "algorithm": (str, "lbfgs (the default), l2sgd, ap, pa or arow"),
    "c1": (float, "the L1 penalty; default 0"),
    "c2": (float, "the L2 penalty; default 1"),
    "max_iterations": (int, "the most passes over the data"),
    "min_freq": (float, "leave out weights seen less often"),
    "all_possible_states": (bool, "a weight for every attribute with every label"),
    "all_possible_transitions": (bool, "a weight for every pair of labels"),
    "num_memories": (int, "past steps that lbfgs keeps"),
    "epsilon": (float, "stop at this gradient norm (lbfgs) or mean loss (ap, pa, arow)"),
    "period": (int, "iterations over which --delta is measured"),
    "delta": (float, "stop when the loss falls by less than this share"),
    "max_linesearch": (int, "the most evaluations in one lbfgs iteration"),
    "calibration_eta": (float, "l2sgd: the first step size tried"),
    "calibration_rate": (float, "l2sgd: the factor between tries"),
    "calibration_samples": (int, "l2sgd: sequences in a try"),
    "calibration_candidates": (int, "l2sgd: useful tries in each direction"),
    "calibration_max_trials": (int, "l2sgd: the most tries"),
    "pa_type": (int, "pa: 0, 1 or 2"),
    "c": (float, "pa: aggressiveness"),
    "error_sensitive": (bool, "pa: a margin that grows with the mistakes"),
    "averaging": (bool, "pa: average the weights"),
    "variance": (float, "arow: the initial variance"),
    "gamma": (float, "arow: the price of changing weights"),
    "class_weight": (_class_weight, 'balanced, or JSON such as {"O": 0.5}'),
    "random_state": (int, "seeds the order of sequences"),
    "dtype": (str, "float32 (the default) or float64"),
    "constraints": (_constraints, _CONSTRAINTS_HELP),
    "start_end_weights": (bool, "learn weights for the first and the last label"),
    "initial": (str, "the label that every sequence starts with"),
    "order": (int, "how many labels before it a label depends on"),
    "checkpoint": (str, "save progress to this file, and go on from it"),
    "hogwild": (bool, "l2sgd: use all threads, at the price of results that vary"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}; see {self.prog} --help\n")


def _add_input(command: argparse.ArgumentParser) -> None:
    formats = ["conll", "conllu", "crfsuite", "jsonl", "csv", "tsv"]
    command.add_argument("--format", choices=formats, help="detected by default")
    command.add_argument("--encoding", help="needed unless the files are UTF-8 or UTF-16")
    command.add_argument("--label-column", type=_column, help="a number from 0, or a name")
    command.add_argument("--n-jobs", type=int, help="threads; by default all cores")


def _add_features(command: argparse.ArgumentParser) -> None:
    command.add_argument("data", nargs="+", metavar="DATA", help="labelled files; - is stdin")
    command.add_argument("--template", metavar="FILE", help="in CRF++'s or Wapiti's syntax")
    command.add_argument("--n-features", type=_count, help="fold attributes into so many columns")
    command.add_argument(
        "--relabel", metavar="SCHEME", help="convert labels to BIO, IOBES or BILOU"
    )
    command.add_argument(
        "--partial", action="store_true", help="? and _ are unknown; A|B is either"
    )
    command.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    _add_input(command)


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="fastcrf", description=fastcrf.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"fastcrf {fastcrf.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(name: str, module: str, summary: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.set_defaults(module=module)
        return command

    train = add("train", "train", "Train a model on labelled files.")
    train.add_argument(
        "-m", "--model", required=True, help="to write; in CRFsuite's format if *.crfsuite"
    )
    _add_features(train)
    train.add_argument("--dev", metavar="FILE", help="held-out data, scored at each iteration")
    train.add_argument(
        "--early-stopping",
        type=_count,
        nargs="?",
        const=True,
        metavar="PATIENCE",
        help="keep the weights that do best on --dev",
    )
    train.add_argument("--warm-start", action="store_true", help="start from the model file")
    train.add_argument(
        "--edge-features",
        nargs="*",
        metavar="PREFIX",
        help="attributes on label pairs; by default all",
    )
    train.add_argument("--scheduler", metavar="ADDRESS", help="train on this Dask cluster")
    for name, (kind, summary) in SETTINGS.items():
        how = {"action": argparse.BooleanOptionalAction} if kind is bool else {"type": kind}
        train.add_argument("--" + name.replace("_", "-"), help=summary, **how)

    encode = add("encode", "encode", "Hash labelled files into a corpus on disk, for train.")
    encode.add_argument("-o", "--output", required=True, metavar="FOLDER")
    encode.add_argument("--scheduler", metavar="ADDRESS", help="encode on this Dask cluster")
    _add_features(encode)

    tag = add("tag", "tag", "Add the predicted label to each token.")
    tag.add_argument("-m", "--model", required=True)
    tag.add_argument("data", nargs="*", metavar="DATA", help="by default, stdin")
    _add_input(tag)
    tag.add_argument("--marginals", action="store_true", help="add the labels' probabilities")
    tag.add_argument("--jsonl", action="store_true", help="write JSON Lines")

    tag.add_argument(
        "--nbest", type=_count, metavar="N", help="the N best labellings, as JSON Lines"
    )
    tag.add_argument(
        "--known", action="store_true", help="keep the input's labels, but for ? and _"
    )
    tag.add_argument("--constraints", type=_constraints, help=_CONSTRAINTS_HELP)

    evaluate = add("eval", "evaluate", "Score a model on labelled files.")
    evaluate.add_argument("-m", "--model", required=True)
    evaluate.add_argument("data", nargs="+", metavar="DATA")
    _add_input(evaluate)
    evaluate.add_argument("--relabel", metavar="SCHEME", help="convert labels, as in training")
    evaluate.add_argument("--json", action="store_true", help="print the scores as JSON")

    inspect = add("inspect", "inspect", "Show a model's summary and strongest weights.")
    inspect.add_argument("model", metavar="MODEL")
    inspect.add_argument("--top", type=_count, default=5, help="weights per label; default 5")

    inspect.add_argument(
        "--html", nargs="?", const="-", metavar="FILE", help="write a report, by default to stdout"
    )

    convert = add("convert", "convert", "Convert a model to or from CRFsuite's format.")
    convert.add_argument("source", metavar="SOURCE")
    convert.add_argument(
        "target", metavar="TARGET", help="CRFsuite's format if it ends in .crfsuite"
    )
    convert.add_argument("--to", choices=["fastcrf", "crfsuite"], help="whatever TARGET's name")

    warmup = add("warmup", "warmup", "Compile the kernels ahead of their first use.")
    warmup.add_argument("-m", "--model", help="only what tagging with this model needs")
    warmup.add_argument("--labels", type=_count, nargs="+", help="only for so many labels")
    return parser
