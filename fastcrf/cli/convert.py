"""fastcrf convert"""

from argparse import Namespace

from fastcrf.model import load


def run(args: Namespace) -> None:
    model = load(args.source)
    if args.to == "crfsuite" or (args.to is None and args.target.lower().endswith(".crfsuite")):
        model.to_crfsuite(args.target)
    else:
        model.save(args.target)
