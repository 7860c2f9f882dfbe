"""Five-fold accuracy on five public tables, beside SingleTaskGP and monotone gradient boosting. Needs --data."""

import torch
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import KFold

from benchmarks import problems
from benchmarks.common import RUN, measured, rmse, single_task_gp
from benchmarks.problems import SHAPES
from torchmaxmod import Increasing

CASE = ("name", "fold")
PEER_ROWS = 1000  # SingleTaskGP is cubic in the rows


def cases(full):
    quick = {"concrete": 2, "ccpp": 1}
    return [(name, fold) for name in SHAPES for fold in range(5 if full else quick.get(name, 3))]


def split(name, fold):
    X, y = problems.table(RUN.data, name)
    train, test = list(KFold(5, shuffle=True, random_state=0).split(X))[fold]
    return X[train], y[train], X[test], y[test]


def ours(name, fold):
    X, y, test_X, test_y = split(name, fold)
    return measured(X, y, SHAPES[name], test_X, test_y, True)


def peers(name, fold):
    (X, y, test_X, test_y), shape = split(name, fold), SHAPES[name]
    signs = [sum((1 if isinstance(c, Increasing) else -1) for c in shape if dim in c.dims) for dim in range(X.shape[1])]
    boosted = HistGradientBoostingRegressor(monotonic_cst=signs, random_state=0).fit(X.numpy(), y.numpy())
    rows = torch.randperm(len(X), generator=torch.Generator().manual_seed(0))[:PEER_ROWS]
    plain = single_task_gp(X[rows], y[rows]).posterior(test_X).mean[:, 0].detach()
    return {"gp": rmse(plain, test_y), "boosting": rmse(boosted.predict(test_X.numpy()), test_y)}
