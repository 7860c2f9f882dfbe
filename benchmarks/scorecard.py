"""Every accuracy suite in one command. Needs the `bench` extra.

    python -m benchmarks.scorecard run before.json --data DIR          # the quick form
    python -m benchmarks.scorecard compare before.json after.json
    python -m benchmarks.scorecard run all.json --full --data DIR      # with the peers; writes docs/benchmarks.md

A suite is a module with four functions. `cases(full)` lists its cases as tuples. `ours(*case)` and `peers(*case)` each
return a dictionary of figures, and `table(frame)` turns those of all cases into Markdown. Runs are compared by the
figures `error`, `seconds`, `coverage` and `score`, as far as a suite has them.
"""

import argparse
import importlib
import json
import multiprocessing
import re
import signal
import subprocess
import time
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from tqdm.auto import tqdm

from benchmarks import common

SUITES = (  # the slowest first, so that the workers end together
    "deep_kernels",
    "more_rows",
    "tables",
    "real_data",
    "mixed_tables",
    "optimisation",
    "through_ax",
    "fidelity",
    "campaigns",
    "tasks",
    "active_learning",
    "emulators",
    "interacting",
    "few_shapes",
    "curve_simulators",
    "stress",
    "small_tables",
    "simulators",
    "gradients",
    "formulas",
    "paper_table",
    "uneven_tables",
    "bootstraps",
    "repeated_measures",
    "noise",
    "families",
    "bands",
    "shapes",
    "curves",
    "more_curves",
    "past_tables",
    "past_curves",
    "scaling_laws",
    "inverse",
    "leave_one_out",
    "time_limit",
)
NEED_DATA = {"real_data", "emulators", "small_tables", "curves", "scaling_laws", "inverse", "campaigns"}
LONGEST = 300  # seconds for one case
PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"


def suite(name):
    return importlib.import_module(f"benchmarks.{name}")


def start_worker(given):
    common.use_one_thread()
    common.RUN.data, common.RUN.draws = given.data, not given.no_draws
    warnings.simplefilter("ignore")
    for setting in given.set:
        path, _, value = setting.partition("=")
        where, _, name = path.rpartition(".")
        module = importlib.import_module(f"torchmaxmod.{where or 'common.settings'}")
        getattr(module, name)  # so that a misspelt name raises
        setattr(module, name, json.loads(value))
    common.fit(np.arange(9.0), np.arange(9.0) ** 2)  # the first fit of a process also pays for lazy imports


def yardstick():
    """The seconds of a fixed job. A shared machine's speed drifts, and times are compared in units of this."""
    matrix = torch.eye(200, dtype=torch.float64) + 0.001

    def job():
        torch.cholesky_inverse(torch.linalg.cholesky(matrix))
        for row in matrix:
            row.exp().sum()

    return common.timed(job, 5)[1]


def give_up(*_):
    raise TimeoutError(f"The case took over {LONGEST} s.")


def run_case(name, case, with_peers):
    """The figures of one case. One that fails or hangs is recorded as such, so that it costs no other's figures."""
    figures = {"suite": name, "case": list(case), "yardstick": yardstick()}
    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(LONGEST)
    try:
        figures |= suite(name).ours(*case)
    except Exception:
        figures |= {"failure": traceback.format_exc(), "seconds": LONGEST - signal.alarm(0)}
    signal.alarm(0)
    return figures | (suite(name).peers(*case) if with_peers else {})


def run(given):
    names = [name for name in given.suites.split(",") if given.data or name not in NEED_DATA]
    common.RUN.data, started = given.data, time.perf_counter()
    commit = subprocess.run(["git", "rev-parse", "--short", "HEAD"], capture_output=True, text=True).stdout.strip()
    tasks = [(name, case, given.full or given.peers) for name in names for case in suite(name).cases(given.full)]
    results = []
    with ProcessPoolExecutor(given.workers, multiprocessing.get_context("spawn"), start_worker, (given,)) as pool:
        for result in tqdm(pool.map(run_case, *zip(*tasks, strict=True)), total=len(tasks), disable=None):
            results.append(result)
            Path(given.file).write_text(json.dumps(results, default=float))  # so that an interrupted run keeps them
    print(f"{len(tasks)} cases in {time.perf_counter() - started:.0f} s")
    failed = [result for result in results if "failure" in result]
    for result in failed:
        print(result["suite"], result["case"], result["failure"])
    if failed:
        raise SystemExit(f"{len(failed)} cases failed.")
    if given.full:
        publish(given.file, commit)


def read(file):
    """A frame for each suite, with a column for each part of a case."""
    frames = {}
    for name, frame in pd.DataFrame(json.loads(Path(file).read_text())).groupby("suite", sort=False):
        parts = pd.DataFrame(frame["case"].tolist(), frame.index, suite(name).CASE)
        frames[name] = pd.concat([parts, frame.dropna(axis=1, how="all").drop(columns="case")], axis=1)
    return frames


def publish(file, commit):
    """Replace each suite's part of the page, which stands between two comments that name it."""
    page = PAGE.read_text()
    for name, frame in read(file).items():
        text = f"\n\n{suite(name).table(frame)}\n\nMeasured at commit {commit}.\n\n"
        found = re.search(f"(?<=<!-- {name} -->).*(?=<!-- end of {name} -->)", page, re.DOTALL)
        page = page[: found.start()] + text + page[found.end() :]
    PAGE.write_text(page)


def mean_and_error(values):
    values = values.dropna()
    return values.mean(), values.std() / len(values) ** 0.5


def change(before, after, figure):
    """The geometric mean of the ratios, or for coverage both means; with the standard error over the paired cases."""
    if figure not in before or figure not in after:
        return ""
    if figure == "coverage":
        error = mean_and_error(after[figure] - before[figure])[1]
        return f"{before[figure].mean():.1%} to {after[figure].mean():.1%} ± {error:.1%}"
    ratios = after[figure] / before[figure]
    if figure == "seconds":
        ratios *= before["yardstick"] / after["yardstick"]
    mean, error = mean_and_error(np.log(ratios))
    return f"{np.exp(mean):.3f} ± {np.exp(mean) * error:.3f}"


def compare(given):
    runs, rows, worst = (read(given.before), read(given.after)), [], []
    for name in (name for name in runs[0] if name in runs[1]):
        before, after = (frames[name].set_index(list(suite(name).CASE)) for frames in runs)
        before, after = before.align(after, "inner", axis=0)
        changes = [change(before, after, figure) for figure in ("error", "seconds", "score", "coverage")]
        warned = f"{before['warned'].sum():.0f} to {after['warned'].sum():.0f}" if "warned" in after else ""
        rows.append([name, len(after), *changes, warned])
        worst += [(ratio, name, case) for case, ratio in (after["error"] / before["error"]).dropna().items()]
    print(common.markdown(["Suite", "Cases", "Error", "Time", "Interval score", "Coverage", "Warned"], rows))
    print("\nRatios are after over before, ± one standard error. The cases whose error grew most:")
    for ratio, name, case in sorted(worst, key=lambda entry: -entry[0])[: given.worst]:
        print(f"{ratio:8.2f}  {name} {case}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    commands = parser.add_subparsers(required=True)
    runner = commands.add_parser("run", help="run the suites, and keep every case's figures in a file")
    runner.add_argument("file")
    runner.add_argument("--data", help="the folder of data sets; without it, the suites that need it are skipped")
    runner.add_argument("--suites", default=",".join(SUITES))
    runner.add_argument("--full", action="store_true", help="all cases, with the peers; rewrites the suites' tables")
    runner.add_argument("--peers", action="store_true", help="run the peers in the quick form too")
    runner.add_argument("--no-draws", action="store_true", help="leave the bands out, to judge a change of the fit")
    runner.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="change one constant")
    runner.add_argument("--workers", type=int, default=2)
    runner.set_defaults(command=run)
    comparer = commands.add_parser("compare", help="compare the cases that two runs share")
    comparer.add_argument("before")
    comparer.add_argument("after")
    comparer.add_argument("--worst", type=int, default=10, help="how many of the cases to list")
    comparer.set_defaults(command=compare)
    given = parser.parse_args()
    given.command(given)


if __name__ == "__main__":
    main()
