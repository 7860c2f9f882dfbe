"""What commit e60a905 saved opens with the same answers, and programs written against it run. Never edit one."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

from tests.helpers import ROOT, close, even, fit, rand, randn
from tests.release.saved_54323d8 import resolved
from tests.release.saved_e60a905 import FILES_ONLY, LAYERS, MODELS, F, Q, X, Y, answer_of, model_answers
from tests.release.signatures import assert_arguments
from torchmaxmod import (
    Bounded,
    ConstrainedGP,
    Convex,
    Decreasing,
    HatBasis,
    Increasing,
    MAPLayer,
    Periodic,
    ShapeConstrainedLayer,
)
from torchmaxmod.botorch import MaxModGP
from torchmaxmod.errors import ExtrapolationWarning, InputError
from torchmaxmod.sklearn import MaxModClassifier, MaxModRegressor

pytestmark = pytest.mark.filterwarnings("ignore::torchmaxmod.errors.ExtrapolationWarning")
FOLDER = ROOT / "tests" / "fixtures" / "release_e60a905"
EXPECTED = torch.load(FOLDER / "expected.pt")
SIGNATURES = json.loads((FOLDER / "signatures.json").read_text())


def assert_answers(model, name):
    found, expected = model_answers(model), EXPECTED["answers"][name]
    for key in ("predict", "coefficients", "noise"):
        close(found[key], expected[key], 1e-6 * max(float(expected[key].abs().max()), 1))
    close((found["mean"] - expected["mean"]) / expected["sd"], 0.0, 1.25)  # The draws themselves may differ.
    close((found["sd"] / expected["sd"]).log2(), 0.0, 1.25)  # They also vary along dropped inputs.


@pytest.mark.parametrize("name", [*MODELS, *FILES_ONLY, "ordinal"])
def test_files_open_and_can_be_saved_again(name, tmp_path):
    model = (MaxModGP if name == "loop" else ConstrainedGP).load(FOLDER / f"{name}.pt")
    model.save(tmp_path / "again.pt")
    assert_answers(type(model).load(tmp_path / "again.pt"), name)


@pytest.mark.parametrize("name", MODELS)
def test_state_dicts_of_models_load_and_can_be_passed_on(name):
    first, second = MODELS[name]().eval(), MODELS[name]().eval()
    first.load_state_dict(EXPECTED["states"][name])
    second.load_state_dict(first.state_dict())
    # The manual asked for a periodic input to be passed within its period.
    kept = (Q[:, 2] - 0.5).abs() < (0.5 if name == "periodic" else 1)
    close(second.predict(Q)[kept], EXPECTED["answers"][name]["predict"][kept], 1e-5)


@pytest.mark.parametrize("name", LAYERS)
def test_state_dicts_of_layers_load(name):
    layer = LAYERS[name]()
    layer.load_state_dict(EXPECTED["states"][f"layer {name}"])
    close(answer_of(layer), EXPECTED["answers"][f"layer {name}"], 1e-5)


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_places_and_defaults(name):
    assert_arguments(resolved(f"torchmaxmod.{name}"), SIGNATURES[name])


def test_the_three_extrapolations():
    x = even(30)
    flat, linear, strict = (fit(x, 2 * x, [Increasing()], extrapolation=e) for e in ("flat", "linear", "raise"))
    with pytest.warns(ExtrapolationWarning):
        close(flat.predict([3.0]), [2.0], 1e-3)
    close(linear.predict([3.0]), [6.0], 1e-2)
    with pytest.raises(InputError, match="outside the domain"):
        strict.predict([3.0])


def test_a_period_as_the_domain():
    hours = 23 * rand(80)
    model = fit(hours, torch.cos(hours * torch.pi / 12) + 0.05 * randn(80), [Periodic(0)], domain=[0, 24])
    close(model.predict([0.0, 30 % 24, 24.0]), [1.0, 0.0, 1.0], 0.06)


def test_questions_after_a_fit():
    runs = pd.DataFrame(X.numpy(), columns=["load", "heat", "age"])
    model = fit(runs, Y, [Increasing("load")], noise="constant", domain={"load": (0, 1), "heat": (0, None)})
    left_out = model.leave_one_out()
    assert left_out.rmse < 0.1 and left_out.coverage > 0.8 and left_out.intervals.shape == (2, 80)
    found = model.solve_for("load", float(model.predict(runs[:1])), at=runs[:3], num_samples=64)
    close(found.value[0], X[0, 0], 1e-3)
    assert found.never.shape == (3,) and found.quantile([0.05, 0.95]).shape == (2, 3)
    close(model.freeze()(X), model.predict(runs), 1e-9)


def test_ordered_classes_by_their_type_or_as_numbers():
    marks = np.digitize(4 * X[:, 0] + rand(80, seed=3).logit(), [1, 3])
    grades = pd.Categorical.from_codes(marks, ["poor", "fair", "good"], ordered=True)
    named, coded = (MaxModClassifier([Increasing(0)], ordered=True).fit(X.numpy(), y) for y in (grades, marks))
    assert list(named.order_) == ["poor", "fair", "good"] and list(named.classes_) == ["fair", "good", "poor"]
    close(named.predict_proba(X.numpy())[:, [2, 0, 1]], coded.predict_proba(X.numpy()), 1e-9)


def test_a_table_with_gaps_and_a_new_level():
    table = pd.DataFrame({"area": X[:, 0].where(X[:, 1] > 0.1, torch.nan), "side": np.where(X[:, 2] > 0.5, "N", "S")})
    regressor = MaxModRegressor([Increasing("area")], num_samples=128).fit(table, X[:, 0] + (X[:, 2] > 0.5) + Y - F)
    new = pd.DataFrame({"area": [0.5, 0.5, 0.5, np.nan], "side": ["S", "W", " n", "S"]})
    close(regressor.predict(new), [0.5, 1.0, 1.5, 0.5], 0.3)


def test_layers_in_a_network():
    layer = ShapeConstrainedLayer(2, 1, [Increasing(), Bounded(lower=0)], num_knots=3)
    optimiser, points = torch.optim.Adam(layer.parameters(), 0.02), X[:, :2].float()
    for step in range(200):
        if step == 100:
            layer.refine(optimizer=optimiser)
        optimiser.zero_grad()
        loss = (layer(points) - torch.atan(5 * points.prod(1, keepdim=True))).square().mean()
        (loss + 1e-7 * layer.penalty()).backward()
        optimiser.step()
    assert loss < 0.01 and torch.equal(layer(points + 1), layer(torch.ones_like(points)))
    head, features = MAPLayer(HatBasis({0: even(8)}), [Increasing(0)]), X[:, :1].clone().requires_grad_()
    values = head(features[:60], X[:60, 0].sqrt(), features[60:])
    close(values, X[60:, 0].sqrt(), 0.1)
    assert torch.autograd.grad(values.sum(), features)[0].abs().sum() > 0


def test_a_head_on_a_price_and_a_learnt_feature(solver):
    price, features = 1 + 9 * rand(1000, 1).float(), randn(1000, 2).float()
    sold = (1 + torch.sigmoid(features[:, :1] - features[:, 1:])) * torch.exp(-price / 4)
    shape, weight = [Decreasing(0), Convex(0), Bounded(lower=0)], torch.tensor([[0.1], [0.0]], requires_grad=True)
    head = ShapeConstrainedLayer(2, 1, shape, domain=[[1, 0], [10, 1]], num_knots=3, solver=solver)
    optimiser = torch.optim.Adam([weight, *head.parameters()], 0.02)
    for epoch in range(8):
        if epoch == 4:
            head.refine(optimizer=optimiser)
        for rows in torch.arange(1000).split(50):
            optimiser.zero_grad()
            loss = (head(torch.cat([price[rows], (features[rows] @ weight).sigmoid()], 1)) - sold[rows]).square().mean()
            (loss + 1e-7 * head.penalty()).backward()
            optimiser.step()
    assert loss < 0.04**2 and head.coefficients.shape == (1, 25)
