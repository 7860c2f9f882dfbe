"""Maximise a yield of unknown shape, under a budget on a cost that is known to rise with each input."""

import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from gpytorch.mlls import SumMarginalLogLikelihood

from torchmaxmod import Bounded, Increasing
from torchmaxmod.botorch import MaxModGP
from torchmaxmod.plot import plot_surface

torch.manual_seed(0)
bounds = torch.tensor([[20.0, 0.0], [80.0, 8.0]], dtype=torch.float64)  # temperature, hours
BUDGET = 60.0


def measure(X: torch.Tensor) -> torch.Tensor:
    heat, hours = X.unbind(-1)
    gain = torch.exp(-(((heat - 65) / 30) ** 2)) * (1 - torch.exp(-hours / 3))
    cost = 10 + 0.3 * heat + hours * heat**2 / 300
    return torch.stack([gain, cost], -1) + torch.randn(len(X), 2) * X.new_tensor([0.005, 0.5])


def fit(X: torch.Tensor, Y: torch.Tensor) -> ModelListGP:
    gain = SingleTaskGP(X, Y[:, :1], input_transform=Normalize(2, bounds=bounds))
    cost = MaxModGP(X, Y[:, 1:], [Increasing(), Bounded(lower=0)], input_transform=Normalize(2, bounds=bounds))
    both = ModelListGP(gain, cost)
    fit_gpytorch_mll(SumMarginalLogLikelihood(both.likelihood, both))
    return both


X = bounds[0] + (bounds[1] - bounds[0]) * torch.quasirandom.SobolEngine(2, scramble=True).draw(8)
Y = measure(X)
for _ in range(5):
    acquisition = qLogNoisyExpectedImprovement(
        fit(X, Y),
        X,
        objective=GenericMCObjective(lambda Z, X: Z[..., 0]),
        constraints=[lambda Z: Z[..., 1] - BUDGET],
        eta=0.5,
    )
    candidate, _ = optimize_acqf(acquisition, bounds, q=1, num_restarts=5, raw_samples=256)
    X, Y = torch.cat([X, candidate]), torch.cat([Y, measure(candidate)])

best = Y[:, 0].where(Y[:, 1] <= BUDGET, -torch.inf).argmax()
print(f"{X[best, 0]:.0f} degrees for {X[best, 1]:.1f} hours: yield {Y[best, 0]:.2f} at cost {Y[best, 1]:.0f}")

cost = fit(X, Y).models[1]
ax = plot_surface(cost, names=["temperature", "hours"])
grid = torch.stack(torch.meshgrid(*(torch.linspace(*ends, 100) for ends in bounds.mT.tolist()), indexing="xy"), -1)
ax.contour(grid[..., 0], grid[..., 1], cost.predict(grid), [BUDGET], colors="red")
ax.plot(*X[best], "r*", markersize=14)
ax.set_title("The fitted cost, the budget, and the best point")
ax.figure.savefig("monotone_cost.png", dpi=90)
