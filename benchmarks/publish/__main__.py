"""Measures the cases that benchmarks/results.jsonl lacks for the library as it is, and writes the pages from it.

So a run that was stopped goes on where it was, and any change to the library starts one afresh.
"""

import argparse
import json
import platform
import subprocess
from importlib.metadata import version
from pathlib import Path

from benchmarks import common, scorecard
from benchmarks.publish import pages

UNPUBLISHED = ("more_rows", "through_ax")
ALONE = ("scale",)  # Each of their cases gets a new process, whose peak memory is then its own.
PACKAGES = ("torch", "gpytorch", "botorch", "scikit-learn", "catboost", "numpy")


def git(*arguments):
    return subprocess.run(
        ["git", *arguments], cwd=pages.ROOT, capture_output=True, text=True, check=True
    ).stdout.strip()


def processor():
    details = Path("/proc/cpuinfo")
    lines = details.read_text().splitlines() if details.exists() else []
    return next((line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.processor())


def new_header():
    if git("status", "--porcelain", "torchmaxmod"):
        raise SystemExit("The library has changes. Commit them, so that the figures belong to one commit.")
    versions = {"Python": platform.python_version()} | {name: version(name) for name in PACKAGES}
    header = {"commit": git("rev-parse", "--short", "HEAD"), "library": git("rev-parse", "HEAD:torchmaxmod")}
    return header | {"processor": processor(), "versions": versions}


def rounded(result):
    """To four digits, since the fifth is chance."""
    return json.loads(json.dumps(result, default=float), parse_float=lambda text: float(f"{float(text):.4g}"))


def measure(given):
    header, results = new_header(), []
    if pages.RESULTS.exists() and (kept := pages.read())[0]["library"] == header["library"]:
        header, results = kept[0], [result for result in kept[1] if "failure" not in result]
    names = [name for name in scorecard.SUITES if name not in UNPUBLISHED]
    order = {(name, *case): None for name in names for case in scorecard.suite(name).cases(True)}
    found = {key: result for result in results if (key := (result["suite"], *result["case"].values())) in order}
    for is_alone in (True, False):
        tasks = [
            (name, case, True) for name, *case in order if (name, *case) not in found and (name in ALONE) == is_alone
        ]
        for result in scorecard.results_of(tasks, given, max_tasks_per_child=1 if is_alone else None):
            found[result["suite"], *result["case"].values()] = rounded(result)
            write(header, [found[key] for key in order if key in found])
    scorecard.stop_if_failed(found.values())


def write(header, results):
    scratch = pages.RESULTS.with_suffix(".tmp")
    scratch.write_text("".join(json.dumps(own) + "\n" for own in (header, *results)))
    scratch.replace(pages.RESULTS)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True, help="the folder of data sets")
    parser.add_argument("--workers", type=int, default=2)
    parser.set_defaults(no_draws=False, set=[])
    given = parser.parse_args()
    common.RUN.data = given.data
    measure(given)
    for path, text in pages.rendered().items():
        path.write_text(text)
