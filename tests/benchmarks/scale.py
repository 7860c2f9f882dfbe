"""Finding blocks, a hundred inputs, and a million rows beside monotone gradient boosting."""

import statistics

import torch
from sklearn.ensemble import HistGradientBoostingRegressor
from threadpoolctl import threadpool_limits

from tests.benchmarks.common import options, peak_gb, timed
from tests.benchmarks.problems import accuracy, atan, design, three_blocks, unit_cube
from tests.helpers import rand, randn
from torchmaxmod import ConstrainedGP, Increasing, fit_maxmod


def fit(X, y, constraints):
    model = ConstrainedGP(X, y, constraints, domain=unit_cube(X.shape[1]))
    fit_maxmod(model)
    return model


def blocks():
    models = [fit(X, three_blocks(X), [Increasing()]) for X in (design(60, 6, seed) for seed in range(10))]
    found = sum(model.basis.blocks == ((0, 2), (1, 3), (4, 5)) for model in models)
    quality = statistics.median(accuracy(model.predict, three_blocks, 6)[1] for model in models)
    print(f"Three blocks, n = 60: found in {found} of 10 designs, median Q² {quality:.5f}")


def wide():
    X = rand(1000, 100)
    model, seconds = timed(lambda: fit(X, atan(100)(X), [Increasing()]))
    print(
        f"atan(100, 100), n = 1,000: Q² {accuracy(model.predict, atan(100), 100)[1]:.5f} "
        f"in {seconds:.0f} s, peak {peak_gb():.2f} GB"
    )


def long():
    def function(X):
        return torch.atan(3 * X[:, 0] + 2 * X[:, 1] * X[:, 2]) + torch.sin(5 * X[:, 3]) * X[:, 4]

    for count in (100_000, 1_000_000):
        X = rand(count, 5)
        y = function(X) + 0.1 * randn(count)
        model, seconds = timed(lambda X=X, y=y: fit(X, y, [Increasing(0, 1, 2)]))
        line = f"{count:,} rows: {seconds:.1f} s to {model.basis.size} knots, peak {peak_gb():.2f} GB"
        line += f", Q² {accuracy(model.predict, function, 5)[1]:.5f}"
        peer = HistGradientBoostingRegressor(monotonic_cst=[1, 1, 1, 0, 0], random_state=0)
        peer_seconds = timed(lambda peer=peer, X=X, y=y: peer.fit(X.numpy(), y.numpy()))[1]
        quality = accuracy(lambda X, peer=peer: torch.from_numpy(peer.predict(X.numpy())), function, 5)[1]
        print(f"{line}; boosting {peer_seconds:.1f} s, Q² {quality:.5f}")
    print(
        f"A million predictions: {timed(lambda: model.predict(X))[1]:.2f} s; "
        f"boosting {timed(lambda: peer.predict(X.numpy()))[1]:.2f} s"
    )


if __name__ == "__main__":
    given = options(__doc__, parts="wide,long,blocks")
    threadpool_limits(1)
    for part in given.parts.split(","):
        {"blocks": blocks, "wide": wide, "long": long}[part]()
