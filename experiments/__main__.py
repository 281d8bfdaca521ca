import argparse
from functools import partial
from pathlib import Path

from experiments import classifiers, kinds, paper, picture, report, shipping, store
from groupshuffle._cli.options import require_finetuning

parser = argparse.ArgumentParser("python -m experiments", description="Make docs/figures.md.")
choices = ("report", "picture", "shipping", "paper", *kinds.KINDS, *classifiers.TASKS)
parser.add_argument("what", nargs="+", choices=choices)
parser.add_argument("--model", default=classifiers.MODEL, help="of the table of classifiers")
parser.add_argument("--data", type=Path, help="holds banking77/, glue/ and the other data sets")
parser.add_argument("--methods", nargs="+", choices=kinds.METHODS, default=kinds.METHODS[:3])
parser.add_argument("--seeds", nargs="+", type=int, default=store.SEEDS)
parser.add_argument("--runs", type=Path, default=store.RUNS, help="finished runs are not repeated")
args = parser.parse_args()

require_finetuning()
for what in args.what:
    if what == "report":
        print(*(table(args.runs) for table in report.TABLES), sep="\n\n")
    elif what == "picture":
        picture.draw(args.runs, Path(__file__).parents[1] / "docs/kinds.png")
    elif not args.data:
        parser.error("give --data")
    elif what == "shipping":
        store.ensure(args.runs, {"task": what}, partial(shipping.measure, args.data))
    elif what == "paper":
        paper.run_all(args.data, args.runs, args.seeds)
    elif what in kinds.KINDS:
        kinds.run_all(args.data, args.runs, what, args.methods, args.seeds)
    else:
        methods = ["probe" if method == "frozen" else method for method in args.methods]
        classifiers.run_all(args.model, args.data, args.runs, what, methods, args.seeds)
