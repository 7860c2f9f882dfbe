"""Functions that get their shape along fibres, as they are evaluated."""

import copy
import io
import warnings

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch

from tests.helpers import assert_shape, close, even, fit, rand, randn, tensor, through_onnx, worst_violation
from tests.problems import mapped_model, plain_basis
from torchmaxmod import (
    Bounded,
    Concave,
    ConstrainedGP,
    Convex,
    Decreasing,
    HatBasis,
    Increasing,
    ShapeConstrainedLayer,
    Slope,
    Through,
    Unimodal,
)
from torchmaxmod.botorch import MaxModGP
from torchmaxmod.errors import ConstraintError, ShapeWarning, UnsupportedError
from torchmaxmod.families import FAMILIES
from torchmaxmod.plot import plot_effects, plot_slice
from torchmaxmod.shaping.fibre_map import FibreMap
from torchmaxmod.sklearn import MaxModRegressor

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("ignore::torchmaxmod.errors.ShapeWarning")

X, Q, CUBE = rand(60, 4), rand(40, 4, seed=1), tensor([[0.0] * 4, [1.0] * 4])
SHAPES = {
    "rising": [Increasing(0)],
    "three inputs": [Increasing(0), Decreasing(1, 3), Bounded(0.1, 0.9)],
    "curved": [Increasing(0), Concave(0), Convex(2)],
    "shrunk": [Concave(1), Bounded(0.2, 0.8)],
    "slopes": [Slope(0, 0.1, 0.5), Increasing(2, on=(0.2, 0.6))],
    "face": [Increasing(0, 1), Through({0: 0.0}, 0.2)],
    "inner face": [Through({1: 0.3}, 0.5)],
    "both ends": [Increasing(2), Through({2: 0.0}, 0.0), Through({2: 1.0}, 1.0)],
}


def truth(X):
    return (1 - (-3 * X[..., 0]).exp()) * (1.2 + (3 * X[..., 1] * X[..., 2]).sin() * X[..., 3].cos()) / 2.2


def given(shape, y=None, **options):
    model = ConstrainedGP(X, truth(X) if y is None else y, shape, basis=plain_basis(X), **options)
    model.likelihood.noise = 1e-3
    return model.eval()


@pytest.mark.parametrize("name", SHAPES)
def test_the_map_and_each_draw_have_the_shape(name):
    model = given(SHAPES[name])
    assert model.solution().fibres is not None
    assert_shape(model, 8)


@pytest.mark.parametrize("name", ["rising", "three inputs", "slopes", "face"])
def test_slopes_bounds_and_faces_hold_past_the_domain(name):
    model, wide = given(SHAPES[name]), 3 * CUBE - 1
    assert worst_violation(model.predict, model.shape_constraints, wide) < 1e-9
    assert worst_violation(lambda X: model.sample(X, 8), model.shape_constraints, wide) < 1e-9


@pytest.mark.parametrize("seed", range(16))
def test_random_problems_keep_their_shape(seed):
    assert_shape(mapped_model(seed), 8)


def test_a_function_that_has_the_shape_is_left_alone():
    rising = given([Increasing(0)], 3 * X[:, 0] + X[:, 1] * X[:, 2] / 5)
    close(rising.predict(Q), rising.basis(Q) @ rising.coefficients, 1e-10)
    control = (even(5).sqrt()[:, None] * (1 + even(4) ** 2)).reshape(1, -1)
    shaped = FibreMap(HatBasis({0: even(5), 1: even(4)}), (Increasing(0, 1), Concave(0), Convex(1)))
    close(shaped(control, shaped.doubts(randn(1, 12, 20))), control, 1e-12)


def test_an_uncertain_end_does_not_move_what_is_certain():
    """Plain envelopes would lower the first three points by a half."""
    fibre = HatBasis({0: even(5)})
    control, sds = tensor([[1.0, 1.1, 1.2, 0.5, 0.0]]), tensor([[0.001, 0.001, 0.001, 1.0, 1.0]])
    close(FibreMap(fibre, (Increasing(0),))(control, sds), [[1.0, 1.1, 1.2, 1.2, 1.2]], 3e-3)
    control, doubts = tensor([[0.0, 0.1, 0.4, 0.3, 0.1]]), torch.cat([sds, tensor([[0.004, 0.004, 4.0, 4.0]])], 1)
    close(FibreMap(fibre, (Convex(0),))(control, doubts), [[0.0, 0.1, 0.4, 0.7, 1.0]], 1e-2)


@pytest.mark.parametrize("name", ["three inputs", "curved", "face"])
def test_slopes_and_gradients_are_those_of_the_values(name):
    model, points = given(SHAPES[name]), (1.2 * Q[:12] - 0.1).requires_grad_()
    gradient = torch.autograd.grad(model.sample(points, 8).mean(0).sum(), points)[0]
    for dim in (0, 2):
        step = 1e-6 * torch.eye(4)[dim]
        with torch.inference_mode():
            slopes = model.posterior(points.detach(), num_samples=8, derivative=dim).mean
            differences = (model.sample(points + step, 8) - model.sample(points - step, 8)).mean(0) / 2e-6
        close(slopes, differences, 1e-3)
        close(gradient[:, dim], slopes, 1e-8)


def test_training_gets_true_gradients_through_the_map():
    model = given([Decreasing(1), Bounded(0.1, 0.9)]).train()

    def predictions(y):
        model.set_train_data(targets=y)
        return model.predict(Q[:5])

    assert torch.autograd.gradcheck(predictions, truth(X).requires_grad_(), atol=1e-4, fast_mode=True)


def test_points_on_one_fibre_get_what_they_would_alone():
    model, line = given(SHAPES["rising"]), Q[:3, None].repeat(1, 9, 1)
    line[..., 0] = even(9, -0.2, 1.2)
    close(model.sample(line, 4), model.sample(line.transpose(0, 1), 4).mT, 1e-10)
    shared, apart = (
        torch.autograd.grad(model.predict(own).sum(), own)[0] for own in (line.requires_grad_(), line.transpose(0, 1))
    )
    close(shared, apart.transpose(0, 1), 1e-10)


@pytest.mark.parametrize("extrapolation", ["trend", "flat", "linear"])
@pytest.mark.parametrize("name", ["three inputs", "curved", "face"])
def test_files_and_frozen_modules_give_the_same(name, extrapolation):
    model, points = given(SHAPES[name], extrapolation=extrapolation), 1.4 * Q - 0.2
    with warnings.catch_warnings(action="ignore"):
        model.save(file := io.BytesIO())
        file.seek(0)
        close(ConstrainedGP.load(file).sample(points, 4), model.sample(points, 4), 1e-9)
        close(copy.deepcopy(model.freeze())(points), model.predict(points), 1e-9)


def test_a_frozen_state_dict_brings_its_map():
    first, second = given(SHAPES["rising"]), given(SHAPES["rising"], randn(60))
    frozen = first.freeze()
    frozen.load_state_dict(second.freeze().state_dict())
    close(frozen(Q), second.predict(Q), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["three inputs", "curved", "face"])
def test_it_goes_through_onnx(name, tmp_path):
    model, points = given(SHAPES[name]), 1.4 * Q - 0.2
    close(through_onnx(model, points, True, tmp_path), model.predict(points), 1e-5)


def test_sobol_indices_and_effects_are_of_the_function_with_its_shape():
    """Without the map, the first input would matter most."""
    model = given([Increasing(0)], X[:, 1] - 2 * X[:, 0], domain=CUBE)
    assert model.sensitivity(num_samples=16).total[0] < 0.01
    lines = [ax.lines[0].get_ydata() for ax in plot_effects(model)]
    assert np.diff(lines[0]).min() > -1e-9 and np.ptp(lines[1]) > 0.8
    assert np.diff(plot_slice(model).lines[0].get_ydata()).min() > -1e-9
    assert model.leave_one_out().rmse > 0.4 and "The shape is given to the function along x0" in model.summary()
    matplotlib.pyplot.close("all")


def test_rows_against_the_shape_get_a_warning_and_others_none():
    with pytest.warns(ShapeWarning, match=r"contradict Decreasing\(0\)"):
        given([Decreasing(0)]).predict(Q)
    with warnings.catch_warnings(action="error"):
        given([Increasing(0), Bounded(0, 1)], truth(X) + 0.03 * randn(60)).predict(Q)


def test_bounds_alone_are_kept_by_clipping():
    model = ConstrainedGP(X, truth(X), [Increasing(0), Bounded(0.2, 0.7)], basis=plain_basis(X, [1, 2, 3])).eval()
    assert model.solution().mapped is not None and model.solution().fibres is None
    close(model.predict(Q), (model.basis(Q) @ model.coefficients).clamp(0.2, 0.7), 1e-10)
    close(model.freeze()(Q), model.predict(Q), 1e-10)
    assert_shape(model, 8)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_has_the_shape(family):
    y = 0.05 + 0.9 * truth(X)
    y = (y * (1 if family == "binomial" else 4)).round() if FAMILIES[family].is_discrete else y
    model = ConstrainedGP(X, y, [Increasing(0), Decreasing(1)], basis=plain_basis(X), family=family).eval()
    assert model.solution().fibres is not None
    assert_shape(model, 8)
    close(model.freeze()(1.4 * Q - 0.2), model.predict(1.4 * Q - 0.2), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "lognormal", "gamma", "poisson", "binomial"])
def test_a_fit_finds_the_block(family):
    rows, random = rand(300, 6), np.random.default_rng(0)

    def mean(X):
        return 0.05 + 0.85 * truth(X) * (1 + (3 * X[:, 4] - 2 * X[:, 5] * X[:, 1]).cos()) / 2

    expected, options = mean(rows).numpy(), {}
    y = expected * (1 + 0.005 * random.normal(size=300))
    if family == "poisson":
        y, options = random.poisson(1e5 * expected), {"exposure": 1e5}
    if family == "binomial":
        y, options = random.binomial(100_000, expected), {"trials": 100_000}
    model = fit(rows, y, [Increasing(0), Bounded(0.01, 0.99)], family=family, **options)
    points = rand(300, 6, seed=1)
    assert model.solution().fibres is not None
    assert (model.predict(points) - mean(points)).std() < 0.15 * mean(points).std()
    assert_shape(model, 8)


def test_a_face_is_pinned_by_name_in_any_fit():
    frame = pd.DataFrame(X.numpy(), columns=["t", "a", "b", "c"])
    shape, y = [Increasing("t"), Through({"t": 0}, 0.0)], truth(X) + 0.02 * randn(60)
    regressor = MaxModRegressor(shape, structure="additive").fit(frame, y.numpy())
    for model in (fit(frame, y, shape), regressor.model_):
        assert_shape(model, 8)
        close(model.sample(frame.assign(t=0.0), 8), 0.0, 1e-10)
        assert "Through(x={'t': 0.0}" in model.summary()


def test_what_no_map_keeps_is_refused_by_name():
    with pytest.raises(ConstraintError, match="pins a face"):
        ConstrainedGP(X, truth(X), [Unimodal(0), Through({0: 0.0}, 0.0)])
    with pytest.raises(UnsupportedError, match="exact rows"):
        ConstrainedGP(X, truth(X), [Through({0: 0.0}, 0.0)], train_Yvar=0.0)
    with pytest.raises(UnsupportedError, match='structure="blocks"'):
        ShapeConstrainedLayer.from_model(given(SHAPES["rising"]))
    with pytest.warns(UserWarning, match="The basis loses"):
        assert not given([Unimodal(0)]).basis.gridless


def test_a_loop_and_its_fantasies_see_the_shape():
    model = MaxModGP(X, truth(X)[:, None], SHAPES["face"], basis=plain_basis(X), num_samples=16, seed=0).eval()
    draws = lambda points: model.posterior(points[..., None, :]).rsample(torch.Size([4]))[..., 0, 0]  # noqa: E731
    close(draws(Q * tensor([0, 1, 1, 1])), 0.2, 1e-9)
    fantasy = model.condition_on_observations(Q[None, :2], truth(Q[None, :2])[..., None])
    close(fantasy.posterior(Q * tensor([0, 1, 1, 1])).rsample(torch.Size([4])), 0.2, 1e-9)


@pytest.mark.slow
def test_true_bounds_cost_a_concave_function_little():
    def hill(X):
        return 2 * X[:, 0] * (1 - X[:, 0]) * (1 + (3 * X[:, 3] * X[:, 4] + 2 * X[:, 5] * X[:, 2]).sin() ** 2)

    X, points = rand(200, 6), rand(400, 6, seed=1)
    free, bounded = (fit(X, hill(X) + 0.02 * randn(200), [Concave(0), *more]) for more in ([], [Bounded(0, 1)]))
    assert (bounded.predict(points) - hill(points)).norm() < 1.3 * (free.predict(points) - hill(points)).norm()
    assert_shape(bounded, 8)
