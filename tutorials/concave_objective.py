"""Maximise a noisy function that is known to be concave, in an ordinary BoTorch loop."""

import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from matplotlib import pyplot

from torchmaxmod import Concave
from torchmaxmod.botorch import MaxModGP
from torchmaxmod.plot import plot_slice, plot_surface

torch.manual_seed(0)
bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)


def measure(X: torch.Tensor) -> torch.Tensor:
    offset = X - X.new_tensor([0.35, 0.7])
    return -(1 + 20 * offset**2).sqrt().sum(1, keepdim=True) + 0.02 * torch.randn(len(X), 1)


def fit(X: torch.Tensor, Y: torch.Tensor) -> MaxModGP:
    model = MaxModGP(X, Y, constraints=[Concave()])  # in place of SingleTaskGP(X, Y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


X = torch.quasirandom.SobolEngine(2, scramble=True).draw(6, dtype=torch.float64)
Y = measure(X)
for _ in range(6):
    acquisition = qLogNoisyExpectedImprovement(fit(X, Y), X)
    candidate, _ = optimize_acqf(acquisition, bounds, q=1, num_restarts=5, raw_samples=256)
    X, Y = torch.cat([X, candidate]), torch.cat([Y, measure(candidate)])

model = fit(X, Y)
best = X[model.predict(X).argmax()]
print(f"best point ({best[0]:.2f}, {best[1]:.2f}); the peak is at (0.35, 0.70)")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
plot_surface(model, ax=left)
plot_slice(model, 0, at=best, ax=right)
figure.savefig("concave_objective.png", dpi=90)
