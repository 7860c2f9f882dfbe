"""Every accuracy suite in one command. Needs the `bench` extra.

    python -m benchmarks.scorecard run before.json --data DIR          # the quick form
    python -m benchmarks.scorecard compare before.json after.json

A suite is a module. `cases(full)` lists its cases as tuples, whose parts `CASE` names. `ours(*case)` and any
`peers(*case)` each return a dictionary of figures. Runs are compared by `error`, `seconds`, `coverage` and `score`, as
far as a suite has them.
"""

import argparse
import importlib
import json
import multiprocessing
import signal
import time
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

import numpy as np
import torch
from tqdm.auto import tqdm

from benchmarks import common

# The slowest cases first, so that the workers end together.
SUITES = """
    scale fuzz deep_kernels more_rows tables real_data mixed_tables through_ax fidelity optimisation questions networks
    monotone_networks layer_growth campaigns tasks active_learning emulators interacting few_shapes curve_simulators
    small_tables stress simulators gradients formulas paper_table uneven_tables bootstraps repeated_measures speed
    predictions layer_steps noise families bands shapes curves past_tables past_curves scaling_laws inverse time_limit
""".split()  # noqa: SIM905
NEED_DATA = {
    "real_data",
    "emulators",
    "small_tables",
    "curves",
    "scaling_laws",
    "inverse",
    "campaigns",
    "networks",
    "speed",
}
LONGEST = 600  # seconds for one case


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
    module = suite(name)
    figures = {"suite": name, "case": dict(zip(module.CASE, case, strict=True)), "yardstick": yardstick()}
    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(LONGEST)
    try:
        figures |= module.ours(*case)
        figures |= module.peers(*case) if with_peers and hasattr(module, "peers") else {}
    except Exception:
        figures["failure"] = traceback.format_exc()
    signal.alarm(0)
    return figures


def results_of(tasks, given, **pool_options):
    """The figures of each task, which holds the arguments of `run_case`, as they come."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(given.workers, context, start_worker, (given,), **pool_options) as pool:
        futures = [pool.submit(run_case, *task) for task in tasks]
        yield from (future.result() for future in tqdm(as_completed(futures), total=len(tasks), disable=None))


def stop_if_failed(results):
    failed = [result for result in results if "failure" in result]
    for result in failed:
        print(result["suite"], result["case"], result["failure"])
    if failed:
        raise SystemExit(f"{len(failed)} cases failed.")


def run(given):
    names = [name for name in given.suites.split(",") if given.data or name not in NEED_DATA]
    common.RUN.data, started = given.data, time.perf_counter()
    tasks = [(name, case, given.full or given.peers) for name in names for case in suite(name).cases(given.full)]
    results = []
    for result in results_of(tasks, given):
        results.append(result)
        Path(given.file).write_text(json.dumps(results, default=float))  # so that an interrupted run keeps them
    print(f"{len(tasks)} cases in {time.perf_counter() - started:.0f} s")
    stop_if_failed(results)


def read(file):
    return common.frames_of(json.loads(Path(file).read_text()))


def mean_and_error(values):
    return values.mean(), values.sem()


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
    for name in (name for name in SUITES if all(name in frames and "error" in frames[name] for frames in runs)):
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
    runner.add_argument("--full", action="store_true", help="all cases, with the peers")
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
