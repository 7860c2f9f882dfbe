"""Fit the paper's 20-input function, then a real table."""

import torch
from sklearn.datasets import load_diabetes

from torchmaxmod import Bounded, ConstrainedGP, Decreasing, Increasing, fit_maxmod

# Twenty inputs, of which five matter. All we tell the model is that none makes the output fall.
rates = 5 * (1 - torch.arange(1, 6) / 6)
X = torch.rand(2200, 20, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
y = torch.atan(rates * X[:, :5]).sum(1)

model = ConstrainedGP(X[:200], y[:200], [Increasing()], domain=[[0] * 20, [1] * 20])
fit_maxmod(model)
print(model.summary())
print(f"test RMSE {(model.predict(X[200:]) - y[200:]).square().mean().sqrt():.4f}\n")

# Diabetes progression (Efron, Hastie, Johnstone and Tibshirani, 2004). Suppose that it rises with body
# mass index (input 2), blood pressure (3) and triglycerides (8), and falls with HDL cholesterol (6).
X, y = load_diabetes(return_X_y=True, scaled=False)

model = ConstrainedGP(X[:350], y[:350], [Increasing(2, 3, 8), Decreasing(6), Bounded(lower=0)])
fit_maxmod(model)
print(model.summary())

truth = torch.from_numpy(y[350:])
low, high = model.posterior(X[350:], observation_noise=True).quantile([0.05, 0.95])
print(f"test RMSE {(model.predict(X[350:]) - truth).square().mean().sqrt():.1f}")
print(f"90% intervals hold {((low < truth) & (truth < high)).double().mean():.0%} of the test rows")
