"""The RMSE after 20 runs that remove the most variance, beside 20 more Sobol points. Needs the `bench` extra."""

import torch
from botorch.acquisition import qNegIntegratedPosteriorVariance
from botorch.optim import optimize_acqf_discrete

from benchmarks.common import fitted, monotone, rmse, timed
from benchmarks.simulators import simulator
from tests.helpers import rand
from torchmaxmod.botorch import MaxModGP

ROWS_FOR_AN_INPUT, BATCHES, BATCH, CHOICES = 3, 5, 4, 256
CASE = ("name", "seed")
NAMES = ("CantileverBeam2D", "OTLCircuit", "Borehole")


def cases(full):
    return [(name, seed) for name in NAMES for seed in range(5 if full else 2)]


def fit(name, X):
    function, signs = simulator(name)
    return fitted(MaxModGP(X, torch.from_numpy(function(X))[:, None], monotone(signs)))


def sobol(name, seed, more):
    """The first points, and `more` beyond them."""
    D = len(simulator(name)[1])
    return torch.quasirandom.SobolEngine(D, True, seed).draw(ROWS_FOR_AN_INPUT * D + more).double()


def error(name, X, seed):
    test_X = rand(2000, X.shape[1], seed=seed)
    truth = simulator(name)[0](test_X)
    return rmse(fit(name, X).predict(test_X), truth) / truth.std()


def ours(name, seed):
    torch.manual_seed(seed)
    X, seconds = sobol(name, seed, 0), 0.0
    for _ in range(BATCHES):
        model, time = timed(lambda X=X: fit(name, X))
        points, choices = torch.rand(256, X.shape[1]).double(), torch.rand(CHOICES, X.shape[1]).double()
        picked = optimize_acqf_discrete(qNegIntegratedPosteriorVariance(model, points), BATCH, choices, 32)[0]
        X, seconds = torch.cat([X, picked]), seconds + time
    return {"error": error(name, X, seed), "seconds": seconds}


def peers(name, seed):
    return {"peer": error(name, sobol(name, seed, BATCHES * BATCH), seed)}
