"""The models behind `fixtures/release_4665555`, built with that commit's public API alone.

With that commit installed, `python -m tests.release.saved FOLDER` writes the fixtures. Never write them again.
"""

import sys
from pathlib import Path

import gpytorch
import pandas as pd
import torch

from benchmarks.common import fitted
from tests.helpers import even, rand, randn
from torchmaxmod import (
    Bounded,
    Concave,
    ConstrainedGP,
    Convex,
    HatBasis,
    Increasing,
    MAPLayer,
    ProductMaternKernel,
    Rows,
    ShapeConstrainedLayer,
    ShapeConstraint,
    Slope,
    fit_maxmod,
)
from torchmaxmod.botorch import MaxModGP
from torchmaxmod.sklearn import MaxModRegressor

X, Q = rand(50, 3) ** torch.tensor([1, 3, 1]), 1.2 * rand(30, 3, seed=1) - 0.1
Y = 4 + 3 * X[:, 0] * X[:, 1].sqrt() + torch.sin(3 * X[:, 2]) + 0.05 * randn(50)
FRAME = pd.DataFrame(X.numpy(), columns=["load", "heat", "age"])
BASIS = HatBasis([{0: even(4), 1: even(3)}, {2: even(5)}])


class StartsAtFour(ShapeConstraint):
    def rows(self, basis):
        return [Rows(basis([[0.0, 0.0, 0.0]]), lower=4.0, upper=4.0)]


def own_kernel():
    return gpytorch.kernels.ScaleKernel(ProductMaternKernel(1.5, ard_num_dims=3))


MODELS = {
    "default": lambda: ConstrainedGP(FRAME, Y, [Increasing(0, 1), Concave(2), Bounded(lower=0)]),
    "wide": lambda: ConstrainedGP(X, Y, [Increasing(0)], domain=[[-1, 0, 0], [2, 5, 1]], extrapolation="linear"),
    "given_noise": lambda: ConstrainedGP(X, Y, [Slope(0, 0, 4)], train_Yvar=0.002 + 0.01 * X[:, 0], standardize=False),
    "own_kernel": lambda: ConstrainedGP(X, Y, [Increasing(1, on=(0.1, None))], covar_module=own_kernel()),
    "own_constraint": lambda: ConstrainedGP(X, Y, [StartsAtFour(), Increasing(0)], domain=[[0] * 3, [1] * 3]),
    "botorch": lambda: MaxModGP(X, Y[:, None], [Concave(2)], max_knots=100, seed=3),
}
LAYERS = {
    "closed_form": lambda: ShapeConstrainedLayer(3, 2, [Increasing(0, 1), Convex(0), Bounded(-1, 2)], num_knots=3),
    "projected": lambda: ShapeConstrainedLayer(3, 1, [Slope(0, 0.1, 2), Concave(2, on=(0.5, None))], block_size=2),
    "map": lambda: MAPLayer(BASIS, [Increasing(0, 1)]),
}


def layer_answer(layer):
    return (layer(X, Y - 4, Q) if isinstance(layer, MAPLayer) else layer(Q.float())).detach()


def model_answers(model):
    posterior = ConstrainedGP.posterior(model, Q, num_samples=2048)
    return {
        "predict": model.predict(Q),
        "coefficients": model.coefficients,
        "noise": model.likelihood.noise.detach(),
        "mean": posterior.mean,
        "sd": posterior.variance.sqrt(),
    }


def write(folder):
    answers, states = {}, {}
    for name, make in MODELS.items():
        model = make()
        fitted(model) if isinstance(model, MaxModGP) else fit_maxmod(model, max_knots=100)
        model.save(folder / f"{name}.pt")
        answers[name], states[name] = model_answers(model), model.state_dict()
    weighted = MaxModRegressor([Increasing("load")], max_knots=100).fit(FRAME, Y, 1 + 9 * X[:, 2]).model_
    weighted.save(folder / "weighted.pt")
    answers["weighted"] = model_answers(weighted)
    for name, make in LAYERS.items():
        layer = make()
        if not isinstance(layer, MAPLayer):
            layer.refine(optimizer=None)
        for parameter in (p for p in layer.parameters() if p.requires_grad):
            parameter.data += 0.3 * randn(*parameter.shape).to(parameter)
        answers[name], states[name] = layer_answer(layer), layer.state_dict()
    torch.save({"answers": answers, "states": states}, folder / "expected.pt")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
