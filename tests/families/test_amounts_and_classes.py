"""Amounts, shares, ordered classes, other links and censoring, against SciPy, series and another optimiser."""

import io

import gpytorch
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.optimize
import scipy.special
import scipy.stats
import torch
from scipy.special import expit

from benchmarks.common import fitted
from benchmarks.families import compound_poisson
from tests.helpers import assert_shape, close, dense_features, dense_rbf, even, fit, kernel, tensor
from torchmaxmod import Bounded, Concave, ConstrainedGP, HatBasis, Increasing, MaxMod, plot
from torchmaxmod.botorch import MaxModGP
from torchmaxmod.errors import ConstraintError, InputError
from torchmaxmod.families.tweedie import Tweedie
from torchmaxmod.sklearn import MaxModClassifier, MaxModRegressor

RANDOM, X, BASIS = np.random.default_rng(0), even(40), HatBasis({0: even(5)})
x, SIZES, DISPERSION = X.numpy(), np.tile([1, 2, 0.5, 3], 10), 0.2
MEAN = 1 + 2 * x**2
NOISY, SIDES = MEAN * np.exp(0.3 * RANDOM.normal(size=40)), np.tile([0, 1, 0, 0, -1], 8)


def tweedie_series(y, mean, sizes, power=1.5, dispersion=DISPERSION, part="pdf"):
    """Summed over the first 4,000 numbers of events."""
    numbers, rate = np.arange(1, 4000)[:, None], sizes * mean ** (2 - power) / (dispersion * (2 - power))
    amounts = scipy.stats.gamma(
        numbers * (2 - power) / (power - 1), scale=dispersion * (power - 1) * mean ** (power - 1)
    )
    some = (scipy.stats.poisson.pmf(numbers, rate) * getattr(amounts, part)(y + (y == 0) * (part == "pdf"))).sum(0)
    return np.exp(-rate) + some if part == "cdf" else np.where(y == 0, np.exp(-rate), some)


def censored(rows, y):
    return np.select([SIDES > 0, SIDES < 0], [rows.logsf(y), rows.logcdf(y)], rows.logpdf(y))


def ordinal(y, latent, cuts):
    below = np.pad(expit(np.array(cuts) - latent[:, None]), [(0, 0), (1, 1)], constant_values=(0, 1))
    return np.log(np.diff(below)[np.arange(len(y)), y.astype(int)])


sd = DISPERSION**0.5
# The targets, the options, and each row's log density given the latent values `f`.
CASES = {
    "gamma": (
        SIZES * NOISY,
        {"family": "gamma", "exposure": SIZES},
        lambda y, f, _: scipy.stats.gamma.logpdf(y, SIZES / DISPERSION, scale=DISPERSION * np.exp(f)),
    ),
    "tweedie": (
        compound_poisson(RANDOM, MEAN, SIZES, 2.0, 1.5),
        {"family": "tweedie", "exposure": SIZES},
        lambda y, f, _: np.log(tweedie_series(y, np.exp(f), SIZES)),
    ),
    "beta": (
        expit(np.log(NOISY)),
        {"family": "beta"},
        lambda y, f, _: scipy.stats.beta.logpdf(y, expit(f) / DISPERSION, expit(-f) / DISPERSION),
    ),
    "ordinal": (np.searchsorted([1.2, 2], NOISY).astype(float), {"family": "ordinal"}, ordinal),
    "gaussian, log": (NOISY - 0.8, {"link": "log"}, lambda y, f, _: scipy.stats.norm.logpdf(y, np.exp(f), sd)),
    "gaussian, mirrored log": (
        -NOISY[::-1],
        {"link": "log"},
        lambda y, f, _: scipy.stats.norm.logpdf(y, -np.exp(-f), sd),
    ),
    "poisson, identity": (
        RANDOM.poisson(SIZES * MEAN).astype(float),
        {"family": "poisson", "link": "identity", "exposure": SIZES},
        lambda y, f, _: scipy.stats.poisson.logpmf(y, SIZES * f),
    ),
    "gamma, identity": (
        NOISY,
        {"family": "gamma", "link": "identity"},
        lambda y, f, _: scipy.stats.gamma.logpdf(y, 1 / DISPERSION, scale=DISPERSION * f),
    ),
    "lognormal, identity": (
        NOISY,
        {"family": "lognormal", "link": "identity"},
        lambda y, f, _: scipy.stats.lognorm.logpdf(y, sd, scale=f * np.exp(-DISPERSION / 2)),
    ),
    "censored gaussian": (NOISY, {"censoring": SIDES}, lambda y, f, _: censored(scipy.stats.norm(f, sd), y)),
    "censored student": (
        NOISY,
        {"family": "student", "censoring": SIDES},
        lambda y, f, _: censored(scipy.stats.t(4, f, sd), y),
    ),
    "censored lognormal": (
        NOISY,
        {"family": "lognormal", "censoring": SIDES},
        lambda y, f, _: censored(scipy.stats.lognorm(sd, scale=np.exp(f)), y),
    ),
}
each_case = pytest.mark.parametrize("name", CASES)


def fixed(name):
    y, options, _ = CASES[name]
    modules = {"covar_module": kernel([0.3], 4.0), "mean_module": gpytorch.means.ZeroMean()}
    model = ConstrainedGP(X, y, [Increasing(0)], basis=BASIS, standardize=False, **modules, **options)
    model.likelihood.noise = 1.0 if model.problem.family.is_discrete else DISPERSION
    return model.eval()


@each_case
def test_densities_and_slopes_are_scipys(name):
    (y, _, density), model = CASES[name], fixed(name)
    likelihood, latent = model.hyperparameters.family(model.problem), (0.5 + X).requires_grad_()
    found, cuts = likelihood.log_density(tensor(y), latent), model.problem.parameters
    if model.family == "poisson":  # Its density leaves out the terms without the mean.
        found = found + tensor(y * np.log(SIZES) - scipy.special.gammaln(y + 1))
    close(found.detach(), density(y, 0.5 + x, cuts), 1e-6)
    close(likelihood.slope(tensor(y), latent).detach(), torch.autograd.grad(found.sum(), latent)[0], 1e-8)


@each_case
def test_the_map_is_that_of_another_optimiser(name):
    (y, _, density), model = CASES[name], fixed(name)
    features, precision = dense_features(BASIS, X[:, None]).numpy(), np.linalg.inv(4 * dense_rbf(BASIS, [0.3]).numpy())

    def loss(values):
        return values @ precision @ values / 2 - density(y, features @ values, model.problem.parameters).sum()

    bounds = [(1e-6 if "identity" in name else None, None)] * 5
    rising = {"type": "ineq", "fun": np.diff}
    found = scipy.optimize.minimize(loss, np.linspace(1, 2, 5), bounds=bounds, constraints=rising, tol=1e-11)
    close(model.solution().mode.coefficients, found.x, 1e-3)


@pytest.mark.parametrize("power", [1.1, 1.5, 1.9])
@pytest.mark.parametrize("dispersion", [0.01, 0.3, 5.0])
def test_tweedies_series_hold_for_few_events_and_for_many(power, dispersion):
    family, levels = Tweedie(tensor(dispersion), 1.0, 1.0, (power,)), tensor([0.05, 0.5, 0.95])
    y = family.quantiles(tensor([[2.0]]), levels)[:, 0]
    reached = tensor(tweedie_series(y.numpy(), 2.0, 1.0, power, dispersion, "cdf"))
    close(torch.where(y > 0, reached, reached.minimum(levels)), levels, 1e-3)
    expected = np.log(tweedie_series(y.numpy(), 2.0, 1.0, power, dispersion))
    close(family.log_density(y, tensor(2.0).log()), expected, 1e-5)


@pytest.mark.parametrize("name", ["gamma", "tweedie", "beta", "ordinal"])
def test_new_observations_follow_the_mixture_over_the_draws(name):
    model, points = fixed(name), tensor([0.1, 0.9]).requires_grad_()
    means, quantiles = (
        model.sample(points, 256).detach().numpy(),
        model.posterior(points, True, num_samples=256).quantile,
    )
    cuts = np.array(model.problem.parameters)
    cdf = {
        "gamma": lambda y, m: scipy.stats.gamma.cdf(y, 1 / DISPERSION, scale=DISPERSION * m),
        "beta": lambda y, m: scipy.stats.beta.cdf(y, m / DISPERSION, (1 - m) / DISPERSION),
        "tweedie": lambda y, m: tweedie_series(y, m[::4], 1.0, part="cdf"),
        "ordinal": lambda y, m: expit(np.r_[cuts, np.inf, -np.inf][int(y)] - cuts[0] - scipy.special.logit(m)),
    }[name]
    for level in (0.05, 0.95):
        for value, mean in zip(quantiles(level).tolist(), means.T, strict=True):
            assert cdf(value - (name == "ordinal"), mean).mean() - 0.015 < level < cdf(value, mean).mean() + 0.015
    if name != "ordinal":
        assert torch.autograd.gradcheck(lambda at: model.posterior(at, True, num_samples=256).quantile(0.9), points)


@each_case
@pytest.mark.slow
def test_a_fit_is_saved_frozen_summarised_plotted_and_taken_by_botorch(name):
    (y, options, _), file = CASES[name], io.BytesIO()
    model = fit(X, y, [Increasing(0)], **options)
    assert_shape(model)
    model.save(file)
    again = ConstrainedGP.load(io.BytesIO(file.getvalue()))
    assert torch.equal(*(each.posterior(X, True, num_samples=64).quantile(0.9) for each in (model, again)))
    close(model.freeze()(X[:, None]), model.predict(X), 1e-12)
    assert f"family {model.family}" in model.summary() and model.leave_one_out().coverage > 0.75
    assert len(plot.plot_slice(model).collections) == 2 + 2 * ("censoring" in options)
    plot.pyplot.close("all")
    loop = fitted(MaxModGP(X[:, None], tensor(y)[:, None], [Increasing(0)], num_samples=64, **options))
    assert (loop.posterior(X[:, None]).mean[:, 0] - model.predict(X)).abs().mean() < 0.25 * model.predict(X).std()
    assert loop.posterior(X[:3, None], observation_noise=True).rsample().isfinite().all()
    assert loop.condition_on_observations(X[:1, None], tensor(y)[:1, None]).posterior(X[:, None]).mean.isfinite().all()


def test_the_power_the_dispersion_and_the_cuts_are_learnt():
    random = np.random.default_rng(1)
    at = random.random(3000)
    claims = fit(at, compound_poisson(random, 40 * np.exp(at), 1.0, 10.0, 1.3), [Increasing(0)], family="tweedie")
    assert claims.problem.parameters[0] == pytest.approx(1.3, abs=0.04)
    assert float(claims.likelihood.noise.detach()) == pytest.approx(10, rel=0.25)
    model = ConstrainedGP(at, np.searchsorted([1, 2, 4], 5 * at + random.logistic(size=3000)), family="ordinal")
    scheduler = MaxMod(model)
    while scheduler.step():
        pass
    close(tensor(model.problem.parameters).diff(), [1.0, 2.0], 0.2)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("name", ["gamma", "tweedie", "gaussian, log", "gamma, identity", "censored student"])
def test_the_units_of_y_play_no_part(name, unit):
    y, options, _ = CASES[name]
    first, second = (fit(X, scale * y, [Increasing(0)], **options) for scale in (1, unit))
    close(second.predict(X) / unit / first.predict(X), 1.0, 0.01)


def test_the_identity_link_keeps_the_response_in_its_range():
    counts = np.r_[np.zeros(20), np.arange(20) // 2]
    model = fit(X, counts, [Increasing(0)], family="poisson", link="identity")
    assert model.sample(even(200), 256).min() >= 0 and model.predict(X[:15]).max() < 0.2
    with pytest.raises(ConstraintError, match='link="identity" takes every constraint'):
        ConstrainedGP(X, counts, [Concave(0)], family="poisson")


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([1, 0, 3], {"family": "gamma"}, '0 in row 1.*"tweedie"'),
        ([1, 0, -3], {"family": "tweedie"}, "-3 in row 2"),
        ([0, 0, 0], {"family": "tweedie"}, "only zeros"),
        ([0.1, 1.2, 0.3], {"family": "beta"}, "1.2 in row 1. A share lies between"),
        ([0.1, 0.2, 1], {"family": "beta"}, "1 in row 2.*never exactly"),
        ([1, 2, 3], {"censoring": [1, -1, 1]}, "Every row is censored"),
        ([1, 2, 3], {"censoring": [0, 2, 1]}, "censoring is 2 in row 1"),
        ([1, 2, 3], {"censoring": [0, 1, 0], "family": "poisson"}, "censoring goes with"),
        ([1, 2, 3], {"censoring": [0, 1, 0], "train_Yvar": 1.0}, "train_Yvar goes with neither"),
        ([0, 2, 2], {"family": "ordinal"}, "Class 1 has no row"),
        ([0, 1, 2], {"family": "ordinal", "constraints": [Bounded(0.1)]}, "each of several ordered classes"),
        ([1, 2, 3], {"link": "probit"}, "link must be"),
        ([1, 2, 3], {"noise": 0.1}, "noise must be"),
        ([1, 2, 3], {"noise": "varying", "family": "poisson"}, 'noise="varying" goes with neither'),
    ],
)
def test_bad_input_is_named_with_its_row(y, options, message):
    with pytest.raises(InputError, match=message):
        ConstrainedGP([0, 1, 2], y, **options)


def test_the_classifier_follows_the_order_of_a_categorical():
    names, codes = ["low", "mid", "high"], CASES["ordinal"][0].astype(int)
    classifier = MaxModClassifier([Increasing(0)], ordered=True, num_samples=64)
    by_code = classifier.fit(x[:, None], codes).predict_proba(x[:, None])
    classifier.fit(x[:, None], pd.Series(pd.Categorical.from_codes(codes, names, ordered=True)))
    assert classifier.order_.tolist() == names and classifier.predict([[0.0], [1.0]]).tolist() == ["low", "high"]
    close(classifier.predict_proba(x[:, None])[:, [1, 2, 0]], by_code, 1e-12)
    ends, above = classifier.predict_interval(x[:, None]), 1 - by_code.cumsum(1)[:, :-1]
    assert ends.shape == (40, 2, 2) and (ends[..., 0] <= above).all() and (above <= ends[..., 1]).all()
    with pytest.raises(InputError, match="'top' is empty"):
        classifier.fit(x[:, None], pd.Categorical.from_codes(codes, [*names, "top"], ordered=True))
    with pytest.raises(InputError, match="are text"):
        MaxModClassifier(ordered=True).fit(x[:, None], np.array(names)[codes])


def test_class_weights_are_sample_weights_by_class():
    labels, rows = NOISY > 2.2, x[:, None]
    share = labels.mean()
    for class_weight, weights in (({True: 5}, 1 + 4 * labels), ("balanced", 0.5 / np.where(labels, share, 1 - share))):
        by_class = MaxModClassifier([Increasing(0)], class_weight=class_weight).fit(rows, labels)
        by_row = MaxModClassifier([Increasing(0)]).fit(rows, labels, weights)
        close(by_class.predict_proba(rows), by_row.predict_proba(rows), 1e-6)
    with pytest.raises(InputError, match="class True is empty"):
        MaxModClassifier(class_weight={True: 0}).fit(rows, labels)


def test_the_regressor_takes_censoring_beside_weights():
    weights = np.r_[0, np.ones(39)]
    regressor = MaxModRegressor([Increasing(0)]).fit(x[:, None], NOISY, weights, censoring=SIDES)
    close(
        regressor.predict(x[1:, None]), fit(x[1:], NOISY[1:], [Increasing(0)], censoring=SIDES[1:]).predict(x[1:]), 1e-3
    )
    assert regressor.score(x[:, None], NOISY, censoring=SIDES) > regressor.score(x[:, None], NOISY)


def test_balanced_classes_do_not_hide_negative_weights():
    with pytest.raises(InputError, match="must not be negative"):
        MaxModClassifier(class_weight="balanced").fit(x[:, None], NOISY > 2.2, -np.ones(len(x)))


@pytest.mark.parametrize("seed", range(2))
def test_repeated_inputs_do_not_widen_the_band_of_a_chance(seed):
    random = np.random.default_rng(seed)
    doses = (10 * random.random(1000)).round() / 10
    model = MaxModClassifier().fit(doses[:, None], random.random(1000) < 0.1 + 0.8 * doses)
    # The share of successes among the 100 rows at that dose alone would give this width.
    assert np.ptp(model.predict_interval([[0.5]])) < 2 * 1.645 * 0.5 / 10


def test_the_unit_of_survey_weights_does_not_matter():
    random = np.random.default_rng(1)
    rows, weights = random.random((300, 2)), random.lognormal(0, 1.5, 300)
    labels = random.random(300) < 0.1 + 0.8 * rows[:, 0]
    small, large = (MaxModClassifier().fit(rows, labels, unit * weights).predict_proba(rows) for unit in (1e-3, 1e3))
    close(small, large, 1e-6)


@pytest.mark.parametrize(
    ("class_weight", "message"),
    [
        ({True: -1}, r"class_weight\[True\] must be a finite number"),
        ({"yes": 3}, r"names 'yes', but the classes of y are \[False, True\]"),
        ("even", "or a dictionary by class"),
    ],
)
def test_bad_class_weights_are_named(class_weight, message):
    with pytest.raises(InputError, match=message):
        MaxModClassifier(class_weight=class_weight).fit(x[:, None], NOISY > 2.2)
