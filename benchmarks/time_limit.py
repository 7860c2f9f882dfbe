"""How long the stress problems take under `max_time=2`. It is part of the full form only."""

from benchmarks import stress

CASE = stress.CASE
LIMIT = 2


def cases(full):
    return stress.cases(full)[:100] if full else []


def ours(kind, seed):
    case = stress.draw(kind, seed)
    estimator, seconds, warnings = stress.fitted(case, max_time=LIMIT)
    figures = {"error": stress.error_of(estimator, case), "seconds": seconds, "warned": bool(warnings)}
    return figures | {"cut": estimator.history_.stopped == "max_time"}
