"""Finding blocks, a thousand inputs, thousands of levels, and ten million rows beside monotone gradient boosting."""

import functools
import statistics

import numpy as np
import torch
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import TargetEncoder
from threadpoolctl import threadpool_limits

from benchmarks.common import judged, options, peak_gb, rmse, timed
from benchmarks.problems import accuracy, atan, design, three_blocks, unit_cube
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
    for count, inputs, active in ((1000, 100, 100), (2000, 1000, 20)):
        X, test_X, function = rand(count, inputs), rand(2000, inputs, seed=1), atan(active)
        model, seconds = timed(functools.partial(fit, X, function(X), [Increasing()]))
        quality = 1 - rmse(model.predict(test_X), function(test_X)) ** 2 / function(test_X).var()
        print(
            f"atan({inputs}, {active}), n = {count:,}: Q² {quality:.5f} with {len(model.basis.active_dims)} inputs "
            f"in {seconds:.0f} s, peak {peak_gb():.2f} GB"
        )


def wavy(X):
    return torch.atan(3 * X[:, 0] + 2 * X[:, 1] * X[:, 2]) + torch.sin(5 * X[:, 3]) * X[:, 4]


def rows(count):
    X = rand(count, 5)
    return X, wavy(X) + 0.1 * randn(count)


def long():
    for count in (100_000, 1_000_000, 10_000_000):
        (X, y), model = rows(count), None
        model, seconds = timed(functools.partial(fit, X, y, [Increasing(0, 1, 2)]))
        line = f"{count:,} rows: {seconds:.1f} s to {model.basis.size} knots, peak {peak_gb():.2f} GB"
        line += f", Q² {accuracy(model.predict, wavy, 5)[1]:.5f}"
        peer = HistGradientBoostingRegressor(monotonic_cst=[1, 1, 1, 0, 0], random_state=0)
        peer_seconds = timed(functools.partial(peer.fit, X.numpy(), y.numpy()))[1]
        quality = accuracy(lambda X, peer=peer: torch.from_numpy(peer.predict(X.numpy())), wavy, 5)[1]
        print(f"{line}; boosting {peer_seconds:.1f} s, Q² {quality:.5f}", flush=True)
    print(
        f"A million predictions: {timed(lambda: model.predict(X[:1_000_000]))[1]:.2f} s; "
        f"boosting {timed(lambda: peer.predict(X[:1_000_000].numpy()))[1]:.2f} s"
    )


def levels():
    """Levels of very unequal sizes, with skewed effects that also scale the noise."""
    for count in (1_250, 2_500, 5_000, 10_000):
        random, n = np.random.default_rng(0), 20 * count
        effects, sizes = random.gamma(2, 0.3, count), np.arange(1, 1 + count) ** -0.7
        level = np.r_[np.arange(count), random.choice(count, n + 20_000 - count, p=sizes / sizes.sum())]
        X = np.c_[rand(len(level), 5).numpy(), level]
        truth = wavy(torch.from_numpy(X)).numpy() + effects[level]
        y = (truth + (0.2 + 0.15 * effects[level]) * random.normal(size=len(level)))[:n]
        model = ConstrainedGP(X[:n], y, [Increasing(0, 1, 2)], categorical=[5])
        seconds, memory = timed(functools.partial(fit_maxmod, model))[1], peak_gb()
        encoder = make_column_transformer(("passthrough", slice(5)), (TargetEncoder(target_type="continuous"), [5]))
        boosting = HistGradientBoostingRegressor(max_iter=500, monotonic_cst=[1, 1, 1, 0, 0, 0], random_state=0)
        peer, peer_seconds = timed(functools.partial(make_pipeline(encoder, boosting).fit, X[:n], y))
        own, other = (rmse(each.predict(X[n:]), truth[n:]) for each in (model, peer))
        band = judged(*model.posterior(X[n : n + 2000]).quantile([0.05, 0.95]), truth[n : n + 2000])
        print(
            f"{count:,} levels in {n:,} rows: {seconds:.1f} s, peak {memory:.2f} GB, RMSE {own:.3f}, coverage "
            f"{band['coverage']:.0%}; boosting {peer_seconds:.1f} s, RMSE {other:.3f}",
            flush=True,
        )


def threads():
    """A fit with its draws, in turn on one thread and on the machine's default."""
    for count in (50, 400, 100_000):
        (X, y), times = rows(count), {1: [], THREADS: []}
        for number in [*times] * (2 if count > 1000 else 5):
            torch.set_num_threads(number)
            with threadpool_limits(number):
                times[number].append(timed(lambda X=X, y=y: fit(X, y, [Increasing(0, 1, 2)]).posterior(X[:9]))[1])
        print(f"{count:,} rows:", ", ".join(f"{min(seconds):.2f} s on {number}" for number, seconds in times.items()))


if __name__ == "__main__":
    THREADS = torch.get_num_threads()
    for part in options(__doc__, parts="blocks,levels,wide,long,threads").parts.split(","):
        globals()[part]()
