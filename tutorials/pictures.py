"""Draw the four standard pictures of a fit, into the present folder."""

import torch

from torchmaxmod import Bounded, ConstrainedGP, Increasing, fit_maxmod
from torchmaxmod.plot import plot_effects, plot_history, plot_slice, plot_surface

torch.manual_seed(0)

dose = 10 * torch.rand(25)
response = torch.sigmoid(2 * dose - 9) + 0.08 * torch.randn(25)
model = ConstrainedGP(dose, response, [Increasing(0), Bounded(0, 1)], domain=[0, 10])
fit_maxmod(model)
plot_slice(model, names=["dose"]).figure.savefig("slice.png", dpi=90)

names = ["load", "heat", "angle", "batch"]
X = torch.rand(150, 4)
y = torch.atan(8 * X[:, 0]) * (0.5 + X[:, 1]) + 0.4 * torch.sin(6 * X[:, 2]) + 0.05 * torch.randn(150)
model = ConstrainedGP(X, y, [Increasing(0, 1)])
history = fit_maxmod(model)
plot_surface(model, (0, 1), names=names).figure.savefig("surface.png", dpi=90)
plot_effects(model, names=names)[0].figure.savefig("effects.png", dpi=90)
plot_history(history)[0].figure.savefig("history.png", dpi=90)
