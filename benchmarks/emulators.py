"""28 test functions, beside what Rumsey et al. publish for 28 emulators (arXiv:2512.09060). Needs --data."""

import numpy as np
import pandas as pd

from benchmarks.common import RUN, data_file, fit, judged, left_out, rmse
from benchmarks.problems import unit_cube

CASE = ("function", "design")
DRAWS = 256
LEAST, MOST = 0.001, 1.0  # the study clips its figures to this range


def index():
    return pd.read_csv(data_file("emulators/index.csv"), index_col=["function", "case"])


def cases(full):
    """The quick form has every second clean case."""
    clean = [case for case in index().index if case[1] == "clean"]
    return [*(clean if full else clean[::2]), *(case for case in index().index if case[1] == "noisy")]


def crps(draws, truth):
    """The mean continuous ranked probability score of `draws x points`, by the formula for sorted draws."""
    ranks = 2 * np.arange(len(draws)) + 1 - len(draws)
    return float(np.abs(draws - truth).mean() - (ranks @ np.sort(draws, 0)).mean() / len(draws) ** 2)


def ours(function, design):
    with np.load(data_file(f"emulators/{function}.npz")) as file:
        X, y, test_X, truth = (file[f"{design}_{part}"].astype(float) for part in "XyZf")
    model, figures = fit(X, y, family="auto", domain=unit_cube(X.shape[1]))
    scales, error = index().loc[function, design], rmse(model.predict(test_X), truth)
    figures |= {"error": max(error / scales["sigma"], LEAST), "fvu": error**2 / scales["variance"]}
    if RUN.draws:
        draws = model.sample(test_X, DRAWS).numpy()
        figures |= judged(*np.quantile(draws, [0.05, 0.95], 0), truth) | {"crps": crps(draws, truth) / scales["sigma"]}
        figures["sd"] = float(np.sqrt(draws.var(0).mean())) / scales["sigma"]
        figures["left_out"] = left_out(model)["left_out"] / scales["sigma"]
    published = pd.read_csv(data_file("emulators/published.csv"), index_col=["function", "case", "method"])["value"]
    score = np.clip(figures.get("fvu" if design == "noisy" else "crps", np.nan), LEAST, MOST)
    return figures | {"ratio": score / published.sort_index().loc[function, design].min()}
