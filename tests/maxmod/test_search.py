import itertools
import time
from types import SimpleNamespace

import gpytorch
import pytest
import torch

from benchmarks.problems import accuracy, atan, design, three_blocks, toy2d, unit_cube
from tests.helpers import assert_shape, close, even, fit, fixed_model, kernel, rand, randn, tensor
from torchmaxmod import Bounded, ConstrainedGP, HatBasis, Increasing, MaxMod, fit_maxmod
from torchmaxmod.common import settings
from torchmaxmod.errors import InputError, MaxModWarning


def toy_model(**options):
    X = design(40, 2)
    return ConstrainedGP(X, toy2d(X), [Increasing()], domain=unit_cube(2), **options)


def test_the_papers_two_dimensional_example(solver):
    model = toy_model(solver=solver)
    history = fit_maxmod(model, structure="tensor", smooth=False)
    moves = [(r.moves[0].kind, r.moves[0].dim) for r in history]
    assert moves[:3] == [("activate", 1), ("insert", 1), ("activate", 0)]
    assert len(model.basis.knots[1]) > len(model.basis.knots[0])
    assert accuracy(model.predict, toy2d, 2)[0] < 4.9e-5  # a tenth of lineqGPR's
    assert history[-1].basis == model.basis and history.stopped == "evidence" and not model.training
    assert "2 of 2 inputs active" in model.summary() and "activate x1" in str(history)
    assert_shape(model)


def test_the_criterion_is_the_mean_squared_change_over_the_knots_added():
    X = design(40, 2)
    grower, Q = MaxMod(ConstrainedGP(X, 10 * toy2d(X), [Increasing()]), structure="tensor"), even(601)[1::2]
    for _ in range(3):
        grower.step()
    search = grower._grower._kept()["search"][0]
    old, record = search.fit, grower.step()
    points = grower.model.domain[0] + torch.cartesian_prod(Q, Q) * grower.model.domain.diff(dim=0)
    change = old.basis.evaluate(old.coefficients, points) - record.basis.evaluate(search.fit.coefficients, points)
    expected = change.square().mean() * (10 * toy2d(X)).var(correction=0) / (record.basis.size - old.basis.size)
    assert record.criterion == pytest.approx(float(expected), rel=0.002)


def test_left_to_run_the_map_approaches_the_constrained_interpolant():
    X, y = tensor([[0.0], [0.2], [0.5], [0.75], [1.0]]), tensor([0.0, 0.05, 0.9, 0.95, 1.0])

    def model_on(count):
        return fixed_model(
            X, y, [Increasing(0)], HatBasis({0: even(count)}), kernel([0.4], nu=2.5), None, train_Yvar=1e-8
        )

    limit, model, errors = model_on(401).predict(even(1001)), model_on(2), []
    grower = MaxMod(model, tol=0.0, knot_reward=1e-3)
    for steps in (8, 24, 128):
        for _ in range(steps):
            assert grower.step() is not None
        errors.append(float((model.predict(even(1001)) - limit).abs().max()))
    assert errors[0] > 3 * errors[1] > 9 * errors[2] and errors[2] < 1e-3


@pytest.mark.parametrize("structure", ["tensor", "additive", "blocks", "auto"])
def test_exactly_the_inputs_that_matter_become_active(structure):
    X = design(100, 10)
    model = ConstrainedGP(X, atan(3)(X), [Increasing()], domain=unit_cube(10))
    fit_maxmod(model, structure=structure, max_knots=500)
    assert model.basis.blocks == (((0, 1, 2),) if structure == "tensor" else ((0,), (1,), (2,)))
    assert accuracy(model.predict, atan(3), 10)[0] < 2e-5


def test_blocks_are_found():
    X = design(60, 6)
    model = fit(X, three_blocks(X), [Increasing()], domain=unit_cube(6))
    assert model.basis.blocks == ((0, 2), (1, 3), (4, 5))
    assert accuracy(model.predict, three_blocks, 6)[1] > 0.99
    assert_shape(model)


@pytest.mark.parametrize("structure", ["tensor", "auto"])
def test_bumps_and_pure_interactions_are_found(structure):
    def function(X):
        return 8 * (X[:, 0] - 0.5) * (X[:, 3] - 0.5) + torch.cos(2 * torch.pi * X[:, 2])

    X = rand(120, 5)
    model = ConstrainedGP(X, function(X) + 0.05 * randn(120))
    fit_maxmod(model, structure=structure)
    assert model.basis.block_of(0) == model.basis.block_of(3)
    assert accuracy(model.predict, function, 5)[1] > 0.98


@pytest.mark.slow
def test_among_many_inputs_a_round_makes_several_moves_and_a_merge_is_found():
    def function(X):
        return atan(30)(X) + 6 * (X[:, 4] - 0.5) * (X[:, 20] - 0.5)

    X = rand(400, 30)
    model = ConstrainedGP(X, function(X) + 0.02 * randn(400))
    history = fit_maxmod(model)
    assert max(len(r.moves) for r in history) > 5 and (4, 20) in model.basis.blocks
    assert any({move.dim, move.beside} == {4, 20} for r in history for move in r.moves)
    assert accuracy(model.predict, function, 30)[1] > 0.99


def test_rows_beyond_the_search_sample_still_count(monkeypatch):
    monkeypatch.setattr(settings, "SEARCH_ROWS", 300)
    X = rand(30_000, 2)
    model = fit(X, X[:, 0] + 2 * X[:, 1] + 0.5 * randn(30_000), [Increasing()])
    assert accuracy(model.predict, lambda X: X[:, 0] + 2 * X[:, 1], 2)[1] > 0.9995  # 300 rows give 0.995


@pytest.mark.parametrize("shape", [[Increasing()], []])
def test_rows_beyond_the_search_sample_place_a_jump(shape, monkeypatch):
    monkeypatch.setattr(settings, "SEARCH_ROWS", 300)
    X, points = rand(10_000, 2), rand(100_000, 2, seed=1)

    def function(X):
        return 1.0 * (X[:, 0] > 0.37) + 0.6 * (X[:, 0] > 0.81) + X[:, 1]

    model = fit(X, function(X) + 0.05 * randn(10_000), shape)
    is_wrong = (model.predict(points) - function(points)).abs() > 0.1
    assert is_wrong.double().mean() < 1e-3  # The sample alone leaves 2.5e-3.


@pytest.mark.parametrize("seed", range(3))
def test_all_rows_show_an_effect_that_is_too_weak_for_the_sample(seed, monkeypatch):
    monkeypatch.setattr(settings, "SEARCH_ROWS", 300)
    X = rand(30_000, 2, seed=seed)
    assert fit(X, X[:, 0] + 0.08 * X[:, 1] + 0.5 * randn(30_000, seed=seed)).basis.active_dims == (0, 1)


def test_a_budget_that_holds_back_a_repair_from_all_rows_is_reported(monkeypatch):
    monkeypatch.setattr(settings, "SEARCH_ROWS", 300)
    X = rand(30_000, 2)
    y = X[:, 0] + 0.05 * torch.sin(60 * X[:, 1]) + 0.5 * randn(30_000)
    assert fit_maxmod(ConstrainedGP(X, y), max_knots=12).stopped == "max_knots"
    assert fit_maxmod(ConstrainedGP(X, y)).stopped == "evidence"


def test_budgets_separation_and_a_given_basis():
    model = toy_model(basis=HatBasis([{0: [0, 0.77, 1]}, {1: [0, 1]}]))
    history = fit_maxmod(model, structure="tensor", max_knots=15, separation=0.15)
    assert history[0].moves[0].kind == "merge" and history.stopped == "max_knots" and model.basis.size <= 15
    assert 0.77 in model.basis.knots[0] and model.basis.knots[1].diff().min() >= 0.15
    history = fit_maxmod(toy_model(), max_steps=2)
    assert len(history) == 2 and history.stopped == "max_steps"


def test_tol_stops_as_in_the_paper_and_rewards_steer():
    history = fit_maxmod(toy_model(), structure="tensor", tol=1e-4)
    assert history.stopped == "tol" and 3 < len(history) < 8 and min(r.criterion + r.reward for r in history) >= 1e-4
    eager = fit_maxmod(toy_model(), structure="tensor", input_reward=1.0, max_steps=2)
    assert [r.moves[0].kind for r in eager] == ["activate", "activate"] and eager[1].reward == pytest.approx(1.0)
    model = ConstrainedGP(even(30), torch.atan(30 * even(30)))
    fit_maxmod(model, tol=0.0, knot_reward=1e3, max_steps=4)
    close(model.basis.knots[0], even(5), 1e-9)


def test_the_users_optimiser_keeps_working_across_steps():
    model = toy_model()
    grower, optimiser = MaxMod(model, max_steps=6), torch.optim.Adam(model.parameters(), 0.2)
    mll, losses = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model), []
    while grower.step():
        for _ in range(10):
            optimiser.zero_grad()
            loss = -mll(model(*model.train_inputs), model.train_targets)
            loss.backward()
            optimiser.step()
        losses.append(loss.item())
    assert len(losses) == 6 and losses[-1] < losses[0] - 2 and grower.step() is None
    assert accuracy(model.eval().predict, toy2d, 2)[0] < 2e-4


@pytest.mark.parametrize("base", [gpytorch.kernels.RBFKernel, gpytorch.kernels.MaternKernel])
def test_a_fit_with_the_users_own_modules(base):
    modules = {"mean_module": gpytorch.means.LinearMean(2), "likelihood": gpytorch.likelihoods.GaussianLikelihood()}
    model = toy_model(covar_module=gpytorch.kernels.ScaleKernel(base(ard_num_dims=2)), **modules)
    fit_maxmod(model)
    assert accuracy(model.predict, toy2d, 2)[0] < 2e-4
    assert_shape(model)


@pytest.mark.parametrize(
    ("function", "D"), [(toy2d, 2), (lambda X: (X[:, 0] - 0.4).relu(), 1), (lambda X: X.prod(1), 3)]
)
@pytest.mark.slow
def test_exact_observations_are_interpolated(function, D):
    X = design(25, D)
    model = fit(X, function(X), [Increasing(), Bounded(lower=0.0)], train_Yvar=torch.zeros(25), domain=unit_cube(D))
    close(model.predict(X), function(X), 1e-8)
    close(model.sample(X, 64), function(X).expand(64, -1), 1e-8)
    assert accuracy(model.predict, function, D)[1] > 0.99
    assert_shape(model)


def test_progress_is_shown_only_when_asked_or_on_a_terminal(capsys):
    fit_maxmod(toy_model(), max_steps=2)
    assert capsys.readouterr() == ("", "")
    fit_maxmod(toy_model(), max_steps=2, progress=True)
    assert "MaxMod" in capsys.readouterr().err


def test_predicting_before_any_fit_warns():
    with pytest.warns(MaxModWarning, match="no knots yet"):
        toy_model().predict(rand(2, 2))


@pytest.mark.parametrize(
    "option",
    [
        {"structure": "grid"},
        {"max_knots": 1},
        {"max_knots": 10**9},
        {"tol": -1.0},
        {"max_steps": 1.5},
        {"separation": 2},
    ],
)
def test_bad_options_are_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        fit_maxmod(toy_model(), **option)


def test_flood(shared_table):
    model = fit(*shared_table("flood"), [Increasing(0, 1)])
    assert len(model.basis.knots[2]) > 2  # phi has a bump
    assert_shape(model)


@pytest.mark.filterwarnings("ignore::torchmaxmod.errors.MaxModWarning")
@pytest.mark.parametrize("ticks", [0, 5, 15, 100_000])
def test_a_fit_that_runs_out_of_time_leaves_a_useful_model(ticks, monkeypatch):
    X = rand(150, 3)
    y = torch.atan(4 * X[:, 0]) * (1 + X[:, 1]) + 0.02 * randn(150)
    model, clock = ConstrainedGP(X, y, [Increasing(0, 1)]), itertools.count(time.perf_counter())
    monkeypatch.setattr("torchmaxmod.common.deadline.time", SimpleNamespace(perf_counter=lambda: next(clock)))
    history = fit_maxmod(model, max_time=ticks)
    assert history.stopped == ("evidence" if ticks > 1000 else "max_time")
    assert history[-1].basis == model.basis and (model.predict(X) - y).std() < 0.25 * y.std()
    assert_shape(model)
