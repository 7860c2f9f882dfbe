import itertools
import sys

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch

from tests.helpers import (
    GOLDEN,
    assert_shape,
    close,
    dense_features,
    dense_posterior,
    dense_rbf,
    even,
    fit,
    fixed_model,
    golden_model,
    kernel,
    rand,
    randn,
    root_of,
    tensor,
    worst_violation,
)
from torchmaxmod import Bounded, ConstrainedGP, HatBasis, Increasing
from torchmaxmod.common import progress
from torchmaxmod.errors import SamplingWarning, ShapeWarning, SizeLimitError, SolverError
from torchmaxmod.families.normal import Normal
from torchmaxmod.families.quantiles import quantiles
from torchmaxmod.families.series import series_quantiles
from torchmaxmod.qp.solve import solve
from torchmaxmod.sampling import chains
from torchmaxmod.sampling.draws import mixing
from torchmaxmod.sampling.nearest import STIFFNESS, Nearest


def assert_same_moments(draws, reference):
    """Within five standard errors, counting each of our draws as half of one."""
    error = 5 * reference.std(0) * (2 / len(draws) + 1 / len(reference)) ** 0.5 + 1e-7
    assert ((draws.mean(0) - reference.mean(0)).abs() < error).all()
    assert ((draws.std(0) - reference.std(0)).abs() < error).all()


def test_moments_match_lineqgpr(device):
    case = GOLDEN[0]
    posterior = golden_model(case, device).posterior(case["knots"][0], num_samples=20_000)
    error = 5 * 2**0.5 * tensor(case["hmc"]["mean_mc_standard_error"])
    assert ((posterior.mean.cpu() - tensor(case["hmc"]["mean"])).abs() < error).all()
    assert ((posterior.variance.cpu().sqrt() - tensor(case["hmc"]["sd"])).abs() < error).all()
    assert posterior.diagnostics.r_hat < 1.05 and posterior.diagnostics.effective_size > 5000


@pytest.mark.parametrize("count", [5, 25], ids=["more knots", "more rows"])
@pytest.mark.parametrize("blocks", [{0: even(3), 1: even(3)}, [{0: even(4)}, {1: even(3)}]], ids=["grid", "sum"])
def test_moments_match_rejection_sampling_in_two_dimensions(blocks, count):
    basis, X = HatBasis(blocks), rand(count, 2)
    y = 0.4 * X[:, 0] + 0.3 * torch.sin(3 * X[:, 1])
    model = fixed_model(X, y, [Increasing(0), Bounded(upper=0.8)], basis, kernel([0.6, 0.6]), 0.1)
    grid = tensor(list(itertools.product(*basis.knots.values())))
    mean, covariance = dense_posterior(dense_features(basis, X), dense_rbf(basis, [0.6, 0.6]), y, 0.1)
    free = (mean + randn(400_000, basis.size) @ root_of(covariance).mT) @ dense_features(basis, grid).mT
    kept = free[(free.view(len(free), -1, 3).diff(dim=1) >= 0).all(2).all(1) & (free <= 0.8).all(1)]
    assert 2000 < len(kept) < 0.3 * len(free)
    assert_same_moments(model.sample(grid, 8000), kept)


def test_exact_interpolation_matches_rejection_sampling():
    basis, X, y = HatBasis({0: even(7)}), tensor([[0.1], [0.6], [0.9]]), tensor([0.0, 0.5, 0.6])
    model = fixed_model(X, y, [Increasing(0)], basis, kernel([0.25]), None, train_Yvar=0.0)
    mean, covariance = dense_posterior(dense_features(basis, X), dense_rbf(basis, [0.25]), y, 0.0)
    free = mean + randn(400_000, 7) @ root_of(covariance).mT
    assert_same_moments(model.sample(even(7), 8000), free[(free.diff() >= 0).all(1)])
    close(model.sample(X, 8000), y.expand(8000, -1), 1e-9)
    assert_shape(model)


def test_equal_exact_values_pin_the_stretch_between_them():
    X, y = tensor([[0.0], [0.25], [0.625], [1.0]]), tensor([0.0, 0.5, 0.5, 1.0])
    model = fixed_model(X, y, [Increasing(0)], HatBasis({0: even(9)}), kernel([0.3], nu=2.5), None, train_Yvar=0.0)
    close(model.sample(even(5, 0.25, 0.625), 256), 0.5, 1e-8)
    assert model.sample([0.85], 256).std() > 0.02
    assert_shape(model)


@pytest.mark.slow
def test_intervals_cover_functions_drawn_from_the_constrained_prior():
    basis, X, Q = HatBasis({0: even(6)}), rand(6, 1), even(9)[:, None]
    prior = randn(20_000, 6) @ root_of(dense_rbf(basis, [0.5])).mT
    truths = prior[(prior.diff() >= 0).all(1)][:400]
    noisy = truths @ dense_features(basis, X).mT + 0.3 * randn(400, 6, seed=1)
    model, covered = fixed_model(X, noisy[0], [Increasing(0)], basis, kernel([0.5]), 0.09), []
    for seed, (y, truth) in enumerate(zip(noisy, truths @ dense_features(basis, Q).mT, strict=True)):
        model.set_train_data(targets=y)
        low, high = model.posterior(Q, num_samples=256, seed=seed).quantile([0.05, 0.95])
        covered.append((low < truth) & (truth < high))
    coverage = float(torch.stack(covered).double().mean())
    print(f"coverage {coverage:.3f}")
    assert 0.88 <= coverage <= 0.92


def test_summaries_with_noise_and_their_gradients():
    model, X = golden_model(GOLDEN[4]), rand(3, 2).requires_grad_()
    draws, noisy = model.sample(X, 1024).detach(), model.posterior(X, observation_noise=True)
    close(noisy.mean, draws.mean(0), 1e-12)
    close(noisy.variance, draws.var(0) + 0.01, 1e-12)
    close(scipy.stats.norm.cdf((noisy.quantile(0.9).detach() - draws) / 0.1).mean(0), 0.9, 1e-9)
    close((draws < model.posterior(X).quantile(0.9)).double().mean(0), 0.9, 2e-3)
    for noise in (False, True):

        def summaries(X, noise=noise):
            posterior = model.posterior(X, noise)
            return posterior.mean, posterior.variance, posterior.quantile(0.9)

        assert torch.autograd.gradcheck(summaries, [X], eps=1e-7, atol=1e-3)
    assert worst_violation(lambda X: model.posterior(X).quantile([0.05, 0.95]), [Increasing()], model.domain) < 1e-9


@pytest.mark.parametrize("moment", ["mean", "variance"])
def test_a_moment_that_was_read_without_gradients_still_has_them(moment):
    model, X = golden_model(GOLDEN[4]), rand(3, 2).requires_grad_()
    logged, fresh = model.posterior(X), model.posterior(X)
    with torch.no_grad():
        getattr(logged, moment)
    found, expected = (torch.autograd.grad(getattr(each, moment).sum() + X.sum(), X)[0] for each in (logged, fresh))
    close(found, expected, 1e-12)


def test_draws_are_seeded_and_leave_the_global_generator_alone():
    state, X = torch.get_rng_state(), even(5)
    first, again = (golden_model(GOLDEN[1]).sample(X, 32, seed=3) for _ in range(2))
    assert torch.equal(first, again) and not torch.equal(first, golden_model(GOLDEN[1]).sample(X, 32, seed=4))
    assert torch.equal(state, torch.get_rng_state())


CHANGES = {
    "lengthscale": lambda model: model.covar_module.base_kernel.raw_lengthscale.data.add_(0.5),
    "noise": lambda model: setattr(model.likelihood, "noise", 0.2),
    "kernel": lambda model: setattr(model, "covar_module", kernel([0.15], 1.5, nu=1.5)),
    "targets": lambda model: model.set_train_data(targets=model.train_targets + 0.2),
    "targets in place": lambda model: model.train_targets.mul_(1.2),
    "inputs in place": lambda model: model.train_inputs[0].data.mul_(0.9),
    "basis": lambda model: setattr(model, "basis", model.basis.insert(0, 0.5)),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_draws_are_kept_until_something_changes(change):
    model, fresh, X = golden_model(GOLDEN[1]), golden_model(GOLDEN[1]), even(5)
    before = model.sample(X, 32)
    assert model.answers().draws(32, 0) is model.train().eval().answers().draws(32, 0)
    change(model), change(fresh)
    assert torch.equal(model.sample(X, 32), fresh.sample(X, 32))
    assert not torch.equal(model.sample(X, 32), before)


def test_data_that_press_hard_on_the_shape_end_with_warnings():
    X = rand(200, 1)
    model = fixed_model(X, -X[:, 0], [Increasing(0)], HatBasis({0: even(8)}), kernel([0.3]), 1e-7)
    with pytest.warns(ShapeWarning, match=r"Increasing\(0\) on input 0"), pytest.warns(SamplingWarning):
        model.sample(X, 64)
    assert_shape(model)


def test_diagnostics_match_an_autoregressive_chain():
    steps = [randn(64, 1)]
    for noise in randn(999, 64, 1, seed=1):
        steps.append(0.6 * steps[-1] + 0.8 * noise)
    size, r_hat = mixing(torch.stack(steps))
    assert size.item() == pytest.approx(64_000 * 0.4 / 1.6, rel=0.1) and r_hat < 1.01
    assert mixing(torch.stack(steps) + 2 * randn(64, 1, seed=2))[1] > 1.5


def test_sampling_past_the_limits_is_refused():
    model = fixed_model(rand(5, 3), rand(5), [Increasing(0)], HatBasis({d: even(30) for d in range(3)}), None, 1.0)
    with pytest.raises(SizeLimitError, match="27,000.*20,000"):
        model.sample(rand(2, 3), 8)
    with pytest.raises(SizeLimitError, match="fewer draws"):
        golden_model(GOLDEN[0]).sample([0.5], 10**9)


@pytest.mark.slow
def test_ten_thousand_draws_on_flood_are_monotone(shared_table):
    flood = shared_table("flood")
    model = fit(*flood, [Increasing(0, 1)])
    worst = worst_violation(lambda X: model.sample(X, 10_000), [Increasing(0, 1)], model.domain)
    assert worst <= 1e-8 * flood[1].std()


def test_the_nearest_points_are_close_to_those_of_an_exact_solver():
    normals, points = torch.nn.functional.normalize(randn(60, 25) + 0.5), randn(40, 25, seed=1)
    offsets = -rand(60)
    slacks = points @ normals.mT + offsets
    found = points + Nearest(normals, slacks.std(0), STIFFNESS).moves(slacks)
    exact = points + solve(normals.expand(40, -1, -1), -offsets - points @ normals.mT).z
    assert ((found - exact).norm(dim=1) / (points - exact).norm(dim=1)).mean() < 0.05
    assert (
        Nearest(torch.cat([normals, -normals]), torch.ones(120).double(), STIFFNESS).centre(offsets.repeat(2)) is None
    )


@pytest.mark.slow
def test_correlated_inputs_that_press_on_the_shape_get_independent_draws_that_cover():
    X = rand(1200, 1) + 0.05 * randn(1200, 3)
    y = X.sum(1) + 0.3 * torch.sin(9 * X[:, 0]) * X[:, 1] + 0.3 * (X[:, 1] - 0.5).relu() * X[:, 2] + 0.05 * randn(1200)
    basis = HatBasis({dim: even(7, -0.2, 1.2) for dim in range(3)})
    model = fit(X[:200], y[:200], [Increasing()], basis=basis)
    posterior = model.posterior(X[200:], observation_noise=True, num_samples=256)
    low, high = posterior.quantile([0.05, 0.95])
    assert posterior.diagnostics.projected and 0.84 < ((low < y[200:]) & (y[200:] < high)).double().mean() < 0.97
    assert_shape(model)


def test_chains_that_do_not_move_raise(monkeypatch):
    model = fixed_model(even(20), 0 * even(20), [Increasing(0)], HatBasis({0: even(12)}), kernel([0.1]), 0.1)
    monkeypatch.setattr(chains, "travel", lambda active, offsets, z, velocity, *_: (z, velocity, 0 * z[:, 0]))
    with pytest.raises(SolverError, match="did not move.*Allow more noise"):
        model.sample(even(3), 64)


@pytest.mark.parametrize("terminal", [True, False])
def test_long_sampling_shows_progress_on_a_terminal_alone(terminal, monkeypatch, capsys):
    monkeypatch.setattr(progress, "PATIENCE", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    fixed_model(even(20), 0 * even(20), [Increasing(0)], HatBasis({0: even(6)}), kernel([0.3]), 0.1).sample(even(3), 64)
    assert ("Sampling" in capsys.readouterr().err) == terminal


@pytest.mark.parametrize("sd", [1e-6, 0.03, 0.4, 5.0])
def test_quantiles_with_noise_solve_the_mixtures_equation(sd):
    draws, levels = randn(500, 7, 3).exp(), torch.tensor([0.001, 0.0501, 0.501, 0.9501], dtype=torch.float64)
    found = Normal(torch.tensor(sd**2, dtype=torch.float64)).quantiles(draws, levels)
    shares = scipy.stats.norm.cdf(found[:, None], draws, sd).mean(1)
    close(shares, levels[:, None, None].expand_as(found), 1e-8)


@pytest.mark.parametrize("variance", [1e-16, 1e-8, 1e-4, 1.0])
def test_quantiles_with_little_noise_keep_their_values_and_follow_a_shift(variance):
    draws, levels, shift = 10 + randn(100, 50), tensor([0.05, 0.5]), torch.zeros(50).double().requires_grad_()
    noise = Normal(tensor(variance))
    found = noise.quantiles(draws + shift, levels)
    close(found, noise.quantiles(draws, levels), 1e-4 * variance**0.5)
    close(torch.autograd.grad(found.mean(0).sum(), shift)[0], 1.0, 1e-5)


@pytest.mark.parametrize("spread", [0.0, 0.1, 0.3, 0.6, 1.5])
def test_the_series_for_noisy_quantiles_errs_by_no_more_than_it_says(spread):
    normal, levels = randn(400), tensor([1e-4, 0.05, 0.5, 0.975])
    lone = torch.zeros(400).double().index_fill(0, torch.tensor([7]), 20.0)
    rows = 3 + 2 * spread * torch.stack([normal, normal.exp() / 2, normal.sign(), normal.relu(), lone])
    exact = tensor(
        [
            [
                scipy.optimize.brentq(lambda x, row=row, p=p: scipy.stats.norm.cdf(x, row, 2).mean() - p, -99, 99)
                for row in rows.numpy()
            ]
            for p in levels.tolist()
        ]
    )
    found, bound = series_quantiles(rows, tensor([2.0] * 5), levels)
    trusted = bound < 1e-3
    assert ((found - exact).abs() / 2 <= bound + 1e-11)[trusted].all()
    assert spread > 0.3 or (bound[1:, 0] < 1e-8).all()
    close(Normal(tensor(4.0)).quantiles(rows.mT, levels), exact, 1e-7)


def test_a_far_quantile_with_noise_solves_its_equation():
    draws = randn(500, 4).exp()
    found = Normal(tensor(1.0)).quantiles(draws, tensor([1e-12]))
    close(1e12 * scipy.stats.norm.cdf(found, draws).mean(0), 1.0, 1e-2)


@pytest.mark.parametrize("levels", [[0.05, 0.95], [0.001], [0.99], [0.02, 0.5]])
def test_quantiles_of_draws_agree_with_numpys(levels):
    draws = randn(300, 5)
    close(quantiles(draws, draws.new_tensor(levels)), np.quantile(draws, levels, axis=0, method="hazen"), 1e-12)


def test_a_long_prediction_shows_progress_on_a_terminal_alone(monkeypatch, capsys):
    model = ConstrainedGP(rand(20, 1), randn(20), basis=HatBasis({0: even(4)})).eval()
    posterior = model.posterior(rand(3000, 1), num_samples=1024)
    monkeypatch.setattr(progress, "PATIENCE", 0.0)
    posterior.quantile(0.5)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    posterior.quantile(0.5)
    assert "Predicting" in capsys.readouterr().err
