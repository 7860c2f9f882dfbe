"""One input with a known shape, beside the recorded figures of the R packages scam and mgcv. Needs --data."""

import functools

import pandas as pd
import torch

from benchmarks.common import data_file, geometric_mean, markdown, measured, single_task_gp, timed
from torchmaxmod import Concave, Convex, Decreasing, Increasing

CASE = ("curve", "design", "seed")
SHAPES = {"increasing": Increasing, "decreasing": Decreasing, "convex": Convex, "concave": Concave}
FIGURES = ("error", "coverage", "score", "seconds")


@functools.cache
def curves():
    return dict(iter(pd.read_csv(data_file("curves.csv.gz")).groupby(list(CASE))))


def cases(full):
    return [(curve, design, int(seed)) for curve, design, seed in curves() if full or seed < 4]


def run(case, shaped):
    rows = curves()[case]
    train, truth = (rows[rows["part"] == part][["x", "y"]].to_numpy().T for part in ("train", "truth"))
    shape = [SHAPES[word]() for word in rows["shape"].iloc[0].split()] if shaped else []
    return measured(*train, shape, *truth, domain=[rows["x"].min(), rows["x"].max()])


def ours(*case):
    return run(case, True)


def peers(*case):
    recorded = pd.read_csv(data_file("curves_peers.csv"), index_col=[*CASE, "method"]).rename(columns={"rmse": "error"})
    methods = {"free": run(case, False)} | {method: recorded.loc[(*case, method)] for method in ("scam", "mgcv")}
    figures = {f"{method}_{figure}": found[figure] for method, found in methods.items() for figure in FIGURES}
    train = torch.tensor(curves()[case].query("part == 'train'")[["x", "y"]].to_numpy())
    return figures | {"gp_seconds": timed(lambda: single_task_gp(train[:, :1], train[:, 1]))[1]}


def table(frame):
    times = frame["seconds"], frame["seconds"] + frame["drawing"]
    ratios = (geometric_mean(own / frame["gp_seconds"]) for own in times)
    text = "A fit takes {:.1f} times as long as `SingleTaskGP`'s, and {:.1f} times with its 1,024 draws."
    return table_of(frame, ["scam", "mgcv"]) + "\n\n" + text.format(*ratios)


def table_of(frame, others):
    rows = []
    for title, who in (("Ours", ""), ("Ours, told no shape", "free_"), *((name, f"{name}_") for name in others)):
        error, coverage, score, seconds = (frame[who + figure] for figure in FIGURES)
        shares = f"{coverage.mean():.0%}", f"{coverage.groupby(frame['design']).mean().min():.0%}"
        rows.append([title, geometric_mean(error), *shares, geometric_mean(score), seconds.median()])
    return markdown(["Method", "RMSE", "Coverage", "In the worst design", "Interval score", "Median seconds"], rows)
