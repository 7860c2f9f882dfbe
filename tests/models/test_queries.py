"""What is asked after a fit: how steep it is, which input matters, and whether the shape was right."""

import itertools
import math

import pandas as pd
import pytest
import torch

from tests.helpers import close, even, fit, fixed_model, kernel, rand, randn, tensor
from torchmaxmod import (
    Bounded,
    Complements,
    ConstrainedGP,
    Convex,
    Decreasing,
    HatBasis,
    Increasing,
    JointlyConvex,
    Substitutes,
    Through,
    Unimodal,
    assess_shape,
)
from torchmaxmod.botorch import MaxModGP
from torchmaxmod.errors import ConstraintError, InputError, ShapeWarning
from torchmaxmod.plot import plot_slice

BASIS = HatBasis([{0: even(5), 1: tensor([0, 0.3, 1])}, {1: tensor([0, 0.3, 1]), 2: even(4)}], smooth=[0, 2])


def on_given_knots(family="gaussian", **options):
    X = rand(80, 4)
    y = torch.exp(X[:, 0] * X[:, 1] + torch.sin(3 * X[:, 2]) * X[:, 1] + 0.05 * randn(80))
    return ConstrainedGP(X, y, [Increasing(0)], basis=BASIS, family=family, domain=[[0] * 4, [1] * 4], **options).eval()


@pytest.mark.parametrize("options", [{}, {"family": "lognormal"}, {"extrapolation": "linear"}], ids=str)
def test_slopes_are_those_of_the_draws(options):
    model, X = on_given_knots(**options), 1.2 * rand(30, 4, seed=3) - 0.1
    for dim, step in enumerate(1e-6 * torch.eye(4, dtype=torch.float64)):
        slopes = (model.sample(X + step, 64) - model.sample(X - step, 64)) / 2e-6
        posterior = model.posterior(X, derivative=dim, num_samples=64)
        close(posterior.mean, slopes.mean(0), 1e-6)
        close(posterior.variance, slopes.var(0), 1e-6)
    inside = X.clamp(0.01, 0.99)[:3].requires_grad_()
    assert torch.autograd.gradcheck(lambda X: model.posterior(X, derivative=0, num_samples=64).mean, inside)
    assert model.posterior(X.clamp(0, 1), derivative=0, num_samples=64).quantile(0.01).min() > -1e-8


def test_the_botorch_model_has_slopes():
    X = rand(20, 1)
    Y = X * tensor([3, -1])
    model = MaxModGP(X, Y, basis=HatBasis({0: even(3)}), train_Yvar=torch.full_like(Y, 1e-6))
    close(model.posterior(X, derivative=0).mean, Y / X, 0.02)


def test_slopes_that_mean_nothing_are_refused():
    model = fit(pd.DataFrame({"a": even(30), "b": ["u", "v"] * 15}), 2 * even(30) + 0.01 * randn(30))
    row = pd.DataFrame({"a": [0.5], "b": ["u"]})
    close(model.posterior(row, derivative="a").mean, 2.0, 0.05)
    for options, message in (({"derivative": "b"}, "no order"), ({"derivative": 5}, "input 5")):
        with pytest.raises(InputError, match=message):
            model.posterior(row, **options)
    with pytest.raises(InputError, match="never observed"):
        model.posterior(row, True, derivative="a")


def indices_on_a_grid(values):
    dims = range(values.ndim)
    first = [values.mean([other for other in dims if other != dim]).var(correction=0) for dim in dims]
    total = [values.var(dim, correction=0).mean() for dim in dims]
    return torch.stack(first) / values.var(correction=0), torch.stack(total) / values.var(correction=0)


@pytest.mark.parametrize(("family", "tolerance"), [("gaussian", 1e-3), ("lognormal", 5e-3)])
def test_sobol_indices_agree_with_a_grid(family, tolerance):
    model, middles = on_given_knots(family), (torch.arange(50.0, dtype=torch.float64) + 0.5) / 50
    values = model.predict(torch.cartesian_prod(middles, middles, middles, middles[:1])).view(50, 50, 50, 1)
    found, (first, total) = model.sensitivity(num_samples=64), indices_on_a_grid(values)
    close(found.first, first, tolerance)
    close(found.total, total, tolerance)
    for index, (low, high) in ((found.first, found.first_interval), (found.total, found.total_interval)):
        assert ((low <= index) & (index <= high)).all() and (low < high)[:3].all()
    assert f"{found.first[1]:.3f}  {found.total[1]:.3f}" in model.summary() and f"{found.total[2]:.3f}" in str(found)


def test_sobol_indices_weigh_levels_alike():
    table = pd.DataFrame({"x": rand(90), "kind": list("aabbbbbbc") * 10})
    y = table["x"] * table["kind"].map({"a": 1.0, "b": 2.0, "c": 4.0}) + 0.01 * randn(90).numpy()
    model = fit(table, y, domain=[[0, 0], [1, 1]])
    grid = pd.DataFrame(itertools.product((even(201)[1::2]).tolist(), "abc"), columns=list(table))
    found = model.sensitivity(num_samples=64)
    close(
        torch.stack([found.first, found.total]), torch.stack(indices_on_a_grid(model.predict(grid).view(-1, 3))), 1e-3
    )
    assert found.names == ("x", "kind")


def test_sobol_indices_of_a_constant_are_zero():
    model = fixed_model(rand(9, 2), randn(9), [Bounded(0, 0)], HatBasis({0: even(3)}), kernel([1.0, 1.0]), 1.0)
    close(model.sensitivity(num_samples=8).total_interval, 0.0, 0)


def test_so_are_those_of_a_constant_rate():
    basis = HatBasis({0: even(3), 1: even(4)})
    model = ConstrainedGP(rand(9, 2), torch.full((9,), 3.0), [Bounded(3, 3)], family="poisson", basis=basis)
    close(model.eval().sensitivity(num_samples=8).total, 0.0, 0)


def test_sobol_indices_of_ishigami():
    X = math.pi * (2 * rand(300, 3) - 1)
    y = X[:, 0].sin() * (1 + 0.1 * X[:, 2] ** 4) + 7 * X[:, 1].sin() ** 2
    found = fit(X, y, domain=[[-math.pi] * 3, [math.pi] * 3]).sensitivity(num_samples=64)
    close(found.first, [0.3139, 0.4424, 0], 0.02)
    close(found.total, [0.5576, 0.4424, 0.2437], 0.02)


def test_a_dip_is_found_and_placed():
    table = pd.DataFrame({"other": rand(150, seed=1), "load": 10 * rand(150)})
    y = 0.2 * table["load"] + table["other"] - 0.8 * table["load"].between(6, 8) + 0.2 * randn(150).numpy()
    found = assess_shape(table, y, Increasing("load"))
    assert found.p_value < 1e-3 and 4 < found.where["load"][0] < found.where["load"][1] < 8.2
    assert "where load is" in str(found) and assess_shape(table, y, Increasing("other")).p_value > 0.05


@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.slow
def test_true_shapes_pass_and_false_ones_do_not(noise):
    X = rand(100, 2)
    kinked, saddle = (X[:, 0] - 0.4).relu(), (X[:, 0] - 0.5) * (X[:, 1] - 0.5) * 4
    for y, shape in itertools.product([kinked], [Increasing(0), Convex(0), Unimodal(0), Bounded(lower=0)]):
        assert assess_shape(X, y + noise * randn(100), shape).p_value > 0.05
    for y, shape in ((saddle, JointlyConvex()), (torch.sin(9 * X[:, 0]), Unimodal(0)), (kinked, Bounded(upper=0.3))):
        assert assess_shape(X, y + noise * randn(100), shape).p_value < 0.01


def test_shapes_of_a_chance_are_assessed():
    x = rand(400)
    y = (rand(400, seed=1) < 3.6 * x * (1 - x)).double()
    assert assess_shape(x, y, Increasing(0), family="binomial").p_value < 0.01
    assert assess_shape(x, y, Unimodal(0), family="binomial").p_value > 0.05
    with pytest.raises(ConstraintError, match="one constraint"):
        assess_shape(x, y, [Increasing(0)])
    with pytest.raises(InputError, match="takes the data"):
        assess_shape(ConstrainedGP(x, y), y, Increasing(0))


def test_the_warning_of_a_fit_says_where():
    x = even(100)
    with pytest.warns(ShapeWarning, match=r"most where x0 is 0\.\d+ to"):
        fit(x, torch.sin(4 * x) + 0.05 * randn(100), [Increasing(0)])


@pytest.mark.parametrize(("wrong", "sign"), [(Substitutes, 1), (Complements, -1)])
def test_a_reversed_interaction_warns(wrong, sign):
    X = rand(100, 3)
    y = X[:, 2] + 2 * sign * X[:, 0] * X[:, 1].sqrt() + 0.03 * randn(100)
    with pytest.warns(ShapeWarning, match=wrong.__name__):
        fit(X, y, [wrong(0, 1)])
    assert fit(X, -y, [wrong(0, 1)]).check_constraints()


@pytest.mark.parametrize("offset", [5, -5])
def test_a_point_far_from_the_rows_warns(offset):
    x = even(50, 0.1, 24)
    with pytest.warns(ShapeWarning, match="Through"):
        fit(x, x + offset + 0.05 * randn(50), [Through(0, 0)])


@pytest.mark.parametrize("count", [6, 12])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_reversed_sign_warns_with_few_rows(family, count):
    x, options = even(count), {"trials": 30} if family == "binomial" else {}
    y = (30 * torch.sigmoid(8 * x - 4) + randn(count)).round().clamp(0, 30)
    fit(x, y, [Increasing()], family=family, **options)
    with pytest.warns(ShapeWarning, match="Decreasing"):
        fit(x, y, [Decreasing()], family=family, **options)


def test_the_test_of_a_shape_says_when_it_takes_a_zigzag_of_counts_for_noise():
    options = {"family": "binomial", "trials": 30}
    zigzag = assess_shape(even(9), [1, 2, 25, 25, 3, 3, 25, 29, 30], Increasing(), **options)
    assert zigzag.p_value < 0.01 or "scatter" in str(zigzag)
    assert not assess_shape(even(9), [1, 2, 5, 9, 14, 21, 25, 29, 30], Increasing(), **options).caveat


def test_sampled_sobol_intervals_hold_the_indices_of_a_product():
    powers, X = torch.tensor([1, 3, -1, -3]).double(), 1 + rand(60, 4)
    found = fit(X, X.pow(powers).prod(1), family="lognormal", domain=[[1] * 4, [2] * 4]).sensitivity()
    factors = (1 + (torch.arange(10_000).double()[:, None] + 0.5) / 10_000) ** powers
    ratios = factors.square().mean(0) / factors.mean(0).square()
    exact = torch.stack([ratios - 1, ratios.prod() * (1 - 1 / ratios)]) / (ratios.prod() - 1)
    low, high = torch.stack([found.first_interval, found.total_interval], 1)
    assert ((low <= exact) & (exact <= high)).sum() >= 6 and (high - low).max() < 0.05


def test_a_newcomers_slips_get_a_remedy():
    doses = pd.DataFrame({"dose": [0.0, 1, 2, 3, 4]})
    model = fit(doses, [0, 2, 9, 17, 20], [Increasing()], family="binomial", trials=20)
    for slip, remedy in (
        (lambda: model.solve_for("dose", 50), "units of predict"),
        (lambda: plot_slice(model, "dose", at={"dose": 1}), "whole row"),
        (lambda: ConstrainedGP(doses, even(5), even(5)), "train_Yvar="),
        (lambda: ConstrainedGP(doses, even(5), domain={"dose": (0, 3)}), "'dose'"),
        (lambda: ConstrainedGP(rand(5, 2), even(5), domain=[(0, 1), (0, 1)]), "lower limits, upper limits"),
    ):
        with pytest.raises((InputError, ConstraintError), match=remedy):
            slip()


def test_a_blank_for_the_input_that_is_solved_for_is_no_gap():
    X = rand(80, 2)
    y = X.sum(1) + 0.02 * randn(80) + 2 * (torch.arange(80) < 8)
    X[:8, 0] = torch.nan
    model = fit(X, y, [Increasing(0)], missing="level")
    close(model.solve_for(0, 1.0, at=[[float("nan"), 0.4], [0.1, 0.4]]).value, 0.6, 0.03)
