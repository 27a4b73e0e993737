"""`fastcrf convert`: saves a model in fastcrf's format or in CRFsuite's."""

from argparse import Namespace

from fastcrf.io.stored import crfsuite_file
from fastcrf.model import load


def run(args: Namespace) -> None:
    model = load(args.source)
    if args.to == "crfsuite" or (
        args.to is None and crfsuite_file.has_crfsuite_suffix(args.target)
    ):
        model.to_crfsuite(args.target)
    else:
        model.save(args.target)
