"""Small inputs that trip up similar tools, through each entry point that they apply to."""

import warnings

import numpy as np
import pytest
import torch

from benchmarks.common import fitted
from tests.helpers import (
    assert_shape,
    close,
    dense_features,
    dense_posterior,
    dense_rbf,
    even,
    fit,
    fixed_model,
    kernel,
    rand,
    randn,
    tensor,
    worst_violation,
)
from torchmaxmod import (
    Bounded,
    Concave,
    ConstrainedGP,
    Convex,
    Decreasing,
    HatBasis,
    Increasing,
    MAPLayer,
    ShapeConstrainedLayer,
    Slope,
    fit_maxmod,
)
from torchmaxmod.botorch import MaxModGP
from torchmaxmod.errors import ConstraintError, InfeasibleError, InputError, ShapeWarning, SizeLimitError
from torchmaxmod.gp import mode
from torchmaxmod.maxmod import loop
from torchmaxmod.sklearn import MaxModRegressor

ENTRIES = {
    "ConstrainedGP": fit,
    "MaxModGP": lambda X, y, constraints=(): fitted(MaxModGP(X, y, constraints, seed=0)),
    "MaxModRegressor": lambda X, y, constraints=(): (
        MaxModRegressor(constraints, missing="raise").fit(X.numpy(), y.numpy()).model_
    ),
}
each_entry = pytest.mark.parametrize("entry", ENTRIES.values(), ids=ENTRIES)

# The inputs' scale, the function, its shape, and the RMSE that a fit must reach under noise of sd 0.03.
SHAPED = {
    "rising, falling and free": (
        1,
        lambda X: X[:, 0] - X[:, 1] ** 2 + torch.sin(3.1 * X[:, 2]),
        [Increasing(0), Decreasing(1)],
    ),
    "three at once": (1, lambda X: X[:, 0].sqrt(), [Increasing(0), Concave(0), Bounded(lower=0)]),
    "S-curve": (
        1,
        lambda X: torch.sigmoid(12 * X[:, 0] - 4.8),
        [Convex(0, on=(None, 0.4)), Concave(0, on=(0.4, None))],
    ),
    "slope in thousands": (5000, lambda X: X[:, 0] + (X[:, 0] - 0.5).relu(), [Slope(0, lower=0.2)]),
}


@each_entry
@pytest.mark.parametrize("name", SHAPED)
def test_shapes_hold_and_the_function_is_found(entry, name):
    (span, function, constraints), X = SHAPED[name], rand(80, 3 if "free" in name else 1)
    unit = 1000 if span > 1 else 1
    model = entry(span * X, unit * (function(X) + 0.03 * randn(80)), constraints)
    assert_shape(model)
    assert (model.predict(span * X) / unit - function(X)).square().mean().sqrt() < 0.025


@pytest.mark.parametrize("name", SHAPED)
def test_shapes_hold_in_both_layers(name):
    (span, _, constraints), X = SHAPED[name], rand(20, 3)
    basis, box = (
        HatBasis({d: span * tensor([0, 0.07, 0.3, 0.85, 1]) for d in range(3)}),
        span * tensor([[0] * 3, [1] * 3]),
    )
    head, layer = MAPLayer(basis, constraints), ShapeConstrainedLayer(3, 1, constraints, basis=basis).double()
    layer.weight.data.normal_(generator=torch.Generator().manual_seed(0))
    assert worst_violation(lambda Q: head(span * X, randn(20), Q), constraints, box) < 1e-8
    assert worst_violation(lambda Q: layer(Q)[..., 0], constraints, box) < 1e-8


@each_entry
def test_rates_that_are_often_exactly_zero_or_one(entry):
    X = rand(2000, 1)
    y = (2.4 * X[:, 0] - 0.7 + 0.1 * randn(2000)).clamp(0, 1)
    model, Q = entry(X, y, [Bounded(0, 1)]), even(301, -0.2, 1.2)
    for values in (
        model.predict(Q),
        model.sample(Q, 256),
        ConstrainedGP.posterior(model, Q, num_samples=256).quantile([0.01, 0.99]),
    ):
        assert values.min() >= 0 and values.max() <= 1
    close(model.predict([0.1, 0.5, 0.9]), [0, 0.5, 1], 0.025)


@pytest.mark.parametrize(
    "make", [fit, lambda X, y, c, **k: fitted(MaxModGP(X, y, c, **k))], ids=["ConstrainedGP", "MaxModGP"]
)
def test_a_sharp_drop_near_the_edge_with_noise_for_each_point(make):
    sd, truth = 0.005 + 0.01 * rand(17), tensor([1.0] * 14 + [0.9, 0.2, 0.0])
    model = make(even(17), truth + sd * randn(17), [Decreasing(0)], train_Yvar=sd.square())
    close(model.predict(even(17)), truth, 0.03)
    close(model.predict(even(200, 0, 0.78)), 1.0, 0.03)
    assert_shape(model)


@pytest.mark.parametrize(
    ("function", "shape"),
    [
        (lambda x: 3 * x, [Increasing(0), Bounded(0, 3.03)]),
        (lambda x: (2 * x).exp() / 2, [Bounded(upper=3.72), Increasing(0)]),
    ],
)
def test_a_bound_that_is_met_past_the_last_row_does_not_bend_the_fit(function, shape):
    x = even(70, 0, 1)
    model = fit(x, function(x) + 0.02 * randn(70), shape, domain=[0, 2])
    assert_shape(model)
    close(model.predict(x), function(x), 5 * 0.02)


def test_predictions_beyond_the_data():
    hours, shape = even(22, 2, 23), [Increasing(0), Convex(0), Bounded(lower=0)]
    y = 0.01 * hours.square() + 0.05 * hours + 0.02 * randn(22)
    whole = fit(hours, y, shape, domain=[0, 24])
    assert_shape(whole)
    assert whole.predict([24.0]) > whole.predict([23.0]) + 0.3
    flat, linear, strict = (
        MaxModRegressor(shape, extrapolation=e).fit(hours[:, None], y).model_ for e in ("flat", "linear", "raise")
    )
    close(flat.predict([0, 24]), flat.predict([2, 23]), 0)
    assert worst_violation(linear.predict, shape[:2], whole.domain) < 1e-9
    close(linear.predict([24, 25]).diff(), linear.predict([23 - 1e-6, 23]).diff() * 1e6, 1e-6)
    with pytest.raises(InputError, match=r"X\[1\] is outside the domain: input 0 must lie in \[2, 23\]"):
        strict.sample([5, 24], 8)
    with pytest.raises(InputError, match="outside the domain in row 0"):
        ConstrainedGP(hours, y, domain=[3, 24])


@each_entry
def test_falling_data_declared_increasing(entry):
    X = rand(60, 2)
    y = X[:, 0] - 3 * X[:, 1] + 0.02 * randn(60)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = entry(X, y, [Increasing()])
        assert_shape(model)
    assert caught[0].category is ShapeWarning and "Increasing() on input 1:" in str(caught[0].message)
    assert model.predict([[0.5, 0.1], [0.5, 0.9]]).diff() < 1e-2  # where the rows fall by 2.4


def test_exact_interpolation_that_the_shape_or_the_grid_forbids():
    X, y = even(4), tensor([0, 0.6, 0.5, 1])
    for model in (ConstrainedGP(X, y, [Increasing(0)], train_Yvar=0.0), MaxModGP(X, y, [Increasing(0)], 0 * y)):
        before = [t.clone() for t in model.state_dict().values()]
        with pytest.raises(InfeasibleError, match="allow noise or use more knots"):
            fitted(model) if isinstance(model, MaxModGP) else fit_maxmod(model)
        assert all(map(torch.equal, before, model.state_dict().values()))
    with pytest.raises(InfeasibleError, match="exact observations"):
        ConstrainedGP(X, y, train_Yvar=0.0, basis=HatBasis({0: [0, 1]})).predict(X)
    with pytest.raises(InfeasibleError, match="exact observations"):
        MAPLayer(HatBasis({0: X}), [Increasing(0)])(X[:, None], y, X[:, None], train_Yvar=0.0)


@pytest.mark.parametrize(
    "constraints", [[Increasing(0), Decreasing(0)], [Increasing(7)], [Increasing("size")]], ids=str
)
def test_contradictions_and_unknown_inputs_are_refused_everywhere(constraints):
    layers = [
        lambda X, y, c: MAPLayer(HatBasis({0: [0, 1]}), c)(X, y, X),
        lambda X, y, c: ShapeConstrainedLayer(5, 1, c),
    ]
    for entry in [*ENTRIES.values(), *layers]:
        with pytest.raises(ConstraintError, match="Increasing"):
            entry(rand(9, 5), rand(9), constraints)


@each_entry
def test_a_positive_slope_activates_an_input_that_shows_nothing(entry):
    X = rand(40, 3)
    model = entry(X, X[:, 0] + 0.1 * randn(40), [Slope(2, lower=0.05)])
    assert 2 in model.basis.active_dims
    assert_shape(model)


@each_entry
@pytest.mark.filterwarnings("ignore::torchmaxmod.errors.ShapeWarning")
def test_equal_limits_are_equalities(entry):
    X = rand(40, 2)
    y = 2 * X[:, 0] + torch.sin(4 * X[:, 1]) + 0.1 * randn(40)
    model, ends = entry(X, y, [Slope(0, 2, 2)]), [[0.2, 0.5], [0.7, 0.5]]
    close(torch.cat([model.predict(ends)[None], model.sample(ends, 64)]).diff(), 1.0, 1e-8)
    assert model.sample(ends, 64).std(0).min() > 0.01
    constant = entry(X, y, [Bounded(1.5, 1.5)])
    close(torch.cat([constant.predict(X)[None], constant.sample(X, 64)]), 1.5, 1e-8)


@each_entry
def test_unusable_data_are_named_with_their_first_bad_row(entry):
    X, y = rand(9, 2), rand(9)
    bad_X, bad_y = X.clone(), y.clone()
    bad_X[4:, 1], bad_y[6:] = torch.nan, torch.inf
    for arguments, message in (
        ((bad_X, y), "train_X has NaN in row 4"),
        ((X, bad_y), "train_Y has inf in row 6"),
        ((X, y[:7]), "train_Y has 7 rows and train_X has 9"),
        ((X[:0], y[:0]), "train_X has no rows"),
    ):
        with pytest.raises(InputError, match=message):
            entry(*arguments)


def test_bad_data_leave_a_fitted_model_as_it_was():
    X = rand(9, 2)
    model = fit(X, X.sum(1))
    before = model.predict(X)
    for change in (
        lambda: model.set_train_data(2 * X, X[:, 0] / 0),
        lambda: model.predict(X / 0),
        lambda: setattr(model, "basis", HatBasis({5: [0, 1]})),
    ):
        with pytest.raises(InputError):
            change()
    assert torch.equal(model.predict(X), before)


ODD = {
    "constant y": (rand(9, 2), torch.full((9,), 3.5), 1e-6),
    "zero y": (rand(9, 2), torch.zeros(9), 1e-6),
    "constant column": (torch.stack([even(12), torch.full((12,), 7.0)], 1), even(12), 0.01),
    "one row": (rand(1, 2), tensor([4.0]), 1e-3),
    "two rows": (tensor([[0.0], [1.0]]), tensor([1.0, 3.0]), 0.5),
    "repeated rows": (even(3).repeat(4)[:, None], even(3).repeat(4) + tensor([0.1, -0.1]).repeat(6), 0.12),
    "0/1 and integers": (
        torch.cartesian_prod(even(2), even(5, 1, 5)),
        torch.cartesian_prod(even(2), even(5, 1, 5)).prod(1),
        0.1,
    ),
    "more inputs than rows": (rand(15, 30), 3 * rand(15, 30)[:, 0], 0.1),
}


@each_entry
@pytest.mark.filterwarnings("ignore::torchmaxmod.errors.SamplingWarning")
@pytest.mark.filterwarnings("error:std")
@pytest.mark.parametrize("name", ODD)
def test_degenerate_tables_get_a_sensible_fit(entry, name):
    X, y, tolerance = ODD[name]
    model = entry(X, y, [Increasing(0)])
    close(model.predict(X), y, tolerance)
    assert_shape(model)


@each_entry
def test_units_and_order_do_not_change_the_fit(entry):
    X, Q = rand(50, 3), rand(20, 3, seed=1)
    y = X[:, 0].sqrt() * (1 + X[:, 2]) + 0.05 * randn(50)
    X, Q = 2 + X, 2 + Q  # outside the unit cube, which MaxModGP would take for the domain
    expected, shift, order = entry(X, y, [Increasing(0)]).predict(Q), tensor([1.7e9, 0, 0]), [2, 0, 1]
    close(entry(1e5 * X + shift, y, [Increasing(0)]).predict(1e5 * Q + shift), expected, 1e-5)
    for factor in (1e-9, 1e9):
        close(entry(X, factor * y, [Increasing(0)]).predict(Q) / factor, expected, 1e-5)
    rows = [*range(48, -1, -1), 49]  # MaxModGP refines around the last row
    close(entry(X[rows][:, order], y[rows], [Increasing(1)]).predict(Q[:, order]), expected, 1e-5)


def test_other_types_are_solved_in_float64_and_returned_in_the_callers():
    X = torch.arange(12)[:, None]
    expected = fit(X.double(), X.double().square(), [Convex(0)]).predict(X.double())
    for convert, dtype in (
        (torch.Tensor.float, torch.float32),
        (torch.Tensor.long, torch.float64),
        (torch.Tensor.tolist, torch.float64),
        (lambda t: t.numpy().astype(np.float32), torch.float32),
    ):
        model, Q = fit(convert(X), convert(X.square()), [Convex(0)]), convert(X)
        assert torch.equal(model.predict(Q), expected.to(dtype))
        assert model.sample(Q, 16).dtype == model.posterior(Q, num_samples=16).quantile(0.5).dtype == dtype
        assert MAPLayer(model.basis, [Convex(0)])(Q, Q, Q).dtype == dtype


@pytest.mark.filterwarnings("ignore::torchmaxmod.errors.MaxModWarning")  # convexity across a sliver mixes poorly
@pytest.mark.parametrize("count", [4, 40])
@pytest.mark.parametrize("lengthscale", [0.3, 1000.0])
@pytest.mark.slow
def test_close_knots_and_long_lengthscales(count, lengthscale, solver):
    X, basis = rand(count, 2), HatBasis({0: [0, 0.5, 0.5 + 1e-9, 0.8, 1], 1: even(4)})
    y, shape = X[:, 0].square() + 0.1 * randn(count), [Increasing(0), Convex(0), Concave(1)]
    model = fixed_model(X, y, shape, basis, kernel([lengthscale] * 2), 0.01, solver=solver)
    assert_shape(model, draws=8 if (count, solver) == (4, "daqp") else 0)
    assert MAPLayer(basis, shape, kernel([lengthscale] * 2), solver=solver)(X, y, X).isfinite().all()


@pytest.mark.parametrize("constraints", [[], [Bounded(-50, 50)]], ids=str)
def test_with_nothing_binding_it_is_the_plain_gp_and_no_qp_is_solved(constraints, monkeypatch):
    monkeypatch.setattr(mode, "solve", None)
    X, y, basis = rand(9, 1), randn(9), HatBasis({0: even(6)})
    mean, covariance = dense_posterior(dense_features(basis, X), dense_rbf(basis, [0.3]), y, 0.5)
    model = fixed_model(X, y, constraints, basis, kernel([0.3]), 0.5)
    close(model.coefficients, mean, 1e-8)
    close(model.posterior(even(6), num_samples=8000).variance / covariance.diagonal(), 1.0, 0.08)
    close(MAPLayer(basis, constraints, kernel([0.3]), noise=0.5)(X, y, even(6)[:, None]), mean, 1e-8)


def test_sizes_past_the_limits_are_refused():
    with pytest.raises(SizeLimitError, match="1,000,000,000,000"):
        ShapeConstrainedLayer(12, 1, num_knots=10, block_size=12)
    with pytest.raises(SizeLimitError, match="9,000 rows and 10,000 knots"):
        ConstrainedGP(rand(9000, 2), rand(9000), basis=HatBasis({0: even(100), 1: even(100)})).predict(rand(1, 2))


@pytest.mark.parametrize("kind", [ConstrainedGP, MaxModGP])
def test_ctrl_c_leaves_the_best_fit_so_far(kind, monkeypatch):
    def interrupted(*arguments):
        yield from loop.improve(*arguments)
        calls.append(1)
        if len(calls) == 2:  # The first loop is on the sketch.
            raise KeyboardInterrupt

    X, calls = rand(40, 2), []
    monkeypatch.setattr("torchmaxmod.maxmod.search.improve", interrupted)
    model = kind(X, torch.atan(9 * X).sum(1), [Increasing()])
    with pytest.raises(KeyboardInterrupt):
        fitted(model) if kind is MaxModGP else fit_maxmod(model)
    assert (model.predict(X) - model.train_targets).std() < 0.1 * model.train_targets.std()
    assert_shape(model)
