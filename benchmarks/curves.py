"""One input with a known shape, beside the recorded figures of the R package scam. Needs --data."""

import functools
import math

import pandas as pd

from benchmarks.common import data_file, measured
from torchmaxmod import Concave, Convex, Decreasing, Increasing

CASE = ("curve", "design", "seed")
SHAPES = {"increasing": Increasing, "decreasing": Decreasing, "convex": Convex, "concave": Concave}


@functools.cache
def curves():
    return dict(iter(pd.read_csv(data_file("curves.csv.gz")).groupby(list(CASE))))


def cases(full):
    return [(curve, design, int(seed)) for curve, design, seed in curves() if full or seed < 4]


def ours(*case):
    rows = curves()[case]
    train, truth = (rows[rows["part"] == part][["x", "y"]].to_numpy().T for part in ("train", "truth"))
    shape = [SHAPES[word]() for word in rows["shape"].iloc[0].split()]
    figures = measured(*train, shape, *truth, domain=[rows["x"].min(), rows["x"].max()])
    scam = pd.read_csv(data_file("curves_peers.csv"), index_col=[*CASE, "method"]).loc[(*case, "scam")]
    return figures | {
        "error_ratio": figures["error"] / scam["rmse"],
        "score_ratio": figures.get("score", math.nan) / scam["score"],
    }
