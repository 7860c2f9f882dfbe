"""How long the stress problems take under `max_time=2`. It is part of the full form only."""

from benchmarks import stress
from benchmarks.common import markdown

CASE = stress.CASE
LIMIT = 2


def cases(full):
    return stress.cases(full) if full else []


def ours(kind, seed):
    case = stress.draw(kind, seed)
    estimator, seconds, warnings = stress.fitted(case, max_time=LIMIT)
    figures = {"error": stress.error_of(estimator, case), "seconds": seconds, "warned": bool(warnings)}
    return figures | {"cut": estimator.history_.stopped == "max_time"}


def peers(kind, seed):
    return {}


def table(frame):
    cut = frame[frame["cut"].astype(bool)]
    row = [len(frame), len(cut), f"{cut['seconds'].median():.1f}", f"{frame['seconds'].max():.1f}"]
    return markdown(["Problems", "Cut short", "Their median time, s", "Slowest, s"], [row])
