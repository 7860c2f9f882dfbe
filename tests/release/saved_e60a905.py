"""The models behind `fixtures/release_e60a905`, built with that commit's public API alone.

With that commit installed, `python -m tests.release.saved_e60a905 FOLDER` writes the fixtures. Never write them again.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from benchmarks.common import fitted
from tests.helpers import even, rand, randn
from tests.release.saved import layer_answer
from tests.release.saved_54323d8 import signatures
from torchmaxmod import (
    Bounded,
    Concave,
    ConstrainedGP,
    Convex,
    Decreasing,
    HatBasis,
    Increasing,
    JointlyConvex,
    MAPLayer,
    Periodic,
    ShapeConstrainedLayer,
    Slope,
    Through,
    Unimodal,
    fit_maxmod,
)
from torchmaxmod.botorch import MaxModGP
from torchmaxmod.sklearn import MaxModClassifier

X, CUBE = rand(80, 3), [[0] * 3, [1] * 3]
Q = 1.6 * rand(30, 3, seed=1) - 0.3  # Most of these lie past the domain.
F = 2 * X[:, 0] * X[:, 1].sqrt() + torch.sin(3 * X[:, 2])
NOISE, CHANCE = randn(80), rand(80, seed=2)
Y, ROUND = F + 0.05 * NOISE, X[:, 0] + torch.cos(2 * torch.pi * X[:, 2]) + 0.05 * NOISE
SLOPES = torch.stack([2 * X[:, 1].sqrt(), X[:, 0] / X[:, 1].sqrt(), 3 * torch.cos(3 * X[:, 2])], 1)


def table(points):
    """A number with gaps, levels that differ only in their spelling, and dates as text."""
    load, side, day = points.clamp(0, 0.99).numpy().T
    return pd.DataFrame(
        {
            "load": np.where(load < 0.1, np.nan, points[:, 0]),
            "side": np.array(["North", "north ", "south"])[(3 * side).astype(int)],
            "day": [f"2020-01-0{1 + int(4 * share)}" for share in day],
        }
    )


MODELS = {
    "default": lambda: ConstrainedGP(X, Y, [Increasing(0, 1), Bounded(lower=0)]),
    "linear": lambda: ConstrainedGP(X, Y, [Increasing(0), Concave(2)], extrapolation="linear"),
    "uneven": lambda: ConstrainedGP(X, F + (0.02 + X[:, 0]) * NOISE, [Increasing(0)], noise="varying"),
    "gamma": lambda: ConstrainedGP(X, Y.exp(), [Increasing(0)], family="gamma"),
    "censored": lambda: ConstrainedGP(X, Y.clamp_max(2), [Increasing(0)], censoring=(Y > 2).double()),
    "gradients": lambda: ConstrainedGP(X[:15], F[:15], train_gradients=SLOPES[:15]),
    "clean": lambda: ConstrainedGP(X, torch.tanh(4 * X.sum(1) - 6), [Increasing()]),
    "season": lambda: ConstrainedGP(X, X[:, 0] + torch.sin(40 * X[:, 2]) + 0.05 * NOISE),
    "periodic": lambda: ConstrainedGP(X, ROUND, [Periodic(2)], domain={2: (0, 1)}),
    "loop": lambda: MaxModGP(X[:20], Y[:20, None], [Increasing(0)], max_knots=100, seed=3),
}
# Later releases read these tables, or state this shape, in another way. Their files must open all the same.
FILES_ONLY = {
    "table": lambda: ConstrainedGP(table(X), Y, [Increasing("load")], missing="level"),
    "period_of_the_rows": lambda: ConstrainedGP(X, ROUND, [Periodic(2)]),
}
LAYERS = {
    "increments": lambda: ShapeConstrainedLayer(3, 2, [Increasing(0), Slope(1, -1, 2)], block_size=1),
    "envelopes": lambda: ShapeConstrainedLayer(3, 1, [Increasing(0), Decreasing(1), Convex(2), Bounded(-1, 2)]),
    "linear": lambda: ShapeConstrainedLayer(3, 1, [Concave(0)], num_knots=4, smooth=True, extrapolation="linear"),
    "projected": lambda: ShapeConstrainedLayer(3, 1, [Unimodal(0), Through([0, 0, 0], 0.5)], num_knots=3),
    "joint": lambda: ShapeConstrainedLayer(3, 1, [JointlyConvex(0, 1)], num_knots=3, block_size=2),
    "wide": lambda: ShapeConstrainedLayer(6, 2, [Increasing(0, 1, 2)]),
    "map": lambda: MAPLayer(HatBasis([{0: even(4), 1: even(3)}, {2: even(5)}]), [Increasing(0, 1)], noise=0.05),
}


def answer_of(layer):
    return layer(Q.repeat(1, 2).float()).detach() if getattr(layer, "in_features", 3) == 6 else layer_answer(layer)


def model_answers(model):
    points = table(Q) if model.problem.columns.names else Q
    posterior = ConstrainedGP.posterior(model, points, num_samples=512)
    return {
        "predict": model.predict(points),
        "coefficients": model.coefficients,
        "noise": model.likelihood.noise.detach(),
        "mean": posterior.mean,
        "sd": posterior.variance.sqrt(),
    }


def write(folder):
    answers, states = {}, {}
    for name, make in (MODELS | FILES_ONLY).items():
        model = make()
        fitted(model) if isinstance(model, MaxModGP) else fit_maxmod(model, max_knots=100)
        model.save(folder / f"{name}.pt")
        answers[name], states[name] = model_answers(model), model.state_dict()
    grades = torch.bucketize(2 * F + CHANCE.logit(), torch.tensor([2.0, 4.0]))
    ordinal = MaxModClassifier([Increasing(0)], ordered=True, max_knots=100).fit(X, grades).model_
    ordinal.save(folder / "ordinal.pt")
    answers["ordinal"] = model_answers(ordinal)
    for name, make in LAYERS.items():
        layer = make()
        for parameter in (p for p in layer.parameters() if p.requires_grad):
            parameter.data += 0.3 * randn(*parameter.shape).to(parameter)
        answers[f"layer {name}"], states[f"layer {name}"] = answer_of(layer), layer.state_dict()
    torch.save({"answers": answers, "states": states}, folder / "expected.pt")
    lines = [f"{json.dumps(name)}: {json.dumps(arguments)}" for name, arguments in signatures().items()]
    (folder / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
