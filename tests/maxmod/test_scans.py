"""The tests of the residuals, on inputs whose right answers are known."""

import numpy as np
import pytest
import torch

from tests.helpers import rand, randn, tensor
from torchmaxmod import ConstrainedGP, fit_maxmod
from torchmaxmod.basis.axis import Axis
from torchmaxmod.errors import MaxModWarning
from torchmaxmod.gp.data import Data
from torchmaxmod.maxmod.knots.inputs import Input
from torchmaxmod.maxmod.scans.kinks import KnotScan
from torchmaxmod.maxmod.scans.neighbours import find_seasons, find_structure
from torchmaxmod.maxmod.scans.ripples import likeliest_ripples


def found_in(X, residuals, chance=0.05):
    inputs = [Input(x, torch.stack(x.aminmax()), None) for x in X.mT]
    return find_structure(inputs, Data(X, residuals), residuals, chance, range(X.shape[1]))


NOISES = {
    "normal": lambda r, X: r.normal(size=len(X)),
    "uneven": lambda r, X: r.normal(size=len(X)) * np.exp(3 * X[:, 0]),
    "outliers": lambda r, X: r.standard_t(2, len(X)),
    "rare events": lambda r, X: (r.random(len(X)) < 0.05) - 0.05,
}


@pytest.mark.parametrize("name", NOISES)
def test_noise_of_any_form_is_seldom_taken_for_structure(name):
    random = np.random.default_rng(0)
    tables = [random.random((300, 3)) for _ in range(100)]
    alarms = [found_in(tensor(X), tensor(NOISES[name](random, X)), 0.01) for X in tables]
    assert sum(map(bool, alarms)) <= 8  # Single inputs, cycles, pairs and the three each have a level of 1%.


@pytest.mark.parametrize(
    ("function", "dims"),
    [
        (lambda X: (X[:, 2] > 0.7).double(), (2,)),
        (lambda X: torch.sin(20 * (X[:, 0] + X[:, 3])), (0, 3)),
        (lambda X: (X[:, 1:] - 0.5).sign().prod(1), (1, 2, 3)),
    ],
)
def test_structure_is_named_with_its_inputs_and_size_whatever_their_spacing(function, dims):
    X = rand(1500, 4)
    clearest = found_in((20 * X).exp(), function(X) + 0.5 * randn(1500))[0]
    assert clearest.dims == dims and clearest.variance == pytest.approx(float(function(X).var()), rel=0.4)


def test_a_season_of_four_rows_is_found_with_its_period():
    x = torch.arange(80.0).double()
    residuals = torch.sin(torch.pi * x / 2 + 0.3) + 0.5 * randn(80)
    (cycle,) = find_seasons([Input(3 * x, 3 * x[[0, -1]], None)], Data(3 * x[:, None], residuals), residuals, 0.05)
    assert cycle.period == pytest.approx(12, rel=0.01)


@pytest.mark.parametrize("name", ["normal", "uneven", "outliers"])
def test_noise_is_seldom_taken_for_ripples(name):
    random = np.random.default_rng(0)
    tables = [random.random((300, 1)) for _ in range(100)]
    ratios = [likeliest_ripples(tensor(X[:, 0]), tensor(NOISES[name](random, X)))[0] for X in tables]
    assert sum(ratio > np.log(1 / 0.05) for ratio in ratios) <= 5


def test_ripples_of_five_rows_are_clear_from_the_closest_rows_and_copies_are_not():
    x = rand(300)
    log_ratio, cells, share = likeliest_ripples(x, torch.sin(2 * torch.pi * 60 * x) + 0.1 * randn(300))
    assert log_ratio > 20 and 2 * 60 < cells < 6 * 60 and share > 0.8
    assert likeliest_ripples(x.repeat(2), randn(300).repeat(2))[0] < 0


def test_rounding_does_not_choose_between_a_kink_and_a_jump():
    random, x = np.random.default_rng(0), tensor(np.linspace(0, 1, 20))
    column, axis = Input(x, x[[0, -1]], None), Axis(tensor([0, 0.5, 1]))
    for _ in range(20):
        # A ramp that ends at a cell's last row is fitted alike by a new hat and by a jump, which takes two knots.
        residuals = x * (x < 0.5) + 1e-3 * tensor(random.normal(size=20))
        places, _ = KnotScan(column, axis, residuals, torch.ones_like(x)).clear_places(
            float(residuals.square().mean()), 20, True
        )
        assert places.tolist() == [x[9]]


def test_an_interaction_that_the_budget_cannot_hold_is_named_in_a_warning():
    X = rand(1000, 3)
    with pytest.warns(MaxModWarning, match="along x0 and x2.*max_knots"):
        fit_maxmod(ConstrainedGP(X, torch.sin(20 * (X[:, 0] + X[:, 2])) + 0.1 * randn(1000)), max_knots=30)
