"""How often the intervals of `solve_for` hold the input at which the true curve reaches a target. Needs --data."""

import numpy as np

from benchmarks import curves
from benchmarks.common import fit

CASE = curves.CASE
SHARES = (0.25, 0.5, 0.75)


def cases(full):
    monotone = [case for case in curves.cases(full) if "creasing" in curves.curves()[case]["shape"].iloc[0]]
    return monotone if full else monotone[::4]


def ours(*case):
    rows = curves.curves()[case]
    train, (x, truth) = (rows[rows["part"] == part][["x", "y"]].to_numpy().T for part in ("train", "truth"))
    shape = [curves.SHAPES[word]() for word in rows["shape"].iloc[0].split()]
    model, figures = fit(*train, shape, domain=[rows["x"].min(), rows["x"].max()])
    order, held, errors = np.argsort(np.sign(truth[-1] - truth[0]) * x), [], []
    for target in truth.min() + np.ptp(truth) * np.array(SHARES):
        if np.isclose(truth, target).sum() < 2:
            place, found = np.interp(target, truth[order], x[order]), model.solve_for(0, float(target))
            low, high = found.quantile([0.05, 0.95]).tolist()
            held.append(low <= place <= high)
            errors.append(min(abs(float(found.value) - place) / np.ptp(x), 1.0))
    return figures | {"coverage": np.mean(held), "error": np.mean(errors)}
