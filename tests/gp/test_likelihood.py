import gpytorch
import pytest
import torch
from gpytorch.mlls import ExactMarginalLogLikelihood

from tests.helpers import GOLDEN, close, dense_features, dense_rbf, even, fixed_model, golden_model, kernel, rand, randn
from torchmaxmod import ConstrainedGP, HatBasis, Increasing
from torchmaxmod.errors import InputError, UnsupportedError
from torchmaxmod.gp.data import Data


def log_likelihood(model):
    model.train()
    return model.likelihood(model(*model.train_inputs)).log_prob(model.train_targets)


@pytest.mark.parametrize("case", GOLDEN, ids=lambda case: case["name"])
def test_likelihood_matches_lineqgpr(case, device):
    model = golden_model(case, device).train()
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    close(-len(case["y"]) * mll(model(*model.train_inputs), model.train_targets), case["nll"], 1e-6)


@pytest.mark.parametrize("count", [7, 900], ids=["more knots", "more rows"])
@pytest.mark.parametrize("given", [False, True], ids=["learnt", "given"])
def test_value_and_gradient_match_the_dense_formula(count, given):
    basis, X, y = HatBasis([{0: even(4), 2: [0, 0.2, 1]}, {1: even(5)}]), rand(count, 3), randn(count)
    noise = 0.1 + rand(count, seed=3) * given
    covar = kernel([0.3, 0.5, 0.8])
    model = fixed_model(X, y, [], basis, covar, None if given else 0.1, train_Yvar=noise if given else None)
    features = dense_features(basis, X)
    dense = features @ dense_rbf(basis, covar.base_kernel.lengthscale[0]) @ features.mT + noise.diag()
    expected = torch.distributions.MultivariateNormal(torch.zeros_like(y), dense).log_prob(y)
    actual, raw = log_likelihood(model), covar.base_kernel.raw_lengthscale
    close(actual, expected, 1e-6)
    close(torch.autograd.grad(actual, raw)[0], torch.autograd.grad(expected, raw)[0], 1e-6)


@pytest.mark.parametrize("count", [6, 40])
def test_the_density_is_that_of_the_returned_normal_in_the_users_units(count):
    X = 10 * rand(count, 2)
    basis, mean = HatBasis({0: even(4, 0, 10), 1: even(3, 0, 10)}), gpytorch.means.LinearMean(2)
    model = ConstrainedGP(X, 300 + 50 * randn(count), basis=basis, mean_module=mean)
    marginal = model.likelihood(model(X))
    dense = torch.distributions.MultivariateNormal(marginal.mean, marginal.covariance_matrix)
    close(log_likelihood(model), dense.log_prob(model.train_targets), 1e-8)
    close(model.likelihood.noise[0], 0.1 * model.train_targets.var(), 1e-9)


@pytest.mark.parametrize("knots", [3, 40], ids=["dense", "scattered"])
def test_chunked_statistics_match_dense_products(knots, monkeypatch):
    monkeypatch.setattr("torchmaxmod.gp.data.CHUNK_ENTRIES", 100)
    basis, X, y, weights = HatBasis({0: even(knots), 1: even(4)}), rand(500, 2), randn(500), rand(500, seed=1)
    statistics, features = Data(X, y, weights).statistics(basis), dense_features(basis, X)
    close(statistics.gram, features.mT * weights @ features, 1e-11)
    close(statistics.moment, features.mT @ (weights * y), 1e-11)


def test_an_ordinary_gpytorch_loop_finds_the_noise_in_the_users_units():
    X = rand(200, 1)
    y = 1000 * X[:, 0].square() + 30 * randn(200)
    model = ConstrainedGP(X, y, [Increasing(0)], basis=HatBasis({0: even(10)}))
    mll, optimiser = (ExactMarginalLogLikelihood(model.likelihood, model), torch.optim.Adam(model.parameters(), 0.1))
    for _ in range(100):
        optimiser.zero_grad()
        (-mll(model(X), y)).backward()
        optimiser.step()
    assert model.likelihood.noise.sqrt().item() == pytest.approx(30, rel=0.15)


def test_eval_mode_never_gives_the_unconstrained_gaussian():
    with pytest.raises(UnsupportedError, match="drops the constraints"):
        golden_model(GOLDEN[0])(rand(3, 1))


def test_a_kernel_for_other_inputs_is_refused():
    with pytest.raises(InputError, match="sees all 3 inputs"):
        ConstrainedGP(rand(5, 3), rand(5), covar_module=kernel([1.0, 1.0]))
