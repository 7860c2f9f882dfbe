import copy
import os
import pickle
from pathlib import Path

import gpytorch
import pandas as pd
import pytest
import torch
from gpytorch import kernels

from tests.helpers import assert_shape, close, even, fit, rand, randn
from tests.test_constraints import Pinned
from torchmaxmod import Bounded, Concave, ConstrainedGP, HatBasis, Increasing, Slope
from torchmaxmod.errors import FileFormatError, InputError

FIXTURES = Path(__file__).parent / "fixtures"
X, Q = rand(40, 3), rand(7, 3, seed=5)
Y = 5 + 2 * X[:, 0].sqrt() * (1 + X[:, 1]) + X[:, 2] + 0.05 * randn(40)
SHAPE = [Increasing(0, 1), Concave(0, on=(0.25, None)), Slope(2, 0.1, 3), Bounded(lower=0)]
BASIS = HatBasis([{0: even(5), 1: even(3)}, {2: even(3)}])


@pytest.fixture(scope="module")
def model():
    return fit(X, Y, SHAPE, extrapolation="linear")


def assert_same(first, second):
    assert first.basis == second.basis and repr(first.shape_constraints) == repr(second.shape_constraints)
    assert torch.equal(first.predict(1.2 * Q), second.predict(1.2 * Q))
    assert torch.equal(
        first.posterior(Q, True, num_samples=32).variance, second.posterior(Q, True, num_samples=32).variance
    )


def test_every_way_to_copy_a_model_keeps_it_whole(model, tmp_path):
    model.save(tmp_path / "model.pt")
    assert torch.load(tmp_path / "model.pt", weights_only=True)["version"] == 2
    fresh = ConstrainedGP(X, Y, SHAPE, extrapolation="linear").eval()
    fresh.load_state_dict(model.state_dict())
    for other in (
        ConstrainedGP.load(tmp_path / "model.pt"),
        pickle.loads(pickle.dumps(model)),
        copy.deepcopy(model),
        fresh,
    ):
        assert_same(model, other)
        assert_shape(other)


def test_state_dicts_have_fixed_keys_and_can_be_assigned(model):
    fresh = ConstrainedGP(X, Y, SHAPE, extrapolation="linear").eval()
    assert fresh.state_dict().keys() == model.state_dict().keys()
    fresh.load_state_dict(copy.deepcopy(model.state_dict()), assign=True)
    assert_same(model, fresh)


def test_a_state_dict_that_does_not_fit_leaves_the_model_as_it_was(model):
    other = ConstrainedGP(X, Y, basis=BASIS, covar_module=kernels.RBFKernel()).eval()
    before = other.predict(Q)
    with pytest.raises(RuntimeError, match="Missing key"):
        other.load_state_dict(model.state_dict())
    assert torch.equal(other.predict(Q), before)
    with pytest.raises(InputError, match="3 inputs"):
        ConstrainedGP(X[:, :2], Y).load_state_dict(model.state_dict())


PARTS = {
    "priors": lambda: {
        "covar_module": kernels.ScaleKernel(
            kernels.MaternKernel(1.5, ard_num_dims=3, lengthscale_prior=gpytorch.priors.LogNormalPrior(0.5, 1.5)),
            outputscale_constraint=gpytorch.constraints.Interval(0.1, 9.0),
        ),
        "mean_module": gpytorch.means.LinearMean(3),
        "likelihood": gpytorch.likelihoods.GaussianLikelihood(noise_prior=gpytorch.priors.GammaPrior(1.1, 2.0)),
    },
    "composite": lambda: {
        "covar_module": kernels.RBFKernel(active_dims=[0]) * kernels.RQKernel() + kernels.LinearKernel()
    },
    "given noise": lambda: {"train_Yvar": 0.01 + 0.01 * rand(40), "standardize": False, "domain": [[0] * 3, [1] * 3]},
    "fixed likelihood": lambda: {"likelihood": gpytorch.likelihoods.FixedNoiseGaussianLikelihood(0.02 + rand(40))},
}


@pytest.mark.parametrize("parts", PARTS.values(), ids=PARTS)
def test_gpytorch_modules_are_saved_with_their_priors(parts, tmp_path):
    model = ConstrainedGP(X, Y, SHAPE, basis=BASIS, **parts()).eval()
    model.save(tmp_path / "model.pt")
    loaded = ConstrainedGP.load(tmp_path / "model.pt")
    assert_same(model, loaded)
    losses = [gpytorch.mlls.ExactMarginalLogLikelihood(m.likelihood, m)(m.train()(X), Y) for m in (model, loaded)]
    close(*losses, 1e-12)


def test_classes_of_ones_own_are_asked_for_and_never_dropped(tmp_path):
    class Own(kernels.RBFKernel):
        pass

    model = ConstrainedGP(X[:, :2], Y, [Pinned()], basis=HatBasis({0: even(3)}), covar_module=Own()).eval()
    model.covar_module.lengthscale = 0.3
    model.likelihood.noise = 1.0
    model.save(tmp_path / "model.pt")
    with pytest.raises(FileFormatError, match=r"constraints=.*Pinned"):
        ConstrainedGP.load(tmp_path / "model.pt")
    with pytest.raises(FileFormatError, match="covar_module="):
        ConstrainedGP.load(tmp_path / "model.pt", constraints=[Pinned()])
    loaded = ConstrainedGP.load(tmp_path / "model.pt", constraints=[Pinned()], covar_module=Own())
    assert torch.equal(loaded.coefficients, model.coefficients)


def test_damaged_foreign_and_newer_files_are_refused(model, tmp_path):
    path = tmp_path / "model.pt"
    model.save(path)
    whole, stored = path.read_bytes(), torch.load(path)
    for damaged in (b"", whole[: len(whole) // 2], whole.replace(Y[:1].numpy().tobytes(), bytes(8))):
        path.write_bytes(damaged)
        with pytest.raises(FileFormatError, match="damaged"):
            ConstrainedGP.load(path)
    for content, message in (({**stored, "version": 3}, "Upgrade"), (model.state_dict(), "load_state_dict")):
        torch.save(content, path)
        with pytest.raises(FileFormatError, match=message):
            ConstrainedGP.load(path)


def test_a_failed_save_leaves_the_old_file(model, tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("no space left")

    (tmp_path / "model.pt").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        model.save(tmp_path / "model.pt")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["default", "modules"])
def test_files_of_format_1_still_open(name):
    """The fixtures were written by the first release. Never write them again."""
    model, expected = ConstrainedGP.load(FIXTURES / f"format1_{name}.pt"), torch.load(FIXTURES / "format1_answers.pt")
    close(model.predict(expected["X"]), expected[name], 1e-7)
    assert model.shape_constraints == tuple(SHAPE) and len(model.train_targets) == 40
    assert_shape(model)


def test_a_dataframes_columns_are_remembered_and_checked(tmp_path):
    frame = pd.DataFrame(X.numpy(), columns=["load", "heat", "age"])
    ConstrainedGP(frame, Y, basis=BASIS).save(tmp_path / "model.pt")
    model = ConstrainedGP.load(tmp_path / "model.pt")
    assert "heat" in model.summary() and torch.equal(model.predict(frame), model.predict(X))
    with pytest.raises(InputError, match="in that order"):
        model.predict(frame[["age", "heat", "load"]])
