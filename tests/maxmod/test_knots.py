"""Inputs with a stray value, clusters, doses or a wide domain: the map to their ranks, and the knots along them."""

import numpy as np
import pytest
import torch

from benchmarks.common import rmse
from tests.helpers import fit
from torchmaxmod import ConstrainedGP, Increasing, fit_maxmod
from torchmaxmod.kernels.placement import Placement

seeds = pytest.mark.parametrize("seed", range(3))


def ranks_at(x, at):
    X = torch.from_numpy(np.sort(x))[:, None]
    return Placement.of_rows(X, X[[0, -1]]).coordinates(torch.tensor([0]), torch.from_numpy(at)[None])[1][0].numpy()


def test_a_stray_value_seldom_distorts_the_distances_between_a_few_other_rows():
    straight = 0
    for seed in range(20):
        x = np.sort(np.random.default_rng(seed).random(10))
        slopes = np.diff(ranks_at(np.r_[x, 30], x)) / np.diff(x)
        straight += slopes.max() < 1.01 * slopes.min()
    assert straight >= 14


def test_the_ranks_go_on_for_one_spacing_past_each_cluster():
    x = np.r_[0:20, 5000:5040:2].astype(float)
    ranks = ranks_at(x, np.array([18.0, 19, 20, 2000, 4998, 5000, 5002]))
    assert np.diff(ranks) == pytest.approx(np.array([1, 1, 0, 0, 1, 1]) / 40, abs=1e-3)


def test_the_few_rows_of_each_cluster_keep_their_distances():
    straight = 0
    for seed in range(20):
        u = (np.arange(15) + np.random.default_rng(seed).random(15)) / 15
        x = u + 40 * np.floor(3 * u)
        slopes = np.delete(np.diff(ranks_at(x, x)) / np.diff(x), [4, 9]).reshape(3, 4)
        straight += (slopes.max(1) < 1.01 * slopes.min(1)).all()
    assert straight >= 18


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("fill", [1e20, -1e37])
def test_a_fill_value_that_swamps_all_digits_leaves_the_other_rows_their_ranks(fill):
    x = np.linspace(0, 1, 30)
    assert np.diff(ranks_at(np.r_[x, fill], x)).min() > 0


def test_doses_get_their_own_ranks():
    doses = np.array([0.0, 1, 2, 5, 50, 60, 2000])
    assert ranks_at(doses.repeat(2), doses) == pytest.approx(np.linspace(0, 1, 7))


@seeds
def test_a_line_goes_on_past_the_last_row_before_a_stray_value(seed):
    x = np.linspace(0, 1, 21)
    y = x + 0.003 * np.random.default_rng(seed).normal(size=21)
    x[-1] = 400
    assert 0.97 < float(fit(x, y, [Increasing(0)]).predict([1.0])) < 1.01  # A fit that is flat there gives 0.95.


@pytest.mark.parametrize("seed", range(6))
def test_a_stray_value_plans_no_coarser_a_basis_for_a_few_clean_rows(seed):
    random = np.random.default_rng(seed)
    x = np.sort(random.random(16))
    y = np.tanh(15 * (x - 0.4)) + 0.005 * random.normal(size=16)
    x[-1] = 30
    assert rmse(fit(x, y, [Increasing(0)]).predict(x), y) < 0.01


@seeds
def test_a_wide_domain_leaves_most_knots_among_the_rows(seed):
    random, at = np.random.default_rng(seed), np.linspace(0.05, 0.95, 300)
    x = random.random(80)
    model = ConstrainedGP(x, np.sin(25 * x) + 0.001 * random.normal(size=80), domain=[0, 60])
    fit_maxmod(model, smooth=False)
    assert rmse(model.predict(at), np.sin(25 * at)) < 0.005
    assert (model.basis.knots[0] > 1).sum() < model.basis.size / 2


@pytest.mark.parametrize("spacing", ["a high fill value", "a low fill value", "60 decades"])
def test_rows_get_knots_however_small_a_part_of_the_range_they_take(spacing):
    random = np.random.default_rng(1)
    u, at = np.sort(random.random(60)), np.linspace(0.1, 0.9, 50)
    y = np.tanh(6 * (u - 0.4)) + 0.05 * random.normal(size=60)
    x, test = {
        "a high fill value": (np.r_[u[:-1], 9.97e36], at),
        "a low fill value": (np.r_[-3.4e38, u[1:]], at),
        "60 decades": (10 ** (60 * u), 10 ** (60 * at)),
    }[spacing]
    truth, found = np.tanh(6 * (at - 0.4)), fit(x, y, [Increasing(0)]).predict(test).numpy()
    assert rmse(found, truth) < 2 * rmse(np.interp(test, x, y), truth)


@seeds
def test_a_curve_goes_on_past_its_last_row_into_a_wide_domain(seed):
    random = np.random.default_rng(seed)
    x = np.r_[random.random(11), 1]
    model = ConstrainedGP(x, x**2 + 0.01 * random.normal(size=12), constraints=[Increasing(0)], domain=[[0], [1000]])
    fit_maxmod(model)
    assert float(model.predict([1.1])) == pytest.approx(1.21, abs=0.06)  # A fit that is flat there gives 1.


@seeds
def test_hats_follow_a_trough_in_a_gap_between_many_rows(seed):
    x = np.r_[np.linspace(0, 0.47, 40), np.linspace(0.53, 1, 40)]
    y = np.sin(7 * np.pi * x) + 0.01 * np.random.default_rng(seed).normal(size=80)
    x[-1] = 1000  # This rules a spline out.
    assert float(fit(x, y, []).predict([0.5])) == pytest.approx(-1, abs=0.05)  # The chord across the gap gives -0.79.
