"""Blocks without a grid: against dense formulas, and through everything that a fitted model offers."""

import copy
import io
import pickle

import matplotlib
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import ExactMarginalLogLikelihood

from benchmarks import stress
from tests.helpers import assert_shape, close, even, kernel, rand, randn
from tests.problems import interacting_model
from torchmaxmod import (
    Bounded,
    ConstrainedGP,
    Convex,
    Decreasing,
    HatBasis,
    Increasing,
    MAPLayer,
    MaxMod,
    ShapeConstrainedLayer,
    fit_maxmod,
    plot,
)
from torchmaxmod.basis.axis import Axis
from torchmaxmod.botorch import MaxModGP
from torchmaxmod.constraints.landmarks import Unimodal
from torchmaxmod.gp.conditioning import condition
from torchmaxmod.gp.data import Data
from torchmaxmod.gp.prior import independent_prior
from torchmaxmod.maxmod.scans.centres import kernel_block

matplotlib.use("Agg")
CUBE, X, Q = [[0.0] * 7, [1.0] * 7], rand(250, 7), rand(1000, 7, seed=1)


def saturating(X):
    """Rises in the first six inputs and falls in the last, and all of them interact."""
    return torch.tanh(X[..., :6].sqrt().sum(-1) - X[..., 6] - 3.5) + 0.2 * X[..., 0]


def bumpy(X):
    """Convex in the first input. The others interact in a way that few ridges cannot follow."""
    centres = rand(12, 6, seed=5)
    return X[..., 0] ** 2 + (-1.5 * (X[..., None, 1:] - centres).square().sum(-1)).exp() @ randn(12)


CASES = {"ridges": (saturating, [Increasing(*range(6)), Decreasing(6)]), "kernel": (bumpy, [Convex(0)])}


def rmse(values, truth):
    return float((values - truth).square().mean().sqrt())


@pytest.fixture(scope="module", params=CASES)
def fitted(request):
    function, shape = CASES[request.param]
    model = ConstrainedGP(X, function(X) + 0.002 * randn(len(X)), shape, domain=CUBE)
    history = fit_maxmod(model)
    assert model.basis.gridless[-1].kind == request.param and request.param in str(history)
    return model, function


@pytest.mark.slow
def test_it_beats_the_grids_and_keeps_the_shape(fitted):
    model, function = fitted
    grids = ConstrainedGP(X, model.train_targets, model.shape_constraints, domain=CUBE)
    fit_maxmod(grids, structure="blocks", max_knots=1000)
    error = rmse(model.predict(Q), function(Q))
    assert not grids.basis.gridless and error < 0.8 * rmse(grids.predict(Q), function(Q))
    assert_shape(model)
    low, high = model.posterior(Q).quantile([0.05, 0.95])
    assert 0.75 < ((low < function(Q)) & (function(Q) < high)).double().mean() < 0.99
    assert 0.6 < model.leave_one_out().rmse / (error**2 + 0.002**2) ** 0.5 < 1.5


def test_one_more_round_keeps_the_block(fitted):
    model, function = copy.deepcopy(fitted[0]), fitted[1]
    MaxMod(model).step()
    assert model.basis.gridless
    assert rmse(model.predict(Q), function(Q)) < 2 * rmse(fitted[0].predict(Q), function(Q))


def test_kernel_features_give_the_plain_gp():
    axes = dict.fromkeys(range(3), Axis(even(24), True))
    matrix = (-(even(24)[:, None] - even(24)).square() / 0.5).exp()
    rows, points, y = X[:40, :3], Q[:300, :3], randn(40)
    block = kernel_block(axes, [matrix] * 3, Data(rows, y), 1e-12, 1000, 0.0)
    weights = torch.linalg.solve(block(rows) @ block(rows).mT + 1e-3 * torch.eye(40), block(rows) @ block(points).mT)
    covariance, crossed = ((-torch.cdist(rows, other).square() / 0.5).exp() for other in (rows, points))
    dense = torch.linalg.solve(covariance + 1e-3 * torch.eye(40), crossed)
    close(y @ weights, y @ dense, 2e-3)
    variance = block(points).square().sum(1) - (block(rows) @ block(points).mT * weights).sum(0)
    close(variance / (1 - (crossed * dense).sum(0)), 1.0, 0.05)


@pytest.mark.parametrize("count", [30, 2000])
def test_both_forms_of_the_posterior_agree_with_the_dense_one(fitted, count):
    basis, rows, y = fitted[0].basis, rand(count, 7, seed=3), randn(count)
    one = torch.ones((), dtype=torch.float64)
    gaussian, features = condition(independent_prior(basis, one), Data(rows, y), one), basis(rows)
    expected = torch.linalg.solve(features.mT @ features + torch.eye(basis.size), features.mT @ y)
    close(gaussian.mean, expected, 1e-6)
    close(basis.evaluate(expected, rows), features @ expected, 1e-6)


def test_slopes_are_those_of_the_values(fitted):
    model, points = fitted[0], Q[:20].clone().requires_grad_()
    expected = torch.autograd.grad(model.posterior(points).mean.sum(), points)[0]
    for dim in (0, 3):
        close(model.posterior(Q[:20], derivative=dim).mean, expected[:, dim], 1e-6)


def test_saving_freezing_and_exporting_keep_the_function(fitted):
    model, file = fitted[0], io.BytesIO()
    expected = model.predict(Q)
    model.save(file)
    loaded = ConstrainedGP.load(io.BytesIO(file.getvalue()))
    fresh = ConstrainedGP(X, model.train_targets, model.shape_constraints, domain=CUBE)
    assert fresh.state_dict().keys() == model.state_dict().keys()
    fresh.load_state_dict(model.state_dict())
    assert loaded.basis == model.basis != model.basis.with_gridless(())
    exported = torch.export.export(model.freeze(), (Q,)).module()
    copies = loaded, fresh.eval(), copy.deepcopy(model), pickle.loads(pickle.dumps(model))
    for predict in (*(other.predict for other in copies), model.freeze(), exported):
        close(predict(Q), expected, 1e-7)
    close(model.freeze().float()(Q.float()), expected, 1e-4)


@pytest.mark.slow
def test_onnx_takes_it(fitted, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    torch.onnx.export(
        fitted[0].freeze().eval(), (Q[:5],), tmp_path / "model.onnx", dynamic_shapes=[{0: "n"}], verbose=False
    )
    session = runtime.InferenceSession(tmp_path / "model.onnx", providers=["CPUExecutionProvider"])
    close(session.run(None, {session.get_inputs()[0].name: Q.numpy()})[0], fitted[0].predict(Q), 1e-6)


@pytest.mark.slow
def test_sobol_indices_and_effects_are_those_of_the_truth(fitted):
    (model, function), first, second = fitted, rand(20_000, 7, seed=8), rand(20_000, 7, seed=9)
    swapped = torch.where(torch.eye(7, dtype=torch.bool)[:, None], second, first)
    total = (function(swapped) - function(first)).square().mean(1) / 2 / function(first).var()
    close(model.sensitivity(num_samples=16).total, total, 0.03)
    line = next(line for line in plot.plot_effects(model)[2].lines if line.get_label() == "MAP")
    effect = [function(X.index_fill(1, torch.tensor([2]), x)).mean() for x in line.get_xdata()]
    close(line.get_ydata(), torch.stack(effect), 0.1 * float(function(X).std()))
    plot.plot_slice(model, 1), plot.plot_surface(model, (0, 1)), plot.plot_diagnostics(model)
    matplotlib.pyplot.close("all")
    assert "Without a grid" in model.summary()


def test_the_basis_grows_and_serves_the_layers(fitted):
    model = fitted[0]
    basis, expected = model.basis, model.predict(Q)
    finer = basis.insert(1, 0.123).merge(1, 2)
    refined = basis.refine(model.coefficients, finer)
    close(finer.evaluate(refined, Q), expected, 1e-7)
    close(basis.distance(model.coefficients, HatBasis({}), [0.0]), expected.square().mean().sqrt(), 0.03)
    layer = ShapeConstrainedLayer.from_model(model)
    close(layer(Q.float())[:, 0], expected, 1e-3)
    optimiser = torch.optim.Adam(layer.parameters())
    (layer(Q.float()).sum() + 1e-6 * layer.penalty()).backward()
    optimiser.step()
    before = layer(Q.float())
    layer.refine(optimizer=optimiser)
    close(layer(Q.float()), before, 1e-3)
    assert rmse(MAPLayer(basis, model.shape_constraints)(X, model.train_targets, Q), expected) < 0.5 * expected.std()


def test_the_papers_posterior_and_a_second_fit_take_it(fitted):
    model = copy.deepcopy(fitted[0])
    draws = model.sample(Q[:50], 64, method="truncated")
    assert rmse(draws.mean(0), model.predict(Q[:50])) < 0.05
    model.train()
    likelihood = model.likelihood(model(X)).log_prob(model.train_targets)
    assert all(
        part.isfinite().all()
        for part in torch.autograd.grad(likelihood, list(model.parameters()), materialize_grads=True)
    )
    fit_maxmod(model, max_steps=0)
    assert model.basis == fitted[0].basis and rmse(model.predict(Q), fitted[0].predict(Q)) < 0.02


@pytest.mark.parametrize("shape", [Unimodal(1), Decreasing()])
def test_a_shape_that_it_cannot_keep_drops_it_with_a_warning(fitted, shape):
    with pytest.warns(UserWarning, match="The basis loses"):
        other = ConstrainedGP(X, -X[:, 1], [shape], basis=fitted[0].basis)
    assert not other.basis.gridless
    assert_shape(other.eval(), 0)


@pytest.mark.filterwarnings("ignore::torchmaxmod.errors.MaxModWarning")
@pytest.mark.parametrize(
    ("shape", "model", "fit"),
    [
        ([Bounded(-2, 2)], {"train_Yvar": 0.0}, {}),
        ([], {"covar_module": kernel([1.0] * 7)}, {}),
        ([], {}, {"structure": "additive"}),
        ([], {}, {"structure": "tensor"}),
        ([], {}, {"smooth": False}),
    ],
)
@pytest.mark.slow
def test_exact_bounded_rows_and_options_keep_to_grids(shape, model, fit):
    model = ConstrainedGP(X[:100], saturating(X[:100]), shape, **model)
    fit_maxmod(model, max_knots=300, **fit)
    assert not model.basis.gridless


@pytest.mark.parametrize("options", [{"standardize": False}, {"train_Yvar": 1e-2}, {"train_Yvar": 0.0}])
@pytest.mark.slow
def test_other_scales_and_known_noise(options):
    model = ConstrainedGP(X[:150], 100 * saturating(X[:150]), CASES["ridges"][1], domain=CUBE, **options)
    fit_maxmod(model, max_knots=1000)
    assert model.basis.gridless and rmse(model.predict(Q), 100 * saturating(Q)) < 1


@pytest.mark.slow
def test_a_loop_uses_it():
    model = MaxModGP(X, saturating(X)[:, None] + 0.01 * randn(len(X), 1), CASES["ridges"][1], seed=0)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    points = Q[:8, None].clone().requires_grad_()
    qLogExpectedImprovement(model, 0.0)(points).sum().backward()
    assert model.basis.gridless and points.grad.abs().sum() > 0
    for Y in (randn(1, 1) / 10, randn(2, 1, 1) / 10):
        assert model.condition_on_observations(Q[:1], Y).posterior(Q[:3]).mean.isfinite().all()


def test_it_follows_its_device(device):
    rows, y = X[:120].to(device), (saturating(X[:120]) + bumpy(X[:120]) / 10).to(device)
    with torch.device("meta"):
        model = ConstrainedGP(rows, y, [Increasing(0)])
        fit_maxmod(model, max_knots=500)
        assert model.basis.gridless and model.sample(rows, 8).device == rows.device and model.summary()


@pytest.mark.filterwarnings("ignore::torchmaxmod.errors.MaxModWarning")
@pytest.mark.parametrize("seed", [100, 103, 105, 115, 222])
@pytest.mark.slow
def test_random_problems_keep_their_shape(seed):
    fit_maxmod(model := interacting_model(seed), max_knots=500)
    assert model.basis.gridless
    assert_shape(model, 16)


@pytest.mark.parametrize("seed", range(2))
def test_ripples_as_short_as_the_rows_spacing_are_not_called_noise(seed):
    waves, phases = 24 * randn(2, 20, seed=seed), 6 * rand(20, seed=seed)
    rows, points = rand(400, 2, seed=seed), Q[:, :2]
    model = ConstrainedGP(rows, (rows @ waves + phases).sin().sum(1) + 0.5 * randn(400))
    fit_maxmod(model)
    truth = (points @ waves + phases).sin().sum(1)
    assert rmse(model.predict(points), truth) < 0.6 * truth.std()


@pytest.mark.parametrize("seed", [82, 110])
@pytest.mark.slow
def test_far_outliers_in_the_inputs_do_not_break_the_ridges(seed):
    case = stress.draw("sums", seed)
    assert stress.error_of(stress.fitted(case)[0], case) < 0.1 * case.truth.std()
