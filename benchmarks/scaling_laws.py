"""The scaling curves of Alabdulmohsin and others (2022), asked past their rows, beside a power law with a floor."""

import functools

import numpy as np
import pandas as pd
import scipy.optimize

from benchmarks.common import bands, data_file, fit, rmse
from torchmaxmod import Bounded, Decreasing

CASE = ("task", "model")


@functools.cache
def curves():
    return dict(list(pd.read_csv(data_file("scaling_laws.csv.gz")).groupby(list(CASE))))


def cases(full):
    return list(curves())


def split(*case):
    """The examples and the losses to fit, and those to predict."""
    rows = curves()[case]
    return [rows[name][rows["training"] == part].to_numpy() for part in (1, 0) for name in ("examples", "loss")]


def ours(*case):
    x, y, test_x, test_y = split(*case)
    model, figures = fit(x, y, [Decreasing(), Bounded(lower=0)])
    return figures | {"error": rmse(model.predict(test_x).log(), np.log(test_y))} | bands(model, test_x, test_y, True)


def peers(*case):
    """Fitted to the last decade, by least squares on the logarithms."""
    x, y, test_x, test_y = split(*case)
    end, last = x.max(), x >= x.max() / 10

    def law(examples, floor, size, power):
        return np.log(floor + size * (examples / end) ** -power)

    start = [y.min() / 2, y.min() / 2, 0.5]
    found = scipy.optimize.curve_fit(law, x[last], np.log(y[last]), start, bounds=(0, np.inf), max_nfev=10_000)[0]
    return {"peer": rmse(law(test_x, *found), np.log(test_y))}
