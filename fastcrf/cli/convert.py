"""`fastcrf convert`: saves a model in fastcrf's format, or in CRFsuite's or Wapiti's."""

from argparse import Namespace

from fastcrf.model import Model, load

WRITERS = {"fastcrf": Model.save, "crfsuite": Model.to_crfsuite, "wapiti": Model.to_wapiti}


def format_for(path: str) -> str:
    """Return the format that a file's name asks for."""
    return next((name for name in WRITERS if path.lower().endswith(f".{name}")), "fastcrf")


def run(args: Namespace) -> None:
    WRITERS[args.to or format_for(args.target)](load(args.source), args.target)
