import argparse
from pathlib import Path

from experiments import classifiers, gsm8k, report, store
from groupshuffle._cli.options import require_finetuning

parser = argparse.ArgumentParser("python -m experiments", description="Make docs/results.md.")
parser.add_argument("what", choices=("report", "gsm8k", *classifiers.TASKS))
parser.add_argument("--model", help="a hub name or a folder")
parser.add_argument("--data", type=Path, help="holds banking77/, glue/, gsm8k/ and text/")
parser.add_argument("--methods", nargs="+", choices=("probe", *gsm8k.GRIDS))
parser.add_argument("--seeds", nargs="+", type=int, default=store.SEEDS, help="of classifiers")
parser.add_argument("--runs", type=Path, default=store.RUNS, help="finished runs are not repeated")
parser.add_argument("--plot", type=Path, default=Path("docs/gsm8k.png"), help="for the report")
args = parser.parse_args()

require_finetuning()
if args.what == "report":
    print(report.classifier_table(args.runs), report.gsm8k_table(args.runs), sep="\n\n")
    report.draw_gsm8k(args.runs, args.plot)
elif not (args.model and args.data):
    parser.error("give --model and --data")
elif args.what == "gsm8k":
    methods = [name for name in args.methods or gsm8k.GRIDS if name in gsm8k.GRIDS]
    gsm8k.run_all(args.model, args.data, args.runs, methods)
else:
    methods = args.methods or ["probe", "gs", "lora"]
    classifiers.run_all(args.model, args.data, args.runs, args.what, methods, args.seeds)
