"""Learn a simulator from few runs, each placed where it removes the most variance."""

import torch
from botorch.acquisition import qNegIntegratedPosteriorVariance
from botorch.fit import fit_gpytorch_mll
from botorch.optim import optimize_acqf_discrete
from gpytorch.mlls import ExactMarginalLogLikelihood

from torchmaxmod import Decreasing, Increasing
from torchmaxmod.botorch import MaxModGP


def simulate(X: torch.Tensor) -> torch.Tensor:
    """The flow through a valve, by its opening, the pressure and the viscosity."""
    opening, pressure, viscosity = X.unbind(-1)
    return (torch.sigmoid(8 * opening - 4) * (0.2 + pressure).sqrt() / (1 + viscosity))[:, None]


def fit(X: torch.Tensor) -> MaxModGP:
    model = MaxModGP(X, simulate(X), [Increasing(0, 1), Decreasing(2)])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    print(f"{len(X)} runs: RMSE {(model.predict(test) - simulate(test)[:, 0]).square().mean().sqrt():.4f}")
    return model


torch.manual_seed(0)
sobol = torch.quasirandom.SobolEngine(3, scramble=True)
X, test = sobol.draw(12).double(), torch.rand(2000, 3).double()
for _ in range(5):
    variance_left = qNegIntegratedPosteriorVariance(fit(X), mc_points=sobol.draw(128).double())
    batch, _ = optimize_acqf_discrete(variance_left, q=4, choices=sobol.draw(128).double())
    X = torch.cat([X, batch])
fit(X)
