"""Curves as outputs, and rows in long form that are such curves."""

import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch

from benchmarks.common import judged, rmse
from benchmarks.curve_simulators import draw
from tests.helpers import assert_shape, close, even, fit, rand, randn, tensor, through_onnx
from torchmaxmod import Bounded, ConstrainedGP, Convex, HatBasis, Increasing, MaxMod, Unimodal, fit_maxmod
from torchmaxmod.botorch import MaxModGP
from torchmaxmod.errors import InputError, UnsupportedError
from torchmaxmod.gp.left_out import runs_left_out
from torchmaxmod.plot import plot_curves, plot_diagnostics, plot_effects, plot_slice

matplotlib.use("Agg")
T, X, Q = even(20, 0, 2), rand(25, 2), rand(30, 2, seed=1)


def curves(X, t=T):
    return (1 + X[..., 1:]) * (1 - (-t * (0.5 + 2 * X[..., :1])).exp()) + 0.2 * X[..., :1] * X[..., 1:]


def long_form(X, t=T):
    return torch.cat([X[:, None].expand(-1, len(t), -1), t[:, None].expand(len(X), -1, 1)], -1).flatten(0, 1)


@pytest.fixture(scope="module")
def model():
    return fit(X, curves(X), [Increasing("t"), Bounded(0, 2.2)], output_axis=("t", T), domain=[[0, 0], [1, 1]])


def noisy(gaps):
    Y = curves(X[:9]) + 0.1 * randn(9, 1) * T + 0.02 * randn(9, 20, seed=1)
    return fit(X[:9], Y.masked_fill(rand(9, 20, seed=2) < gaps, torch.nan), output_axis=("t", T))


def dense_covariance(gaussian):
    """Of all rows, from the features and the runs' own errors."""
    block, data = gaussian.block, gaussian.data
    features, own = block(data.X), block.curves(data.X) * block.run_sds
    is_same_run = (data.X[:, None, :2] == data.X[:, :2]).all(2)
    return features @ features.mT + own @ own.mT * is_same_run + (gaussian.noise / data.weights).diag(), is_same_run


@pytest.mark.parametrize("gaps", [0.0, 0.2])
def test_the_posterior_is_that_of_the_dense_formulas(gaps):
    gaussian = noisy(gaps).solution().gaussian
    (covariance, is_same_run), data, size = dense_covariance(gaussian), gaussian.data, gaussian.block.size
    centred, features = data.y - gaussian.prior.level, gaussian.block(data.X)
    gain = torch.linalg.solve(covariance, features).mT
    close(gaussian.mean[-size:], gain @ centred, 1e-7)
    root = gaussian.root(torch.eye(gaussian.width).double())
    close((root.mT @ root)[-size:, -size:], torch.eye(size) - gain @ features, 1e-7)
    close(gaussian.whiten_rows(torch.eye(gaussian.width).double()), root.mT, 1e-9)
    density = torch.distributions.MultivariateNormal(0 * centred, covariance).log_prob(centred)
    close(gaussian.log_marginal_likelihood(), density, 1e-6)
    errors, variances = gaussian.without_runs(data)
    own, others = is_same_run[0], ~is_same_run[0]
    weights = torch.linalg.solve(covariance[others][:, others], covariance[others][:, own]).mT
    close(errors[own], centred[own] - weights @ centred[others], 1e-7)
    left = (covariance[own][:, own] - weights @ covariance[others][:, own]).diagonal()
    close(variances[own] + gaussian.noise, left, 1e-7)


def test_on_a_grid_too_a_run_is_left_out_as_by_a_refit():
    options = {
        "output_axis": ("t", T),
        "basis": HatBasis({0: even(3), 1: even(3), 2: even(5, 0, 2)}),
        "standardize": False,
    }
    whole, rest = (ConstrainedGP(X[first:], curves(X[first:]), **options).eval() for first in (0, 1))
    rest.load_state_dict(whole.state_dict())
    gaussian = whole.solution().gaussian
    errors = runs_left_out(gaussian, None, gaussian.data.merged, 2).residuals
    close(errors[:20], curves(X[0]) - rest.predict(X[0]), 1e-8)
    close(whole.leave_one_out().predictions[0], rest.predict(X[0]), 1e-8)


def test_answers_are_curves(model):
    assert rmse(model.predict(Q), curves(Q)) < 2e-3
    assert (
        model.predict(Q.view(5, 6, 2).float()).shape == (5, 6, 20) and model.predict(Q.float()).dtype == torch.float32
    )
    assert model.sample(Q, 8).shape == (8, 30, 20) and model.posterior(Q, True).quantile([0.1, 0.9]).shape == (
        2,
        30,
        20,
    )
    assert model.leave_one_out().intervals.shape == (2, 25, 20)
    assert model.sensitivity(num_samples=16).names == ("x0", "x1", "t") and "runs along t" in model.summary()
    assert_shape(model, 8)


def test_a_further_column_asks_for_single_points(model):
    close(model.predict(long_form(Q)), model.predict(Q).flatten(), 1e-10)
    between = T[1:] - 0.05
    assert rmse(model.predict(long_form(Q, between)), curves(Q, between).flatten()) < 2e-3


def test_gradients_slopes_and_crossings(model):
    twice = Q[:2].repeat_interleave(2, 0).requires_grad_()
    assert torch.autograd.gradcheck(model.predict, twice, atol=1e-4)
    slopes = (curves(Q, T + 1e-6) - curves(Q)) / 1e-6
    assert rmse(model.posterior(Q, derivative="t", num_samples=16).mean, slopes) < 0.02 * slopes.std()
    crossing = model.solve_for("t", 0.5, Q, num_samples=16)
    close(curves(Q, crossing.value[:, None])[:, 0], 0.5, 0.01)


def test_it_is_saved_frozen_and_plotted(model):
    model.save(file := io.BytesIO())
    file.seek(0)
    loaded, points = ConstrainedGP.load(file), 1.4 * Q - 0.2
    close(loaded.sample(points, 4), model.sample(points, 4), 1e-8)
    close(loaded.leave_one_out().predictions, model.leave_one_out().predictions, 1e-8)
    close(model.freeze()(points), model.predict(points), 1e-8)
    bands = model.freeze([0.1, 0.9], num_samples=16)(points)
    close(bands[..., 1:], model.posterior(points, num_samples=16).quantile([0.1, 0.9]).movedim(0, -1), 1e-8)
    close(plot_curves(model, Q[:2], curves(Q[:2])).lines[0].get_ydata(), model.predict(Q[0]), 1e-12)
    assert (
        plot_slice(model, "t", at=Q[0]).get_xlabel() == "t"
        and len(plot_effects(model)) == 3
        and plot_diagnostics(model)
    )
    matplotlib.pyplot.close("all")
    file.seek(0)
    assert MaxModGP.load(file).posterior(Q).mean.shape == (len(Q), len(T))


@pytest.mark.slow
def test_it_goes_through_onnx(model, tmp_path):
    close(through_onnx(model, 1.4 * Q - 0.2, True, tmp_path), model.predict(1.4 * Q - 0.2), 1e-5)


def test_tables_dates_and_an_axis_in_any_order():
    kinds = np.where(np.arange(25) % 2, "odd", "even")
    frame = pd.DataFrame(
        {"rate": X[:, 0].numpy(), "kind": kinds, "size": X[:, 1].where(X[:, 0] < 0.9, torch.nan).numpy()}
    )
    days, order = pd.date_range("2024-01-01", periods=20), np.random.default_rng(0).permutation(20)
    Y = pd.DataFrame((curves(X) + tensor(kinds == "odd")[:, None]).numpy()[:, order])
    model = fit(frame, Y, [Increasing("day")], output_axis=("day", days[order]), missing="level")
    assert model.basis.curves is not None and rmse(model.predict(frame), Y) < 0.05
    close(model.predict(frame.assign(day=days[order[3]])), model.predict(frame)[:, 3], 1e-9)
    model.save(file := io.BytesIO())
    file.seek(0)
    close(ConstrainedGP.load(file).predict(frame), model.predict(frame), 1e-8)


@pytest.mark.parametrize("kind", ["scattered", "cut short", "a failed run"])
def test_gaps_cost_little(model, kind):
    Y = curves(X)
    if kind == "scattered":
        Y[rand(25, 20, seed=3) < 0.25] = torch.nan
    else:
        Y[:8, 10:] = torch.nan
        Y[0] = torch.nan if kind == "a failed run" else Y[0]
    gappy = fit(X, Y, [Increasing("t")], output_axis=("t", T), domain=[[0, 0], [1, 1]])
    assert rmse(gappy.predict(Q), curves(Q)) < 6e-3
    assert torch.equal(gappy.leave_one_out().predictions.isnan(), Y.isnan())


def test_new_runs_are_added_or_take_the_place_of_the_old():
    model = fit(X[:12], curves(X[:12]), [Increasing("t")], output_axis=("t", T), domain=[[0, 0], [1, 1]])
    before, other = (
        rmse(model.predict(Q), curves(Q)),
        ConstrainedGP(X[:2], curves(X[:2]), [Increasing("t")], output_axis=("t", T)),
    )
    other.load_state_dict(model.state_dict())
    model.add_data(X[12:], curves(X[12:]))
    other.set_train_data(X, curves(X), strict=False)
    close(model.predict(Q), other.predict(Q), 1e-6)
    assert rmse(model.predict(Q), curves(Q)) < before and model.leave_one_out().observed.shape == (25, 20)


def test_a_scheduler_and_a_refit_reach_the_same_model(model):
    other = ConstrainedGP(X, curves(X), model.shape_constraints, output_axis=("t", T), domain=model.domain)
    scheduler = MaxMod(other)
    assert scheduler.step().moves[0].kind == "curves" and scheduler.step() is None
    fit_maxmod(other)
    close(other.predict(Q), model.predict(Q), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"family": "poisson", "exposure": 1e3}, {"constraints": [Unimodal("t")]}])
def test_other_families_and_shapes_go_on_grids(options):
    Y = curves(X) + 0.1
    Y = tensor(np.random.default_rng(0).poisson(1e3 * Y.numpy())) if "family" in options else Y
    model = fit(X, Y, output_axis=("t", T), **options)
    assert model.basis.curves is None and rmse(model.predict(Q), curves(Q) + 0.1) < 0.04
    assert model.leave_one_out().predictions.shape == (25, 20)


@pytest.mark.slow
def test_noisy_curves_get_honest_bands_and_intervals():
    """Each run has an error of its own, as a subject would, and each point another."""

    def observed(X, seed):
        return curves(X) + 0.1 * randn(len(X), 1, seed=seed) * T + 0.05 * randn(len(X), 20, seed=seed + 1)

    points, figures = rand(300, 2, seed=1), []
    for seed in range(5):
        rows = rand(80, 2, seed=10 + seed)
        model = fit(rows, observed(rows, 2 * seed), [Increasing("t")], output_axis=("t", T))
        bands = (model.posterior(points, noise).quantile([0.05, 0.95]) for noise in (False, True))
        covered = [
            judged(*band, truth)["coverage"]
            for band, truth in zip(bands, (curves(points), observed(points, 50)), strict=True)
        ]
        figures.append([rmse(model.predict(points), curves(points)), *covered])
    error, of_function, of_rows = np.mean(figures, 0)
    assert error < 0.05 and of_function > 0.8 and 0.85 < of_rows < 0.95


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_an_epidemic_from_forty_runs(seed):
    """In long form it gets the same model."""
    t, rows, Y, points, truth = draw("epidemic", 40, 50, seed)
    model = fit(rows, Y, [Increasing("t"), Bounded(0, 1)], output_axis=("t", t))
    error = rmse(model.predict(points), truth)
    assert error <= 0.011 and 1 / 2 < model.leave_one_out().rmse / error < 2
    order = torch.randperm(2000, generator=torch.Generator().manual_seed(seed))
    long = fit(long_form(tensor(rows), tensor(t))[order], Y.flatten()[order], [Increasing(3), Bounded(0, 1)])
    assert long.basis.curves is not None
    assert rmse(long.predict(long_form(tensor(points), tensor(t))), truth.flatten()) < 1.1 * error


def test_a_factorial_design_and_a_plain_sum_are_no_curves():
    grid = torch.cartesian_prod(even(12), even(12), even(12))
    assert fit(grid, grid.prod(1) + 0.1 * randn(len(grid))).basis.curves is None
    rows = long_form(rand(70, 2))
    assert fit(rows, rows.sin().sum(1) + 0.3 * randn(len(rows))).basis.curves is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"output_axis": ("t", T[:-1])}, "output_axis has 19 values and train_X 25 rows"),
        ({"output_axis": ("t", T.round())}, "output_axis 't' has 0 more than once"),
        ({"output_axis": ("t", T.where(T < 1, torch.nan))}, "output_axis 't' must list numbers"),
        ({"output_axis": ("t", [f"day {chr(97 + n)}" for n in range(20)])}, "output_axis 't' must list"),
        ({"output_axis": T}, "output_axis takes a name"),
        ({"output_axis": ("x0", T)}, "so is a column"),
        ({}, "output_axis="),
        ({"output_axis": ("t", T), "train_Yvar": torch.ones(7)}, "Under output_axis, train_Yvar must be"),
        ({"output_axis": ("t", T), "train_Yvar": 0.0}, "output_axis does not go with exact rows"),
        ({"output_axis": ("t", T), "train_gradients": X}, "output_axis does not go with train_gradients"),
    ],
)
def test_a_bad_axis_is_refused_by_name(options, message):
    with pytest.raises((InputError, UnsupportedError), match=message):
        ConstrainedGP(X, curves(X), **options)


def test_a_domain_past_the_places_leaves_the_curves_alone_and_doubts_the_rest():
    model = fit(X, curves(X), [Increasing("t")], output_axis=("t", T), domain={"t": (0, 4)})
    assert rmse(model.predict(Q), curves(Q)) < 0.02
    low, high = model.posterior(tensor([[0.5, 0.5, 1.0], [0.5, 0.5, 4.0]]), num_samples=256).quantile([0.05, 0.95])
    inside, past = high - low
    assert past > 5 * inside and low[1] < curves(tensor([0.5, 0.5]), tensor([4.0])) < high[1]


def test_a_known_noise_gives_the_bands_of_a_learnt_one():
    Y = curves(X) + 0.01 * randn(25, 20)
    models = (fit(X, Y, [Increasing("t")], output_axis=("t", T), **given) for given in ({}, {"train_Yvar": 1e-4}))
    learnt, known = (model.posterior(Q, num_samples=128).quantile([0.05, 0.95]).diff(dim=0).mean() for model in models)
    assert 0.5 < known / learnt < 2


@pytest.mark.parametrize("seed", range(2))
def test_noisy_curves_that_are_mostly_gaps_are_recovered(seed):
    Y = (curves(X) + 0.015 * randn(25, 20, seed=seed)).masked_fill(rand(25, 20, seed=9 + seed) < 0.6, torch.nan)
    assert rmse(fit(X, Y, [Increasing("t")], output_axis=("t", T)).predict(Q), curves(Q)) < 0.03


def test_convex_curves_on_an_axis_of_powers():
    sizes = 2.0 ** torch.arange(22).double()

    def losses(X):
        return 0.1 + 0.3 * X[:, :1] + 2 * sizes ** (-0.2 - 0.5 * X[:, 1:])

    assert rmse(fit(X, losses(X), [Convex("t")], output_axis=("t", sizes)).predict(Q), losses(Q)) < 0.01


def test_clean_curves_that_are_mostly_gaps_are_recovered():
    Y = curves(X).masked_fill(rand(25, 20, seed=9) < 0.6, torch.nan)
    assert rmse(fit(X, Y, [Increasing("t")], output_axis=("t", T)).predict(Q), curves(Q)) < 0.006


@pytest.mark.parametrize("seed", range(3))
def test_runs_that_are_known_to_be_noisy_do_not_blur_the_precise_ones(seed):
    sds = torch.where(torch.arange(25)[:, None] % 2 == 0, 0.3, 0.01).double()
    Y = curves(X) + sds * randn(25, 20, seed=seed)
    model = fit(X, Y, [Increasing("t")], output_axis=("t", T), train_Yvar=sds**2)
    assert model.posterior(X[1::2], num_samples=128).quantile([0.05, 0.95]).diff(dim=0).mean() < 0.06
