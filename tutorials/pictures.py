"""Draw the pictures of the README and the standard plots of a fit, into the present folder."""

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from matplotlib import pyplot

from torchmaxmod import Bounded, ConstrainedGP, Increasing, fit_maxmod
from torchmaxmod.plot import plot_diagnostics, plot_effects, plot_history, plot_sensitivity, plot_slice, plot_surface

torch.manual_seed(0)

dose, line = torch.linspace(0.03, 0.85, 14).double()[:, None], torch.linspace(0, 1, 200).double()[:, None]
response, truth = (0.05 + 0.9 * torch.sigmoid(20 * x - 9) for x in (dose, line))
response = response + 0.08 * torch.randn(14, 1)
plain, ours = SingleTaskGP(dose, response), ConstrainedGP(dose, response, [Increasing(), Bounded(0, 1)], domain=[0, 1])
fit_gpytorch_mll(ExactMarginalLogLikelihood(plain.likelihood, plain))
fit_maxmod(ours)
draws = {
    "A plain GP": plain.posterior(line).rsample(torch.Size([1024])).detach()[..., 0],
    "The same rows, with [Increasing(), Bounded(0, 1)]": ours.sample(line, 1024),
}
figure, axes = pyplot.subplots(1, 2, sharey=True, figsize=(10, 3.2), layout="constrained")
for ax, (title, paths) in zip(axes, draws.items(), strict=True):
    band = paths.quantile(paths.new_tensor([0.05, 0.95]), 0)
    ax.fill_between(line[:, 0], *band, alpha=0.2, linewidth=0, label="90% band for the function")
    ax.plot(line, paths[:6].mT, color="C0", linewidth=0.7, label=["posterior draws", *["_"] * 5])
    ax.plot(line, truth, "k--", linewidth=1, label="truth")
    ax.scatter(dose, response, s=14, color="C3", zorder=3, label="rows")
    ax.set(title=title, xlabel="dose")
axes[0].set_ylabel("response")
axes[1].legend(loc="lower right", fontsize="small")
figure.savefig("beside.png", dpi=90)

names = ["load", "heat", "angle", "batch"]
X = torch.rand(150, 4)
y = torch.atan(8 * X[:, 0]) * (0.5 + X[:, 1]) + 0.4 * torch.sin(6 * X[:, 2]) + 0.05 * torch.randn(150)
model = ConstrainedGP(X, y, [Increasing(0, 1)])
history = fit_maxmod(model)
plot_slice(model, names=names).figure.savefig("slice.png", dpi=90)
plot_surface(model, (0, 1), names=names).figure.savefig("surface.png", dpi=90)
plot_effects(model, names=names)[0].figure.savefig("effects.png", dpi=90)
plot_sensitivity(model, names=names).figure.savefig("sensitivity.png", dpi=90)
plot_diagnostics(model)[0].figure.savefig("diagnostics.png", dpi=90)
plot_history(history)[0].figure.savefig("history.png", dpi=90)
