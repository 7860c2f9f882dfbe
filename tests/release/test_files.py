"""What commit 4665555 saved opens with the same answers."""

import pytest
import torch

from tests.helpers import ROOT, assert_shape, close
from tests.release.saved import LAYERS, MODELS, StartsAtFour, layer_answer, model_answers
from torchmaxmod import ConstrainedGP, Increasing, fit_maxmod
from torchmaxmod.botorch import MaxModGP

FOLDER = ROOT / "tests" / "fixtures" / "release_4665555"
EXPECTED = torch.load(FOLDER / "expected.pt")


def opened(name):
    parts = {"constraints": [StartsAtFour(), Increasing(0)]} if name == "own_constraint" else {}
    return (MaxModGP if name == "botorch" else ConstrainedGP).load(FOLDER / f"{name}.pt", **parts)


def assert_answers(model, name):
    found, expected = model_answers(model), EXPECTED["answers"][name]
    for key in ("predict", "coefficients", "noise"):
        close(found[key], expected[key], 1e-7)
    close((found["mean"] - expected["mean"]) / expected["sd"], 0.0, 0.25)  # the draws themselves may differ
    close(found["sd"] / expected["sd"], 1.0, 0.2)


@pytest.mark.parametrize("name", [*MODELS, "weighted"])
def test_files_open_and_can_be_saved_again(name, tmp_path):
    model = opened(name)
    assert_answers(model, name)
    model.save(tmp_path / "again.pt")
    assert_answers(type(model).load(tmp_path / "again.pt", constraints=model.shape_constraints), name)


@pytest.mark.parametrize("name", MODELS)
def test_state_dicts_of_models_load(name):
    model = MODELS[name]().eval()
    model.load_state_dict(EXPECTED["states"][name])
    assert_answers(model, name)


def test_a_state_dict_replaces_all_of_a_later_fit():
    model = MODELS["default"]()
    fit_maxmod(model, max_knots=100)
    model.load_state_dict(EXPECTED["states"]["default"])
    assert_answers(model, "default")


@pytest.mark.parametrize("name", LAYERS)
def test_state_dicts_of_layers_load(name):
    layer = LAYERS[name]()
    layer.load_state_dict(EXPECTED["states"][name])
    close(layer_answer(layer), EXPECTED["answers"][name], 1e-6)


def test_an_opened_model_can_be_fitted_further():
    model = opened("default")
    before = model.basis
    fit_maxmod(model)
    assert all(torch.isin(knots, model.basis.knots[dim]).all() for dim, knots in before.knots.items())
    assert "load" in model.summary() and (model.predict(*model.train_inputs) - model.train_targets).std() < 0.07
    assert_shape(model)
