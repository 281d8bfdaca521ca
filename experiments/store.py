"""One small JSON file for each finished run, so that a series resumes and can be shared."""

import json
import statistics
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import filelock
import torch

from groupshuffle._files import replacing

Run = dict[str, Any]
RUNS = Path(__file__).parent / "runs"
SEEDS = (0, 1, 2)


def ensure(folder: Path, settings: Run, measure: Callable[[], Run]) -> Run | None:
    """The run with these settings, made now if need be. None if another process is making it."""
    path = folder / ("_".join(map(str, settings.values())) + ".json")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with filelock.FileLock(path.with_suffix(".lock")).acquire(blocking=False):
            if not path.exists():
                start = time.process_time()
                run = settings | measure() | {"cpu_seconds": round(time.process_time() - start)}
                with replacing(path) as scratch:
                    scratch.write_text(
                        json.dumps(run | {"threads": torch.get_num_threads()}) + "\n"
                    )
                print(run, flush=True)
    except filelock.Timeout:
        return None
    return json.loads(path.read_text())


def find(folder: Path, **settings: Any) -> list[Run]:
    runs = (json.loads(path.read_text()) for path in sorted(folder.glob("*.json")))
    return [run for run in runs if settings.items() <= run.items()]


def spread(values: Sequence[float], form: str) -> str:
    """The mean, with the sample standard deviation if there is one."""
    if not values:
        return ""
    mean = format(statistics.mean(values), form)
    if len(values) == 1:
        return mean
    count = "" if len(values) == len(SEEDS) else f" ({len(values)} seeds)"
    return f"{mean} ± {statistics.stdev(values):{form.lstrip('+')}}{count}"
