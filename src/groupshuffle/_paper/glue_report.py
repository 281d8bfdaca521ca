"""Tables and learning curves from the finished runs of the GLUE protocol."""

import statistics
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from groupshuffle._files import OutputFolder
from groupshuffle._paper.glue import Cell, Result
from groupshuffle._paper.glue_presets import METRICS
from groupshuffle.finetuning._runs.curves import label_axes, save_figure, smoothed

_OPENING = "Dev score × 100"


class ReportFolder(OutputFolder):
    """The report is its result. The runs beside it have a file and a lock each."""

    names = ("results.md", "curves.png")

    def unrecorded_files(self) -> Sequence[str]:
        report = self.path / "results.md"
        is_ours = report.is_file() and report.read_bytes().startswith(_OPENING.encode())
        return self.names if is_ours else ()


def write_report(cells: list[Cell], out: Path) -> str:
    """Write results.md and curves.png, and return the text of the first."""
    sections = [_summary(cells), _details(cells), *filter(None, [_warnings(cells)])]
    report = "\n\n".join(sections) + "\n"
    folder = ReportFolder(out, overwrite=True)
    with folder.held(wait=True), folder.staged() as scratch:
        (scratch / "results.md").write_text(report, "utf-8")
        if any(cell.final() for cell in cells):
            _draw_curves(cells, scratch / "curves.png")
    return report


def _title(cell: Cell) -> str:
    adapter = cell.settings["adapter"]
    if "rank" in adapter:
        return f"{cell.settings['method']} r={adapter['rank']}"
    sizes = ",".join(map(str, dict.fromkeys(np.atleast_1d(adapter["block_size"]))))
    sharing = f" share={adapter['share']}" if adapter.get("share") else ""
    side = f" side={adapter['side']}" if "side" in adapter else ""
    return f"{cell.settings['method']} b={sizes}{sharing}{side}"


def _grouped(cells: list[Cell], key: Callable[[Cell], str]) -> dict[str, list[Cell]]:
    groups: dict[str, list[Cell]] = {}
    for cell in cells:
        groups.setdefault(key(cell), []).append(cell)
    return groups


def _task(cell: Cell) -> str:
    return cell.settings["task"]


def _score(result: Result, split: str) -> float:
    return 100 * result[split][result["metric"]]


def _mean_and_spread(scores: Sequence[float]) -> str:
    if len(scores) < 2:
        return f"{scores[0]:.2f}" if scores else ""
    return f"{statistics.fmean(scores):.2f} ± {statistics.stdev(scores):.2f}"


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(3, *map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def _summary(cells: list[Cell]) -> str:
    rows = []
    for title, group in _grouped(cells, _title).items():
        finals = [cell.final() for cell in group]
        scores = [[_score(result, "dev") for result in final] for final in finals]
        marks = [" !" if _problems(cell) else "" for cell in group]
        row = [title, next((f"{final[0]['parameters']:,}" for final in finals if final), "")]
        row += [_mean_and_spread(each) + mark for each, mark in zip(scores, marks, strict=True)]
        if all(finals):
            row.append(f"{np.mean([np.mean(each) for each in scores]):.2f}")
            for clock in ("cpu_seconds", "wall_seconds"):
                row.append(f"{sum(np.mean([r[clock] for r in final]) for final in finals):.0f}")
        rows.append(row if all(finals) else [*row, "", "", ""])
    tasks = [f"{task} ({METRICS[task]})" for task in _grouped(cells, _task)]
    return (
        f"{_OPENING}: mean ± standard deviation over seeds. Times are for the training steps "
        "of one run per task, summed over the tasks.\n\n"
        + _table(["Method", "Parameters", *tasks, "Mean", "CPU s", "Wall s"], rows)
    )


def _details(cells: list[Cell]) -> str:
    rows = []
    for cell in cells:
        best, final = cell.best_rate(), cell.final()
        search = [
            f"{f'**{lr:g}**' if lr == best else f'{lr:g}'}: {_score(result, 'holdout'):.1f}"
            + (" collapsed" if result["collapsed"] else "")
            for lr, result in cell.search().items()
        ]
        seeds = ", ".join(f"{_score(result, 'dev'):.2f}" for result in final)
        seconds = f"{np.mean([result['cpu_seconds'] for result in final]):.0f}" if final else ""
        peaks = ", ".join(map(_best_on_dev, final))
        rows.append([_task(cell), _title(cell), ", ".join(search), seeds, peaks, seconds])
    scores = ["Held-out score by rate", "Dev score by seed", "At dev's best epoch"]
    return _table(["Task", "Method", *scores, "CPU s"], rows)


def _best_on_dev(result: Result) -> str:
    """What papers often report. Runs of earlier releases scored dev only at their end."""
    scores = [evaluation.get("dev") for evaluation in result["history"]["evaluations"]]
    return f"{100 * max(scores):.2f}" if scores and None not in scores else "?"


def _problems(cell: Cell) -> list[str]:
    best, final = cell.best_rate(), cell.final()
    if best is None:
        return [f"unfinished, with {len(cell.search())} of {len(cell.grid)} rates tried"]
    problems = []
    if len(final) < len(cell.seeds):
        problems.append(f"unfinished, with {len(final)} of {len(cell.seeds)} seeds")
    if best != (first := cell.ranked_rates()[0]):
        problems.append(f"a later seed collapsed at {first:g}, so the rate is {best:g}")
    elif len(cell.grid) > 1 and best in (cell.grid[0], cell.grid[-1]):
        edge = "lowest" if best == cell.grid[0] else "highest"
        problems.append(f"the best rate, {best:g}, is the {edge} of its grid")
    if collapsed := [str(result["settings"]["seed"]) for result in final if result["collapsed"]]:
        problems.append(f"collapsed with seed {', '.join(collapsed)}, which the mean includes")
    return problems


def _warnings(cells: list[Cell]) -> str:
    lines = [
        f"- ! {_task(cell)}, {_title(cell)}: {problem}."
        for cell in cells
        for problem in _problems(cell)
    ]
    if len({len(cell.grid) for cell in cells}) > 1:
        lines.append("- The grids differ in size, so the methods did not get the same search.")
    return "\n".join(lines)


def _draw_curves(cells: list[Cell], path: Path) -> None:
    tasks, titles = _grouped(cells, _task), list(_grouped(cells, _title))
    figure = Figure(figsize=(3.5 * len(tasks) + 2.5, 6), layout="constrained")
    grid = figure.subplots(2, len(tasks), squeeze=False, sharex="col")
    legend = {}
    for (task, group), (upper, lower) in zip(tasks.items(), grid.T, strict=True):
        for cell in group:
            epochs, index = cell.settings["epochs"], titles.index(_title(cell))
            histories = [result["history"] for result in cell.final()]
            if not (whole := [each for each in histories if len(each["evaluations"]) == epochs]):
                continue
            style = {"color": f"C{index % 10}", "linestyle": ("-", "--", ":")[index // 10 % 3]}
            losses = np.mean([history["train_loss"] for history in whole], axis=0)
            (legend[_title(cell)],) = upper.plot(*smoothed(losses, epochs), **style)
            scores = [[100 * each[METRICS[task]] for each in h["evaluations"]] for h in whole]
            lower.plot(range(1, epochs + 1), np.mean(scores, axis=0), marker="o", **style)
        upper.set_title(task)
        label_axes(upper, "training loss")
        label_axes(lower, f"held-out {METRICS[task]} × 100")
    figure.legend(legend.values(), legend.keys(), loc="outside right upper", fontsize="small")
    save_figure(figure, path)
