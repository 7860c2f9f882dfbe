"""The RMSE after 20 runs that remove the most variance, beside 20 more Sobol points. Needs the `bench` extra."""

import warnings

import numpy as np
import torch
from botorch.acquisition import qNegIntegratedPosteriorVariance
from botorch.optim import optimize_acqf_discrete

from benchmarks.common import fitted, monotone, options, print_header, print_row, rmse
from benchmarks.simulators import simulator
from tests.helpers import rand
from torchmaxmod.botorch import MaxModGP

ROWS_FOR_AN_INPUT, BATCHES, BATCH, CHOICES = 3, 5, 4, 256


def errors(function, signs, seed):
    def fit(X):
        return fitted(MaxModGP(X, torch.from_numpy(function(X))[:, None], monotone(signs)))

    torch.manual_seed(seed)
    D, test_X = len(signs), rand(2000, len(signs), seed=seed)
    even = torch.quasirandom.SobolEngine(D, True, seed).draw(ROWS_FOR_AN_INPUT * D + BATCHES * BATCH).double()
    X, truth = even[: ROWS_FOR_AN_INPUT * D], function(test_X)
    for _ in range(BATCHES):
        acquisition = qNegIntegratedPosteriorVariance(fit(X), mc_points=torch.rand(256, D).double())
        X = torch.cat([X, optimize_acqf_discrete(acquisition, BATCH, torch.rand(CHOICES, D).double(), 32)[0]])
    return [rmse(fit(rows).predict(test_X), truth) / truth.std() for rows in (X, even)]


if __name__ == "__main__":
    given = options(__doc__, names="CantileverBeam2D,OTLCircuit,Borehole", seeds=10)
    warnings.simplefilter("ignore")
    print_header("Simulator", "Active learning", "Sobol", "Ratio")
    for name in given.names.split(","):
        active, even = np.median([errors(*simulator(name), seed) for seed in range(given.seeds)], 0)
        print_row(name, active, even, active / even)
