"""The models behind `fixtures/release_54323d8`, built with that commit's public API alone.

With that commit installed, `python -m tests.release.saved_54323d8 FOLDER` writes the fixtures. Never write them again.
"""

import importlib
import inspect
import json
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from benchmarks.common import fitted
from tests.helpers import ROOT, rand, randn
from tests.release.saved import layer_answer
from torchmaxmod import (
    Bounded,
    Complements,
    Concave,
    ConstrainedGP,
    Curvature,
    Dominates,
    Increasing,
    JointlyConcave,
    Periodic,
    ShapeConstrainedLayer,
    Through,
    Unimodal,
    fit_maxmod,
)
from torchmaxmod.botorch import MaxModGP
from torchmaxmod.sklearn import MaxModClassifier

X, Q, CUBE = rand(70, 3), rand(30, 3, seed=1), [[0] * 3, [1] * 3]
F = 2 * X[:, 0] * X[:, 1].sqrt() + torch.sin(3 * X[:, 2])
Y, SIZES, CHANCE = F + 0.05 * randn(70), (3 + 9 * X[:, 2]).round(), rand(70, seed=2)
COUNTS = (SIZES * F.exp() * 2 * CHANCE).round()


def table(points):
    """A number with gaps, a category and a date."""
    load, side, day = points.numpy().T
    return pd.DataFrame(
        {
            "load": np.where(load < 0.1, np.nan, load),
            "side": np.array(["north", "east", "south"])[(3 * side).astype(int)],
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta((300 * day).astype(int), "D"),
        }
    )


MODELS = {
    "table": lambda: ConstrainedGP(table(X), Y, [Increasing("load")], missing="level"),
    "auto": lambda: ConstrainedGP(X, (2 * Y).exp(), [Increasing(0, 1), Bounded(lower=0.5)], family="auto"),
    "known_lognormal": lambda: ConstrainedGP(X, -Y.exp(), family="lognormal", train_Yvar=0.003 * (2 * F).exp()),
    "student": lambda: ConstrainedGP(X, Y + 3 * (CHANCE < 0.06), [Increasing(0), Concave(2)], family="student"),
    "binomial": lambda: ConstrainedGP(
        X, (SIZES * (F - 2 + CHANCE).sigmoid()).round(), [Increasing(0)], family="binomial", trials=SIZES
    ),
    "poisson": lambda: ConstrainedGP(X, COUNTS, [Increasing(0, 1)], family="poisson", exposure=SIZES),
    "negative_binomial": lambda: ConstrainedGP(X, COUNTS, [Increasing(0)], family="negative_binomial", exposure=SIZES),
    "landmarks": lambda: ConstrainedGP(X, Y, [Unimodal(2), Through([0, 0, 0], 0.0), Curvature(0, -4, 4)], domain=CUBE),
    "joint": lambda: ConstrainedGP(X, Y, [Complements(0, 1), JointlyConcave(2)], domain=CUBE),
    "periodic": lambda: ConstrainedGP(
        X,
        2 * X[:, 0] + X[:, 1] + torch.cos(2 * torch.pi * X[:, 2]) + Y - F,
        [Periodic(2), Dominates(0, 1)],
        domain=CUBE,
    ),
    "loop": lambda: MaxModGP(X[:20], Y[:20, None], [Increasing(0)], max_knots=100, seed=3),
}
NOT_ON_THE_PAGE = r"check_size|Unimodal\.|Through\.|_request"
LAYERS = {"smooth": lambda: ShapeConstrainedLayer(3, 2, [Increasing(0), Concave(2)], num_knots=4, smooth=True)}


def model_answers(model):
    points = table(Q) if model.problem.columns.names else Q
    posterior = ConstrainedGP.posterior(model, points, num_samples=1024)
    return {
        "predict": model.predict(points),
        "coefficients": model.coefficients,
        "noise": model.likelihood.noise.detach(),
        "mean": posterior.mean,
        "sd": posterior.variance.sqrt(),
    }


def resolved(path):
    """The object at a dotted path, whose first part is as long a module as can be imported."""
    try:
        return importlib.import_module(path)
    except ModuleNotFoundError:
        owner, _, name = path.rpartition(".")
        return getattr(resolved(owner), name)


def signatures():
    """The arguments of everything on the API page and of its documented methods; but for Ax, which is optional."""
    found = {}
    for path in re.findall(r"^::: (?!torchmaxmod.ax)(\S+)", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE):
        thing = resolved(path)
        members = [f"{path}.{name}" for name in getattr(thing, "__all__", vars(thing)) if name[0] != "_"]
        members = [name for name in members if not re.search(NOT_ON_THE_PAGE, name)]
        methods = [name for name in members if inspect.isfunction(resolved(name)) and resolved(name).__doc__]
        is_result = path.count(".") > 2  # returned to users, who never call its constructor
        for name in [path, *methods] if callable(thing) and not is_result else methods:
            arguments = inspect.signature(resolved(name)).parameters.values()
            found[name.removeprefix("torchmaxmod.")] = [[a.name, a.kind.name, repr(a.default)] for a in arguments]
    return found


def write(folder):
    answers, states = {}, {}
    for name, make in MODELS.items():
        model = make()
        fitted(model) if isinstance(model, MaxModGP) else fit_maxmod(model, max_knots=100)
        model.save(folder / f"{name}.pt")
        answers[name], states[name] = model_answers(model), model.state_dict()
    labels = (2 * F - 3).sigmoid() > CHANCE
    weighted = MaxModClassifier([Increasing(0)], max_knots=100).fit(X, labels, 1 + X[:, 2]).model_
    weighted.save(folder / "weighted.pt")
    answers["weighted"] = model_answers(weighted)
    for name, make in LAYERS.items():
        layer = make()
        layer.weight.data += 0.3 * randn(*layer.weight.shape).to(layer.weight)
        answers[name], states[name] = layer_answer(layer), layer.state_dict()
    torch.save({"answers": answers, "states": states}, folder / "expected.pt")
    lines = [f"{json.dumps(name)}: {json.dumps(arguments)}" for name, arguments in signatures().items()]
    (folder / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
