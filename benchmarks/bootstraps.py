"""A bootstrap sample of each of ten tables, beside its distinct rows alone. The shapes are model-labelled."""

import numpy as np

from benchmarks import tables, uneven_tables
from benchmarks.common import fit, monotone, rmse

CASE = ("name", "fold")
NAMES = [*list(tables.TABLES)[:5], "MASS/mcycle", "quantreg/engel", "ISLR/Auto", "ISLR/Wage", "datasets/quakes"]


def cases(full):
    return [(name, fold) for name in NAMES for fold in range(3 if full else 1)]


def run(name, fold, with_copies):
    X, y, signs, test_X, test_y = (tables if name in tables.TABLES else uneven_tables).split(name, fold)
    rows = np.random.default_rng(fold).integers(len(y), size=len(y))
    rows = rows if with_copies else np.unique(rows)
    model, figures = fit(X[rows], y[rows], monotone(signs))
    return figures | {"error": rmse(model.predict(test_X), test_y)}


def ours(*case):
    return run(*case, True)


def peers(*case):
    figures = run(*case, False)
    return {"peer": figures["error"], "peer_seconds": figures["seconds"]}
