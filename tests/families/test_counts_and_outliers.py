"""The other families, against SciPy's distributions, another optimiser and plain MCMC."""

import gpytorch
import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
import torch

from benchmarks.common import rmse
from tests.helpers import close, dense_features, dense_rbf, even, fit, kernel, rand, randn, tensor
from torchmaxmod import Bounded, Concave, ConstrainedGP, HatBasis, Increasing, MaxMod, Slope
from torchmaxmod.errors import ConstraintError, InputError
from torchmaxmod.sklearn import MaxModClassifier, MaxModRegressor

X, BASIS = even(16), HatBasis({0: even(5)})
COUNTS = np.array([0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 2, 1, 0, 3, 2, 4.0])
SIZES = np.array([4, 5, 4, 6] * 4, float)
# The targets, the options, the dispersion, the inverse link, and the distribution for an expected response.
CASES = {
    "student": (
        np.r_[X[:9].numpy(), 4, X[10:].numpy()] + 0.2 * randn(16).numpy(),
        {},
        0.04,
        lambda g: g,
        lambda m, s: scipy.stats.t(4, m, 0.2),
    ),
    "binomial": (COUNTS, {"trials": SIZES}, 1.0, scipy.special.expit, lambda m, s: scipy.stats.binom(s, m)),
    "poisson": (COUNTS, {"exposure": SIZES}, 1.0, np.exp, lambda m, s: scipy.stats.poisson(s * m)),
    "negative_binomial": (
        COUNTS,
        {"exposure": SIZES},
        0.5,
        np.exp,
        lambda m, s: scipy.stats.nbinom(2, 2 / (2 + s * m)),
    ),
}
each_family = pytest.mark.parametrize("family", CASES)


def fixed(family, constraints):
    y, sizes, dispersion, *_ = CASES[family]
    modules = {"covar_module": kernel([0.3], 4.0), "mean_module": gpytorch.means.ZeroMean()}
    model = ConstrainedGP(X, y, constraints, family=family, basis=BASIS, standardize=False, **modules, **sizes)
    model.likelihood.noise = dispersion
    return model.eval()


def log_posterior(family):
    """Of `... x 5` coefficients, without the constraint."""
    y, _, _, inverse, distribution = CASES[family]
    features, precision = dense_features(BASIS, X[:, None]).numpy(), np.linalg.inv(4 * dense_rbf(BASIS, [0.3]).numpy())

    def density(values):
        rows = distribution(inverse(values @ features.T), SIZES)
        return (rows.logpdf if family == "student" else rows.logpmf)(y).sum(-1) - (values @ precision * values).sum(
            -1
        ) / 2

    return density


@each_family
def test_the_map_is_that_of_another_optimiser(family, solver):
    density, model = log_posterior(family), fixed(family, [Increasing(0)])
    model.solver = solver
    rising = {"type": "ineq", "fun": np.diff}
    found = scipy.optimize.minimize(lambda v: -density(v), np.linspace(0, 1, 5), constraints=rising, tol=1e-12)
    close(model.coefficients, found.x, 1e-4)


@each_family
@pytest.mark.parametrize("constraints", [[], [Increasing(0)]], ids=str)
@pytest.mark.slow
def test_draws_agree_with_plain_mcmc(family, constraints):
    random, density, model = np.random.default_rng(0), log_posterior(family), fixed(family, constraints)
    chains = np.tile(model.coefficients.numpy() + 0.01 * np.arange(5), (1000, 1))
    here, kept = density(chains), []
    for step in range(700):  # Metropolis, with steps along the difference of two other chains
        proposal = chains + 0.5 * (chains[random.permutation(1000)] - chains[random.permutation(1000)])
        proposal += 0.02 * random.normal(size=chains.shape)
        there = np.where((np.diff(proposal) >= 0).all(1) | (not constraints), density(proposal), -np.inf)
        moved = np.log(random.random(1000)) < there - here
        chains, here = np.where(moved[:, None], proposal, chains), np.where(moved, there, here)
        kept += [chains] * (step >= 300 and step % 20 == 0)
    expected, draws = tensor(np.concatenate(kept)), model.problem.link(model.sample(even(5), 8192))
    close((draws.mean(0) - expected.mean(0)) / expected.std(0), 0.0, 0.1)
    close(draws.std(0) / expected.std(0), 1.0, 0.08)


@each_family
def test_new_observations_follow_the_mixture_over_the_draws(family):
    model, (_, sizes, _, _, distribution) = fixed(family, [Increasing(0)]), CASES[family]
    posterior = model.posterior([0.1, 0.9], True, num_samples=512, **dict.fromkeys(sizes, 30))
    rows = distribution(model.sample([0.1, 0.9], 512).numpy(), 30)
    close(posterior.mean, rows.mean().mean(0), 1e-9)
    close(posterior.variance / tensor(rows.var().mean(0) + rows.mean().var(0)), 1.0, 0.01)
    for level, value in zip((0.05, 0.95), posterior.quantile([0.05, 0.95]).numpy(), strict=True):
        step = 0 if family == "student" else 1
        assert (rows.cdf(value).mean(0) > level - 0.005).all() and (
            rows.cdf(value - step).mean(0) < level + 0.005
        ).all()
        assert not step or (value == value.round()).all()


@each_family
def test_gradients_saving_and_a_loop_of_ones_own(family, tmp_path):
    model = fixed(family, [Increasing(0), Bounded(upper=0.6)])
    model.save(tmp_path / "model.pt")
    assert torch.equal(ConstrainedGP.load(tmp_path / "model.pt").predict(X), model.predict(X))
    close(model.freeze()(X[:, None]), model.predict(X), 1e-12)
    assert model.sample(X, 64).max() <= 0.6
    raw, mll = (
        model.train().covar_module.raw_outputscale,
        gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model),
    )
    for function in (lambda: model.predict(X).sum(), lambda: mll(model(X), model.train_targets)):
        slope, values = torch.autograd.grad(function(), raw)[0], []
        for step in (0.01, -0.02, 0.01):
            raw.data += step
            values.append(function().item())
        assert slope == pytest.approx((values[0] - values[1]) / 0.02, rel=0.02, abs=2e-5)


def test_rates_with_exposure_and_the_dispersion_are_found():
    random = np.random.default_rng(0)
    Z, exposure = random.random((1500, 3)), random.uniform(0.5, 20, 1500)
    rate = np.exp(2 * Z[:, 0] ** 2 * Z[:, 1] - 1)
    counts = random.negative_binomial(3, 3 / (3 + rate * exposure))
    for family in ("poisson", "negative_binomial"):
        regressor = MaxModRegressor([Increasing(0, 1)], family=family).fit(Z, counts, exposure=exposure)
        low, high = regressor.predict_interval(Z, exposure=exposure).T
        assert rmse(regressor.predict(Z), rate) < 0.06 and 0.88 < np.mean((low <= counts) & (counts <= high)) < 0.98
    assert regressor.model_.likelihood.noise.item() == pytest.approx(1 / 3, rel=0.2)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("family", ["student", "auto"])
@pytest.mark.slow
def test_gross_outliers_cost_little(family, seed):
    random = np.random.default_rng(seed)
    Z, Q = random.random((300, 2)), random.random((2000, 2))
    clean, truth = (np.tanh(5 * W[:, 0] - 2) + W[:, 1] ** 2 for W in (Z, Q))
    clean = clean + 0.1 * random.normal(size=300)
    dirty = clean + (np.arange(300) < 15) * random.choice([-1, 1, 1], 300) * 10 ** random.uniform(0.3, 2, 300)
    model = fit(Z, dirty, [Increasing()], family=family)
    assert model.family == "student" and rmse(model.predict(Q), truth) < 1.3 * rmse(
        fit(Z, clean, [Increasing()]).predict(Q), truth
    )


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_the_logarithm_is_chosen_for_products_and_predicts_the_mean(sign, tmp_path):
    Z, Q = rand(400, 3), rand(500, 3, seed=1)
    median, truth = (sign * torch.exp(W @ tensor([3.0, 2.0, -1.0])) for W in (Z, Q))
    model = fit(Z, median * torch.exp(0.5 * randn(400)), [Bounded(-200, 200)], family="auto")
    assert model.family == "lognormal" and float((model.predict(Q) / truth).median()) == pytest.approx(
        np.exp(0.125), rel=0.05
    )
    low, high = model.posterior(Q, True).quantile([0.05, 0.95])
    new = truth * torch.exp(0.5 * randn(500, seed=2))
    assert 0.85 < ((low < new) & (new < high)).double().mean() < 0.95 and (sign * low > 0).all()
    model.save(tmp_path / "model.pt")
    fresh = ConstrainedGP(Z, model.train_targets, model.shape_constraints, family="auto").eval()
    fresh.load_state_dict(model.state_dict())
    for other in (ConstrainedGP.load(tmp_path / "model.pt"), fresh):
        assert torch.equal(other.predict(Q), model.predict(Q))
    close(model.freeze()(Q), model.predict(Q), 1e-9)


def test_auto_keeps_the_gaussian_for_sums_and_where_a_shape_would_change_its_meaning():
    Z = 1 + rand(60, 2)
    product = Z[:, 0] ** 4 * Z[:, 1].sqrt()
    assert fit(Z, Z[:, 0] ** 4 + 9 * Z[:, 1].sqrt(), family="auto").family == "gaussian"
    assert fit(Z, product, [Concave(1)], family="auto").family == "gaussian"
    assert fit(Z, product, family="auto", train_Yvar=0.0).family == "lognormal"
    grown = ConstrainedGP(Z, product, family="auto")
    assert MaxMod(grown).step() and grown.family == "lognormal"
    Z = 1 + rand(60, 5)
    assert "lognormal" in fit(Z, Z.pow(3).prod(1)).summary() and "lognormal" not in fit(Z, Z.sum(1)).summary()


def test_the_lognormal_likelihood_counts_the_jacobian():
    y, modules = (
        torch.exp(X + 0.1 * randn(16)),
        {"covar_module": kernel([0.3]), "mean_module": gpytorch.means.ZeroMean()},
    )
    model = ConstrainedGP(X, y, family="lognormal", basis=BASIS, standardize=False, **modules)
    model.likelihood.noise, features = 0.01, dense_features(BASIS, X[:, None])
    normal = scipy.stats.multivariate_normal(
        0 * X, features @ dense_rbf(BASIS, [0.3]) @ features.mT + 0.01 * torch.eye(16)
    )
    close(model.likelihood(model(X)).log_prob(y), normal.logpdf(y.log()) - y.log().sum(), 1e-5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_the_chance_of_a_rare_event(seed):
    random = np.random.default_rng(seed)
    Z = random.normal(size=(30_000, 8))
    chance = scipy.special.expit(Z @ [0.6, 0.5, 0.4, 0.3, 0.3, 0.2, 0, 0] - 4)
    classifier = MaxModClassifier([Increasing(*range(6))]).fit(Z, random.random(30_000) < chance)
    assert rmse(classifier.predict_proba(Z)[:, 1], chance) <= 0.006


def test_any_labels_and_classes_that_separate_perfectly():
    Z = rand(60, 2).numpy()
    labels = np.where(Z[:, 0] > 0.5, "late", "early")
    classifier = MaxModClassifier([Increasing(0)]).fit(Z, labels)
    (low, high), chance = classifier.predict_interval(Z).T, classifier.predict_proba(Z)[:, 1]
    assert (classifier.predict(Z) == labels).mean() > 0.96 and classifier.model_.coefficients.abs().max() < 200
    assert (low >= 0).all() and (high <= 1).all() and np.mean((low - 0.01 < chance) & (chance < high + 0.01)) > 0.9


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([1, 2, -1], {"family": "poisson"}, "train_Y is -1 in row 2"),
        ([1, 0.5, 1], {"family": "negative_binomial"}, "0.5 in row 1. A count is a whole"),
        ([1, 5, 0], {"family": "binomial", "trials": 4}, "5 in row 1. That is more successes than trials"),
        ([1, 1, 1], {"family": "binomial"}, "one class only"),
        ([1, 2, 3], {"family": "poisson", "exposure": [1, 0, 1]}, "exposure is 0 in row 1"),
        ([1, 2, 3], {"trials": 5}, 'trials goes with family="binomial"'),
        ([1, 0, 3], {"family": "lognormal"}, "0 in row 1"),
        ([1, 2, 3], {"family": "student", "train_Yvar": 1.0}, "train_Yvar goes with"),
        ([1, 2, 3], {"family": "weibull"}, "family must be"),
    ],
)
def test_bad_outcomes_are_named_with_their_row(y, options, message):
    with pytest.raises(InputError, match=message):
        ConstrainedGP([0, 1, 2], y, **options)


@pytest.mark.parametrize("constraint", [Concave(0), Slope(0, lower=0.1), Bounded(upper=0)], ids=str)
def test_shapes_that_a_link_would_change_are_refused_by_name(constraint):
    with pytest.raises(ConstraintError, match=type(constraint).__name__):
        ConstrainedGP([0, 1, 2], [1, 2, 3], [constraint], family="poisson")
