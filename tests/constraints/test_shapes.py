"""The further shapes: each by its definition, on data that do not have it, in every kind of model."""

import io
import math

import pandas as pd
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood

from tests.helpers import assert_shape, close, even, fit, fixed_model, kernel, rand, randn, tensor, worst_violation
from torchmaxmod import (
    Bounded,
    Complements,
    Concave,
    ConstrainedGP,
    Convex,
    Curvature,
    Dominates,
    HatBasis,
    Increasing,
    JointlyConcave,
    JointlyConvex,
    MAPLayer,
    Periodic,
    ShapeConstrainedLayer,
    Slope,
    Substitutes,
    Through,
    Unimodal,
    fit_maxmod,
)
from torchmaxmod.botorch import MaxModGP
from torchmaxmod.constraints.shapes import Derivative
from torchmaxmod.errors import ConstraintError, InfeasibleError, InputError

pytestmark = [pytest.mark.filterwarnings(f"ignore::torchmaxmod.errors.{kind}Warning") for kind in ("Shape", "Sampling")]

BOX = tensor([[-1, 10, 0], [1, 14, 0.5]])
SHAPES = [
    Curvature(0, -2, 1),
    Curvature(1, lower=0.1, on=(11, 13)),
    Unimodal(0, turn="peak"),
    Unimodal(1),
    Periodic(1),
    Through([0.3, 11.0, 0.1], 2.0),
    Dominates(0, 1),
    Complements(0, 1),
    Substitutes(1, 2),
    JointlyConvex(0, 1),
    JointlyConcave(),
]
LAYOUTS = {"grid": [(0, 1, 2)], "apart": [(0,), (1, 2)], "overlapping": [(0, 1), (1, 2), (0, 2)]}
each_shape = pytest.mark.parametrize("shape", SHAPES, ids=repr)


def wild(count=60):
    U = rand(count, 3)
    y = torch.sin(11 * U[:, 0] + 3 * U[:, 1]) + torch.cos(10 * U[:, 1] + 4 * U[:, 2]) + U[:, 1] + 0.3 * randn(count)
    return BOX[0].lerp(BOX[1], U), y


def basis_on(blocks, smooth=()):
    places = [tensor([0, 0.2, 0.45, 0.7, 1]), tensor([0, 0.25, 0.5, 0.75, 1]), tensor([0, 0.6, 1])]
    return HatBasis([{d: BOX[0, d].lerp(BOX[1, d], places[d]) for d in block} for block in blocks], smooth=smooth)


def on_given_knots(constraints, layout="grid", smooth=()):
    return fixed_model(*wild(), constraints, basis_on(LAYOUTS[layout], smooth), kernel([0.3, 0.3, 0.8]), 0.5)


@each_shape
def test_the_definitions_notice_a_function_without_the_shape(shape):
    assert worst_violation(on_given_knots([], smooth=[0, 1, 2]).predict, [shape], BOX) > 1e-3


@each_shape
@pytest.mark.parametrize(("layout", "smooth"), [("grid", (1,)), ("apart", (0, 1, 2)), ("overlapping", ())])
def test_the_map_has_the_shape_on_any_basis(shape, layout, smooth):
    assert_shape(on_given_knots([shape], layout, smooth), draws=8 * (layout == "apart"))


@each_shape
def test_a_fit_its_draws_and_its_file_have_the_shape(shape):
    model, file = ConstrainedGP(*wild(40), [shape], domain=BOX), io.BytesIO()
    fit_maxmod(model, max_knots=60)
    assert_shape(model)
    model.save(file)
    loaded = ConstrainedGP.load(io.BytesIO(file.getvalue()))
    assert loaded.shape_constraints == model.shape_constraints
    assert torch.equal(loaded.predict(wild()[0]), model.predict(wild()[0]))


@each_shape
@pytest.mark.slow
def test_the_botorch_model_and_its_fantasies_have_the_shape(shape):
    X, y = wild(14)
    model = MaxModGP(X, y[:, None], [shape], domain=BOX, num_samples=32, max_knots=80, seed=0)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert model.basis.smooth == (0, 1, 2)
    for current in (model, model.condition_on_observations(X[None, :1], y[None, :1, None] + 1)):

        def draws(points, current=current):
            return current.posterior(points.reshape(-1, 3)).values.reshape(32, *points.shape[:-1])

        assert worst_violation(draws, [shape], BOX) < 1e-8


@each_shape
def test_a_layer_learns_and_keeps_the_shape(shape):
    (X, y), layer = wild(), ShapeConstrainedLayer(3, 2, [shape], domain=BOX, num_knots=3, dtype=torch.float64)
    optimiser, losses = torch.optim.Adam(layer.parameters(), 0.1), []
    for _ in range(10):
        optimiser.zero_grad()
        losses.append((layer(X) - torch.stack([y, 1 - y], 1)).square().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0]
    assert worst_violation(lambda X: layer(X).movedim(-1, 0), [shape], BOX) < 1e-8


@pytest.mark.parametrize(
    "constraints",
    [
        [JointlyConcave(0, 1), Increasing(1), Complements(0, 1), Bounded(upper=1)],
        [Unimodal(0), Periodic(0), Through([0, 12, 0], 1.0), Through([1, 12, 0.5], 0.0)],
        [Dominates(0, 1), Dominates(2, 0), Increasing(1), Curvature(0, -1, 1)],
        [Unimodal(0), Unimodal(1, turn="valley"), Slope(0, lower=0.1)],
    ],
    ids=repr,
)
@pytest.mark.slow
def test_shapes_combine(constraints):
    model = ConstrainedGP(*wild(40), constraints, domain=BOX)
    fit_maxmod(model, max_knots=60)
    assert_shape(model)


@pytest.mark.parametrize(
    ("shape", "function"),
    [
        (JointlyConvex(0, 1), lambda X: (X[:, 0] - X[:, 1] / 2) ** 2),
        (JointlyConvex(), lambda X: (X[:, 0] / 2 + X[:, 1] / 4 - 2 * X[:, 2]) ** 2),
        (Dominates(0, 1), lambda X: (X[:, 0] + X[:, 1]) ** 3 / 100),
        (Curvature(0, -6, 6), lambda X: X[:, 0] ** 3),
        (Complements(0, 1), lambda X: (X[:, 0] + 1) ** 3 * X[:, 1] / 8),
        (Unimodal(0), lambda X: (X[:, 0] - 0.3) ** 2 * X[:, 1]),
    ],
    ids=lambda value: repr(value)[:14],
)
def test_a_function_on_the_very_edge_of_a_shape_is_not_shut_out(shape, function):
    X = wild(300)[0]
    model = fixed_model(X, function(X), [shape], basis_on(LAYOUTS["grid"], [0, 1, 2]), kernel([0.5] * 3, 100.0), 1e-7)
    close(model.predict(X), function(X), 1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_turn_is_the_best_of_all_places(seed):
    x, knots, covar = rand(40, seed=seed), even(9), kernel([0.2])
    y = -4 * (x - 0.25 * (seed + 1)).abs() + 0.7 * torch.sin(20 * x)

    def solved(constraints):
        return fixed_model(x, y, constraints, HatBasis({0: knots}), covar, 0.05)

    splits = [solved([Increasing(0, on=(-1, t)), Slope(0, upper=0, on=(t, 2))]) for t in knots[1:-1].tolist()]
    best = min(splits, key=lambda model: float(model.solution().mode.white.square().sum()))
    close(solved([Unimodal(0, turn="peak")]).coefficients, best.coefficients, 1e-7)


def test_each_problem_of_a_batch_turns_at_its_own_place():
    x, layer = even(30)[:, None], MAPLayer(HatBasis({0: even(11)}), [Unimodal(0)], kernel([0.1]), noise=1e-4)
    y = torch.stack([-(x[:, 0] - 0.2).abs(), (x[:, 0] - 0.7).abs()]).requires_grad_()
    close(layer(x, y, x), y, 1e-3)
    assert torch.autograd.gradcheck(lambda y: layer(x, y + 0.1 * torch.sin(40 * x[:, 0]), x[::9]), y, fast_mode=True)


def test_a_periodic_spline_joins_its_slopes_too():
    hours = 24 * rand(50)
    model = fit(hours, torch.sin(hours * math.pi / 12 + 1) + 0.1 * randn(50), [Periodic(0)], domain=[0, 24])
    close(*model.posterior([0.0, 24.0], derivative=0).mean, 1e-8)
    close(model.predict([0.0]), math.sin(1), 0.1)


def test_shapes_take_names_levels_and_links():
    U = rand(80, 2).numpy()
    table = pd.DataFrame({"dose": 1 + U[:, 0], "age": 50 * U[:, 1], "site": ["a", "b"] * 40})
    y = (table["dose"] - ((table["age"] - 20) / 30) ** 2 + 0.05 * randn(80).numpy()).map(math.exp)
    point = {"site": "b", "age": 20, "dose": 0.9}
    model = fit(table, y, [Unimodal("age"), Dominates("dose", "age"), Through(point, 2.5)], family="lognormal")
    close(model.predict(pd.DataFrame([point])[list(table)]), 2.5, 1e-8)
    assert model.check_constraints() and model.domain[0, 0] == 0.9


def test_several_points_bring_the_knots_that_they_need():
    points = [Through(x, y) for x, y in ((0, 0), (0.3, 0.2), (0.6, -0.1), (1, 0.1))]
    close(fit(rand(20), 0.2 * randn(20), points).predict([0, 0.3, 0.6, 1]), [0, 0.2, -0.1, 0.1], 1e-8)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: [Dominates(1, 1)], "twice"),
        (lambda: [Complements(0, 7)], "input 7"),
        (lambda: [Unimodal(0, turn="top")], "peak"),
        (lambda: [Unimodal(0, turn="peak"), Unimodal(0, turn="valley")], "contradicts"),
        (lambda: [Periodic(0), Increasing()], "contradicts"),
        (lambda: [Curvature(0, lower=1), Concave(0)], "contradicts"),
        (lambda: [Curvature(0)], "limits nothing"),
        (lambda: [Through([0, 12], 1)], "no point"),
        (lambda: [Through([0, 99, 0], 1)], "outside the domain"),
        (lambda: [Through([0, 12, 0], [1, 2])], "one finite y"),
        (lambda: [Through({"a": 0}, 1)], "unknown column 'a'"),
        (lambda: [Through([0, 12, 0], 5), Bounded(0, 1)], "bounds"),
        (lambda: [Through([0, 12, 0], 5), Through([0, 12, 0], 6)], "contradicts"),
    ],
)
def test_bad_shapes_say_why(make, message):
    with pytest.raises(ConstraintError, match=message):
        ConstrainedGP(*wild(), make(), domain=BOX)


def test_shapes_that_cannot_be_stated_or_met_say_so():
    X, y = wild()
    with pytest.raises(ConstraintError, match="log of the response"):
        ConstrainedGP(X, y.exp(), [Complements(0, 1)], family="lognormal")
    with pytest.raises(InputError, match="needs cubic"):
        fit_maxmod(ConstrainedGP(X, y, [JointlyConvex()]), smooth=False)
    with pytest.raises(ConstraintError, match="one period"):
        MaxModGP(X, y[:, None], [Periodic(1)])
    with pytest.raises(ConstraintError, match="first level"):
        ConstrainedGP(pd.DataFrame({"a": pd.Categorical(list("abc") * 20, ordered=True)}), y, [Periodic("a")])
    with pytest.raises(InfeasibleError, match="Convex"):
        fit(X[:, 0], y, [Convex(0), Through(-0.5, 0), Through(0, 1), Through(0.5, 0)])


def test_a_period_never_stretches():
    X, y = rand(9, 2), randn(9, 1)
    hours = Normalize(2, indices=[1], bounds=tensor([[0], [24]]))
    assert MaxModGP(24 * X, y, [Periodic(1)], input_transform=hours).domain[:, 1].tolist() == [0, 24]
    further = MaxModGP(X, y, [Periodic(0)]).condition_on_observations(tensor([[1.3, 0.5]]), y[:1])
    assert further.domain[:, 0].tolist() == [0, 1]
    wider = MaxModGP(X, y, [Periodic(0)], domain=[[0, 0], [2, 1]]).state_dict()
    for stretch in (
        lambda: MaxModGP(24 * X, y, [Periodic(0)], input_transform=hours),
        lambda: MaxModGP(40 * X, y, [Periodic(1)], input_transform=hours),
        lambda: MaxModGP(X, y, [Periodic(0)], domain=[[0, 0], [1, 1]]).load_state_dict(wider),
    ):
        with pytest.raises(ConstraintError, match="one period"):
            stretch()


def test_a_new_shape_that_no_flat_function_has_must_name_its_inputs():
    class Steep(Derivative):
        order, limits = 1, (2.0, math.inf)

    assert Steep(1).required_dims() == (1,)
    with pytest.raises(ConstraintError, match="Name its inputs"):
        Steep()
