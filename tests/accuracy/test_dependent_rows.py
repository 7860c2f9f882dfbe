"""Rows that are not independent, or that say little. Each figure is over several seeds."""

import warnings

import numpy as np
import pytest
import torch
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

from tests.helpers import assert_shape, fit
from torchmaxmod import Bounded, Concave, Increasing, Periodic, Unimodal, assess_shape
from torchmaxmod.errors import MaxModWarning, ShapeWarning

pytestmark = pytest.mark.slow


def seeds(count):
    return map(np.random.default_rng, range(count))


def rmse(values, truth):
    return float(np.sqrt(np.mean((np.asarray(values) - truth) ** 2)))


def covered(model, X, truth, noise=False):
    low, high = model.posterior(X, noise, num_samples=256).quantile([0.05, 0.95]).numpy()
    return np.mean((low <= truth) & (truth <= high))


@pytest.mark.parametrize("kind", ["twice", "bootstrap"])
def test_copies_cost_nothing(kind):
    for random in seeds(10):
        X, rows = random.random((580, 3)), np.arange(160) // 2 if kind == "twice" else random.integers(80, size=80)
        f = X @ [2, 1, 0]
        y = f + 0.5 * random.normal(size=580)
        copied, plain = (fit(X[own], y[own]) for own in (rows, np.unique(rows)))
        assert rmse(copied.predict(X[80:]), f[80:]) < 1.2 * rmse(plain.predict(X[80:]), f[80:])
        assert copied.basis.size <= 1.2 * plain.basis.size


def visits(random, subjects=30, count=6):
    labels = np.repeat(np.arange(subjects), count)
    X = np.c_[random.uniform(20, 70, subjects)[labels], random.random(len(labels))]
    f = 0.03 * X[:, 0] + np.sqrt(X[:, 1] + 0.1)
    return X, f + 0.5 * random.normal(size=subjects)[labels] + 0.1 * random.normal(size=len(f)), f, labels


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("shape", [[], [Increasing()]], ids=["free", "increasing"])
def test_subjects_that_nobody_named(shape):
    errors = []
    for random in seeds(8):
        (X, y, _, _), (test_X, test_y, truth, _) = visits(random), visits(random, 500, 1)
        model, unit = fit(X, y, shape), [50, 1]
        plain = GaussianProcessRegressor(1.0 * RBF([1.0, 1.0]) + WhiteKernel(), normalize_y=True).fit(X / unit, y)
        errors.append([rmse(model.predict(test_X), truth), rmse(plain.predict(test_X / unit), truth)])
        assert 1 / 2 < model.leave_one_out().rmse / rmse(model.predict(test_X), test_y) < 2
        assert model.basis.size < 200 and "as those of one subject would" in model.summary()
    assert (np.mean(errors, 0)[0], np.max(errors, 0)[0]) <= (np.mean(errors, 0)[1], np.max(errors, 0)[1])


def test_named_subjects_do_as_well_as_a_mixed_model():
    """The peer is generalised least squares on a cubic in each input, which is told both variances."""
    errors, coverages = [], []
    for random in seeds(20):
        (X, y, _, labels), (test_X, _, truth, _) = visits(random), visits(random, 500, 1)
        model = fit(X, y, [Increasing()], groups=labels)
        own, test = (
            np.c_[np.vander(points[:, 0] / 50, 4)[:, :3], np.vander(points[:, 1], 4)] for points in (X, test_X)
        )
        weighted = np.linalg.solve(0.01 * np.eye(180) + 0.25 * (labels[:, None] == labels), own).T
        peer = test @ np.linalg.solve(weighted @ own, weighted @ y)
        errors.append([rmse(model.predict(test_X), truth), rmse(peer, truth)])
        coverages.append(covered(model, test_X, truth))
    ours, theirs = np.mean(errors, 0)
    assert ours < 1.2 * theirs and np.mean(coverages) >= 0.8


def drifting(random, count=200, memory=0.8):
    errors = 0.3 * random.normal(size=count)
    for row in range(1, count):
        errors[row] = memory * errors[row - 1] + (1 - memory**2) ** 0.5 * errors[row]
    return np.linspace(0, 1, count)[:, None], errors


@pytest.mark.parametrize(("count", "memory", "runs"), [(200, 0.8, 16), (800, 0.9, 4)])
def test_drift_widens_the_bands_and_does_not_call_the_shape_false(count, memory, runs):
    coverages = []
    for random in seeds(runs):
        x, errors = drifting(random, count, memory)
        model = fit(x, 3 * x[:, 0] ** 2 + errors, [Increasing()])  # A warning would be an error.
        coverages.append(covered(model, x, 3 * x[:, 0] ** 2))
        assert "The errors drift along x0" in model.summary()
    assert np.mean(coverages) >= 0.8


def test_drift_under_curvature_and_in_a_test_of_the_shape():
    for random in seeds(6):
        x, errors = drifting(random)
        assert "drift" in fit(x, 8 * x[:, 0] * (1 - x[:, 0]) + errors, [Concave()]).summary()
        assert assess_shape(x, x[:, 0] + errors, Increasing()).p_value > 0.01


@pytest.mark.parametrize("function", [lambda x: -x, lambda x: np.sin(6 * x), lambda x: 2 * x + np.sin(30 * x) / 2])
def test_a_wrong_shape_is_not_taken_for_drift(function):
    for random in seeds(3):
        x = random.random(200)
        with pytest.warns(ShapeWarning):
            fit(x, function(x) + 0.1 * random.normal(size=200), [Increasing()])


def test_steps_and_the_effects_of_common_values_stay_function():
    for random in seeds(3):
        x = random.random(300)
        assert not fit(x, np.floor(8 * x) + 0.3 * random.normal(size=300), [Increasing()]).problem.dependence.variance
        values, effects = np.sort(random.random(40)), random.normal(size=40)
        places = random.choice(40, 600, p=random.dirichlet(np.ones(40)))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MaxModWarning)
            model = fit(values[places], effects[places] + 0.1 * random.normal(size=600))
        assert rmse(model.predict(values[places, None]), effects[places]) < 0.5


@pytest.mark.parametrize("shape", [[], [Increasing()]], ids=["free", "increasing"])
def test_a_weak_slope_is_in_its_band(shape):
    hits, dropped = 0, 0
    for random in seeds(20):
        X = random.random((60, 2))
        model = fit(X, X @ [2, 0.2] + 0.3 * random.normal(size=60), shape)
        low, high = model.posterior([[0.5, 0.5]], derivative=1, num_samples=256).quantile([0.05, 0.95])
        hits += int(low <= 0.2 <= high)
        if 1 not in model.basis.active_dims:
            dropped, found = dropped + 1, model.sensitivity(num_samples=256)
            assert found.total[1] == 0 < found.total_interval[1, 1]
            assert model.predict([0.5, 0.0]) == model.predict([0.5, 1.0])
    assert hits >= 15 and dropped >= 10


def test_lines_keep_the_shape_and_many_idle_inputs_cost_little():
    random = np.random.default_rng(0)
    X = random.random((150, 40))
    y = X[:, 0] + 0.1 * random.normal(size=150)
    wide, alone = fit(X, y, [Increasing(0)]), fit(X[:, :1], y, [Increasing(0)])
    assert wide.posterior(X).variance.mean() < 2.5**2 * alone.posterior(X[:, :1]).variance.mean()
    assert_shape(fit(X[:, :4], y, [Increasing(0, 1), Concave(2), Periodic(3, period=1), Bounded(0, 1)]))


def test_few_rows_of_many_inputs_cover_new_rows():
    coverages, ratios = [], []
    for random in seeds(12):
        X = random.normal(size=(535, 12))
        y = X @ random.uniform(0, 1.5, 12) + 2 * random.normal(size=535)
        model = fit(X[:35], y[:35], [Increasing()])
        coverages.append(covered(model, X[35:], y[35:], True))
        ratios.append(model.leave_one_out().rmse / rmse(model.predict(X[35:]), y[35:]))
    assert np.mean(coverages) >= 0.85 and 0.85 < np.mean(ratios) < 1.2


def test_an_input_gets_no_flood_of_knots_on_few_values():
    random = np.random.default_rng(0)
    places = random.choice(100, 500, p=random.dirichlet(np.ones(100)))
    X = np.c_[random.random(100)[places], random.random(500)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MaxModWarning)
        model = fit(X, random.normal(size=100)[places] + X[:, 1])
    assert len(model.basis.knots[0]) < 250


def clean_runs(points):
    return torch.log(1 + points[:, 0] + 2 * points[:, 1] + points[:, 2] ** 2) + torch.exp(
        -((points[:, 3] - points[:, 4] + points[:, 0]) ** 2)
    )


@pytest.mark.parametrize(("count", "has_gradients"), [(60, False), (15, True)], ids=["learnt features", "gradients"])
def test_few_clean_runs_are_covered(count, has_gradients):
    coverages, ratios, errors = [], [], []
    for random in seeds(6):
        X = torch.from_numpy(random.random((count + 500, 5))).requires_grad_()
        slopes, y = torch.autograd.grad(clean_runs(X).sum(), X)[0], clean_runs(X).detach().numpy()
        X, gradients = X.detach(), slopes[:count] if has_gradients else None
        model = fit(X[:count], y[:count], domain=[[0] * 5, [1] * 5], train_gradients=gradients)
        coverages.append(covered(model, X[count:], y[count:]))
        # Medians, since most of the squared error lies at the few points past all rows along a ridge.
        left_out, new = model.leave_one_out().predictions.numpy(), model.predict(X[count:]).numpy()
        ratios.append(np.median(abs(left_out - y[:count])) / np.median(abs(new - y[count:])))
        errors.append((rmse(left_out, y[:count]), rmse(new, y[count:])))
    estimated, true = np.mean(errors, 0)
    assert 1 / 2 < estimated / true < 2
    assert np.mean(coverages) >= 0.8 and 1 / 3 < np.exp(np.mean(np.log(ratios))) < 2


def test_a_peak_that_few_rows_show_leaves_most_of_the_curve_covered():
    coverages = []
    for random in seeds(12):
        x, centre = np.r_[random.random(20), np.linspace(0.1, 0.9, 200)][:, None], random.uniform(0.3, 0.7)
        f = np.exp(-(((x[:, 0] - centre) / 0.05) ** 2))
        coverages.append(covered(fit(x[:20], f[:20] + 0.05 * random.normal(size=20), [Unimodal(0)]), x[20:], f[20:]))
    assert np.mean(coverages) >= 0.8


def springs(X):
    """The energy of a chain of six masses in a plane, whose links have a length at rest. The fit finds next to none."""
    return np.square(np.linalg.norm(np.diff(X.reshape(len(X), 6, 2), axis=1), axis=2) - 0.5).sum(1)


def votes(X):
    """Eight soft thresholds, each along a direction of its own."""
    return np.tanh(1.5 * (X - 0.5) @ np.random.default_rng(0).normal(size=(12, 8))).sum(1)


@pytest.mark.filterwarnings("ignore::torchmaxmod.errors.MaxModWarning")
@pytest.mark.parametrize(("function", "least"), [(springs, 0.7), (votes, 0.8)])
def test_clean_runs_of_many_inputs_that_no_fit_follows_are_covered(function, least):
    coverages = []
    for random in seeds(3):
        X = random.random((900, 12))
        coverages.append(covered(fit(X[:400], function(X[:400])), X[400:], function(X[400:])))
    assert np.mean(coverages) >= least
