"""`freeze` with quantiles."""

import numpy as np
import pytest
import torch

from tests.helpers import close, even, fit, rand, randn, tensor, through_onnx
from torchmaxmod import Bounded, Increasing
from torchmaxmod.errors import InputError

X, Q, LEVELS = rand(300, 2), 1.3 * rand(40, 2, seed=1) - 0.15, [0.05, 0.5, 0.9]
F, RANDOM = 1 + 3 * X[:, 0].sqrt() * (1 + X[:, 1]), np.random.default_rng(0)
CASES = {
    "gaussian": (F + 0.3 * randn(300), {}),
    "uneven": (F + (0.05 + X[:, 0] ** 2) * (randn(300).square() - 1), {"noise": "auto"}),
    "lognormal": (F * (0.2 * randn(300)).exp(), {"family": "lognormal"}),
    "student": (F + 0.2 * tensor(RANDOM.standard_t(4, 300)), {"family": "student"}),
    "gamma": (F * tensor(RANDOM.gamma(8, 1 / 8, 300)), {"family": "gamma"}),
    "beta": (tensor(RANDOM.beta(3 * F, 24 - 3 * F)), {"family": "beta"}),
    "poisson": (tensor(RANDOM.poisson(F)), {"family": "poisson"}),
    "ordinal": ((F / 2 + randn(300) / 2).clamp(0, 3).round(), {"family": "ordinal"}),
}


@pytest.fixture(scope="module")
def model():
    return fit(X, CASES["uneven"][0], [Increasing(0), Bounded(0, 9)])


def test_it_gives_the_map_and_the_posteriors_quantiles(model):
    found = model.freeze(LEVELS, num_samples=128, seed=3)(Q.view(4, 10, 2)).view(40, 4)
    close(found[:, 0], model.predict(Q), 1e-9)
    close(found[:, 1:], model.posterior(Q, num_samples=128, seed=3).quantile(LEVELS).mT, 1e-9)
    assert model.freeze(0.9, num_samples=8).float()(Q.float()).shape == (40, 2)


def test_a_season_goes_on_in_each_draw():
    x = even(200, 0, 10)
    model, later = fit(x, x / 3 + (6.28 * x).sin() + 0.1 * randn(200)), even(9, 9, 13)[:, None]
    assert model.solution().periods
    close(
        model.freeze(LEVELS, num_samples=32)(later)[:, 1:],
        model.posterior(later, num_samples=32).quantile(LEVELS).mT,
        1e-8,
    )


@pytest.mark.parametrize("name", CASES)
def test_new_observations_follow_the_family(name):
    model = fit(X, CASES[name][0], [Increasing(0)], **CASES[name][1])
    found, posterior = model.freeze(LEVELS, True)(Q)[:, 1:].mT, model.posterior(Q, True)
    expected = posterior.quantile(LEVELS)
    if model.problem.family.is_discrete:  # A chance that is all but the level may fall on either side.
        assert (found - expected).abs().max() <= 1 and (found == expected).double().mean() > 0.9
    else:
        errors = ((found - expected) / posterior.variance.sqrt()).abs()
        assert errors.max() < 0.15 and errors.mean() < 0.03


def test_a_first_gap_has_a_map_and_no_band():
    model = fit(X, CASES["gaussian"][0], missing="level")
    found = model.freeze(LEVELS, num_samples=8)(tensor([[0.5, torch.nan], [0.5, 0.5]]))
    assert found.isnan().tolist() == [[False, True, True, True], [False] * 4]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["uneven", "poisson"])
def test_it_goes_through_export_and_onnx(name, tmp_path):
    model = fit(X, CASES[name][0], [Increasing(0)], **CASES[name][1])
    frozen = model.freeze(LEVELS, True, num_samples=64)
    close(through_onnx(model, Q, True, tmp_path, frozen), frozen(Q), 1e-4)


def test_a_state_dict_brings_all_that_it_needs(model):
    frozen = fit(X[:200], 1.2 * CASES["uneven"][0][:200], [Increasing(0), Bounded(0, 9)]).freeze(LEVELS, num_samples=16)
    frozen.load_state_dict(model.freeze(LEVELS, num_samples=16).state_dict())
    close(frozen(Q), model.freeze(LEVELS, num_samples=16)(Q), 1e-12)


def test_bad_options_are_refused(model):
    with pytest.raises(InputError, match="strictly between"):
        model.freeze([5, 95])
    with pytest.raises(InputError, match="Pass quantiles"):
        model.freeze(observation_noise=True)
