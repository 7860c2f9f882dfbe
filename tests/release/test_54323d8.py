"""What commit 54323d8 saved opens with the same answers, and programs written against it run. Never edit one."""

import json

import numpy as np
import pytest
import torch

from tests.helpers import ROOT, assert_shape, close, fit, rand, randn
from tests.release.saved import layer_answer
from tests.release.saved_54323d8 import CUBE, LAYERS, MODELS, Q, X, Y, model_answers, resolved, table
from tests.release.signatures import assert_arguments
from torchmaxmod import ConstrainedGP, Increasing, assess_shape, fit_maxmod
from torchmaxmod.botorch import MaxModGP
from torchmaxmod.sklearn import MaxModClassifier, MaxModRegressor

FOLDER = ROOT / "tests" / "fixtures" / "release_54323d8"
EXPECTED = torch.load(FOLDER / "expected.pt")
SIGNATURES = json.loads((FOLDER / "signatures.json").read_text())


def assert_answers(model, name):
    found, expected = model_answers(model), EXPECTED["answers"][name]
    for key in ("predict", "coefficients", "noise"):
        close(found[key], expected[key], 1e-7 * max(float(expected[key].abs().max()), 1))
    # The default posterior may be improved, so bands need only overlap the released ones and be of their order.
    close((found["mean"] - expected["mean"]) / expected["sd"], 0.0, 2.0)
    close((found["sd"] / expected["sd"]).log2(), 0.0, 1.25)


@pytest.mark.parametrize("name", [*MODELS, "weighted"])
def test_files_open_and_can_be_saved_again(name, tmp_path):
    model = (MaxModGP if name == "loop" else ConstrainedGP).load(FOLDER / f"{name}.pt")
    assert_answers(model, name)
    model.save(tmp_path / "again.pt")
    assert torch.equal(type(model).load(tmp_path / "again.pt").coefficients, model.coefficients)


@pytest.mark.parametrize("name", MODELS)
def test_state_dicts_of_models_load(name):
    model = MODELS[name]().eval()
    model.load_state_dict(EXPECTED["states"][name])
    close(model.coefficients, EXPECTED["answers"][name]["coefficients"], 1e-6)
    close(model.likelihood.noise, EXPECTED["answers"][name]["noise"], 1e-7)


@pytest.mark.parametrize("name", LAYERS)
def test_state_dicts_of_layers_load(name):
    layer = LAYERS[name]()
    layer.load_state_dict(EXPECTED["states"][name])
    close(layer_answer(layer), EXPECTED["answers"][name], 1e-6)


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_places_and_defaults(name):
    assert_arguments(resolved(f"torchmaxmod.{name}"), SIGNATURES[name])


def test_questions_after_a_fit():
    model = fit(X, Y, [Increasing(0, 1)], domain=CUBE)
    slope = model.posterior(Q, derivative=0, num_samples=128)
    assert slope.quantile(0.05).min() >= 0 and (slope.mean - 2 * Q[:, 1].sqrt()).abs().median() < 0.15
    indices = model.sensitivity(num_samples=64)
    assert indices.total_interval.shape == (2, 3) and (indices.first <= indices.total + 1e-12).all()
    doubted = assess_shape(X, Y, Increasing(2))
    assert doubted.p_value < 1e-4 and doubted.where[2][1] > 0.5 and 0 < doubted.cost < 1


def test_auto_names_the_family_and_a_table_goes_in_as_it_comes():
    regressor = MaxModRegressor([Increasing("load")], family="auto", num_samples=64)
    regressor.fit(table(X), (3 * X[:, 0] + X[:, 2] + 0.3 * randn(70)).exp().numpy())
    assert regressor.model_.family == "lognormal" and (regressor.predict_interval(table(Q)) > 0).all()
    assert "family lognormal" in regressor.model_.summary()
    assert_shape(fit(X, Y, [Increasing(0)], family="student"))


def test_a_weight_of_two_counts_as_two_rows_in_the_classifier():
    x, repeats = rand(150, 1), 1 + np.arange(150) % 2
    labels = (rand(150, seed=1) < x[:, 0]).numpy()
    weighted = MaxModClassifier([Increasing(0)]).fit(x.numpy(), labels, repeats)
    repeated = MaxModClassifier([Increasing(0)]).fit(x.numpy().repeat(repeats, 0), labels.repeat(repeats))
    close(weighted.predict_proba(x.numpy()), repeated.predict_proba(x.numpy()), 0.03)


@pytest.mark.filterwarnings("ignore::torchmaxmod.errors.MaxModWarning")
def test_a_fit_without_time_still_gives_a_model():
    model = ConstrainedGP(X, Y, [Increasing(0, 1)])
    assert fit_maxmod(model, max_time=0).stopped == "max_time" and model.basis.active_dims
    assert_shape(model)
