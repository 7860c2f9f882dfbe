"""Five-fold accuracy on five public tables, beside SingleTaskGP and monotone gradient boosting. Needs --data."""

import warnings

import numpy as np
import torch
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import KFold
from threadpoolctl import threadpool_limits

from benchmarks.common import options, single_task_gp, timed
from benchmarks.problems import SHAPES, table
from tests.helpers import worst_violation
from torchmaxmod import ConstrainedGP, Increasing, fit_maxmod

PEER_ROWS = 1000  # SingleTaskGP is cubic in the rows


def fold(X, y, test_X, test_y, shape):
    model = ConstrainedGP(X, y, shape)
    seconds = timed(lambda: fit_maxmod(model))[1]
    low, high = model.posterior(test_X, observation_noise=True).quantile([0.05, 0.95])
    broken = max(worst_violation(f, shape, model.domain) for f in (model.predict, lambda X: model.sample(X, 1024)))
    signs = [sum((1 if isinstance(c, Increasing) else -1) for c in shape if dim in c.dims) for dim in range(X.shape[1])]
    boosted = HistGradientBoostingRegressor(monotonic_cst=signs, random_state=0).fit(X.numpy(), y.numpy())
    rows = torch.randperm(len(X), generator=torch.Generator().manual_seed(0))[:PEER_ROWS]
    peer = single_task_gp(X[rows], y[rows]).posterior(test_X).mean[:, 0].detach()
    predictions = model.predict(test_X), peer, torch.from_numpy(boosted.predict(test_X.numpy()))
    errors = [float((values - test_y).square().mean().sqrt()) for values in predictions]
    return (*errors, float(((low < test_y) & (test_y < high)).double().mean()), seconds, broken / float(y.std()))


if __name__ == "__main__":
    given, ratios = options(__doc__, sets=",".join(SHAPES)), []
    warnings.filterwarnings("ignore", module="botorch|gpytorch|linear_operator")
    threadpool_limits(1)
    print(
        "| Set | RMSE | SingleTaskGP | Ratio | Boosting | 90% coverage | Slowest fit, s | Worst violation, sd(y) |\n"
        + "|---" * 8
        + "|"
    )
    for name in given.sets.split(","):
        X, y = table(given.data, name)
        splits = KFold(5, shuffle=True, random_state=0).split(X)
        results = np.array([fold(X[train], y[train], X[test], y[test], SHAPES[name]) for train, test in splits])
        (ours, peer, boosted, coverage), (seconds, broken) = results[:, :4].mean(0), results[:, 4:].max(0)
        ratios.append(ours / peer)
        print(
            f"| {name} | {ours:.3f} | {peer:.3f} | {ours / peer:.3f} | {boosted:.3f} | "
            f"{coverage:.1%} | {seconds:.1f} | {broken:.0e} |",
            flush=True,
        )
    print(f"Geometric mean of the ratios: {np.exp(np.log(ratios).mean()):.3f}")
