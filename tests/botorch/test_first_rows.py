"""The models of a loop's first rows."""

import io

import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler

from benchmarks.common import fitted
from tests.helpers import close, rand, randn
from torchmaxmod import Concave, HatBasis, Increasing, Unimodal, plot
from torchmaxmod.botorch import MaxModGP
from torchmaxmod.sampling.projection import Projection


def bump(X):
    return (-3 * (X - 0.4).square().sum(-1, keepdim=True)).exp()


def test_without_a_shape_the_model_is_the_plain_gp():
    X, points = rand(30, 5), rand(200, 1, 5, seed=1)
    Y = bump(X) + 0.01 * randn(30, 1)
    model, plain = fitted(MaxModGP(X, Y, seed=0)), fitted(SingleTaskGP(X, Y))
    assert [block.dims for block in model.basis.gridless] == [tuple(model.basis.knots)] == [(0, 1, 2, 3, 4)]
    own, other = model.posterior(points), plain.posterior(points)
    assert ((own.mean - other.mean) / other.variance.sqrt()).abs().mean() < 0.1
    assert (own.variance / other.variance).sqrt().log().abs().mean() < 0.15

    model.save(file := io.BytesIO())
    close(MaxModGP.load(io.BytesIO(file.getvalue())).posterior(points).mean, own.mean, 1e-9)
    close(model.freeze()(points), model.predict(points), 1e-9)
    assert len(plot.plot_effects(model)) == 5 and "5 of 5 inputs active" in model.summary()
    plot.pyplot.close("all")
    new = points[0]
    close(model.condition_on_observations(new, bump(new)).predict(new), bump(new)[0], 0.02)
    fantasy = model.fantasize(new, SobolQMCNormalSampler(torch.Size([2]), seed=0))
    assert (fantasy.posterior(new).variance < own.variance[0] / 2).all()


def test_a_monotone_input_among_free_ones_gets_its_shape_along_fibres():
    X = rand(50, 11)
    model = fitted(MaxModGP(X, 3 * bump(X[:, 1:4]) + X[:, :1].square(), [Increasing(0)], seed=0))
    assert len(model.basis.knots[0]) > 2 and model.basis.gridless[0].dims == tuple(range(11))
    lines = rand(5, 1, 11, seed=1).repeat(1, 40, 1)
    lines[..., 0] = torch.linspace(0, 1, 40)
    assert model.sample(lines, 64).diff().min() > -1e-9


@pytest.mark.parametrize("shape", [[], [Increasing(0)]])
def test_clean_rows_that_show_the_interactions_get_the_default_kernel(shape):
    def simulate(X):
        return ((1 + X[:, 0]) ** 2 / (1 + X[:, 1]) + X[:, 2] ** 2)[:, None]

    X, points = rand(40, 3), 0.05 + 0.9 * rand(200, 3, seed=1)
    models = fitted(MaxModGP(X, simulate(X), shape, seed=0)), fitted(SingleTaskGP(X, simulate(X)))
    own, plain = ((model.posterior(points).mean - simulate(points)).norm() for model in models)
    assert own < plain / 10


def test_six_monotone_inputs_that_multiply_share_one_grid():
    X = rand(24, 6)
    model = fitted(MaxModGP(X, (1 + X).prod(1, keepdim=True), [Increasing()], seed=0))
    assert model.basis.blocks == ((0, 1, 2, 3, 4, 5),)


def test_draws_on_a_concave_grid_of_four_inputs_need_no_qp_each(monkeypatch):
    monkeypatch.delattr(Projection, "_exactly")
    X = rand(8, 4)
    Y = -(1 + 30 * (X - 0.45).square().sum(1, keepdim=True)).sqrt()
    model = fitted(MaxModGP(X, Y, [Concave()], structure="tensor", seed=0))
    lines = rand(5, 1, 4, seed=1).repeat(1, 40, 1)
    lines[..., 2] = torch.linspace(0, 1, 40, dtype=X.dtype)
    assert model.sample(lines, 32).diff(n=2).max() < 1e-8


def test_fantasies_of_a_peak_keep_one_turn():
    X, line = rand(7, 1), torch.linspace(0, 1, 60, dtype=torch.float64)[:, None]
    model = fitted(MaxModGP(X, bump(X) + 0.05 * randn(7, 1), [Unimodal(0, turn="peak")], seed=0))
    fantasy = model.fantasize(line[40:41], SobolQMCNormalSampler(torch.Size([4]), seed=0))
    steps = SobolQMCNormalSampler(torch.Size([16]), seed=0)(fantasy.posterior(line))[..., 0].diff()
    assert not ((steps < -1e-9).cummax(-1).values & (steps > 1e-9)).any()


def test_a_loop_sees_draws_that_bend_throughout_under_concavity():
    X, line = rand(7, 1), torch.linspace(0, 1, 41, dtype=torch.float64)[:, None]
    model = fitted(MaxModGP(X, -(X - 0.4).abs() + 0.05 * randn(7, 1), [Concave()], seed=0))
    assert model.posterior(line).values.diff(n=2).max() < -1e-9 < model.sample(line, 512).diff(n=2).max()


def test_kernel_features_meet_exact_rows():
    X = rand(20, 14)
    Y = torch.ones_like(X[:, :1])
    model = fitted(MaxModGP(X, Y, train_Yvar=0 * Y, num_samples=32, seed=0))
    assert model.basis.gridless
    close(model.sample(X, 32), Y[:, 0].expand(32, -1), 1e-8)


def test_draws_on_a_unimodal_grid_of_four_inputs_need_no_qp_each(monkeypatch):
    monkeypatch.delattr(Projection, "_exactly")
    X = rand(8, 4)
    model = fitted(MaxModGP(X, bump(X) * X[:, 2:3], [Unimodal(0, turn="peak"), Increasing(2)], structure="tensor"))
    for dim in (0, 2):
        lines = rand(5, 1, 4, seed=1).repeat(1, 40, 1)
        lines[..., dim] = torch.linspace(0, 1, 40, dtype=X.dtype)
        steps = model.sample(lines, 32).diff()
        assert not ((steps < -1e-9).cummax(-1).values & (steps > 1e-9)).any()
    assert steps.min() > -1e-9


@pytest.mark.parametrize("options", [{"smooth": False}, {"basis": HatBasis({0: [0, 0.3, 1]})}])
def test_the_plain_kernel_goes_on_hats_too(options):
    X = rand(20, 2)
    Y = X[:, :1] * bump(X[:, 1:]) + 0.02 * randn(20, 1)
    model = fitted(MaxModGP(X, Y, [Increasing(0)], seed=0, **options))
    assert 0 not in model.basis.smooth and (model.predict(X) - Y[:, 0]).std() < 0.05


@pytest.mark.slow
def test_few_clean_rows_do_not_pass_for_wiggles_along_a_monotone_input():
    """The map would iron those out, and so move the fit away from the rows."""
    misses = []
    for seed in range(12):
        X = torch.quasirandom.SobolEngine(4, True, seed).draw(8 + seed % 3, dtype=torch.float64)
        y = (0.2 + X[:, 0]).sqrt() * (-3 * (X[:, 1:] - 0.6).square().sum(1)).exp()
        misses.append((fitted(MaxModGP(X, y[:, None], [Increasing(0)])).predict(X) - y).abs().max() / y.std())
    assert max(misses) < 0.3
