"""16 small tables of PMLB, beside the figures that SRBench publishes for 21 methods. Needs --data."""

import pandas as pd
from sklearn.model_selection import train_test_split

from benchmarks.common import data_file, measured

CASE = ("name", "splits")
SEEDS = (23654, 15795, 860, 5390, 29802, 21575, 11964, 11284, 22118, 6265)  # SRBench's splits


def published():
    return pd.read_csv(data_file("pmlb/published.csv")).pivot(index="dataset", columns="algorithm", values="r2_test")


def cases(full):
    return [(name, len(SEEDS) if full else 2) for name in published().index]


def on_split(name, seed):
    rows = pd.read_csv(data_file(f"pmlb/{name}.tsv.gz"), sep="\t")
    X, y = rows.drop(columns="target").to_numpy(float), rows["target"].to_numpy(float)
    X, test_X, y, test_y = train_test_split(X, y, train_size=0.75, random_state=seed)
    figures = measured(X, y, [], test_X, test_y, True, family="auto")
    return figures | {"r2": 1 - figures["error"] ** 2 / test_y.var()}


def ours(name, splits):
    """Means over the splits; and the ranks of our median R², and of the method that ranks best over all tables."""
    found, others = pd.DataFrame([on_split(name, seed) for seed in SEEDS[:splits]]), published()
    leader = others.rank(axis=1, ascending=False).mean().idxmin()
    ranks = others.assign(ours=found["r2"].median()).loc[name].rank(ascending=False)
    return found.mean().to_dict() | {"r2": found["r2"].median(), "rank": ranks["ours"], "leader_rank": ranks[leader]}
