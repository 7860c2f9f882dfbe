import copy
import io
import os
import pickle
from pathlib import Path

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch import kernels

from benchmarks.common import fitted
from tests.constraints.test_systems import Pinned
from tests.helpers import ROOT, assert_shape, close, even, fit, rand, randn
from torchmaxmod import Bounded, Concave, ConstrainedGP, HatBasis, Increasing, ProductMaternKernel, Slope, fit_maxmod
from torchmaxmod.botorch import MaxModGP
from torchmaxmod.errors import FileFormatError, InputError

FIXTURES = ROOT / "tests" / "fixtures"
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
    assert torch.load(tmp_path / "model.pt", weights_only=True)["version"] == 10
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
    for content, message in (({**stored, "version": 11}, "Upgrade"), (model.state_dict(), "load_state_dict")):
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


@pytest.mark.parametrize(("name", "kind"), [("shapes", ConstrainedGP), ("loop", MaxModGP)])
def test_files_of_format_3_still_open(name, kind):
    """Nor write these again."""
    model = kind.load(FIXTURES / f"format3_{name}.pt")
    points, expected, constraints = torch.load(FIXTURES / "format3_answers.pt")[name]
    close(model.predict(points), expected, 1e-5)
    assert repr(model.shape_constraints) == constraints and model.check_constraints()


def test_a_file_of_format_4_still_opens():
    """Nor this one."""
    model = ConstrainedGP.load(FIXTURES / "format4_season.pt")
    points, expected = torch.load(FIXTURES / "format4_answers.pt")
    close(model.predict(points), expected, 1e-6)
    assert len(model.covar_module.cycles) == 1


def test_a_file_of_format_5_still_opens():
    model = ConstrainedGP.load(FIXTURES / "format5_doses.pt")
    points, expected, share = torch.load(FIXTURES / "format5_answers.pt")
    close(model.predict(points), expected, 1e-6)
    assert model.covar_module.noise_share == share < 1


@pytest.mark.parametrize("name", ["uneven", "claims", "censored"])
def test_files_of_format_6_still_open(name):
    model = ConstrainedGP.load(FIXTURES / f"format6_{name}.pt")
    points, expected, ends = torch.load(FIXTURES / "format6_answers.pt")[name]
    close(model.predict(points) / expected, 1.0, 1e-5)
    outcome = model.solution().outcome(points)
    close(outcome.quantiles(expected[None], points.new_tensor([0.5, 0.9])), ends, 1e-4)


@pytest.mark.parametrize("name", ["kernel", "ridges", "gradients"])
def test_files_of_format_7_still_open(name):
    model = ConstrainedGP.load(FIXTURES / f"format7_{name}.pt")
    points, expected = torch.load(FIXTURES / "format7_answers.pt")[name]
    close(model.predict(points), expected, 1e-5)
    assert model.problem.rows.gradients is not None if name == "gradients" else model.basis.gridless[0].kind == name


def test_a_file_of_format_8_still_opens():
    """It has a period and a skewed input, and is asked past its domain and at a gap."""
    model = ConstrainedGP.load(FIXTURES / "format8_trend.pt")
    points, expected = torch.load(FIXTURES / "format8_answers.pt")
    close(model.predict(points), expected, 1e-5)


@pytest.mark.parametrize("name", ["fibres", "curves"])
def test_files_of_format_9_still_open(name):
    points, expected = torch.load(FIXTURES / "format9_answers.pt")[name]
    close(ConstrainedGP.load(FIXTURES / f"format9_{name}.pt").predict(points), expected, 1e-5)


@pytest.mark.parametrize(("name", "family"), [("table", "poisson"), ("overlap", "lognormal")])
def test_files_of_format_2_still_open(name, family):
    """Never write these fixtures again either."""
    model = ConstrainedGP.load(FIXTURES / f"format2_{name}.pt")
    points, expected = torch.load(FIXTURES / "format2_answers.pt")[name]
    close(model.predict(points) / expected, 1.0, 1e-5)
    assert model.family == family and model.check_constraints()
    assert "a, b, c" in model.summary() if name == "table" else model.basis.smooth == (0, 2)


def test_a_dataframes_columns_are_remembered_and_checked(tmp_path):
    frame = pd.DataFrame(X.numpy(), columns=["load", "heat", "age"])
    ConstrainedGP(frame, Y, basis=BASIS).save(tmp_path / "model.pt")
    model = ConstrainedGP.load(tmp_path / "model.pt")
    assert "heat" in model.summary() and torch.equal(model.predict(frame), model.predict(X))
    with pytest.raises(InputError, match="in that order"):
        model.predict(frame[["age", "heat", "load"]])


def test_the_mode_and_a_link_are_kept_and_open_files_work(model, tmp_path):
    target, link, buffer = tmp_path / "model.pt", tmp_path / "latest.pt", io.BytesIO()
    target.touch(0o600), link.symlink_to(target)
    model.save(link), model.save(buffer), buffer.seek(0)
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o600
    for source in (target, buffer):
        assert_same(model, ConstrainedGP.load(source))


def test_a_model_that_would_not_load_never_replaces_a_file(model, tmp_path):
    model.save(tmp_path / "model.pt")
    odd = copy.deepcopy(model)
    odd.solver = Path("daqp")
    with pytest.raises(FileFormatError, match="Nothing was saved"):
        odd.save(tmp_path / "model.pt")
    assert_same(model, ConstrainedGP.load(tmp_path / "model.pt"))


@pytest.mark.parametrize("numpy", [1, 2])
def test_files_of_format_1_that_hold_numpy_scalars_are_rescued(numpy):
    """Written by commit 4665555 under either NumPy, which then called them damaged."""
    model = MaxModGP.load(FIXTURES / "release_4665555" / f"numpy{numpy}_scalars.pt")
    assert (model.max_knots, model.seed, model.covar_module.nu) == (64, 3, 1.5) and type(model.seed) is int
    close(model.predict(model.train_inputs[0]), model.train_targets, 0.2)


def test_frozen_parameters_and_a_first_basis_are_kept(tmp_path):
    model, optimising = ConstrainedGP(X, Y, SHAPE), MaxModGP(X, Y[:, None], basis=HatBasis({0: [0, 0.123, 1]}), seed=0)
    model.likelihood.noise = 0.05
    model.likelihood.requires_grad_(False)
    model.save(tmp_path / "model.pt"), fitted(optimising).save(tmp_path / "optimising.pt")
    fit_maxmod(loaded := ConstrainedGP.load(tmp_path / "model.pt"))
    assert loaded.likelihood.noise.item() == pytest.approx(0.05)
    assert 0.123 in fitted(MaxModGP.load(tmp_path / "optimising.pt")).basis.knots[0]
    assert torch.equal(ConstrainedGP.load(tmp_path / "optimising.pt").predict(Q), optimising.predict(Q))


@pytest.mark.filterwarnings("ignore::torchmaxmod.errors.MaxModWarning")
@pytest.mark.parametrize("seed", range(16))
@pytest.mark.slow
def test_whatever_a_constructor_accepts_is_saved_and_refits_alike(seed):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    def given(value):
        return pick(
            value, np.array(value)[()], *([] if isinstance(value, str) else [torch.from_numpy(np.array(value))])
        )

    family = pick("gaussian", "gaussian", "auto", "lognormal", "student", "poisson")
    shape = [Increasing(given(0), on=pick(None, (given(0.25), None))), Bounded(given(0.5), given(40))][
        : pick(0, 1, 2, 2)
    ]
    options = {"family": given(family), "extrapolation": given(pick("flat", "linear")), "solver": given("daqp")}
    options["domain"], options["basis"] = pick((None, None), (given([[0.0] * 3, [1.0] * 3]), None), (None, BASIS))
    options["covar_module"] = pick(None, None, ProductMaternKernel(given(1.5), ard_num_dims=np.int64(3)))
    options.update(
        {"exposure": given(2.0)}
        if family == "poisson"
        else {"train_Yvar": pick(None, given(0.01))}
        if family == "gaussian"
        else {}
    )
    y, buffer = Y.round() if family == "poisson" else Y, io.BytesIO()
    if seed % 2:
        model = MaxModGP(
            X,
            y[:, None],
            shape,
            max_knots=given(64),
            seed=given(3),
            num_samples=given(32),
            smooth=given(True),
            **options,
        )
    else:
        table = pick(X, X.numpy(), pd.DataFrame(X.numpy(), columns=np.array(["a", "b", "c"]).astype(np.str_)))
        model = ConstrainedGP(table, y, shape, standardize=given(pick(True, False)), **options)
    pick(model.likelihood, model.mean_module, torch.nn.Identity()).requires_grad_(False)
    model.save(buffer), buffer.seek(0)
    both = model, type(model).load(buffer)
    for each in both:
        fitted(each) if seed % 2 else fit_maxmod(each, max_knots=given(64))
    assert_same(*both) if seed % 2 == 0 else close(*(each.posterior(Q).variance for each in both), 0)


@pytest.mark.parametrize("name", ["groups", "drift"])
def test_files_of_format_10_still_open(name):
    model = ConstrainedGP.load(FIXTURES / f"format10_{name}.pt")
    points, expected, error = torch.load(FIXTURES / "format10_answers.pt")[name]
    close(model.predict(points), expected, 1e-7)
    close(model.leave_one_out().rmse / error, 1.0, 0.1)
