"""`groups=`: under every family, through every adapter, and with the labels that people have."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
import torch
from matplotlib.figure import Figure
from sklearn.model_selection import GroupKFold, cross_validate

from tests.helpers import assert_shape, close, fit, kernel, rand, randn, tensor
from tests.problems import dependent_model
from torchmaxmod import ConstrainedGP, Increasing, MaxMod, assess_shape, fit_maxmod
from torchmaxmod.botorch import MaxModGP
from torchmaxmod.errors import InputError, UnsupportedError
from torchmaxmod.plot import plot_diagnostics, plot_slice
from torchmaxmod.sklearn import MaxModClassifier, MaxModRegressor

LABELS = torch.arange(240) // 6
X, Q = rand(240, 2), rand(20, 2, seed=5)
SHIFTS = (lambda draws: (draws - draws.mean()) / draws.std())(randn(40, seed=1))[LABELS]
Y = 2 * X[:, 0] + 0.5 * SHIFTS + 0.1 * randn(240, seed=2)


@pytest.fixture(scope="module")
def model():
    return fit(X, Y, [Increasing(0)], groups=LABELS)


def test_the_variances_are_those_of_the_rows(model):
    close(model.problem.dependence.variance**0.5, 0.5, 0.04)
    close(model.likelihood.noise.sqrt(), [0.1], 0.015)
    close(model.posterior(Q).variance.sqrt(), 0.5 / 40**0.5, 0.025)
    close(model.posterior(Q, True).variance.sqrt(), 0.52, 0.04)
    close(model.leave_one_out().rmse, 0.52, 0.03)
    assert "each of 40 groups share an error of sd 0.5" in model.summary()
    assert_shape(model)


def test_groups_are_left_out_as_in_a_refit(model):
    found, other = model.leave_one_out(), ConstrainedGP(X, Y, [Increasing(0)], groups=LABELS).eval()
    other.load_state_dict(model.state_dict())
    for label in (0, 7):
        other.set_train_data(X[label != LABELS], Y[label != LABELS], strict=False, groups=LABELS[label != LABELS])
        close(found.predictions[label == LABELS], other.predict(X[label == LABELS]), 0.003)


def drawn(family, random):
    """Targets around a latent function with the same shifts, and the options."""
    latent = (X[:, 0] + 0.5 * SHIFTS).numpy()
    mean, chance = np.exp(2 + latent), 1 / (1 + np.exp(-latent))
    return {
        "student": (latent + 0.1 * random.standard_t(3, 240), {}),
        "lognormal": (mean * random.lognormal(0, 0.1, 240), {}),
        "auto": (mean * random.lognormal(0, 0.1, 240), {}),
        "gamma": (random.gamma(30, mean / 30), {}),
        "tweedie": (random.gamma(random.poisson(mean) + 1e-12), {}),
        "beta": (random.beta(100 * chance, 100 * (1 - chance)), {}),
        "poisson": (random.poisson(mean), {}),
        "negative_binomial": (random.poisson(random.gamma(30, mean / 30)), {}),
        "binomial": (random.binomial(50, chance), {"trials": 50}),
        "gaussian": (np.minimum(latent + 0.1 * random.normal(size=240), 1.2), {}),
    }[family]


FAMILIES = ["gaussian", "student", "lognormal", "auto", "gamma", "tweedie", "beta", "poisson", "negative_binomial"]


@pytest.mark.parametrize("family", [*FAMILIES, "binomial"])
@pytest.mark.slow
def test_every_family_finds_the_shared_error_and_covers_new_groups(family):
    y, options = drawn(family, np.random.default_rng(0))
    censoring = {"censoring": 1.0 * (y == 1.2)} if family == "gaussian" else {}
    model = fit(X, y, [Increasing(0)], family=family, groups=LABELS, **options, **censoring)
    close(model.problem.dependence.variance**0.5, 0.5, 0.08)
    low, high = model.posterior(X, True, num_samples=256, **options).quantile([0.05, 0.95]).numpy()
    assert 0.84 < np.mean((low <= y) & (y <= high)) < 0.98 and 0.84 < model.leave_one_out().coverage < 0.98
    if model.link == "log":  # The mean is that over all groups.
        close(model.predict(X).mean() / y.mean(), 1.0, 0.06)
    if not options:
        frozen = model.freeze([0.05, 0.95], True, num_samples=256)(X).detach().numpy()
        close(np.mean(frozen[:, 2] - frozen[:, 1]) / np.mean(high - low), 1.0, 0.1)


@pytest.mark.parametrize("ordered", [False, True])
def test_classes_in_groups_get_wider_bands(ordered):
    latent = 2 * X[:, 0] - 1 + 2 * SHIFTS + tensor(np.random.default_rng(0).logistic(size=240))
    y = np.digitize(latent.numpy(), [-1, 1] if ordered else [0])
    alone, grouped = (
        MaxModClassifier([Increasing(0)], ordered=ordered).fit(X.numpy(), y, groups=groups) for groups in (None, LABELS)
    )
    assert 1.2 < grouped.model_.problem.dependence.variance**0.5 < 2.6
    assert np.diff(grouped.predict_interval(Q.numpy())).mean() > 1.3 * np.diff(alone.predict_interval(Q.numpy())).mean()


NAMES = [f"subject {label}" for label in LABELS.tolist()]
SPELLINGS = {
    "text": NAMES,
    "text with spaces": [name + " " * (row % 2) for row, name in enumerate(NAMES)],
    "a category": pd.Series(NAMES, dtype="category"),
    "a frame": pd.DataFrame({"id": LABELS.numpy()}),
    "polars": pl.Series(NAMES),
    "long codes": LABELS.numpy() + 2**60,
    "dates": pd.Timestamp("2020-01-01") + pd.to_timedelta(LABELS.numpy(), "D"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_labels_may_be_of_any_type(model, name):
    close(fit(X, Y, [Increasing(0)], groups=SPELLINGS[name]).predict(Q), model.predict(Q), 1e-5)


def test_a_group_for_each_row_is_no_group():
    alone, plain = fit(X, Y, groups=range(240)), fit(X, Y)
    assert torch.equal(alone.predict(Q), plain.predict(Q)) and "a group of its own" in alone.summary()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"groups": ["a"] * 240}, InputError, "one label only"),
        ({"groups": "subject"}, InputError, "not the name"),
        ({"groups": LABELS[1:]}, InputError, "each of the 240 rows"),
        ({"groups": [None, *NAMES[1:]]}, InputError, "no label in row 0"),
        ({"groups": [1.0, np.nan] * 120}, InputError, "no label in row 1"),
        ({"groups": LABELS, "train_Yvar": 0}, UnsupportedError, "exact rows"),
        ({"groups": LABELS, "train_gradients": X}, UnsupportedError, "train_gradients"),
        ({"groups": LABELS, "output_axis": ("t", [0, 1])}, UnsupportedError, "groups"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        ConstrainedGP(X, Y, **options)


def test_only_a_fit_can_size_the_groups(model):
    with pytest.raises(UnsupportedError, match="fit_maxmod"):
        ConstrainedGP(X, Y, groups=LABELS, basis=model.basis).predict(Q)
    stepped = ConstrainedGP(X, Y, [Increasing(0)], groups=LABELS)
    scheduler = MaxMod(stepped)
    while scheduler.step():
        pass
    close(stepped.problem.dependence.variance, model.problem.dependence.variance, 0.01)


@pytest.mark.parametrize("options", [{"train_Yvar": 0.01}, {"covar_module": kernel([1.0, 1.0])}])
def test_known_noise_and_a_kernel_of_ones_own(model, options):
    other = fit(X, Y, [Increasing(0)], groups=LABELS, **options)
    close(other.predict(Q), model.predict(Q), 0.04)
    close(other.posterior(Q, True, num_samples=128).variance.sqrt(), 0.52, 0.05)


def test_saving_and_plots(model):
    model.save(file := io.BytesIO())
    loaded = ConstrainedGP.load(io.BytesIO(file.getvalue()))
    assert torch.equal(loaded.posterior(Q, True).variance, model.posterior(Q, True).variance)
    with pytest.raises(UnsupportedError, match="takes no groups"):
        MaxModGP.load(io.BytesIO(file.getvalue()))
    with pytest.raises(UnsupportedError, match="groups"):
        MaxModGP(X, Y[:, None], groups=LABELS)
    assert plot_slice(model, 0, ax=Figure().subplots()).lines and len(plot_diagnostics(model)) == 2


def test_later_rows_join_their_groups(model):
    early = torch.arange(240) % 6 < 4
    grown = ConstrainedGP(X[early], Y[early], [Increasing(0)], groups=np.array(NAMES)[early]).eval()
    grown.load_state_dict(model.state_dict())
    with pytest.raises(InputError, match="built with groups"):
        grown.add_data(X[~early], Y[~early])
    grown.add_data(X[~early], Y[~early], groups=np.array(NAMES)[~early])
    close(grown.predict(Q), model.predict(Q), 1e-8)
    fit_maxmod(grown)
    close(grown.predict(Q), model.predict(Q), 0.02)


def test_cross_validation_routes_them_to_the_fit():
    weights = np.where(np.arange(240) % 7, 1.0, 0.0)
    with sklearn.config_context(enable_metadata_routing=True):
        estimator = (
            MaxModRegressor([Increasing(0)]).set_fit_request(sample_weight=True).set_score_request(sample_weight=False)
        )
        params = {"groups": NAMES, "sample_weight": weights}
        found = cross_validate(estimator, X.numpy(), Y.numpy(), cv=GroupKFold(2), params=params, return_estimator=True)
    assert all("each of 20 groups" in each.model_.summary() for each in found["estimator"])


def test_what_groups_differ_by_does_not_refute_a_shape():
    level = torch.stack([LABELS // 5, X[:, 1]], 1)
    y = 0.5 * SHIFTS + 0.1 * randn(240, seed=2)
    assert (
        assess_shape(level, y, Increasing(0), groups=LABELS).p_value
        > 0.05
        > assess_shape(level, y, Increasing(0)).p_value
    )
    assert assess_shape(level, y - level[:, 0] / 2, Increasing(0), groups=LABELS).p_value < 1e-3


@pytest.mark.filterwarnings("ignore::torchmaxmod.errors.MaxModWarning")
@pytest.mark.parametrize("seed", range(6))
def test_random_problems_keep_their_shape(seed):
    assert_shape(dependent_model(seed), 8)
