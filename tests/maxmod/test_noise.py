"""Noise whose size and form are learnt: against dense formulas, and wherever a model goes."""

import copy
import io
import pickle

import numpy as np
import pytest
import scipy.stats
import torch
from botorch.sampling import SobolQMCNormalSampler

from benchmarks.common import fitted
from tests.helpers import close, fit, rand, randn, tensor
from torchmaxmod import ConstrainedGP, Increasing, fit_maxmod, plot
from torchmaxmod.botorch import MaxModGP
from torchmaxmod.families.empirical import Empirical, Form
from torchmaxmod.sklearn import MaxModRegressor

X, Q = rand(500, 2), tensor([[0.5, 0.05], [0.5, 0.95]])
SD = 0.03 * torch.exp(2.5 * X[:, 1])
Y = X[:, 0].sqrt() - 1 + SD * (randn(500).square() - 1) / 2**0.5


@pytest.fixture(scope="module")
def model():
    return fit(X, Y, [Increasing(0)], noise="auto")


def interval(model):
    return model.posterior(Q, True, num_samples=64).quantile([0.05, 0.95])


def test_the_noise_follows_an_input_that_the_mean_does_not(model):
    variances = model.posterior(X, True, num_samples=64).variance - model.posterior(X, num_samples=64).variance
    close(variances.mean() / model.likelihood.noise.detach(), 1.0, 1e-6)
    assert (variances.sqrt() / SD).log().abs().mean() < 0.25
    assert "The noise varies with x1" in model.summary()
    assert "90% of new rows" in plot.plot_slice(model, 1).get_legend_handles_labels()[1]
    plot.pyplot.close("all")
    found = model.leave_one_out()
    inside = (found.intervals[0] <= Y) & (found.intervals[1] >= Y)
    assert all(0.84 < inside[half].double().mean() < 0.96 for half in (X[:, 1] < 0.5, X[:, 1] >= 0.5))


def test_the_map_is_that_of_rows_with_those_known_variances(model):
    known = model.likelihood.noise.detach() * model.problem.noise_variances
    kernel = copy.deepcopy(model.covar_module)
    kernel.unresolved.zero_()  # It would be added to known variances.
    modules = {"covar_module": kernel, "mean_module": model.mean_module, "basis": model.basis}
    close(ConstrainedGP(X, Y, [Increasing(0)], train_Yvar=known, **modules).eval().predict(X), model.predict(X), 1e-7)


def test_what_the_basis_is_expected_to_miss_is_not_added_to_a_learnt_profile(model):
    other = copy.deepcopy(model)
    other.covar_module.unresolved.fill_(1.0)
    close(other.leave_one_out().intervals, model.leave_one_out().intervals, 1e-9)


def test_constant_noise_is_left_alone_and_the_summary_says_when_it_is_not():
    even = X[:, 0].sqrt() - 1 + 0.1 * randn(500)
    chosen, plain = (fit(X, even, [Increasing(0)], noise=noise) for noise in ("auto", "constant"))
    close(interval(chosen), interval(plain), 1e-9)
    assert "noise clearly varies" not in plain.summary()
    assert 'varies with x1, but is fitted as constant. Pass noise="varying"' in fit(X, Y, noise="constant").summary()


def test_every_way_to_copy_a_model_keeps_its_noise(model):
    file, fresh = io.BytesIO(), ConstrainedGP(X, Y, [Increasing(0)], noise="auto").eval()
    model.save(file)
    assert fresh.state_dict().keys() == model.state_dict().keys()
    fresh.load_state_dict(model.state_dict())
    for other in (ConstrainedGP.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(model)), fresh):
        close(interval(other), interval(model), 1e-12)


def test_new_rows_get_their_weights_and_a_refit_forgets_the_old_noise(model):
    other = copy.deepcopy(model)
    other.set_train_data(X[:200], Y[:200], False)
    close(other.problem.noise_variances, model.problem.noise_variances[:200], 1e-12)
    other.set_train_data(X, X[:, 0].sqrt() - 1 + 0.1 * randn(500), False)
    fit_maxmod(other)
    assert other.problem.noise.profile is None and not other.problem.noise.forms


@pytest.mark.parametrize("family", ["lognormal", "gamma"])
def test_relative_noise_that_varies_leaves_the_mean_where_it_is(family):
    rows = rand(3000, 2)
    sd = 0.2 + 0.9 * rows[:, 1]
    model = fit(
        rows, (rows[:, 0] + sd * randn(3000) - sd**2 / 2).exp(), [Increasing(0)], family=family, noise="varying"
    )
    close(model.predict(Q) / Q[:, 0].exp(), 1.0, 0.12)
    low, high = interval(model)
    assert (high / low)[1] > 5 * (high / low)[0]


@pytest.mark.slow
def test_a_few_gross_outliers_lead_neither_the_link_nor_the_weights_astray():
    truth = 2 * X.sum(1)
    model = fit(X, truth + 0.1 * randn(500) + 1e4 * (torch.arange(500) < 2), [Increasing(0)], family="auto")
    assert (model.family, model.link) == ("student", "identity") and (model.predict(X) - truth).std() < 0.03


def test_amounts_with_zeros_over_six_decades_get_the_log_link():
    truth = 10 ** (6 * X[:, 0])
    model = fit(X[:, 0], truth * (X[:, 1] > 0.3) / 0.7 * (1 + 0.2 * randn(500)), [Increasing(0)], family="auto")
    assert model.link == "log" and (model.predict(X[:, 0]) / truth).log().abs().median() < 0.1


def test_a_tabulated_form_gives_the_quantiles_of_its_mixture():
    errors, levels = scipy.stats.gamma(2, -2), tensor([0.05, 0.5, 0.95])
    form = Form.of(tensor(errors.ppf(np.arange(1, 2000) / 2000)))
    draws = (0.5 * randn(1024))[:, None].requires_grad_()
    outcome = Empirical(tensor(4.0), forms=((0.0, *form.values.tolist()),))
    found = outcome.quantiles(draws, levels)
    close(errors.cdf((found[:, 0] - draws).detach().numpy() / 2).mean(0), levels, 0.003)
    close(torch.autograd.grad(found[0, 0], draws)[0].sum(), 1.0, 1e-6)
    close(outcome.at_scores(tensor([[1.0]]), torch.special.ndtri(levels))[0], 1 + 2 * errors.ppf(levels), 0.02)


def test_intervals_keep_to_where_rows_pile_up_unless_a_trend_leaves_it():
    x = rand(200, 1)
    marks = (2 + 4 * x[:, 0] + 0.7 * randn(200)).clamp_max(5)
    regressor = MaxModRegressor([Increasing(0)], family="auto", link="identity", num_samples=64).fit(x.numpy(), marks)
    assert regressor.predict_interval(x.numpy()).max() == 5
    falling = fit(x, 5 - 4 * x[:, 0] + 0.1 * randn(200), noise="auto", extrapolation="linear")
    assert falling.posterior([2.0], True, num_samples=64).quantile(0.95) < -1


def test_botorch_sees_the_noise_at_each_point():
    loop = fitted(MaxModGP(X, Y[:, None], [Increasing(0)], noise="varying", num_samples=64))
    noise = loop.posterior(Q, observation_noise=True).variance - loop.posterior(Q).variance
    assert noise[1] > 20 * noise[0]
    fantasy = loop.fantasize(Q[:, None], SobolQMCNormalSampler(torch.Size([4]), seed=0))
    left = fantasy.posterior(Q[:, None]).variance[0, :, 0] / loop.posterior(Q).variance
    assert left[0] < left[1] < 1
