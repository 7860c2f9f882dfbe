"""Observed derivatives: against a dense GP on values and slopes, and as users bring them."""

import io
import math

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import ExactMarginalLogLikelihood

from tests.helpers import assert_shape, close, even, kernel, rand, randn
from torchmaxmod import ConstrainedGP, HatBasis, Increasing, Slope, fit_maxmod
from torchmaxmod.botorch import MaxModGP
from torchmaxmod.errors import InputError, ShapeWarning
from torchmaxmod.gp.batch import log_posteriors
from torchmaxmod.gp.left_out import left_out
from torchmaxmod.gp.pilot import FreeParameters
from torchmaxmod.sklearn import MaxModRegressor

CUBE, X, Q = [[0.0] * 3, [1.0] * 3], rand(15, 3), rand(500, 3, seed=1)


def function(X):
    return (0.3 + X[:, 0]).sqrt() * (1 + X[:, 1] ** 2) + 0.3 * torch.sin(4 * X[:, 2] + X[:, 1])


def gradients(X, of=function):
    return torch.func.grad(lambda X: of(X).sum())(X)


def error(model, truth=function):
    return float((model.predict(Q) - truth(Q)).square().mean().sqrt())


def fit(y, slopes, shape=(), rows=X, **options):
    fit_maxmod(model := ConstrainedGP(rows, y, shape, train_gradients=slopes, domain=CUBE, **options))
    return model


def on_knots(knots, **options):
    rows = torch.cat([X, X[:1]])  # One row comes twice.
    slopes = (gradients(rows) + 0.1 * randn(16, 3)).where(rand(16, 3, seed=2) < 0.7, math.nan)
    basis = HatBasis([{0: even(knots), 1: even(knots)}, {2: even(knots + 1)}], smooth=[0, 2])
    model = ConstrainedGP(rows, function(rows) + 0.03 * randn(16), train_gradients=slopes, basis=basis, **options)
    model.likelihood.noise = 1e-3
    return model.eval(), rows, slopes


@pytest.mark.parametrize("knots", [4, 9, 14])
@pytest.mark.parametrize("lengths", [None, [0.5, 0.7, 0.4]])
def test_the_mean_the_likelihood_and_rows_left_out_match_dense_formulas(knots, lengths):
    model, rows, slopes = on_knots(knots, covar_module=lengths and kernel(lengths))
    gaussian, problem, seen = model.solution().gaussian, model.problem, ~slopes.isnan()
    jacobian = torch.autograd.functional.jacobian(lambda X: model.basis(X).sum(0), rows).permute(1, 2, 0)
    features, root = (
        torch.cat([model.basis(rows), jacobian[seen]]),
        gaussian.prior.colour(torch.eye(model.basis.size).double()),
    )
    y = torch.cat([model.train_targets - problem.loc, slopes[seen]]) / problem.scale
    noise = 1e-3 / problem.scale**2 * torch.cat([torch.ones(16), torch.full((int(seen.sum()),), math.pi**2)])
    covariance = features @ root.mT @ root @ features.mT + noise.double().diag()
    close(gaussian.mean, root.mT @ root @ features.mT @ torch.linalg.solve(covariance, y), 1e-5)
    close(
        gaussian.log_marginal_likelihood(), torch.distributions.MultivariateNormal(0 * y, covariance).log_prob(y), 1e-3
    )
    found, owners = (
        left_out(gaussian, None, gaussian.data, 15),
        torch.cat([torch.arange(16), seen.nonzero()[:, 0]]) % 15,
    )
    for row in (0, 7):
        rest = owners != row
        weights = torch.linalg.solve(covariance[rest][:, rest], covariance[rest, row])
        close(found.residuals[row], y[:16][owners[:16] == row].mean() - weights @ y[rest], 1e-5)
        close(found.variances[row], covariance[row, row] - noise[row] - weights @ covariance[rest, row], 1e-5)


@pytest.mark.parametrize("knots", [4, 9, 14])
def test_the_training_gradient_matches_finite_differences(knots):
    model = on_knots(knots)[0]
    model.covar_module.estimated.fill_(True)
    solution = model.solution()
    free = FreeParameters(solution.pilot.with_kernel(6, slice(None), -8.0), solution.basis, solution.gaussian.data)
    point, steps = free.start, 1e-5 * np.eye(len(free.start))
    expected = [(free.at(point + step).value - free.at(point - step).value) / 2e-5 for step in steps]
    close(free.at(point).derivatives()[0], expected, 0.02)
    pair = np.stack([point, point - 0.1])
    close(log_posteriors(free, torch.from_numpy(pair)).diff(), [free.at(pair[1]).value - free.at(point).value], 1e-5)


@pytest.fixture(scope="module")
def exact():
    return fit(function(X), gradients(X), [Increasing(0)])


def test_gradients_cut_the_error_and_keep_the_shape(exact):
    assert error(exact) < 0.15 * error(fit(function(X), None, [Increasing(0)]))
    assert_shape(exact)
    assert 0.2 < exact.leave_one_out().rmse / error(exact) < 3 and "45 derivatives" in exact.summary()
    low, high = exact.posterior(Q).quantile([0.05, 0.95])
    assert ((low < function(Q)) & (function(Q) < high)).double().mean() > 0.7


def test_each_inputs_noise_is_learnt_and_gaps_are_skipped():
    rows, sds = rand(60, 3, seed=4), torch.tensor([0.04, 0.2, 1.0]).double()
    slopes = (gradients(rows) + sds * randn(60, 3)).where(rand(60, 3, seed=5) < 0.7, math.nan)
    y = function(rows) + 0.03 * randn(60, seed=1)
    model = fit(y, slopes, [Increasing(0)], rows)
    noise = model.problem.noise
    close((noise.slope_level * torch.tensor(noise.slope_ratios)).sqrt().log(), sds.log(), 0.5)
    close(model.likelihood.noise.sqrt(), [0.03], 0.01)
    assert error(model) < 0.7 * error(fit(y, None, [Increasing(0)], rows))


@pytest.mark.parametrize("variance", [None, 0.0, 1e-6])
@pytest.mark.slow
def test_noisy_slopes_do_not_spoil_exact_values(variance):
    rows = rand(40, 3, seed=6)
    model = fit(function(rows), gradients(rows) + 0.5 * randn(40, 3), rows=rows, train_Yvar=variance)
    assert error(model) < 1.5 * error(fit(function(rows), None, rows=rows, train_Yvar=variance))


@pytest.mark.filterwarnings("error")
def test_slopes_count_where_the_values_show_nothing():
    x = even(9, 0, 8)
    fit_maxmod(wave := ConstrainedGP(x, 0 * x, train_gradients=(math.pi * x).cos()))
    close(wave.predict(x[:-1] + 0.5), (math.pi * x[:-1]).cos() / math.pi, 0.1)
    fit_maxmod(one := ConstrainedGP([0.5], [1.0], train_gradients=[2.0], domain=[0, 1], family="auto"))
    assert one.predict([0.25]) < 0.9


def test_units_do_not_matter(exact):
    spans = torch.tensor([1e4, 1.0, 1e-3]).double()
    model = ConstrainedGP(
        X * spans,
        50 * function(X),
        [Increasing(0)],
        train_gradients=50 * gradients(X) / spans,
        domain=torch.tensor(CUBE) * spans,
    )
    fit_maxmod(model)
    close(model.predict(Q * spans) / 50, exact.predict(Q), 1e-4)


def test_auto_takes_the_logarithm_of_a_product():
    def product(X):
        return -(2 * X[:, 0] + torch.sin(3 * X[:, 1]) + X[:, 2] ** 2).exp()

    model = fit(product(X), gradients(X, product), family="auto")
    assert model.family == "lognormal" and error(model, product) < 0.002 * product(Q).std()


@pytest.mark.parametrize(("shape", "rows"), [(Increasing(0), [4]), (Increasing(0), slice(None)), (Slope(0, -0.2), [4])])
@pytest.mark.slow
def test_a_derivative_against_the_shape_warns(shape, rows):
    slopes = gradients(X)
    slopes[rows, 0] *= -1
    with pytest.warns(ShapeWarning, match=r"train_gradients contradicts .* row \d+, along x0"):
        model = fit(function(X), slopes, [shape])
    assert_shape(model)


def test_noise_about_a_flat_slope_does_not_warn():
    rows = rand(40, 3, seed=7)
    slopes = torch.tensor([0.0, 1.0, 0.0]) + 0.1 * randn(40, 3)
    assert_shape(fit(rows[:, 1] + 0.02 * randn(40, seed=1), slopes, [Increasing()], rows), 0)


def test_they_are_saved_and_replaced(exact):
    file = io.BytesIO()
    exact.save(file)
    model = ConstrainedGP.load(io.BytesIO(file.getvalue()))
    close(model.predict(Q), exact.predict(Q), 1e-8)
    assert model.solution() is model.solution()
    with pytest.raises(InputError, match="old rows"):
        model.set_train_data(Q[:15], function(Q[:15]))
    model.set_train_data(Q[:40], function(Q[:40]), False, train_gradients=gradients(Q[:40]))
    assert error(model) < error(exact)


def test_the_estimator_and_the_loop_take_them(exact):
    frame, slopes = (pd.DataFrame(part.numpy(), columns=["a", "b", "c"]) for part in (X, gradients(X)))
    for weights in (None, np.ones(15)):
        regressor = MaxModRegressor([Increasing("a")], domain=CUBE).fit(
            frame, function(X).numpy(), weights, gradients=slopes
        )
        close(regressor.model_.predict(Q), exact.predict(Q), 1e-5 if weights is None else 5e-3)
    with pytest.raises(InputError, match="columns of train_X"):
        regressor.fit(frame, function(X).numpy(), gradients=slopes[["b", "a", "c"]])
    model = MaxModGP(X, function(X)[:, None], [Increasing(0)], train_gradients=gradients(X), seed=0)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert error(model.condition_on_observations(Q[:2], function(Q[:2])[:, None])) < 0.02


@pytest.mark.parametrize(
    ("slopes", "options", "message"),
    [
        (torch.ones(14, 3), {}, "14 rows"),
        (torch.ones(15, 2), {}, "n x 3"),
        (torch.ones(15, 3).index_fill(0, torch.tensor([6]), math.inf), {}, "inf in row 6"),
        (torch.ones(15, 3), {"family": "student"}, "train_gradients goes with"),
        (torch.ones(15, 3), {"link": "log"}, "train_gradients goes with"),
        (torch.ones(15, 3), {"noise": "varying"}, "does not go with train_gradients"),
        (torch.ones(15, 3), {"categorical": [1]}, "along x1 in row 0"),
    ],
)
def test_bad_gradients_are_refused(slopes, options, message):
    with pytest.raises(InputError, match=message):
        ConstrainedGP(X.round(), function(X), train_gradients=slopes, **options)
