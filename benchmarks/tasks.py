"""The error on a task of 6 rows beside others of 60 in all, against MultiTaskGP's. Needs the `bench` extra."""

import torch
from botorch.models import MultiTaskGP

from benchmarks.common import fitted, judged, monotone, rmse, timed
from benchmarks.simulators import simulator
from tests.helpers import rand, randn
from torchmaxmod.botorch import MaxModGP

CASE = ("name", "kind", "seed")
NAMES = ("CantileverBeam2D", "OTLCircuit", "Piston", "Borehole")
KINDS = ("scaled", "bent", "beside a stranger")
NOISE, MANY, FEW = 0.03, 60, 6


def problem(name, kind, seed):
    """The rows, their shape, and new points of the last task with their true values."""
    function, signs = simulator(name)
    X = rand(MANY + FEW + 500, len(signs), seed=seed)
    f = torch.from_numpy(function(X.numpy()))
    f, tasks = (f - f.mean()) / f.std(), torch.ones_like(f)
    tasks[:MANY] = 0
    # A rising function of another has the same signs.
    truth = torch.where(tasks == 0, f, 2.5 * (f + (kind == "bent") * f.tanh() / 2) + 1)
    if kind == "beside a stranger":  # Half of the other rows are of a third task, which has only the signs in common.
        stranger = X**3 @ (X.new_tensor(signs) * rand(len(signs), seed=seed + 1))
        tasks[MANY // 2 : MANY], truth[MANY // 2 : MANY] = 2, stranger[MANY // 2 : MANY] / stranger.std()
    X, count = torch.cat([X, tasks[:, None]], 1), MANY + FEW
    return (
        X[:count],
        truth[:count, None] + NOISE * randn(count, 1, seed=seed),
        monotone(signs),
        X[count:],
        truth[count:],
    )


def figures(build, points, truth):
    model, seconds = timed(lambda: fitted(build()))
    with torch.no_grad():
        posterior = model.posterior(points[:, None])
        ends = (posterior.quantile(torch.tensor(level)).flatten() for level in (0.05, 0.95))
        return {"error": rmse(posterior.mean.flatten(), truth), "seconds": seconds} | judged(*ends, truth)


def cases(full):
    return [(name, kind, seed) for name in NAMES for kind in KINDS for seed in range(2 if full else 1)]


def ours(*case):
    X, Y, shape, *test = problem(*case)
    return figures(lambda: MaxModGP(X, Y, shape, task_feature=-1, seed=0), *test)


def peers(*case):
    X, Y, _, *test = problem(*case)
    return {f"peer_{figure}": value for figure, value in figures(lambda: MultiTaskGP(X, Y, -1), *test).items()}
