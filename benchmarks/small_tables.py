"""16 small tables of PMLB, beside the figures that SRBench publishes for 21 methods. Needs --data."""

import pandas as pd
from sklearn.model_selection import train_test_split

from benchmarks.common import data_file, markdown, measured

CASE = ("name", "seed")
SEEDS = (23654, 15795, 860, 5390, 29802, 21575, 11964, 11284, 22118, 6265)  # SRBench's splits


def published():
    return pd.read_csv(data_file("pmlb/published.csv")).pivot(index="dataset", columns="algorithm", values="r2_test")


def cases(full):
    return [(name, seed) for name in published().index for seed in SEEDS[: None if full else 2]]


def ours(name, seed):
    rows = pd.read_csv(data_file(f"pmlb/{name}.tsv.gz"), sep="\t")
    X, y = rows.drop(columns="target").to_numpy(float), rows["target"].to_numpy(float)
    X, test_X, y, test_y = train_test_split(X, y, train_size=0.75, random_state=seed)
    figures = measured(X, y, [], test_X, test_y, True, family="auto")
    return figures | {"r2": 1 - figures["error"] ** 2 / test_y.var()}


def peers(name, seed):
    return {}


def table(frame):
    tables, others = frame.groupby("name"), published()
    own, coverage = tables["r2"].median(), tables["coverage"].mean()
    ranks = others.assign(ours=own).rank(axis=1, ascending=False)
    rows = [
        [name, own[name], others.loc[name].max(), ranks["ours"][name], f"{coverage[name]:.0%}"] for name in own.index
    ]
    best = ranks.drop(columns="ours").mean().min()
    means = f"Our mean rank among the 22 methods is {ranks['ours'].mean():.1f}, and the best other's is {best:.1f}."
    return markdown(["Table", "Median test R²", "Best published", "Our rank", "Coverage"], rows) + "\n\n" + means
