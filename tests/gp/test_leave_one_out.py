"""Leave-one-out predictions, against fits that really leave the rows out."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import torch

from tests.helpers import close, dense_features, even, fit, fixed_model, kernel, rand, randn, tensor
from torchmaxmod import Bounded, Decreasing, HatBasis, Increasing
from torchmaxmod.errors import ExtrapolationWarning, InputError
from torchmaxmod.gp.left_out import left_out, predicted_at
from torchmaxmod.plot import plot_diagnostics
from torchmaxmod.sklearn import MaxModClassifier, MaxModRegressor


@pytest.mark.parametrize("knots", [8, 50], ids=["more rows than knots", "more knots than rows"])
@pytest.mark.parametrize("shape", [[], [Increasing(0)]], ids=str)
def test_it_is_the_dense_fit_without_the_rows_of_one_input(knots, shape):
    x, basis = rand(18)[torch.arange(24) % 18], HatBasis({0: even(knots)})
    y, variances = (3 * x - 1.5).relu() + 0.2 * randn(24), 0.02 + 0.05 * rand(24, seed=1)
    covar = kernel([0.2], nu=1.5)
    model = fixed_model(x, y, shape, basis, covar, None, train_Yvar=variances)
    steps = np.diff(np.eye(knots), axis=0)
    binding = steps[np.abs(steps @ model.coefficients.numpy()) < 1e-9]
    assert bool(len(binding)) == bool(shape)
    free = tensor(scipy.linalg.null_space(binding)) if shape else torch.eye(knots).double()
    features = dense_features(basis, x[:, None]) @ free
    prior = free.mT @ covar(even(knots)[:, None]).to_dense().detach().inverse() @ free
    found, gaussian, mode = model.leave_one_out(0.8), model.solution().gaussian, model.solution().mode
    data = gaussian.data
    moved = predicted_at(gaussian, mode, data.merged, left_out(gaussian, mode, data, 18), 0.9 * data.merged.X)
    for row in range(24):
        kept = x != x[row]
        covariance = (prior + features[kept].mT / variances[kept] @ features[kept]).inverse()
        mean = features[row] @ covariance @ features[kept].mT @ (y / variances)[kept]
        sd = (features[row] @ covariance @ features[row] + variances[row]).sqrt()
        close(found.predictions[row], mean, 1e-6)
        close(found.intervals[:, row], scipy.stats.norm(mean, sd).ppf([0.1, 0.9]), 1e-6)
        label, other = data.labels[row], dense_features(basis, 0.9 * x[row, None, None])[0] @ free
        mean = other @ covariance @ features[kept].mT @ (y / variances)[kept]
        close(data.merged.y[label] - moved.residuals[label], mean, 1e-6)
        close(moved.variances[label], other @ covariance @ other, 1e-6)
    close(found.rmse, (found.predictions - y).square().mean().sqrt(), 1e-12)
    close(found.coverage, ((found.intervals[0] <= y) & (y <= found.intervals[1])).double().mean(), 1e-12)


@pytest.mark.parametrize("family", ["lognormal", "student", "binomial", "poisson", "negative_binomial"])
def test_other_families_are_near_their_refits(family):
    random, x, basis = np.random.default_rng(0), rand(60), HatBasis({0: even(7)})
    sizes = {"binomial": {"trials": 12}, "lognormal": {}, "student": {}}.get(family, {"exposure": 12})
    mean = 0.5 + 0.3 * np.sin(6 * x.numpy())
    y = tensor(random.binomial(12, mean) if sizes else mean * random.lognormal(0, 0.2, 60))

    def model_of(rows):
        model = fixed_model(x[rows], y[rows], [], basis, kernel([0.3]), None, family=family, **sizes)
        model.likelihood.noise = 1.0 if family in ("binomial", "poisson") else 0.04 if family == "lognormal" else 0.02
        return model

    size, whole = 12 if sizes else 1, model_of(slice(None))
    refits = size * torch.cat([model_of(torch.arange(60) != row).predict(x[row, None]) for row in range(60)])
    found = whole.leave_one_out()
    assert (found.predictions - refits).norm() < 0.4 * (size * whole.predict(x) - refits).norm()
    assert found.coverage > 0.8


def test_an_exact_row_does_not_vouch_for_itself():
    x, y, basis = even(9), torch.sin(5 * even(9)), HatBasis({0: even(17)})
    found = fixed_model(x, y, [], basis, kernel([0.2], nu=2.5), None, train_Yvar=0.0).leave_one_out()
    without = fixed_model(x[1:], y[1:], [], basis, kernel([0.2], nu=2.5), None, train_Yvar=0.0)
    close(found.predictions[0], without.predict(x[:1])[0], 1e-5)


def test_a_default_fit_reports_its_error_on_new_rows_in_the_users_units():
    X = rand(2400, 2)
    y = 1000 * (X[:, 0].sqrt() * X[:, 1] + 0.1 * randn(2400))
    model = fit(X[:400], y[:400], [Increasing(), Bounded(lower=0)])
    found = model.leave_one_out()
    assert found.rmse == pytest.approx(float((model.predict(X[400:]) - y[400:]).std()), rel=0.1)
    assert 0.85 < found.coverage < 0.95 and found.predictions.min() >= 0 and str(found) in model.summary()
    left, right = plot_diagnostics(model)
    assert sum(len(points.get_offsets()) for points in left.collections) == 400
    assert f"{found.coverage:.0%}" in right.get_title()
    with pytest.raises(InputError, match="coverage"):
        model.leave_one_out(90)


@pytest.mark.parametrize(
    "options", [{}, {"domain": {0: (None, 1.3)}}, {"domain": [[-0.3], [1.3]]}, {"extrapolation": "linear"}], ids=str
)
def test_a_row_at_an_end_of_the_data_is_predicted_as_by_a_refit(options):
    x = torch.cat([tensor([-0.3, 1.3]), rand(40)])
    y = 10 * x + 0.05 * randn(42)
    found = fit(x, y, [Increasing(0)], **options).leave_one_out()
    for row in (0, 1):
        kept = torch.arange(42) != row
        with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
            refitted = fit(x[kept], y[kept], [Increasing(0)], **options).predict(x[row, None])
        close(found.predictions[row], refitted[0], 0.3)  # A flat end and a straight one differ by 3.


def test_weighted_rows_count_by_their_weight():
    X, light = rand(200, 1).numpy(), np.arange(200) % 5 == 0
    y = X[:, 0] + np.where(light, 10, 0.1) * randn(200).numpy()
    found = MaxModRegressor().fit(X, y, np.where(light, 1e-4, 1)).model_.leave_one_out()
    assert 0.08 < found.rmse < 0.13 and 0.84 < found.coverage < 0.96
    found = MaxModClassifier().fit(X, rand(200, seed=1).numpy() < X[:, 0], 1 + 9 * light).model_.leave_one_out()
    assert 0.3 < found.rmse < 0.5 and found.intervals.min() == 0 and found.intervals.max() == 1


def test_it_says_when_learnt_features_have_used_up_the_rows():
    X = 1 + rand(60, 5) * torch.tensor([3, 2, 1, 1, 1])
    y, shape = X[:, 0] * X[:, 1] ** 3 / (X[:, 2] * X[:, 3] * X[:, 4] ** 3), [Increasing(0, 1), Decreasing(2, 3, 4)]
    ridges, logged = (fit(X, y, shape, family=family) for family in ("gaussian", "lognormal"))
    assert ridges.basis.gridless and "far more" in ridges.summary()
    assert not logged.leave_one_out().caveat


@pytest.mark.parametrize("distinct", [5, 3000])
def test_a_sample_of_the_rows_speaks_for_them_all(distinct):
    x = even(distinct).repeat(3000 // distinct)
    model = fit(x, x + (0.02 + x) * randn(3000), [Increasing()])
    whole, sample = model.leave_one_out(), model.answers().left_out([0.05, 0.95], 600)
    assert len(sample.observed) == pytest.approx(600, abs=10) and sample.rmse == pytest.approx(whole.rmse, rel=0.15)
    places = (whole.observed == sample.observed[:, None]).nonzero()[:, 1]
    close(sample.predictions, whole.predictions[places], 1e-9)
