"""What a fit misses: whether it is told from noise, and on which scale the draws carry it."""

import io

import numpy as np
import pytest
import torch
from botorch.sampling.pathwise import draw_matheron_paths

from tests.helpers import assert_shape, close, even, fit, rand, randn
from torchmaxmod import Bounded, ConstrainedGP, HatBasis, Increasing, Through, fit_maxmod
from torchmaxmod.botorch import MaxModGP
from torchmaxmod.gp.conditioning import condition
from torchmaxmod.gp.data import Data
from torchmaxmod.gp.missed import missed_variance
from torchmaxmod.gp.noise_parts import noise_parts
from torchmaxmod.gp.prior import independent_prior
from torchmaxmod.problem.noise import Noise

pytestmark = pytest.mark.filterwarnings("ignore::torchmaxmod.errors.MaxModWarning")


def found_share(X, errors):
    """Beside a plane, with all of the `errors` taken for noise."""
    basis = HatBasis([{dim: even(2)} for dim in range(X.shape[1])])
    gaussian = condition(independent_prior(basis, X.new_ones(())), Data(X, X.sum(1) + errors), errors.var())
    return missed_variance(gaussian, ConstrainedGP(X, errors).problem, 1.0).share


@pytest.mark.parametrize("seed", range(3))
def test_a_rough_function_of_many_inputs_is_told_from_noise(seed):
    X = rand(800, 10, seed=seed)
    rough = torch.linalg.cholesky((-torch.cdist(X, X)).exp()) @ randn(800, seed=seed)
    noise = 0.6 * randn(800, seed=seed + 10)
    assert found_share(X, rough) > 0.7
    assert 0.2 < found_share(X, rough + noise) < 0.8
    assert found_share(X, noise) == 0


@pytest.mark.parametrize("seed", range(3))
def test_weights_that_follow_their_own_errors_show_no_function(seed):
    random, x = np.random.default_rng(seed), rand(150, seed=seed)
    y = (2 * x + 0.3 * randn(150, seed=seed)).clamp_min(1)
    for model in (
        fit(x, random.negative_binomial(3, 3 / (3 + np.exp(3 * x.numpy()))), family="negative_binomial"),
        fit(x, y, censoring=-(y == 1).long()),
    ):
        solution = model.solution()
        assert missed_variance(solution.gaussian, solution.problem, 1.0).as_noise == 0


def onset(X):
    """Exactly zero over a third of the cube, and a product elsewhere."""
    return 4 * (X[:, 0] - 1 / 3).clamp_min(0) ** 2 * (2 * X[:, 1] + X[:, 2]).exp()


def under_a_chosen_link(shape, kind=ConstrainedGP):
    X = rand(120, 3)
    y = onset(X) + 0.5 * randn(120)
    model = kind(X, y if kind is ConstrainedGP else y[:, None], shape, family="auto")
    fit_maxmod(model, structure="additive")
    assert (model.family, model.link) == ("gaussian", "log")
    return model


@pytest.fixture(scope="module")
def chosen():
    return under_a_chosen_link([Increasing(0), Bounded(upper=25)])


def test_bands_reach_zero_under_a_logarithm_that_nobody_asked_for(chosen):
    X = rand(200, 3, seed=1) * torch.tensor([1 / 4, 1, 1])
    assert (chosen.posterior(X).quantile(0.05) == 0).double().mean() > 0.8
    assert_shape(chosen)


@pytest.mark.parametrize("extrapolation", ["trend", "linear"])
def test_offsets_keep_a_bound_that_binds(extrapolation):
    model = under_a_chosen_link([Increasing(0), Bounded(lower=0.02)])
    model.extrapolation = extrapolation
    assert 0.02 - 1e-9 < model.sample(model.train_inputs[0], 64).min() < 0.021


def test_noise_at_a_tiny_mean_is_not_spread_over_the_large_ones(chosen, monkeypatch):
    solution, X = chosen.solution(), chosen.train_inputs[0]
    squares = chosen.predict(X).detach().square()
    profile = (squares / squares.mean()).index_fill(0, squares.argsort()[:5], 1.0)
    monkeypatch.setattr(Noise, "variances", lambda *_: profile)
    with torch.no_grad():
        parts = noise_parts(solution)
    close((parts.added + parts.relative * squares.mean()) / (solution.noise * profile.mean()), 1.0, 1e-6)


def test_a_stated_link_stays_positive_and_a_pin_holds(chosen):
    X, y = chosen.train_inputs[0], chosen.train_targets
    assert fit(X, y, [Increasing(0)], family="auto", link="log").sample(X, 64).min() > 0
    close(under_a_chosen_link([Through([0.8, 0.5, 0.5], 4.0)]).sample([[0.8, 0.5, 0.5]], 64), 4.0, 1e-8)


def test_slopes_exports_and_files_have_the_offsets(chosen):
    X = 0.1 + 0.8 * rand(30, 3, seed=2)
    step = torch.tensor([1e-6, 0, 0], dtype=X.dtype)
    slopes = (chosen.sample(X + step, 64) - chosen.sample(X - step, 64)) / 2e-6
    close(chosen.posterior(X, num_samples=64, derivative=0).mean, slopes.mean(0), 1e-5)
    draws = chosen.sample(X, 64)
    frozen = chosen.freeze([0.1, 0.9], num_samples=64)
    wanted = torch.from_numpy(np.quantile(draws, [0.1, 0.9], 0, method="hazen")).mT
    close(torch.export.export(frozen, (X,)).module()(X)[:, 1:], wanted, 1e-9)
    chosen.save(file := io.BytesIO())
    close(ConstrainedGP.load(io.BytesIO(file.getvalue())).sample(X, 64), draws, 1e-9)


def test_paths_and_fantasies_have_the_offsets():
    model, X = under_a_chosen_link([Increasing(0)], MaxModGP), 0.1 + 0.8 * rand(20, 3, seed=2)
    bank = model.posterior(X).values.flatten(1)
    assert bank.min() == 0
    close(torch.cdist(draw_matheron_paths(model, torch.Size([4]))(X), bank).amin(1), 0.0, 1e-5)
    unmoved = model.condition_on_observations(X[:1], bank[:1, :1], noise=torch.full((1, 1), 1e14, dtype=X.dtype))
    close(unmoved.posterior(X).values.flatten(1), bank, 1e-4)
