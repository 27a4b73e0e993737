"""Runs a command, and turns a user's mistake into one line."""

import glob
import importlib
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence

from fastcrf.cli.parser import make_parser
from fastcrf.core.text_files import is_corpus_folder

_INTERRUPTED, _PIPE_CLOSED = 130, 141  # as shells report SIGINT and SIGPIPE


def main(argv: Sequence[str] | None = None) -> int:
    args = make_parser().parse_args(argv)
    if "data" in args:
        args.data = [path for pattern in args.data for path in _matches(pattern)]
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")
            # Imported late, so that --help and a mistyped flag do not wait for Numba.
            importlib.import_module(f"fastcrf.cli.{args.module}").run(args)
    except BrokenPipeError:
        # Python flushes stdout at exit, which would fail again on the closed pipe.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except KeyboardInterrupt:
        _tell("interrupted")
        return _INTERRUPTED
    except OSError as error:
        _tell(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
        return 1
    except MemoryError:
        _tell(f"error: out of memory; {_memory_advice(args)}")
        return 1
    except (ValueError, TypeError, ImportError) as error:
        _tell(f"error: {error}")
        return 1
    return 0


def _matches(pattern: str) -> list[str]:
    """Expand wildcards, which the shells of Windows leave to each program."""
    if os.path.lexists(pattern) or not ("*" in pattern or "?" in pattern):
        return [pattern]
    return sorted(glob.glob(pattern.replace("[", "[[]"), recursive=True)) or [pattern]


def _memory_advice(args: Namespace) -> str:
    """Name only what this command can be told, and has not been."""
    flags = vars(args)
    match args.module:
        case "train" if not any(map(is_corpus_folder, args.data)):
            return "write a corpus with fastcrf encode --n-features 1048576, and train on that"
        case "train":
            return "try a higher --min-freq, a lower --n-features or a lower --n-jobs"
        case "encode":
            return f"try {'a lower ' * bool(args.n_features)}--n-features, to keep fewer columns"
        case "tag" if flags["nbest"] or flags["whole_files"]:
            return "try a lower --nbest" if flags["nbest"] else "try it without --whole-files"
        case "tag":
            return "try --n-jobs 1, and check that the sequences are set apart"
        case "evaluate":
            return "try it without --errors" if flags["errors"] else "score a part of the data"
        case "check":
            return "check that the sequences are set apart, or check a part of the file"
    return "close other programs, or use a machine with more"


def _tell(message: str) -> None:
    print("fastcrf:", message.replace("\n", " "), file=sys.stderr)
