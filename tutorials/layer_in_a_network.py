"""Demand that falls with price, whatever a network makes of the other features."""

import importlib.util

import torch
from torch import nn

from torchmaxmod import Bounded, Convex, Decreasing, ShapeConstrainedLayer


class Demand(nn.Module):
    def __init__(self, solver: str) -> None:
        super().__init__()
        self.context = nn.Sequential(nn.Linear(6, 16), nn.Tanh(), nn.Linear(16, 1), nn.Sigmoid())
        shape = [Decreasing(0), Convex(0), Bounded(lower=0)]
        self.head = ShapeConstrainedLayer(2, 1, shape, domain=[[1, 0], [10, 1]], num_knots=3, solver=solver)

    def forward(self, price: torch.Tensor, features: torch.Tensor) -> torch.Tensor:
        # The price reaches the head untouched and by no other path, so the network has the shape in it.
        return self.head(torch.cat([price, self.context(features)], -1))


torch.manual_seed(0)
price, features = 1 + 9 * torch.rand(1000, 1), torch.randn(1000, 6)
sold = (1 + torch.sigmoid(features[:, :1] - features[:, 1:2])) * torch.exp(-price / 4) + 0.03 * torch.randn(1000, 1)

for solver in ("auto", "qpth"):
    if solver == "qpth" and importlib.util.find_spec("qpth") is None:
        print('qpth is not installed: pip install ".[qpth]"')
        continue
    network = Demand(solver)
    optimiser = torch.optim.Adam(network.parameters(), 0.02)
    for epoch in range(8):
        if epoch == 4:
            network.head.refine(optimizer=optimiser)  # the same function on twice the cells
        for rows in torch.randperm(1000).split(50):
            optimiser.zero_grad()
            loss = (network(price[rows], features[rows]) - sold[rows]).square().mean()
            (loss + 1e-7 * network.head.penalty()).backward()
            optimiser.step()

    with torch.no_grad():
        curve = network(torch.linspace(1, 10, 50)[:, None], features[:1].expand(50, -1))
        error = (network(price, features) - sold).square().mean().sqrt()
    print(f"solver={solver}: RMSE {error:.3f}; the largest rise with price is {curve.diff(dim=0).max():.1e}")
