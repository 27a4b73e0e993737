"""The commands and their flags."""

import argparse
import json
import os
from typing import Any, NoReturn

import fastcrf
from fastcrf.features.extractors.splitting import SPLITS
from fastcrf.io.data.formats.table import BY_NAME
from fastcrf.train.settings import ALGORITHM_FLAGS, MODEL_FLAGS, PARAMETERS, TRAINING_FLAGS


def _column(text: str) -> int | str:
    return int(text) if text.removeprefix("-").isdecimal() else text


def _columns(text: str) -> list[int | str]:
    parts = [part.strip() for part in text.split(",")]
    if not all(parts):
        raise argparse.ArgumentTypeError(f"expected such as 1,2 or word,pos, not {text!r}")
    return list(map(_column, parts))


def _label_names(text: str) -> list[str]:
    """Read names between commas or blanks, or JSON, given as they are or in a file."""
    try:
        if os.path.isfile(text):
            with open(text, encoding="utf-8-sig") as file:
                text = file.read()
        text = text.strip()
        if text[:2] in ('["', "[\n", "[ ") or text[:1] == "{":
            names = _by_number(json.loads(text))
        else:
            names = text.split("\n" if "\n" in text else "," if "," in text else None)
        names = [name.strip() for name in names]
    except (OSError, ValueError, TypeError, KeyError, AttributeError):
        names = []
    if len(names) < 2 or not all(names):
        raise argparse.ArgumentTypeError(f"expected {_NAMES_HELP}")
    return list(names)


def _by_number(names: Any) -> Any:
    """Take a list, {"0": "O", ...} or {"O": 0, ...}."""
    if isinstance(names, list):
        return names
    pairs = {str(v): k for k, v in names.items() if isinstance(v, int)} or names
    return [pairs[str(number)] for number in range(len(names))]


def _lexicon(text: str) -> tuple[str, str]:
    name, _, path = text.partition("=")
    if not (name and path):
        raise argparse.ArgumentTypeError(f"expected such as drug=drugs.txt, not {text!r}")
    return name, path if os.path.exists(path) else os.path.expanduser(path)  # shells leave that ~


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


_SCHEMES = "BIO, IOB1, IOE, IOE1, IOBES, BILOU or BMES"
_CONSTRAINTS_HELP = f'{_SCHEMES}; or the allowed pairs as JSON: [["A", "B"], ...]'
_NAMES_HELP = "names for the labels 0, 1, ...: O,B-PER,I-PER, or a file with one per line"
_TRAIN_EXAMPLE = """example:
  fastcrf check train.txt
  fastcrf train train.txt -m model --dev dev.txt --early-stopping --c1 0.1 --c2 0.1
  fastcrf eval -m model test.txt"""

# The flags for parameters whose values need more than a type to read them: (reader, help).
_STRUCTURED_FLAGS = {
    "class_weight": (_class_weight, 'balanced, or JSON such as {"O": 0.5}'),
    "constraints": (_constraints, _CONSTRAINTS_HELP),
    "label_parts": (str, PARAMETERS["label_parts"].help),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}; see {self.prog} --help\n")


class _Command(_Parser):
    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Refuse unknown flags here, so that the message names this command's help."""
        namespace, unknown = super().parse_known_args(args, namespace)
        if unknown:
            self.error(f"unrecognized arguments: {' '.join(unknown)}")
        return namespace, unknown


def _add_input(command: argparse.ArgumentParser) -> Any:
    group = command.add_argument_group("reading the data")
    group.add_argument(
        "--format",
        choices=BY_NAME,
        metavar="FORMAT",
        help=f"{', '.join(BY_NAME)}; detected by default, but for text, which is raw",
    )
    group.add_argument("--encoding", help="needed unless the files are UTF-8 or UTF-16")
    group.add_argument(
        "--columns",
        type=_columns,
        metavar="A,B",
        help="the inputs, the word first: numbers from 0, or names",
    )
    group.add_argument(
        "--label-column",
        type=_column,
        metavar="COLUMN",
        help="a number from 0, or a name; UPOS,FEATS joins two with |; MISC.name is a key's value",
    )
    group.add_argument(
        "--span-keys",
        type=lambda text: [part.strip() for part in text.split(",")],
        metavar="START,END,LABEL",
        help="a span's keys or places; add tokens if they count those, and inclusive if the end is",
    )
    group.add_argument("--label-names", type=_label_names, metavar="NAMES", help=_NAMES_HELP)
    group.add_argument(
        "--split",
        choices=SPLITS,
        metavar="HOW",
        help=f"cut each text into sequences: {', '.join(SPLITS)}; a model remembers it",
    )
    group.add_argument(
        "--skip-bad", action="store_true", help="leave out sequences with flaws, and count them"
    )
    return group


def _add_labelled_input(command: argparse.ArgumentParser) -> Any:
    command.add_argument("data", nargs="+", metavar="DATA", help="labelled files; - is stdin")
    group = _add_input(command)
    group.add_argument("--relabel", metavar="SCHEME", help=f"convert labels to {_SCHEMES}")
    group.add_argument("--nested", action="store_true", help="keep spans that lie inside others")
    group.add_argument("--partial", action="store_true", help="? and _ are unknown; A|B is either")
    group.add_argument(
        "--tokeniser",
        type=int,
        choices=(1, 2, 3),
        help="for raw text: 2 is finer than 1, and 3 cuts only at blanks; by default the best fit",
    )
    return group


def _add_model(command: argparse.ArgumentParser) -> None:
    command.add_argument("-m", "--model", required=True)
    command.add_argument(
        "--transformer", metavar="FOLDER", help="where the model's transformer is, if it has moved"
    )


def _add_threads(command: argparse.ArgumentParser) -> None:
    command.add_argument("--n-jobs", type=int, metavar="N", help="threads; by default all cores")


def _add_features(command: argparse.ArgumentParser) -> Any:
    _add_labelled_input(command).add_argument(
        "--retokenise", action="store_true", help="cut the tokens as raw text will be cut"
    )
    _add_threads(command)
    command.add_argument("--scheduler", metavar="ADDRESS", help="work on this Dask cluster")
    command.add_argument("-q", "--quiet", action="store_true", help="show only warnings")
    group = command.add_argument_group("features", "By default, the built-in ones for text.")
    group.add_argument(
        "--lexicon",
        type=_lexicon,
        action="append",
        metavar="NAME=FILE",
        help="add a list with a name per line, or a CSV of names and kinds; may be repeated",
    )
    group.add_argument("--clusters", metavar="FILE", help="add Brown's paths, or words' classes")
    group.add_argument("--vectors", metavar="FILE", help="add word2vec's, GloVe's or fastText's")
    group.add_argument(
        "--transformer",
        metavar="NAME",
        help="add a pretrained network's vectors: a folder, or such as FacebookAI/roberta-base",
    )
    group.add_argument("--template", metavar="FILE", help="in CRF++'s or Wapiti's syntax")
    group.add_argument(
        "--n-features", type=_count, metavar="N", help="fold attributes into so many columns"
    )
    return group


def _add_training(train: argparse.ArgumentParser) -> None:
    train.usage = "%(prog)s DATA [DATA ...] -m MODEL [options]"
    train.epilog, train.formatter_class = _TRAIN_EXAMPLE, argparse.RawDescriptionHelpFormatter
    train.add_argument(
        "-m", "--model", required=True, help="to write; *.crfsuite and *.wapiti get those formats"
    )
    _add_features(train).add_argument(
        "--edge-features",
        nargs="*",
        metavar="PREFIX",
        help="attributes on label pairs; by default all",
    )
    train.add_argument(
        "--all-layers", action="store_true", help="with --nested, however many labels that takes"
    )
    held_out = train.add_argument_group("held-out data")
    held_out.add_argument("--dev", metavar="FILE", help="scored at each iteration")
    held_out.add_argument(
        "--tune",
        action="store_true",
        help="choose --c1, --c2 and --class-weight, unless given: on --dev, or by cross-validation",
    )
    held_out.add_argument(
        "--cv", type=_count, metavar="N", help="print the score over N folds; or --tune's folds"
    )
    held_out.add_argument(
        "--early-stopping",
        type=_count,
        nargs="?",
        const=True,
        metavar="PATIENCE",
        help="keep the weights that do best on --dev",
    )
    _add_parameters(train)


def _add_parameters(train: argparse.ArgumentParser) -> None:
    """Add a flag for each row of the table of parameters that asks for one."""
    titles = MODEL_FLAGS, TRAINING_FLAGS, ALGORITHM_FLAGS
    sections = {title: train.add_argument_group(title) for title in titles}
    training = sections[TRAINING_FLAGS]
    training.add_argument("--algorithm", help="lbfgs (the default), l2sgd, ap, pa or arow")
    for name, row in PARAMETERS.items():
        if row.flag_section is None:
            continue
        reader, summary = _STRUCTURED_FLAGS.get(name, (row.kind, row.help))
        options: dict[str, Any] = {}
        if reader is bool:  # a flag and its --no- form
            options = {"action": argparse.BooleanOptionalAction}
        elif reader is not Any:
            options = {"type": reader, "metavar": {int: "N", float: "X", str: "SIGN"}.get(reader)}
        flag = "--" + name.replace("_", "-")
        sections[row.flag_section].add_argument(flag, help=summary, **options)
    training.add_argument(
        "--random-state", type=int, metavar="N", help="seeds the order of sequences"
    )
    training.add_argument("--checkpoint", help="save progress to this file, and go on from it")
    training.add_argument("--warm-start", action="store_true", help="start from the model file")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="fastcrf", description=fastcrf.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"fastcrf {fastcrf.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", parser_class=_Command)

    def add(name: str, module: str, summary: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.set_defaults(module=module)
        return command

    _add_labelled_input(add("check", "check", "Show how files are read, and what is suspect."))
    _add_training(add("train", "train", "Train a model on labelled files."))

    encode = add("encode", "encode", "Hash labelled files into a corpus on disk, for train.")
    encode.add_argument("-o", "--output", required=True, metavar="FOLDER")
    _add_features(encode)

    tag = add("tag", "tag", "Add the predicted label to each token, or find the spans in raw text.")
    _add_model(tag)
    tag.add_argument("data", nargs="*", metavar="DATA", help="files or folders; by default, stdin")
    _add_input(tag).add_argument(
        "--whole-files", action="store_true", help="take each file for one raw text"
    )
    _add_threads(tag)
    tag.add_argument("--marginals", action="store_true", help="add the labels' probabilities")
    tag.add_argument("--jsonl", action="store_true", help="write JSON Lines")
    tag.add_argument(
        "--nbest", type=_count, metavar="N", help="the N best labellings, as JSON Lines"
    )
    tag.add_argument(
        "--known", action="store_true", help="keep the input's labels, but for ? and _"
    )
    tag.add_argument(
        "--least-sure",
        type=_count,
        metavar="N",
        help="write only the N sequences that the model is least sure of, as JSON Lines",
    )
    tag.add_argument("--constraints", type=_constraints, help=_CONSTRAINTS_HELP)

    evaluate = add("eval", "evaluate", "Score a model on labelled files.")
    _add_model(evaluate)
    evaluate.add_argument("data", nargs="+", metavar="DATA")
    _add_input(evaluate)
    _add_threads(evaluate)
    evaluate.add_argument("--relabel", metavar="SCHEME", help="convert labels, as in training")
    evaluate.add_argument(
        "--nested", action="store_true", help="count the spans of all label columns"
    )
    evaluate.add_argument("--json", action="store_true", help="print the scores as JSON")
    evaluate.add_argument(
        "--errors", action="store_true", help="add the commonest confusions and surest mistakes"
    )

    inspect = add("inspect", "inspect", "Show a model's summary and strongest weights.")
    inspect.add_argument("model", metavar="MODEL")
    inspect.add_argument("--top", type=_count, default=5, help="weights per label; default 5")

    inspect.add_argument(
        "--html", nargs="?", const="-", metavar="FILE", help="write a report, by default to stdout"
    )

    convert = add("convert", "convert", "Convert a model to or from CRFsuite's or Wapiti's format.")
    convert.add_argument("source", metavar="SOURCE")
    convert.add_argument(
        "target",
        metavar="TARGET",
        help="CRFsuite's format if it ends in .crfsuite, and Wapiti's for .wapiti",
    )
    convert.add_argument(
        "--to", choices=["fastcrf", "crfsuite", "wapiti"], help="whatever TARGET's name"
    )

    warmup = add("warmup", "warmup", "Compile the kernels ahead of their first use.")
    warmup.add_argument("-m", "--model", help="only what tagging with this model needs")
    warmup.add_argument("--labels", type=_count, nargs="+", help="only for so many labels")
    return parser
